"""A line on the terminal that says how far a long sweep has come."""

from __future__ import annotations

import sys
import time
from collections.abc import Callable, Iterator

from ..._blocks import block


@block
def progress_line() -> Iterator[Callable[[int, int], None]]:
    """Give a function that redraws the line on stderr, and erase the line after the block.

    Nothing is drawn unless stderr is a terminal. The line is drawn between runs and not from a
    thread, which the sweep's inventory would have to tell from a leaked one.
    """
    stream, began = sys.stderr, time.monotonic()
    is_terminal = stream is not None and stream.isatty()
    width = 0

    def draw(text: str) -> None:
        nonlocal width
        print(f"\r{text:<{width}}\r", end="", file=stream, flush=True)
        width = len(text)

    def advance(done: int, planned: int) -> None:
        if is_terminal:
            left = (time.monotonic() - began) / done * (planned - done)
            draw(f"Sweeping: {done}/{planned} runs, about {left:.0f} s left")

    try:
        yield advance
    finally:
        if width:
            draw("")
