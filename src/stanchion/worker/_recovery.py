"""After a failed job: waiting out an outage, so as not to burn the queue, and trying again."""

from __future__ import annotations

import logging

import anyio

from .._container.scope import lifetime_of
from .._declare.retry import Backoff, Retry
from .._declare.scope_names import REQUEST, SINGLETON
from .._graph.model.node import reachable
from .._runtime.api import (
    Changes,
    Loop,
    check_health,
    describe_retry,
    is_permanent,
    is_restarting,
    new_run_id,
    tell,
)
from ..events import Retrying
from ._functions import CheckedFunction

logger = logging.getLogger("stanchion.worker")


class Recovery:
    """The health of what one handler needs, shared by all slots of a job loop."""

    def __init__(self, handler: CheckedFunction, loop: Loop) -> None:
        self._lifetime = lifetime_of(handler.parent)
        self._handler = handler
        self._loop = loop
        self._restartable = [
            node
            for node in reachable(handler.nodes, lambda n: n.after if n.level else ())
            if node.scope == SINGLETON and node.resource and node.resource.settings.retry
        ]
        self._nodes = [*handler.nodes, *self._restartable]  # Some may be behind a Provider.
        self._suspect = self._checking = False
        self._failures = 0
        self._checked = Changes()

    @property
    def is_clear(self) -> bool:
        """Whether a job may begin without `wait`."""
        return not (self._suspect or (self._lifetime.runtime.outages and self._is_down()))

    def note_failure(self) -> None:
        self._failures += 1
        self._suspect = bool(self._restartable)

    async def wait(self) -> None:
        """Return when nothing that the handler needs is known to be down, or at a stop."""
        while not self.is_clear and self._handler.parent_is_serving():
            if self._checking:
                await self._checked.until(self._loop, lambda: not self._checking)
            elif self._is_down():
                await self._lifetime.runtime.changes.until(
                    self._loop, lambda: not (self._is_down() and self._handler.parent_is_serving())
                )
            else:
                await self._check()

    def _is_down(self) -> bool:
        return is_restarting(self._lifetime, self._nodes)

    async def _check(self) -> None:
        self._checking = True
        try:
            # A job that fails meanwhile may know of an outage that the checks were too early for.
            failures = self._failures
            passed = await check_health(self._lifetime, self._restartable)
            self._suspect = not passed or self._failures != failures
        finally:
            self._checking = False
            self._checked.announce()


class Tries:
    """The failures of one job under a policy."""

    def __init__(self, handler: CheckedFunction, job: object, policy: Retry) -> None:
        self._handler = handler
        self._job = job
        self._policy = policy
        self._backoff = Backoff(policy)
        self._run_id = new_run_id()

    @property
    def next_attempt(self) -> int:
        """The number of the coming try, counted from 1."""
        return self._backoff.failures + 1

    def delay_after(self, error: BaseException) -> float | None:
        """Count a failed try. Return the seconds until the next, or None if there is to be none."""
        return self._backoff.after(error, permanent=is_permanent)

    def announce(self, error: BaseException, delay: float) -> None:
        """Tell the log and the listeners that the job will be tried again."""
        handler, attempt = self._handler, self.next_attempt
        when = describe_retry(delay, attempt, self._policy.attempts)
        error_log = lifetime_of(handler.parent).runtime.error_log
        error_log.warning(logger, handler.name, error, "job %r failed; %s", self._job, when)
        event = Retrying(
            *(handler.function, handler.name, REQUEST, 0, (), self._run_id, "run"),
            time=anyio.current_time(),
            error=error,
            attempt=attempt,
            delay=delay,
        )
        tell(lifetime_of(handler.parent).runtime.listeners, event)
