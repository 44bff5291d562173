"""Running one ``@background`` method of a resource that is up."""

from __future__ import annotations

import math
from collections.abc import Sequence
from contextvars import copy_context

from ..._declare.lifecycle import seconds_for
from ..._declare.marks import BackgroundSettings
from ..._graph.model.node import takes_container
from ...errors import Aborted
from ...events import Failed, Retrying
from ..backend.interface import Loop, interruptible
from ..reporting.outcome import Failure, aborted_by_restart, leaves, without, without_cancellation
from ..reporting.reporter import logger
from ..reporting.user_frames import stray_cancellation
from ..reporting.work_listener import work_listener_among
from ..state.attempts import Attempts
from ..tasks.waiting import sleep_until
from .resource import Resource
from .service_task import ServiceTask

# A method without a period, such as a consumer, never returns to show that it works again. So it
# counts as working once a call has lasted this many seconds longer than a failing call takes.
_RECOVERED_AFTER = 1.0


class Background(ServiceTask):
    """Calls the method once or at its period, and deals with a failed call as its settings say.

    Attributes:
        is_consumer: The component takes the `Container` or its scope, so the method may use any
            resource. It therefore begins after a start or restart is complete, and ends before a
            stop or restart disposes anything.
    """

    def __init__(
        self,
        resource: Resource,
        method: str,
        settings: BackgroundSettings,
        every: float | None,
        first_after: float | None,
    ) -> None:
        self._resource = resource
        self._method = method
        self._settings = settings
        self._every = every
        self._first_after = first_after
        self._attempts = None if settings.retry is None else Attempts(settings.retry)
        self._error: BaseException | None = None
        self._recovered_at = math.inf
        self.is_consumer = takes_container(resource.node)
        name = f"{resource.node.name}.{method}"
        super().__init__(
            self._repeat, name, resource.run_state, copy_context(), ends_first=self.is_consumer
        )

    def cancel(self) -> None:
        super().cancel()
        # The method's tasks may be waiting for a restart, or for admission to a closing container.
        # Now that somebody waits for the method, they must be served instead.
        self._resource.runtime.changes.announce()

    def current_error(self) -> BaseException | None:
        """The error of the last failed call, unless the method has been seen to work since."""
        return self._error if self._loop.now() < self._recovered_at else None

    async def _repeat(self) -> None:
        loop, every, attempts = self._loop, self._every, self._attempts
        if self.is_consumer:
            await self._wait_until_all_is_up()
        if self._first_after:
            await sleep_until(loop, loop.now() + self._first_after)
        first = loop.now()
        while not (self.is_consumer and self.cancelled):
            began = loop.now()
            failure = await self._try()
            ran_for = loop.now() - began
            next_period = None if every is None else next_call_time(loop, first, every, began)
            if failure is None:
                self._error, due = None, next_period
                if attempts is not None:
                    attempts.reset()
            elif all(map(aborted_by_restart, leaves(failure.error))):
                due = self._after_abort(failure, ran_for)
            else:
                due = self._after_failure(failure, ran_for, next_period)
            if due is None or self.cancelled:
                break
            await sleep_until(loop, due)

    async def _wait_until_all_is_up(self) -> None:
        resource, run_state = self._resource, self._resource.run_state
        runtime = run_state.runtime
        await run_state.home.watch().until(self._loop, lambda: not run_state.entering)
        if run_state.home.parent is None:
            await runtime.changes.until(
                self._loop, lambda: not any(o.takes_down(resource) for o in runtime.outages)
            )

    def _after_abort(self, failure: Failure, ran_for: float) -> float:
        """A restart aborted the call's scope, which is no fault of the method: call it again."""
        if self._attempts is not None:
            self._attempts.note_run(ran_for)
        if not self.cancelled:
            logger.warning("%s is called again: %s", self.name, failure.error)
        return self._loop.now()

    def _after_failure(
        self, failure: Failure, ran_for: float, next_period: float | None
    ) -> float | None:
        """Retry, log or crash. Returns when the next call is due, or None if there is none."""
        resource, attempts = self._resource, self._attempts
        self._error, self._recovered_at = failure.error, math.inf
        failures: Sequence[Failure] = [failure]
        if attempts is not None and not self.cancelled:
            if attempts.allow_another(failure, ran_for):
                resource.report_retry(Retrying, failure, attempts)
                due = self._loop.now() + (attempts.delay or 0)
                if next_period is None:
                    # The first failure ends a call that worked, so its length says nothing.
                    takes_to_fail = ran_for if attempts.next > 2 else 0.0
                    self._recovered_at = due + takes_to_fail + _RECOVERED_AFTER
                return due
            failures = attempts.give_up()
        is_ordinary = isinstance(failure.error, Exception) and not failure.stray
        if self._settings.on_error == "log" and is_ordinary:
            resource.runtime.error_log.error(
                logger, self.name, failure.error, "%s failed", self.name
            )
            return next_period
        resource.run_state.home.crash(failures, resource)
        return None

    async def _try(self) -> Failure | None:
        """Call the method once. A cancellation that the container asked for is no failure."""
        resource, run_state = self._resource, self._resource.run_state
        listener = work_listener_among(run_state.runtime.listeners)
        call_ended = None
        if listener is not None and self._settings.every is not None:
            call_ended = listener.periodic_call_began(resource.node.name, self._method)
        try:
            await self._call()
        except BaseException as caught:
            error = without_cancellation(caught, self._loop)
            stray = error is None and not self.cancelled
            if stray:
                error = stray_cancellation(self.name, caught)
            elif run_state.is_ending:
                # A stop aborts the method's scopes. The `Aborted` that follows is no new failure.
                error = without(error, lambda leaf: isinstance(leaf, Aborted))
            if call_ended is not None:
                call_ended("cancelled" if error is None else "failed", error)
            if error is not None:
                resource.report(Failed, error)
                return Failure(resource.node.target, "run", error, stray)
        else:
            if call_ended is not None:
                call_ended("succeeded", None)
        return None

    @interruptible
    async def _call(self) -> None:
        resource = self._resource
        faults = resource.runtime.faults
        method = getattr(resource.steps.handle, self._method)
        await (method() if faults is None else faults.around(resource.node, "run", method))


def start_background_methods(resource: Resource) -> list[Background]:
    """Begin a task for each background method of a resource that has just come up."""
    instance, methods = resource.steps.handle, resource.recipe.background
    try:
        times = [
            (
                seconds_for("every", settings.every, instance),
                seconds_for("first_after", settings.first_after, instance),
            )
            for _, settings in methods
        ]
    except BaseException as error:
        resource.report(Failed, error)
        # The crash does not name the resource, so no policy restarts it to fail the same way.
        resource.run_state.home.crash([Failure(resource.node.target, "run", error)])
        return []
    return [
        Background(resource, method, settings, every, first_after)
        for (method, settings), (every, first_after) in zip(methods, times, strict=True)
    ]


def next_call_time(loop: Loop, first: float, period: float, last: float) -> float:
    """The next time in the series ``first``, ``first + period``, and so on, that has not passed.

    Args:
        last: When the previous call began.
    """
    not_passed = math.ceil((loop.now() - first) / period)
    # A timer may fire a little early, and the call that it stood for must not come twice.
    after_the_last = round((last - first) / period) + 1
    return first + max(not_passed, after_the_last) * period
