"""A line on the terminal that says how far a long sweep is."""

from __future__ import annotations

import sys
import time
from collections.abc import Callable, Iterator

from ..._blocks import block


@block
def progress_line() -> Iterator[Callable[[int, int], None]]:
    """Writes to stderr if that is a terminal, and leaves nothing there. It needs no thread."""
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
