"""Letting Ctrl-C end a prompt in an ``async def`` command.

Such a command runs on the container's loop, in another thread, and Python delivers Ctrl-C only to
the main thread. A prompt would block that loop until the user pressed Enter, and nothing could be
disposed meanwhile. So the functions that read a line are called in the main thread, which is idle.
"""

from __future__ import annotations

import builtins
import getpass
import threading
from collections.abc import Callable, Iterator
from functools import partial
from types import ModuleType
from typing import Any

from ..._blocks import block
from .._bridge.waiter import offer_to, was_interrupted


@block
def prompts_in_main_thread(termui: ModuleType) -> Iterator[None]:
    """Redirect the prompts for the length of the block, if the caller is the main thread.

    Args:
        termui: The framework's module of prompts, which has kept its own reference to ``input``.
    """
    places = [(builtins, "input"), (getpass, "getpass"), (termui, "visible_prompt_func")]
    if threading.current_thread() is not threading.main_thread():
        places = []
    originals = [(module, name, getattr(module, name)) for module, name in places]
    for module, name, original in originals:
        setattr(module, name, partial(_prompt, threading.get_ident(), original))
    try:
        yield
    finally:
        for module, name, original in originals:
            setattr(module, name, original)


def _prompt(thread: int, original: Callable[..., str], /, *args: Any, **kwargs: Any) -> str:
    def read() -> str:
        if was_interrupted():  # It came just before the prompt.
            raise KeyboardInterrupt
        return original(*args, **kwargs)

    answer = None if threading.get_ident() == thread else offer_to(thread, read)
    return read() if answer is None else answer.result()
