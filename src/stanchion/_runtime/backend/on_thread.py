"""The `Clock` of a plain ``with``, which has no event loop.

Its waits block the thread, so a coroutine that waits only on this clock never suspends. That lets a
plain ``with`` run the same closing code as an ``async with``, through `complete`.
"""

from __future__ import annotations

import threading
import time
from collections.abc import Coroutine
from typing import Any, TypeVar

from .interface import Callback

T = TypeVar("T")

current_task = threading.get_ident
now = time.monotonic


class Cancelled(BaseException):
    """Never raised: nothing cancels a thread."""


def signal() -> Any:
    return threading.Event()


def threadsafe(callback: Callback) -> Callback:
    return callback


async def wait(signal: Any, deadline: float) -> None:
    signal.wait(min(deadline - now(), threading.TIMEOUT_MAX))


def complete(coroutine: Coroutine[Any, Any, T]) -> T:
    """Run to its end a coroutine that waits only on this clock, and return its result."""
    try:
        coroutine.send(None)
    except StopIteration as end:
        result: T = end.value
        return result
    coroutine.close()
    raise RuntimeError("a plain `with` came upon something that has to be awaited")
