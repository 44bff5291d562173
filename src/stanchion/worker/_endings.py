"""How one job ended, and what a caught cancellation means."""

from __future__ import annotations

import math
from contextlib import suppress
from typing import Literal

import anyio
from anyio.lowlevel import checkpoint, checkpoint_if_cancelled

from .._runtime.backend import current_loop
from .._runtime.lines import describe_lines, interrupted_at
from .._runtime.outcome import without_cancellation
from ..errors import Aborted
from ._calls import Call
from ._hosts import takes_jobs

Ending = Literal["succeeded", "failed", "cancelled"]


async def attempt(
    handler: Call, job: object, timeout: float | None
) -> tuple[Ending, BaseException | None]:
    """Run one job, and raise nothing.

    The ending follows what the scope did, not the clock: a job that has committed has succeeded.
    """
    if not takes_jobs(handler.host):
        return "cancelled", Aborted("The job was not run: its container or scope has stopped.")
    returned = False
    with anyio.move_on_after(timeout) as limit:
        try:
            await checkpoint_if_cancelled()
            async with handler.create_scope(job) as scope:
                await scope.call(handler.function)
                returned = True
        except BaseException as caught:
            if returned and without_cancellation(caught, current_loop()) is None:
                return "succeeded", None
            error = await error_in(caught, handler.name)
            if isinstance(error, Aborted) and not takes_jobs(handler.host):
                return "cancelled", error
            if error is not None:
                return "failed", error
            if limit.cancel_called and timeout is not None:
                return "failed", overrun(caught, handler.name, timeout)
            return "cancelled", Aborted("The job was cut off before it had finished.")
    return "succeeded", None


async def error_in(caught: BaseException, culprit: str) -> BaseException | None:
    """What was caught, less its cancellations. One that no scope asked for is an error too."""
    error = without_cancellation(caught, current_loop())
    if error is None and not _in_cancelled_scope():
        # asyncio.run ends by cancelling every task, in no order. The scope's turn may be next.
        with suppress(current_loop().Cancelled):
            await checkpoint()
    if error is None and not _in_cancelled_scope():
        where = describe_lines(interrupted_at(caught))
        error = RuntimeError(f"{culprit} was cancelled {where}, and not by stanchion")
        error.__cause__ = caught
    return error


def overrun(cancellation: BaseException, culprit: str, limit: float) -> TimeoutError:
    where = describe_lines(interrupted_at(cancellation))
    return TimeoutError(f"{culprit} did not finish within {limit:g} s: it was waiting {where}")


def _in_cancelled_scope() -> bool:
    return anyio.current_effective_deadline() == -math.inf
