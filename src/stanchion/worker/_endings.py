"""How one job ended, and what a caught cancellation means."""

from __future__ import annotations

import math
from contextlib import suppress
from typing import Literal

import anyio
from anyio.lowlevel import checkpoint

from .._container.scope import lifetime_of
from .._runtime.api import (
    Loop,
    current_loop,
    describe_lines,
    interrupted_at,
    stray_cancellation,
    without_cancellation,
)
from ..errors import Aborted
from ._calls import Call
from ._hosts import takes_jobs

Ending = Literal["succeeded", "failed", "cancelled"]


class Attempt:
    """One try of one job. Nothing reaches it but its timeout and `cut_off`.

    The ending follows what the scope did, not the clock: a job that has committed has succeeded.
    """

    __slots__ = ("_cancel_handle", "_cut_off", "_handler", "_job", "_loop", "_timeout")

    def __init__(self, handler: Call, job: object, timeout: float | None, loop: Loop) -> None:
        self._handler = handler
        self._job = job
        self._timeout = timeout
        self._loop = loop
        self._cancel_handle = loop.cancel_handle()
        self._cut_off = False

    def cut_off(self) -> None:
        if not self._cancel_handle.cancel_called:
            self._cut_off = True
            self._cancel_handle.cancel()

    async def run(self) -> tuple[Ending, BaseException | None]:
        """Raises nothing."""
        handler, timeout = self._handler, self._timeout
        if not takes_jobs(handler.host):
            return "cancelled", Aborted("The job was not run: its container or scope has stopped.")
        returned, run_state = False, None
        with self._cancel_handle as cancel_handle:
            if timeout is not None:
                cancel_handle.cancel_at(self._loop.now() + timeout)
            try:
                if timeout == 0:
                    await anyio.sleep_forever()
                async with handler.create_scope(self._job) as scope:
                    await scope.call(handler.function)
                    returned, run_state = True, lifetime_of(scope).run_state
                return "succeeded", None
            except BaseException as raised:
                caught, cancel_called = raised, cancel_handle.cancel_called

        error = without_cancellation(caught, self._loop)
        if returned and error is None:
            if run_state is None or not (run_state.cut_short or run_state.abort_reason):
                return "succeeded", None
            return "cancelled", Aborted("The job's resources were cancelled as they were disposed.")
        if error is None and not cancel_called:
            error = await error_in(caught, handler.name)
        if isinstance(error, Aborted) and not takes_jobs(handler.host):
            return "cancelled", error
        if error is not None:
            return "failed", error
        if cancel_called and timeout is not None and not self._cut_off:
            return "failed", overrun(caught, handler.name, timeout)
        return "cancelled", cut_off()


def cut_off() -> Aborted:
    return Aborted("The job was cut off before it had finished.")


async def error_in(caught: BaseException, culprit: str) -> BaseException | None:
    """What was caught, less its cancellations. One that no scope asked for is an error too."""
    error = without_cancellation(caught, current_loop())
    if error is None and not _in_cancelled_scope():
        # asyncio.run ends by cancelling every task, in no order. The scope's turn may be next.
        with suppress(current_loop().Cancelled):
            await checkpoint()
    if error is None and not _in_cancelled_scope():
        error = stray_cancellation(culprit, caught, us="stanchion")
    return error


def overrun(cancellation: BaseException, culprit: str, limit: float) -> TimeoutError:
    where = describe_lines(interrupted_at(cancellation))
    return TimeoutError(f"{culprit} did not finish within {limit:g} s: it was waiting {where}")


def _in_cancelled_scope() -> bool:
    return anyio.current_effective_deadline() == -math.inf
