"""Finding the line of users' code on which a component waits, for timeouts and slow warnings."""

from __future__ import annotations

import gc
import sys
from collections.abc import Iterable, Iterator
from traceback import walk_stack, walk_tb
from types import AsyncGeneratorType, CoroutineType, FrameType, GeneratorType
from typing import Any

from ..._compat import BaseExceptionGroup

Line = tuple[FrameType, int]

_FRAMEWORK_PACKAGES = {
    "anyio",
    "asyncio",
    "contextlib",
    "outcome",
    "stanchion",
    "threading",
    "trio",
}


def suspended_at(awaitable: Any) -> list[Line]:
    """The users' lines in a suspended coroutine and in all that it awaits, outermost first."""
    return users_lines((frame, frame.f_lineno) for _, frame in await_chain(awaitable))


def running_at(thread_id: int | None) -> list[Line]:
    """The users' lines that a thread is executing, outermost first."""
    frame = sys._current_frames().get(thread_id or 0)
    return [] if frame is None else users_lines(walk_stack(frame))[::-1]


def interrupted_at(error: BaseException | None) -> list[Line]:
    """The users' lines that an exception passed through, outermost first."""
    lines: list[Line] = []
    seen = set()
    while error is not None and id(error) not in seen:
        seen.add(id(error))
        lines += users_lines(walk_tb(error.__traceback__))
        # A task group that was cancelled raises a new cancellation from the original.
        error = error.exceptions[0] if isinstance(error, BaseExceptionGroup) else error.__cause__
    return lines


def describe_lines(lines: list[Line]) -> str:
    """For example ``at db.py:12 in dispose``, followed by the innermost line if that is another."""
    places = [f"{f.f_code.co_filename}:{number} in {f.f_code.co_name}" for f, number in lines]
    if not places:
        return "at an unknown line"
    return f"at {places[0]}" + (f", inside {places[-1]}" if places[-1] != places[0] else "")


def stray_cancellation(
    name: str, cancellation: BaseException | None, us: str = "the container"
) -> RuntimeError:
    """The error for code that was cancelled although ``us`` had not asked for that."""
    where = describe_lines(interrupted_at(cancellation))
    error = RuntimeError(f"{name} was cancelled {where}, and not by {us}")
    error.__cause__ = cancellation
    return error


def awaits_own_tasks(awaitable: Any) -> bool:
    """Whether a suspended coroutine is leaving a task group."""
    return any(
        frame.f_code.co_name in ("__aexit__", "_aexit") and _package(frame) in ("anyio", "asyncio")
        for _, frame in await_chain(awaitable)
    )


def _package(frame: FrameType) -> str:
    return str(frame.f_globals.get("__name__", "")).partition(".")[0]


def users_lines(lines: Iterable[Line]) -> list[Line]:
    """Leave out the lines of stanchion, and of the async libraries under it."""
    return [
        (frame, number) for frame, number in lines if _package(frame) not in _FRAMEWORK_PACKAGES
    ]


def await_chain(awaitable: Any) -> Iterator[tuple[Any, FrameType]]:
    """A suspended coroutine and all that it is awaiting, each with its frame, outermost first."""
    while awaitable is not None:
        frame, waiter = None, awaitable
        if isinstance(awaitable, CoroutineType):
            frame, awaitable = awaitable.cr_frame, awaitable.cr_await
        elif isinstance(awaitable, AsyncGeneratorType):
            frame, awaitable = awaitable.ag_frame, awaitable.ag_await
        elif isinstance(awaitable, GeneratorType):
            frame, awaitable = awaitable.gi_frame, awaitable.gi_yieldfrom
        else:
            # The awaitable of ``asend`` or ``athrow`` has no attribute that leads to its generator,
            # but the garbage collector knows the reference.
            inner = (AsyncGeneratorType, CoroutineType)
            awaitable = next((r for r in gc.get_referents(awaitable) if isinstance(r, inner)), None)
        if frame is not None:
            yield waiter, frame
