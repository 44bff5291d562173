"""The ways in which a job can end, and the errors that stand for a caught cancellation."""

from __future__ import annotations

import math
from contextlib import suppress

import anyio
from anyio.lowlevel import checkpoint

from .._runtime.api import (
    Ending,
    current_loop,
    describe_lines,
    interrupted_at,
    stray_cancellation,
    without_cancellation,
)
from ..errors import Aborted

Result = tuple[Ending, BaseException | None]
"""How a job or one of its tries ended, and the error that ``on_done`` would get."""

SUCCEEDED: Result = "succeeded", None


def cancelled(reason: str, last_error: BaseException | None = None) -> Result:
    """The result of a job that should be requeued. `last_error` is from an earlier try."""
    error = Aborted(reason)
    error.__cause__ = last_error
    return "cancelled", error


async def error_in(
    caught: BaseException, culprit: str, other_scope: anyio.CancelScope | None = None
) -> BaseException | None:
    """Return the error in what `culprit` raised, or None if it was only cancelled on purpose.

    A cancellation is on purpose if a cancel scope around the caller has been cancelled, or
    `other_scope` has. Any other comes from a stray ``Task.cancel()`` or ``raise CancelledError``,
    and is returned as a ``RuntimeError``, so that it cannot pass for an orderly stop.
    """

    def is_on_purpose() -> bool:
        if other_scope is not None and other_scope.cancel_called:
            return True
        return anyio.current_effective_deadline() == -math.inf

    error = without_cancellation(caught, current_loop())
    if error is not None or is_on_purpose():
        return error
    # asyncio.run ends by cancelling every task, in no order, so this task may be cancelled before
    # the task that responds by cancelling the enclosing cancel scope. Let that task run first.
    with suppress(current_loop().Cancelled):
        await checkpoint()
    return None if is_on_purpose() else stray_cancellation(culprit, caught, us="stanchion")


def overrun(
    cancellation: BaseException, culprit: str, limit: float, where: str | None = None
) -> TimeoutError:
    """The error for code that was cancelled after `limit` seconds, with the line it waited on.

    The line is read from the cancellation's traceback, unless `where` describes it.
    """
    where = where or describe_lines(interrupted_at(cancellation))
    return TimeoutError(f"{culprit} did not finish within {limit:g} s: it was waiting {where}")
