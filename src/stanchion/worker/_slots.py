"""The jobs that are under way: each one's tries, the pauses between them, and its report.

The problem: a job needs a task, cancel scopes and a timer, and making these anew would cost more
than the job's whole scope. Yet nothing may pass from one job to the next, least of all a
cancellation.

The idea: jobs run in a `TaskPool`, as resources do. The pool gives each job its own context, and
uses a task again only if the last job ended without incident and nothing still refers to the
task. All tries have the same timeout, so they fall due in the order in which they began, and one
timer serves them all.

Invariants:

- A pooled task is shielded from the job loop's cancel scopes. The loop interrupts a job only
  through `Slots`: by the job's timeout, by `Slots.end_pauses` or by `Slots.cut_off`.
- A cancel scope that has been cancelled is never used again, not even for the same job.
- `RunningJob.run` raises nothing, and calls ``on_done`` exactly once.
- A job's ending follows what its scope did, and not the clock. A job that has committed has
  succeeded, however late.
"""

from __future__ import annotations

import inspect
import math
from collections.abc import Awaitable, Callable
from contextvars import copy_context
from itertools import takewhile
from typing import Any, NamedTuple

import anyio
from anyio.lowlevel import checkpoint

from .._container.scope import ScopedContainer, lifetime_of
from .._declare.retry import Retry
from .._runtime.api import (
    CancelHandle,
    Ending,
    PooledTask,
    Shield,
    TaskPool,
    WorkListener,
    current_loop,
    describe_unfinished_start,
    interruptible,
    without_cancellation,
    work_listener_among,
)
from ..errors import Aborted
from ._endings import SUCCEEDED, Result, cancelled, error_in, overrun
from ._functions import CheckedFunction
from ._parents import stop_timeout_of
from ._recovery import Recovery, Tries
from ._shutdown import Shutdown

_CUT_OFF = "The job was cut off before it had finished."


class JobSettings(NamedTuple):
    """The arguments of `run_jobs` that apply to each job."""

    handler: CheckedFunction
    timeout: float | None
    on_done: Callable[[Any, BaseException | None], object]
    retry: Retry | None


class Slots:
    """The running jobs of one job loop, and all that they share.

    Args:
        loop_scope: The cancel scope of the job loop. Once it is cancelled, no try begins.
        fail: Takes an error that must end the job loop, such as one that ``on_done`` raised.

    Attributes:
        busy: The number of jobs that have been started and not yet reported.
        counts: The number of jobs with each ending.
        trying: The jobs that are in a try that has not been cancelled, oldest first, each with
            the time at which its try began.
        pauses: The cancel scope of each job that is waiting for its next try.
        reports: The jobs that are awaiting ``on_done``.
    """

    def __init__(
        self,
        settings: JobSettings,
        shutdown: Shutdown,
        loop_scope: anyio.CancelScope,
        fail: Callable[[BaseException | None], None],
    ) -> None:
        self.handler, self.timeout, self.on_done, self.retry = settings
        self.shutdown = shutdown
        self.loop_scope = loop_scope
        self.fail = fail
        self.loop = current_loop()
        self.runtime = lifetime_of(self.handler.parent).runtime
        self.stop_timeout = stop_timeout_of(self.handler.parent)
        self.recovery = Recovery(self.handler, self.loop)
        self.busy = 0
        self.counts: dict[Ending, int] = {"succeeded": 0, "failed": 0, "cancelled": 0}
        self.trying: dict[RunningJob, float] = {}
        self.pauses: set[anyio.CancelScope] = set()
        self.reports: set[RunningJob] = set()
        self._now = self.loop.clock()
        self._try_began = self.loop.wakeup()
        self._slot_freed = self.loop.wakeup()
        self._task_pools: list[TaskPool] = []

    def may_begin_work(self) -> bool:
        """Whether a new job, or another try of a failed job, is still wanted."""
        return self.handler.parent_is_serving() and not self.shutdown._is_requested()

    def start(self, job: object) -> None:
        """Run a job in a copy of the caller's context. It is certain to be reported."""
        pools = self._task_pools
        # A pool takes no more work once somebody has cancelled every task of the event loop.
        if not pools or pools[-1].winding_down:
            pools.append(TaskPool(self.loop, shared=True))
        self.busy += 1
        pools[-1].assign(RunningJob(self, job), self.handler.name, copy_context(), reuse=True)

    def free_slot(self) -> None:
        self.busy -= 1
        self._slot_freed.wake()

    async def until_fewer_than(self, limit: int) -> None:
        """Wait until fewer than `limit` slots are busy. Only the intake may call this."""
        while self.busy >= limit:
            await self._slot_freed.wait()

    def note_try(self, job: RunningJob) -> None:
        """Put a try within reach of the timeout and of `cut_off`."""
        if not self.trying:
            self._try_began.wake()
        self.trying[job] = self._now()

    async def enforce_timeouts(self) -> None:
        """Cancel each try that passes the timeout. This runs until its task is cancelled."""
        while self.timeout is not None:
            if not self.trying:
                await self._try_began.wait()
                continue
            due = next(iter(self.trying.values())) + self.timeout
            await anyio.sleep_until(due)
            self._time_out(max(self._now(), due), self.timeout)  # A timer may fire a little early.

    def _time_out(self, now: float, timeout: float) -> None:
        for job in [*takewhile(lambda job: self.trying[job] + timeout <= now, self.trying)]:
            job.cancel_try(timed_out=True)

    def end_pauses(self) -> None:
        """Wake each job that is waiting for a try, so that it is reported as cancelled."""
        for pause in self.pauses:
            pause.cancel()

    def cut_off(self) -> None:
        """Cancel every try and pause, and give each report ``stop_timeout`` seconds to finish."""
        self.loop_scope.cancel()
        self.end_pauses()
        for job in [*self.trying]:
            job.cancel_try(timed_out=False)
        for job in self.reports:
            job.limit_report()

    async def close(self) -> None:
        """Wait until every job has been reported and its task has ended, even if cancelled."""
        shield = Shield(self.loop)
        for task_pool in self._task_pools:
            await task_pool.close(shield)
        if shield.held is not None:
            raise shield.held


class RunningJob:
    """One job from its first try to its report, as an assignment for a pooled task."""

    __slots__ = ("_cancel_handle", "_scope", "_slots", "_timed_out", "_unfinished_start", "_value")

    _cancel_handle: CancelHandle
    _unfinished_start: str | None  # Noted when a try is cancelled, for the error of a timeout.

    def __init__(self, slots: Slots, value: object) -> None:
        self._slots = slots
        self._value = value
        self._timed_out = False
        self._scope: ScopedContainer | None = None

    async def run(self, pooled_task: PooledTask) -> bool:
        """Try the job, and report it. Returns whether the task is fit for another job."""
        slots = self._slots
        self._cancel_handle = pooled_task.cancel_handle
        listeners = slots.runtime.listeners
        listener = work_listener_among(listeners) if listeners else None
        job_ended = None if listener is None else listener.job_began(slots.handler.name)
        try:
            ending, error = await self._try_until_final(pooled_task, listener)
        except BaseException as caught:
            # Not from the handler, but from between its tries: a logging filter that raises, say.
            slots.fail(without_cancellation(caught, slots.loop))
            ending, error = cancelled(_CUT_OFF)
        if job_ended is not None:
            job_ended(ending, error)
        slots.counts[ending] += 1
        if error is not None and not isinstance(error, Exception):
            slots.fail(error)
        try:
            report = self._call_on_done(error)
        except BaseException as caught:
            slots.fail(await error_in(caught, "on_done"))
            return False
        if report is not None and inspect.isawaitable(report):
            await self._await_report(report)
        # After a cut-off, the task's cancel scope may carry the deadline of the report.
        return not slots.loop_scope.cancel_called

    def cancel_try(self, *, timed_out: bool) -> None:
        """Cancel the try that is under way, unless it has been cancelled already."""
        if self._slots.trying.pop(self, None) is not None:
            self._timed_out, scope = timed_out, self._scope
            self._unfinished_start = (
                None if scope is None else describe_unfinished_start(lifetime_of(scope))
            )
            self._cancel_handle.cancel()

    def limit_report(self) -> None:
        """Have ``on_done`` cancelled if it has not returned in ``stop_timeout`` seconds."""
        scope = self._cancel_handle.inner
        if scope.deadline == math.inf:
            scope.deadline = self._slots.loop.now() + self._slots.stop_timeout

    def finish(self, leak: Exception | None) -> None:
        """The pool has done with the job. `leak` says that the job left a cancel scope open."""
        if leak is not None:
            self._slots.fail(leak)
        self._slots.free_slot()

    def cancelled(self) -> None:
        """Nothing to do: the job's own code gets the cancellation, and the pool ends the task."""

    def loop_is_ending(self) -> None:
        """Nothing to do: the caller of `run_jobs` is cancelled too, which cuts the jobs off."""

    async def _try_until_final(
        self, pooled_task: PooledTask, listener: WorkListener | None
    ) -> Result:
        """Try the job as often as its policy allows, and return how it ended."""
        slots = self._slots
        # An outage may have begun since the job was taken. A pause of 0 s waits only for its end.
        if not slots.recovery.is_clear and not await self._pause(0):
            return cancelled("The job was not run: what it needs is down.")
        tries: Tries | None = None
        last_error: BaseException | None = None
        while not slots.loop_scope.cancel_called:
            if not slots.handler.parent_is_serving():
                reason = "The job was not run: its container or scope has stopped."
                return cancelled(reason, last_error)
            try_ended = None
            if listener is not None:
                attempt = 1 if tries is None else tries.next_attempt
                try_ended = listener.try_began(slots.handler.name, attempt)
            result = await self.try_once(pooled_task, last_error)
            ending, error = result
            if try_ended is not None:
                try_ended(ending, error)
            if ending != "failed" or error is None:
                return result
            slots.recovery.note_failure()
            if slots.retry is None:
                return result
            tries = tries or Tries(slots.handler, self._value, slots.retry)
            delay = tries.delay_after(error)
            if delay is None:
                return result
            last_error = error
            if slots.may_begin_work() and not slots.loop_scope.cancel_called:
                tries.announce(error, delay)
                if await self._pause(delay):
                    continue
            return cancelled("The job had tries left when its worker was stopped.", last_error)
        return cancelled(_CUT_OFF, last_error)

    async def try_once(self, pooled_task: PooledTask, last_error: BaseException | None) -> Result:
        """Open a scope, call the handler in it, close the scope, and say how that ended.

        `last_error` is that of the previous try. It becomes the cause of an `Aborted`.
        """
        slots, handler = self._slots, self._slots.handler
        returned = False
        run_state = caught = None
        slots.note_try(self)
        try:
            if slots.timeout == 0:  # A handler that never waits would otherwise beat the timer.
                await anyio.sleep_forever()
            self._scope = handler.create_scope(self._value)
            async with self._scope as scope:
                await self._call_handler(scope)
                returned, run_state = True, lifetime_of(scope).run_state
        except BaseException as raised:
            caught = raised
        self._scope = None
        was_cancelled = slots.trying.pop(self, None) is None
        if was_cancelled:
            try:  # The next try and the report must not run in a cancelled scope.
                self._cancel_handle = pooled_task.renew_cancel_handle()
            except Exception as leak:
                slots.fail(leak)
        if caught is None:
            return SUCCEEDED

        error = without_cancellation(caught, slots.loop)
        if returned and error is None:
            # The handler had returned when the cancellation came, and a closing scope puts off a
            # cancellation until its tear-downs have ended. So the job has committed, unless
            # Task.cancel() interrupted a tear-down (`cut_short`), or the scope was aborted and its
            # resources rolled back (`abort_reason`).
            if run_state is None or not (run_state.cut_short or run_state.abort_reason):
                return SUCCEEDED
            reason = "The job's resources were cancelled as they were disposed."
            return cancelled(reason, last_error)
        if error is None and not was_cancelled:
            error = await error_in(caught, handler.name, slots.loop_scope)
        if isinstance(error, Aborted) and not handler.parent_is_serving():
            return "cancelled", error
        if error is not None:
            return "failed", error
        if was_cancelled and self._timed_out and slots.timeout is not None:
            return "failed", overrun(caught, handler.name, slots.timeout, self._unfinished_start)
        return cancelled(_CUT_OFF, last_error)

    async def _pause(self, delay: float) -> bool:
        """Wait `delay` seconds, and for the end of any outage. False if the worker stops first."""
        slots, handler = self._slots, self._slots.handler
        if slots.shutdown._is_requested() or slots.loop_scope.cancel_called:
            return False
        with anyio.CancelScope() as pause:
            slots.pauses.add(pause)
            try:
                due = slots.loop.now() + delay
                await checkpoint()
                await slots.recovery.wait()
                changes = slots.runtime.changes
                await changes.until(slots.loop, lambda: not handler.parent_is_serving(), due)
                await slots.recovery.wait()
            except slots.loop.Cancelled:
                if not pause.cancel_called:  # Somebody has called Task.cancel().
                    return False
                raise
            finally:
                slots.pauses.remove(pause)
        return not pause.cancel_called and handler.parent_is_serving()

    # The pool's own code is protected from trio's Ctrl-C. These small methods exist to lift that
    # protection for the user's code.

    @interruptible
    async def _call_handler(self, scope: ScopedContainer) -> None:
        await scope.call(self._slots.handler.function)

    @interruptible
    def _call_on_done(self, error: BaseException | None) -> object:
        return self._slots.on_done(self._value, error)

    @interruptible
    async def _await_report(self, report: Awaitable[object]) -> None:
        slots = self._slots
        slots.reports.add(self)
        if slots.loop_scope.cancel_called:
            self.limit_report()
        try:
            await report
        except BaseException as caught:
            error = await error_in(caught, "on_done")
            slots.fail(error or overrun(caught, "on_done", slots.stop_timeout))
        slots.reports.remove(self)
