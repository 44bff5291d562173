"""`Owner`: a resource in a task of its own, from before its set-up until after its tear-down.

The problem: a resource may keep a task group or cancel scope open from its set-up to its tear-down,
so both steps must run in one task, inside the same cancel scopes. Yet each step needs its own
timeout, and a cancellation cannot be withdrawn.

The idea: `Owner.run` sets the resource up, waits to be released, and tears it down, all inside the
two nested scopes of a `CancelHandle`. The outer scope cancels the set-up, and the inner one the
tear-down. Other tasks only call `abort` and `release`, and wait to be told.

The invariants:

- `run` raises nothing. Each error goes to `failures` or to the lifetime.
- A set-up that has returned is always followed by the tear-down, even if it returned too late.
- A resource that is up is torn down only after `release`, also if it has crashed. Its dependents
  therefore go first.
"""

from __future__ import annotations

from collections.abc import Awaitable, Sequence
from contextlib import suppress
from contextvars import Context, copy_context

from ..._declare.scope_names import SINGLETON
from ...errors import Aborted
from ...events import Failed
from ..backend.interface import CancelHandle, Loop
from ..reporting.outcome import GIVEN_UP, Failure, without_cancellation
from ..reporting.user_frames import Line, awaits_own_tasks, describe_lines, suspended_at
from ..state.run_state import RunState
from ..tasks.pool import PooledTask
from ..tasks.waiting import Shield, sleep_until
from .background import Background, start_background_methods
from .resource import Resource, back_off, current_resource
from .steps import UNSET


class UnclosedGroupError(RuntimeError):
    """A resource's task ended with a task group or cancel scope still open."""


class Owner(Resource):
    """A resource that runs as an `Assignment` of the task pool.

    Attributes:
        released: The resource has been told to stop.
        background: The tasks of its ``@background`` methods, while they run.
    """

    __slots__ = (
        "_aborted",
        "_cancel_handle",
        "_interrupted_at",
        "_is_awaited",
        "_late",
        "_outcome",
        "_pooled_task",
        "background",
        "released",
    )

    inline = False

    @property
    def loop(self) -> Loop:
        return self._pooled_task.task_pool.loop

    @property
    def is_winding_up(self) -> bool:
        return self.released or any(task.cancelled for task in self.background)

    def launch(self, context: Context) -> None:
        """Begin the start, in a task with that context. The watchers are told how it ends."""
        self.released = self._aborted = False
        self._late = False  # The tear-down has passed its limit.
        self._is_awaited = False  # A task is in `wait_until_winding_up`.
        self.background: Sequence[Background] = ()
        # Set while the task is running this resource.
        self._cancel_handle: CancelHandle | None = None
        self._outcome: BaseException | None = None
        self._interrupted_at: str | None = None
        node = self.node
        self.run_state.resources[node.slot] = self
        self._pooled_task = self.run_state.get_task_pool().assign(
            self, node.name, context, node.scope != SINGLETON
        )

    def start(self) -> Awaitable[object]:
        self.launch(copy_context())
        return self._pooled_task.reply.wait()

    async def stop(self, outcome: BaseException | None, shield: Shield) -> None:
        self.release(outcome)
        while not self.gone:
            with shield:
                await self._pooled_task.reply.wait()

    def abort(self) -> None:
        """Cancel the set-up, unless it is over or has been cancelled already."""
        cancel_handle = self._cancel_handle
        has_timed_out = cancel_handle is not None and cancel_handle.cancel_called
        if self.up or self._aborted or has_timed_out:
            return
        self._aborted = True
        if cancel_handle is not None:
            cancel_handle.cancel()

    def release(self, outcome: BaseException | None) -> None:
        """Tell the resource to stop: cancel its background methods, and wake its task."""
        if not self.released:
            self.released, self._outcome = True, outcome
            for task in self.background:
                task.cancel()
            if self._is_awaited:
                self.runtime.changes.announce()
            self._pooled_task.wakeup.wake()

    async def wait_until_winding_up(self) -> None:
        """Return once `is_winding_up`. If the caller is a background task, it is then cancelled."""
        if self.released:
            return
        self._is_awaited = True
        await self.runtime.changes.until(self.loop, lambda: self.is_winding_up)
        await sleep_until(self.loop, self.loop.now())

    def waiting_at(self) -> list[Line]:
        """The users' lines at which the resource's task is suspended, outermost first."""
        if self._cancel_handle is None:  # The task has not begun the resource, or has finished it.
            return []
        return suspended_at(self._pooled_task.coroutine)

    # The methods of `Assignment` and `WatchedStep`, which the pool and its watchdog call.

    def describe_wait(self) -> tuple[str, str]:
        verb = "stopping" if self.up or self.phase == "dispose" else "starting"
        running = [task.coroutine for task in self.background if task.coroutine is not None]
        where = describe_lines(suspended_at(running[0] if running else self._pooled_task.coroutine))
        return verb, f"{self.node.name}: {'background task' if running else self.phase} {where}"

    def finish(self, leak: Exception | None) -> None:
        if leak is not None:
            error = UnclosedGroupError(
                f"{self.node.name} left a task group or cancel scope open. Close it also when "
                f"{self.phase} fails or is cancelled, with try/finally."
            )
            error.__cause__ = leak
            self.run_state.home.record_stop_failure(
                Failure(self.node.target, self.phase, error), self
            )
        self._cancel_handle = self._outcome = None
        self._unregister()
        self._pooled_task.reply.wake()

    def cancelled(self) -> None:
        # When all tasks of the loop are cancelled, so are the children of a task group that the
        # resource holds. That group then cancels the tear-down and swallows the cancellation.
        # Nothing else would show that the tear-down was cut short, so the line is noted here.
        pooled_task = self._pooled_task
        if (
            pooled_task.task_pool.was_cancelled
            and self.phase == "dispose"
            and not awaits_own_tasks(pooled_task.coroutine)
        ):
            self._interrupted_at = self._interrupted_at or describe_lines(
                suspended_at(pooled_task.coroutine)
            )

    def loop_is_ending(self) -> None:
        self.run_state.home.loop_is_ending()

    def overdue(self) -> None:
        """Cancel the tear-down, at this and every further await, because its limit has passed."""
        if self._cancel_handle is not None:
            self._late = True
            self._cancel_handle.inner.cancel()

    async def run(self, pooled_task: PooledTask) -> bool:
        """The whole life of the resource. Returns whether the task may be used again.

        Each scoped resource runs this, so the usual path is in one coroutine, and only the rare
        paths are in methods.
        """
        watchdog = pooled_task.task_pool.watchdog
        self._cancel_handle = cancel_handle = pooled_task.cancel_handle
        if self._aborted or (self.run_state.attempts and not await self._back_off()):
            return False
        self.outer = current_resource.get()
        current_resource.set(self)

        start_timeout, stop_timeout = self.runtime.timeouts_of(self.recipe)
        if start_timeout is not None:
            cancel_handle.cancel_at(self.loop.now() + start_timeout)
        watchdog.watch(self)
        error = interruption = None
        try:
            await self._set_up()
        except BaseException as caught:
            error = caught
        del watchdog.steps[self]
        cancel_called = cancel_handle.release()

        started_cleanly = error is None and not cancel_called
        if started_cleanly:
            self._publish()
            pooled_task.reply.wake()
            if self.recipe.background:
                self.background = start_background_methods(self)
            try:
                while not self.released:
                    await pooled_task.wakeup.wait()
            except self.loop.Cancelled as caught:
                interruption = await self._wait_after_crash(caught, pooled_task)
            if self.background:
                await self._end_background(pooled_task)
        else:
            self._handle_abnormal_start(error, start_timeout if cancel_called else None)
            if self.steps.value is UNSET:
                return False
            # The set-up returned after it was cancelled. The tasks that it began may have been
            # cancelled too, so the value is torn down unused.
            self._outcome = Aborted(GIVEN_UP)

        watchdog.watch(self, stop_timeout)
        error = None
        try:
            await self._tear_down(self._outcome)
        except BaseException as caught:
            error = caught
        del watchdog.steps[self]
        timeout = stop_timeout if self._late else None
        if interruption is None and self._interrupted_at is None:
            return self._stop_ended(error, self._outcome, timeout) and started_cleanly
        self._report_interrupted_stop(error, timeout, crashed=interruption is not None)
        return False

    async def _end_background(self, pooled_task: PooledTask) -> None:
        """Wait for the background methods, which `release` has cancelled."""
        pooled_task.task_pool.watchdog.watch(self)
        for task in self.background:
            await task.join(Shield(self.loop))
        self.background = ()

    async def _back_off(self) -> bool:
        """Wait out the pause before another try. Returns False if the start was given up."""
        with suppress(self.loop.Cancelled):
            failures = await back_off(self.run_state, self.node, self.loop)
            if not (failures or self._aborted):
                return True
            self.failures = () if self._aborted else failures
        return False

    def _handle_abnormal_start(self, error: BaseException | None, timeout: float | None) -> None:
        """Report a set-up that raised, timed out or was aborted. Its value is never handed out."""
        aborted = self._aborted
        self._aborted = True  # A later `abort` must not cancel the tear-down.
        if aborted and without_cancellation(error, self.run_state.loop) is None:
            if error is not None:
                self._start_cancelled()
            return
        self._start_failed(error, None if aborted else timeout, final=aborted)
        if self.failures and self.node in self.run_state.entering:
            failures, self.failures = self.failures, ()
            self.run_state.home.crash(failures)
        elif self.failures:
            # A tear-down may be yet to come. The starter is told now, so that it begins no other
            # resource meanwhile.
            self._notify_watchers()

    async def _wait_after_crash(
        self, cancellation: BaseException, pooled_task: PooledTask
    ) -> BaseException | None:
        """The task was cancelled while the resource was up: report a crash, and wait for `release`.

        Returns the cancellation, or None if the resource had been released already.
        """
        if self.released:
            return None
        # Most likely a child has failed in a task group that the resource holds. The child's error
        # comes out when the tear-down closes the group, but the dependents must stop first.
        self.run_state.home.crash((), self)
        shield = Shield(self.loop)
        while not self.released:
            with shield:
                await pooled_task.wakeup.wait()
        return cancellation

    def _report_interrupted_stop(
        self, error: BaseException | None, timeout: float | None, *, crashed: bool
    ) -> None:
        """Report a tear-down that followed a crash, or that was cut short from outside.

        If the tear-down raised nothing that explains this, a failure is made up, since the resource
        cannot be trusted to have finished its work.
        """
        name, home = self.node.name, self.run_state.home
        if crashed and timeout is None:
            self.phase = "run"
        if not self._stop_ended(error, self._outcome, timeout):
            return
        if crashed:
            stray = RuntimeError(
                f"{name} was cancelled while it ran, by a cancel scope or task group that it "
                "holds open, or by Task.cancel()"
            )
        else:
            stray = RuntimeError(
                f"{name} was cancelled {self._interrupted_at}, with all tasks of the loop"
            )
        self.report(Failed, stray)
        home.record_stop_failure(Failure(self.node.target, self.phase, stray, stray=True), self)


async def wait_until_caller_winds_up(run_state: RunState[Resource] | None) -> None:
    """If the caller is a task of a resource that is up in that run, wait until it is told to end.

    A background method that asks for more work while its container closes is about to be cancelled.
    It should neither begin the work nor fail for being refused, so it waits here for the
    cancellation. Clean-up code that is shielded from the cancellation goes on.
    """
    owner = current_resource.get()
    if isinstance(owner, Owner) and owner.up and owner.run_state is run_state:
        await owner.wait_until_winding_up()
