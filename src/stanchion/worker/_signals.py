"""SIGINT and SIGTERM as a request to shut down, in this process and not in its forks."""

from __future__ import annotations

import os
import signal
import socket
import threading
from collections.abc import Iterator
from typing import Any

from .._blocks import block
from ._shutdown import Shutdown

_SIGNALS = (signal.SIGINT, signal.SIGTERM)

# The handlers to put back when `run` ends or the process forks. Empty while ours are not installed.
_previous_handlers: dict[signal.Signals, Any] = {}
_forking = threading.local()


@block
def signals_request(shutdown: Shutdown) -> Iterator[None]:
    """Have SIGINT and SIGTERM request the shutdown, for the length of a ``with`` block.

    These are Python's own signal handlers, since a job that blocks the event loop would keep the
    loop's handlers from running. The second signal restores the system's default action, so that a
    third kills the process whatever it is doing.
    """
    if threading.current_thread() is not threading.main_thread():
        yield
        return
    received = 0

    def handle(number: int, frame: object) -> None:
        nonlocal received
        received += 1
        if received == 2:
            for each in _SIGNALS:
                signal.signal(each, signal.SIG_DFL)
        shutdown._ask(signal.Signals(number))

    _previous_handlers.update({number: signal.signal(number, handle) for number in _SIGNALS})
    try:
        yield
    finally:
        _restore()


@block
def signals_wake_asyncio() -> Iterator[None]:
    """Wake the running asyncio loop at each signal, for the length of a ``with`` block.

    Python runs a handler only when the main thread is awake. Unlike trio, asyncio would sleep
    through a signal that arrives just before it begins to wait, or that goes to another thread.
    """
    if not _previous_handlers or threading.current_thread() is not threading.main_thread():
        yield
        return
    import asyncio  # Not at the top, where a program on trio would pay for it.

    loop, (reader, writer) = asyncio.get_running_loop(), socket.socketpair()
    with reader, writer:
        writer.setblocking(False)
        if (other := signal.set_wakeup_fd(writer.fileno(), warn_on_full_buffer=False)) != -1:
            signal.set_wakeup_fd(other)  # The loop has its own wake-up socket, as uvloop does.
            yield
            return
        loop.add_reader(reader, reader.recv, 4096)
        try:
            yield
        finally:
            loop.remove_reader(reader)
            if (other := signal.set_wakeup_fd(-1)) != writer.fileno():
                # The program has installed a wake-up socket of its own meanwhile.
                signal.set_wakeup_fd(other)


def _restore() -> None:
    while _previous_handlers:
        number, handler = _previous_handlers.popitem()
        signal.signal(number, signal.SIG_DFL if handler is None else handler)


def _before_fork() -> None:
    # Block the signals across the fork. One that reached the child before it has restored its
    # handlers would only request a shutdown there, which nothing in the child would act on.
    _forking.mask = (
        signal.pthread_sigmask(signal.SIG_BLOCK, _SIGNALS) if _previous_handlers else None
    )


def _after_fork() -> None:
    if (mask := getattr(_forking, "mask", None)) is not None:
        signal.pthread_sigmask(signal.SIG_SETMASK, mask)


def _in_child() -> None:
    """Give a forked child the signal handling that the process had before `run`."""
    if _previous_handlers:
        signal.set_wakeup_fd(-1)
    _restore()
    _after_fork()


if hasattr(os, "register_at_fork"):
    os.register_at_fork(before=_before_fork, after_in_parent=_after_fork, after_in_child=_in_child)
