"""Interrupting a step that blocks the event loop, such as a ``join()`` that never returns."""

from __future__ import annotations

import signal
import threading
from collections.abc import Callable, Iterator
from types import FrameType

from ..._blocks import block

_INTERVAL = 0.05


@block
def interrupting(
    is_stuck: Callable[[], bool], handle: Callable[[FrameType | None], None]
) -> Iterator[None]:
    """Call ``handle`` in the main thread, with its current frame, whenever ``is_stuck()`` is true.

    A helper thread polls ``is_stuck`` and sends the signal. Only a signal gets a thread out of a
    blocking call, so this does nothing outside the main thread, on Windows, or if the program has
    its own handler for SIGURG. That signal is rarely used, and is ignored if it arrives late.
    """
    main = threading.main_thread()
    if (
        threading.current_thread() is not main
        or not hasattr(signal, "pthread_kill")
        or signal.getsignal(signal.SIGURG) != signal.SIG_DFL
    ):
        yield
        return
    over = threading.Event()

    def watch() -> None:
        while not over.wait(_INTERVAL):
            if is_stuck():
                signal.pthread_kill(main.ident or 0, signal.SIGURG)

    watcher = threading.Thread(target=watch, name="stanchion sweep", daemon=True)
    signal.signal(signal.SIGURG, lambda _, frame: handle(frame))
    watcher.start()
    try:
        yield
    finally:
        over.set()
        watcher.join()
        signal.signal(signal.SIGURG, signal.SIG_DFL)
