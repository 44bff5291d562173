"""The health checks that the container runs by itself: at a period, after a job, for a probe."""

from __future__ import annotations

from collections.abc import Hashable, Iterable
from enum import Enum, auto
from functools import partial
from typing import NamedTuple

from ..._declare.marks import periodic_checks
from ..._graph.model.node import Node
from ...events import Failed
from ..reporting.outcome import Failure, leaves
from ..reporting.reporter import logger
from ..resources.background import next_call_time
from ..resources.outage import obstacle
from ..resources.resource import Resource
from ..resources.service_task import ServiceTask, spawn_for_container
from ..state.run_state import RunState
from ..tasks.waiting import sleep_until
from .checks import Check, awaits_demand, checks_of, run_check
from .health import Health, check_health

# Seconds for a check that states no timeout.
_CHECK_TIMEOUT = 5.0
# Seconds before a job loop repeats a check that has failed, but not yet ``failures=`` times.
_RECHECK_AFTER = 1.0


class _Result(Enum):
    PASSED = auto()  # Or there was nothing to check.
    TOLERATED = auto()  # The check failed, and the resource stays up.
    RESTARTING = auto()  # The resource is being restarted, or has been since the check began.


class _Streak(NamedTuple):
    """The failures in a row of one check, on one start of its resource."""

    resource: Resource
    length: int
    last: Failure


class HealthMonitor:
    """Runs checks during one run of a container, and reports a broken resource as crashed.

    A resource counts as broken once one of its checks has failed ``failures=`` times in a row. The
    `Supervisor` then decides whether to restart it. This applies only to a resource that has
    ``retry=``. Any other singleton stays up, and its failed checks are logged.
    """

    def __init__(self, run_state: RunState[Resource]) -> None:
        assert run_state.loop is not None
        self._run_state = run_state
        self._loop = run_state.loop
        self._runtime = run_state.runtime
        self._periodic: set[tuple[Hashable, str]] = set()
        self._streaks: dict[tuple[Hashable, str], _Streak] = {}
        self._round: tuple[ServiceTask, list[list[Health]]] | None = None

    def begin_periodic_checks(self) -> None:
        """Give a task to each check with ``every=`` that has none yet."""
        if not periodic_checks or self._run_state.is_ending:
            return
        for node in [*self._runtime.resolver.graph.nodes()]:
            for check in checks_of(node, self._runtime):
                every, key = check.settings.every, (node.slot, check.name)
                if every is not None and key not in self._periodic:
                    self._periodic.add(key)
                    routine = partial(self._repeat, node, check, every)
                    spawn_for_container(routine, check.name, self._run_state)

    async def check_now(self, nodes: Iterable[Node]) -> bool:
        """Run the checks of these singletons at once, and return whether all of them passed.

        After False the caller should wait for any restart, and then ask again: a client that
        connects lazily restarts without trouble while its server is still down. If no restart has
        begun, this call has already paused, so that asking again cannot become a busy loop.
        """
        import anyio  # Not at the top, to keep it out of the time that importing stanchion takes.

        results: set[_Result] = set()

        async def check_one(node: Node, check: Check) -> None:
            results.add(await self._check(node, check))

        async with anyio.create_task_group() as group:
            for node in nodes:
                for check in checks_of(node, self._runtime):
                    group.start_soon(check_one, node, check)
        if _Result.TOLERATED in results and _Result.RESTARTING not in results:
            deadline = self._loop.now() + _RECHECK_AFTER
            await self._runtime.changes.until(
                self._loop, lambda: self._run_state.is_ending, deadline
            )
        return results <= {_Result.PASSED}

    async def shared_health(self) -> list[Health] | None:
        """Check the singletons that are in use, or join the round of checks that is under way.

        The round runs in a task of its own, so a caller that is cancelled does not end it for the
        others. It restarts nothing. Returns None if a stop ended the round.
        """
        if self._round is None or self._round[0].ended:
            outcome: list[list[Health]] = []
            routine = partial(self._run_round, outcome)
            self._round = spawn_for_container(routine, "stanchion probe", self._run_state), outcome
        task, outcome = self._round
        await task.wait()
        return outcome[0] if outcome else None

    async def _run_round(self, outcome: list[list[Health]]) -> None:
        try:
            results = await check_health(self._runtime, _CHECK_TIMEOUT, only_started=True)
            outcome.append([*results.values()])
        except BaseException as caught:
            # A check's ordinary errors are in the results. What arrives here is the cancellation by
            # a stop, or an exception such as SystemExit, which must end the run.
            errors = [e for e in leaves(caught) if not isinstance(e, self._loop.Cancelled)]
            if errors:
                self._run_state.home.crash([Failure("a health check", "run", e) for e in errors])

    async def _repeat(self, node: Node, check: Check, every: float) -> None:
        loop = self._loop
        first = began = loop.now()
        while True:
            await sleep_until(loop, next_call_time(loop, first, every, began))
            began = loop.now()
            # An override or a change may have replaced the binding since the task began.
            current = self._runtime.resolver.graph.bindings.get(node.keys[0])
            is_bound = current is not None and current.slot == node.slot
            if is_bound or node.slot in self._run_state.home.instances:
                await self._check(node, check)

    async def _check(self, node: Node, check: Check) -> _Result:
        """Run one check, and begin a restart if it has now failed often enough."""
        runtime, home = self._runtime, self._run_state.home
        if any(outage.touches(node) for outage in runtime.outages):
            # A caller that the restart is waiting for must not wait for the restart in turn.
            must_wait = obstacle(home, [node], for_new_work=True) is not None
            return _Result.RESTARTING if must_wait else _Result.PASSED
        if awaits_demand(node, runtime):
            return _Result.PASSED
        resource = self._run_state.resources.get(node.slot)
        try:
            failure = await run_check(runtime, node, check, _CHECK_TIMEOUT)
        except (KeyboardInterrupt, SystemExit) as exit_request:
            home.crash([Failure(node.target, "run", exit_request)])
            return _Result.TOLERATED
        if failure is None:
            self._streaks.pop((node.slot, check.name), None)
            return _Result.PASSED
        if home.closing:
            return _Result.TOLERATED
        if resource is None:
            logger.warning("%s is not healthy: %r", node.name, failure.error)
            return _Result.TOLERATED
        return self._count_failure(resource, check, failure)

    def _count_failure(self, resource: Resource, check: Check, failure: Failure) -> _Result:
        if resource.gone or resource.phase != "run":
            return _Result.RESTARTING  # The resource began to stop while the check ran.
        if any(outage.takes_down(resource) for outage in self._runtime.outages):
            return _Result.RESTARTING
        key, name = (resource.node.slot, check.name), resource.node.name
        streak = self._streaks.get(key)
        if streak is not None and streak.last is failure:
            return _Result.TOLERATED  # Two callers shared one run, which counts once.
        length = streak.length + 1 if streak is not None and streak.resource is resource else 1
        self._streaks[key] = _Streak(resource, length, failure)
        resource.report(Failed, failure.error)
        if resource.recipe.settings.retry is None:
            logger.warning("%s is not healthy: %r", name, failure.error)
        elif length < (allowed := check.settings.failures):
            logger.warning("%s is not healthy (%d of %d): %r", name, length, allowed, failure.error)
        else:
            del self._streaks[key]
            self._run_state.home.crash([failure], resource)
            return _Result.RESTARTING
        return _Result.TOLERATED
