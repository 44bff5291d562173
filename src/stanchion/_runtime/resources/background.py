"""A ``@background`` method of a resource that is up."""

from __future__ import annotations

import math
from contextvars import copy_context

from ..._declare.marks import BackgroundSettings
from ..._graph.model.node import takes_container
from ...errors import Aborted
from ...events import Failed, Retrying
from ..backend.interface import Loop, interruptible
from ..reporting.outcome import Failure, leaves, without, without_cancellation
from ..reporting.reporter import logger
from ..reporting.user_frames import stray_cancellation
from ..reporting.work_listener import work_listener_among
from ..state.attempts import Attempts
from ..tasks.waiting import sleep_until
from .outage import was_cut_off
from .resource import Resource
from .service_task import ServiceTask


class Background(ServiceTask):
    """Calls the method once, or at its period, and again after a failure if it has a policy."""

    def __init__(self, resource: Resource, method: str, settings: BackgroundSettings) -> None:
        self._resource = resource
        self._method = method
        self._settings = settings
        # One that has the container may use any resource, so it runs only while all are up.
        self._consumes = takes_container(resource.node)
        name = f"{resource.node.name}.{method}"
        super().__init__(
            self._repeat, name, resource.run_state, copy_context(), ends_first=self._consumes
        )

    async def _repeat(self) -> None:
        resource, loop, (retry, every) = self._resource, self._loop, self._settings
        run_state = resource.run_state
        if self._consumes:
            await run_state.home.watch().until(loop, lambda: not run_state.entering)
        attempts: Attempts | None = None
        first = loop.now()
        while not (self._consumes and self.cancelled):
            began = loop.now()
            failure = await self._try()
            if failure is None and (every is None or self.cancelled):
                break
            if failure is not None and all(map(was_cut_off, leaves(failure.error))):
                if self.cancelled:
                    break
                logger.warning("%s is called again: %s", self.name, failure.error)
                due = loop.now()
            elif failure is None:
                attempts, due = None, next_call_time(loop, first, every or 0, began)
            elif retry is None or self.cancelled:
                run_state.home.crash([failure], resource)
                break
            elif (attempts := attempts or Attempts(retry)).allow_another(
                failure, loop.now() - began
            ):
                resource.report_retry(Retrying, failure, attempts)
                due = loop.now() + (attempts.delay or 0)
            else:
                run_state.home.crash(attempts.give_up(), resource)
                break
            await sleep_until(loop, due)

    async def _try(self) -> Failure | None:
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
            elif run_state.abort_reason is not None or run_state.home.closing:
                # That its work was aborted follows from the stop, and is no failure of its own.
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
        faults = resource.run_state.home.runtime.faults
        method = getattr(resource.steps.handle, self._method)
        await (method() if faults is None else faults.around(resource.node, "run", method))


def next_call_time(loop: Loop, first: float, period: float, last: float) -> float:
    """The next time in a series that began at ``first``. Those that have passed are dropped."""
    # A timer may fire a little early, and the beat that it stood for must not come twice.
    periods = max(math.ceil((loop.now() - first) / period), round((last - first) / period) + 1)
    return first + periods * period
