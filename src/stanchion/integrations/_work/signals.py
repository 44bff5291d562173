"""Noticing SIGTERM and SIGINT during a start, which a server would otherwise sit out.

A server's signal handler only sets a flag, which the server reads once the app has started. If the
start is retrying a database that is down, that is never.
"""

from __future__ import annotations

import signal
from collections.abc import Callable, Iterator
from contextlib import ExitStack, suppress
from types import FrameType

from ..._blocks import block


@block
def on_termination(callback: Callable[[signal.Signals], object]) -> Iterator[None]:
    """Inside the block, call back after the server's own handler of either signal has run.

    A signal that has no handler, or Python's own, ends the start by itself and is left alone.
    Outside the main thread this does nothing.
    """
    with ExitStack() as handlers:
        for number in signal.SIGINT, signal.SIGTERM:
            with suppress(ValueError):  # Only the main thread may set a handler.
                handlers.enter_context(_chained(number, callback))
        yield


@block
def _chained(
    number: signal.Signals, callback: Callable[[signal.Signals], object]
) -> Iterator[None]:
    theirs = signal.getsignal(number)
    if not callable(theirs) or theirs is signal.default_int_handler:
        yield
        return

    def ours(received: int, frame: FrameType | None) -> None:
        theirs(received, frame)
        if is_wanted:
            callback(number)

    is_wanted = True
    signal.signal(number, ours)
    try:
        yield
    finally:
        is_wanted = False
        if signal.getsignal(number) is ours:  # Otherwise somebody has set a newer one meanwhile.
            signal.signal(number, theirs)
