"""Collecting the errors that no caller can catch, so that a sweep can report them as findings.

An error in a callback, in a task that nobody awaits, in a thread or in a finalizer has no caller
to go to. Python and the event loops hand it to a hook instead. Test runners set those hooks and
fail the test with the bare error, which names no component and which no excuse can match. So a
sweep takes over four hooks while it runs:

- asyncio's exception handler, for callbacks, transports, tasks and futures;
- the logger to which trio reports an async generator that failed while it was being finalized;
- `threading.excepthook`;
- `sys.unraisablehook`, for ``__del__`` methods and the like.
"""

from __future__ import annotations

import asyncio
import inspect
import logging
import sys
import threading
from collections.abc import Callable, Iterator
from contextlib import ExitStack
from functools import partial
from traceback import walk_stack, walk_tb
from types import FrameType
from typing import Any, NamedTuple

from ..._blocks import block
from ..._runtime.api import interrupted_at
from .inventory import on_trio


class UnhandledError(NamedTuple):
    """One call of a hook.

    Attributes:
        error: None if asyncio's exception handler was given only a message.
        description: The error, or else the message, as a finding shows it.
        owner_id: The ``id`` of the task, future, thread, generator frame or finalized object that
            the error came from. None for an error that is reported as soon as it is raised, as a
            callback's is.
        forward: Hands the error to the hook that was in place before the sweep.
    """

    error: BaseException | None
    description: str
    owner_id: int | None
    forward: Callable[[], object]


Collect = Callable[[UnhandledError], None]


@block
def collecting_unhandled_errors(collect: Collect) -> Iterator[None]:
    """Send unhandled errors to ``collect`` during the block. Any thread may make the call."""
    with ExitStack() as restore:
        _hook_threads(collect, restore)
        _hook_finalizers(collect, restore)
        if on_trio():
            _hook_trio(collect, restore)
        else:
            _hook_asyncio(collect, restore)
        yield


def _hook_asyncio(collect: Collect, restore: ExitStack) -> None:
    loop = asyncio.get_running_loop()
    previous = loop.get_exception_handler()
    forward = partial(previous, loop) if previous else loop.default_exception_handler

    def handle(_: object, context: dict[str, Any]) -> None:
        error, future = context.get("exception"), context.get("future") or context.get("task")
        if error is None and future is not None and not future.done():
            return  # A pending task was destroyed. The inventory shows it as a leaked task.
        description = repr(context.get("message") if error is None else error)
        if future is None:
            owner_id = _finalized_id(walk_stack(sys._getframe()))
        else:
            owner_id = _generator_id(error) or id(future)
        collect(UnhandledError(error, description, owner_id, partial(forward, context)))

    loop.set_exception_handler(handle)
    restore.callback(loop.set_exception_handler, previous)


def _hook_trio(collect: Collect, restore: ExitStack) -> None:
    logger = logging.getLogger("trio.async_generator_errors")

    def divert(record: logging.LogRecord) -> bool:
        error = record.exc_info[1] if record.exc_info else None
        if error is not None:
            forward = partial(logger.callHandlers, record)
            collect(UnhandledError(error, repr(error), _generator_id(error), forward))
        return error is None

    logger.addFilter(divert)
    restore.callback(logger.removeFilter, divert)


def _hook_threads(collect: Collect, restore: ExitStack) -> None:
    previous = threading.excepthook

    def handle(report: threading.ExceptHookArgs) -> None:
        error = report.exc_value
        if not isinstance(error, SystemExit):  # That is how a thread ends itself quietly.
            collect(UnhandledError(error, repr(error), id(report.thread), lambda: previous(report)))

    threading.excepthook = handle
    restore.callback(setattr, threading, "excepthook", previous)


def _hook_finalizers(collect: Collect, restore: ExitStack) -> None:
    previous = sys.unraisablehook

    def handle(report: sys.UnraisableHookArgs) -> None:
        error = report.exc_value
        if isinstance(error, ResourceWarning):
            # A warnings filter has made this an error. The inventory shows what was left open.
            return
        owner_id = _finalized_id(walk_tb(report.exc_traceback)) or id(report.object)
        collect(UnhandledError(error, repr(error), owner_id, lambda: previous(report)))

    sys.unraisablehook = handle
    restore.callback(setattr, sys, "unraisablehook", previous)


def _generator_id(error: BaseException | None) -> int | None:
    """Return the ``id`` of the async generator's frame, if the loop was closing one that failed."""
    for frame, _ in interrupted_at(error)[:1]:
        if frame.f_code.co_flags & inspect.CO_ASYNC_GENERATOR:
            return id(frame)
    return None


def _finalized_id(lines: Iterator[tuple[FrameType, int]]) -> int | None:
    """Return the ``id`` of the object whose ``__del__`` is among the frames, if there is one."""
    for frame, _ in lines:
        if frame.f_code.co_name == "__del__" and "self" in frame.f_locals:
            return id(frame.f_locals["self"])
    return None
