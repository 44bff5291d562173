"""Sharing Python's one profile function among several listeners."""

from __future__ import annotations

import sys
from collections.abc import Callable, Iterator, Sequence
from types import FrameType
from typing import Any

from ..._blocks import block

Listener = Callable[[FrameType, str, object], None]


@block
def profiling(listeners: Sequence[Listener]) -> Iterator[None]:
    """Tell the listeners of every call and return in this thread during the block.

    A coroutine also "returns" each time that it is suspended, and is "called" when it is resumed. A
    profiler that was active is put back afterwards.
    """
    if not listeners:
        yield
        return

    def tell_all(frame: FrameType, event: str, argument: object) -> None:
        for listener in listeners:
            listener(frame, event, argument)

    previous: Any = sys.getprofile()
    sys.setprofile(tell_all if listeners[1:] else listeners[0])
    try:
        yield
    finally:
        sys.setprofile(previous if callable(previous) else None)
        if hasattr(previous, "enable"):  # cProfile, before Python 3.12.
            previous.enable()
