"""What follows a failed job: waiting for the end of an outage, and counting the job's tries.

While a database is down every job fails at once, so a worker that kept taking jobs would fail its
whole queue in seconds. One failed job therefore makes the handler's resources suspect. No job
begins until their health checks have passed, and any restart that the checks caused is over.
"""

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
    """Whether the singletons that one handler needs are fit for use. All slots share it.

    Only singletons with a retry policy are checked, since no other can be restarted.
    """

    def __init__(self, handler: CheckedFunction, loop: Loop) -> None:
        self._lifetime = lifetime_of(handler.parent)
        self._handler = handler
        self._loop = loop
        self._restartable = [
            node
            for node in reachable(handler.nodes, lambda n: n.after if n.level else ())
            if node.scope == SINGLETON and node.resource and node.resource.settings.retry
        ]
        # A singleton behind a Provider is no dependency of the handler's nodes, so it is added.
        self._nodes = [*handler.nodes, *self._restartable]
        self._suspect = self._checking = False
        self._failures = 0
        self._checked = Changes()

    @property
    def is_clear(self) -> bool:
        """Whether a job may begin without `wait`."""
        return not (self._suspect or (self._lifetime.runtime.outages and self._is_down()))

    def note_failure(self) -> None:
        """A try has failed, so the health checks must pass before another begins."""
        self._failures += 1
        self._suspect = bool(self._restartable)

    async def wait(self) -> None:
        """Wait until jobs may begin again, or until the container or scope stops.

        The first caller runs the health checks, and the others wait for its result.
        """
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
    """Counts the failed tries of one job under a retry policy, and announces each retry."""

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
            component=handler.function,
            name=handler.name,
            scope=REQUEST,
            level=0,
            needs=(),
            run_id=self._run_id,
            phase="run",
            time=anyio.current_time(),
            error=error,
            attempt=attempt,
            delay=delay,
        )
        tell(lifetime_of(handler.parent).runtime.listeners, event)
