"""When a singleton starts again: after a crash or a failed health check, under its policy."""

from __future__ import annotations

from collections.abc import Callable, Hashable, Iterable, Sequence
from contextvars import Context
from functools import partial
from typing import Any

from ..._compat import BaseExceptionGroup
from ..._declare.marks import periodic_checks
from ..._graph.model.node import Node
from ...errors import Aborted
from ...events import Failed, Restarting
from ..backend.interface import Routine
from ..ordering.draining import DrainLimit, drain
from ..ordering.starting import Start
from ..ordering.stopping import end_starts, stop_all
from ..reporting.outcome import Failure, leaves
from ..reporting.reporter import logger
from ..resources.background import next_call_time
from ..resources.outage import (
    CUT_OFF,
    Outage,
    RestartSuperseded,
    Stage,
    require_available,
    restarting,
)
from ..resources.resource import Resource, back_off
from ..resources.service_task import ServiceTask
from ..state.attempts import Attempts
from ..state.run_state import RunState
from ..tasks.waiting import Shield, sleep_until
from .health import Check, Health, check_health, checks_of, run_check

_CHECK_TIMEOUT = 5.0


class Supervisor:
    """Watches over the singletons of one run of a container.

    Args:
        evict: Drops what these resources gave, and all that was built on it.
        drain_limit: Says how long scopes are waited for.
    """

    def __init__(
        self,
        run_state: RunState[Resource],
        evict: Callable[[Iterable[Node]], None],
        drain_limit: Callable[[Shield], DrainLimit],
    ) -> None:
        assert run_state.loop is not None
        self._run_state = run_state
        self._loop = run_state.loop
        self._runtime = run_state.home.runtime
        self._evict = evict
        self._drain_limit = drain_limit
        self._restarts: dict[Hashable, _Restart] = {}
        self._monitors: set[tuple[Hashable, str]] = set()
        self._round: tuple[ServiceTask, list[list[Health]]] | None = None

    def handle_crash(self, failures: Sequence[Failure], resource: Resource) -> list[Failure] | None:
        """Returns None if a restart deals with it, and otherwise all that is to be raised."""
        own = self._restarts.get(resource.node.slot)
        if own is not None and own.undecided:
            return self._decide(own, failures, resource) if failures else None
        if self._run_state.home.closing or self._run_state.abort_reason is not None:
            return list(failures)
        if self._absorb_into_restart(failures, resource):
            return None
        if resource.recipe.settings.retry is None:
            return list(failures)
        restart = own or _Restart(resource)
        if failures and (final := self._decide(restart, failures, resource)) is not None:
            return final
        restart.undecided = not failures
        restart.begin_again()
        if own is None:
            self._restarts[resource.node.slot] = restart
            name = f"stanchion restart of {resource.node.name}"
            self._begin(partial(self._restart, restart), name)
        self._set_outages()
        return None

    def handle_stop_failure(self, failure: Failure, resource: Resource) -> list[Failure] | None:
        """As `handle_crash`, for a failed tear-down."""
        own = self._restarts.get(resource.node.slot)
        if own is not None and own.undecided and not self._run_state.home.closing:
            return self._decide(own, [failure], resource)
        if not self._run_state.home.closing and self._absorb_into_restart([failure], resource):
            return None
        return [failure]

    def monitor(self) -> None:
        """Begin the periodic checks that are not running yet."""
        run_state = self._run_state
        if not periodic_checks or run_state.home.closing or run_state.abort_reason is not None:
            return
        for node in [*self._runtime.resolver.graph.nodes()]:
            for check in checks_of(node, self._runtime):
                if check.every is not None and (node.slot, check.name) not in self._monitors:
                    self._monitors.add((node.slot, check.name))
                    self._begin(partial(self._repeat_check, node, check), check.name)

    async def check_now(self, nodes: Iterable[Node]) -> None:
        """Run these singletons' checks at once. One that fails begins a restart."""
        import anyio

        async with anyio.create_task_group() as checks:
            for node in nodes:
                for check in checks_of(node, self._runtime):
                    checks.start_soon(self._check, node, check)

    async def shared_health(self) -> list[Health] | None:
        """Check the singletons that are in use, or join the round of checks that is under way.

        The round runs in a task of its own, so a caller that is cancelled does not end it for the
        others. Returns None if the container began to stop before the round was over.
        """
        if self._round is None or self._round[0].ended:
            results: list[list[Health]] = []

            async def run_round() -> None:
                try:
                    found = await check_health(self._runtime, _CHECK_TIMEOUT, only_started=True)
                    results.append([*found.values()])
                except (KeyboardInterrupt, SystemExit, BaseExceptionGroup) as error:
                    for leaf in leaves(error):
                        if not isinstance(leaf, self._loop.Cancelled):
                            self._run_state.home.crash([Failure("a health check", "run", leaf)])

            self._round = self._begin(run_round, "stanchion health checks"), results
        task, outcome = self._round
        await task.wait()
        return outcome[0] if outcome else None

    def _begin(self, routine: Routine, name: str) -> ServiceTask:
        context = (self._run_state.context or Context()).copy()
        return ServiceTask(routine, name, self._run_state, context, ends_first=True)

    async def _repeat_check(self, node: Node, check: Check) -> None:
        loop = self._loop
        first = began = loop.now()
        while True:
            await sleep_until(loop, next_call_time(loop, first, check.every or 0, began))
            began = loop.now()
            current = self._runtime.resolver.graph.bindings.get(node.keys[0])
            is_bound = current is not None and current.slot == node.slot  # It may be replaced.
            if is_bound or node.slot in self._run_state.home.instances:
                await self._check(node, check)

    async def _check(self, node: Node, check: Check) -> None:
        runtime, resource = self._runtime, self._run_state.resources.get(node.slot)
        if any(outage.touches(node) for outage in runtime.outages):
            return
        if node.resource and (resource is None or not resource.up):
            return
        if runtime.was_never_asked_for(node):
            return
        try:
            failure = await run_check(runtime, node, check, _CHECK_TIMEOUT)
        except (KeyboardInterrupt, SystemExit) as leaving:
            self._run_state.home.crash([Failure(node.target, "run", leaving)])
            return
        if failure is None or self._run_state.home.closing:
            return
        if resource is not None and (resource.gone or resource.phase != "run"):
            return  # The answer is about one that has been replaced.
        if resource is not None:
            resource.report(Failed, failure.error)
        if resource is None or resource.recipe.settings.retry is None:
            logger.warning("%s is not healthy: %r", node.name, failure.error)
        elif not any(outage.takes_down(resource) for outage in runtime.outages):
            self._run_state.home.crash([failure], resource)

    def _absorb_into_restart(self, failures: Sequence[Failure], resource: Resource) -> bool:
        """Whether it is on its way down anyway. Its errors then count as part of that outage."""
        if any(f.stray or not isinstance(f.error, Exception) for f in failures):
            return False
        for restart in self._restarts.values():
            if restart.stage is not Stage.STARTING and restart.takes_down(resource):
                self._keep(restart, failures)
                return True
        return False

    def _keep(self, restart: _Restart, failures: Iterable[Failure]) -> None:
        for failure in failures:
            restart.attempts.keep(failure)
            logger.warning(
                "%s failed to %s during the restart of %s",
                *(failure.name, failure.phase, restart.node.name),
                exc_info=failure.error,
            )

    def _decide(
        self, restart: _Restart, failures: Sequence[Failure], resource: Resource
    ) -> list[Failure] | None:
        attempts, (*earlier, last) = restart.attempts, failures
        ran_for = self._loop.now() - attempts.began if last.phase == "run" else 0.0
        restart.undecided = False
        again = attempts.allow_another(last, ran_for)
        if not again:
            return [*earlier, *attempts.give_up()]
        for failure in earlier:
            attempts.keep(failure)
        resource.report_retry(Restarting, last, attempts)
        return None

    async def _restart(self, restart: _Restart) -> None:
        run_state, shield = self._run_state, Shield(self._loop)
        restarting.set(restart)
        try:
            while not run_state.home.closing and run_state.abort_reason is None:
                if restart.stage is Stage.DRAINING:
                    await self._take_down(restart, shield)
                    continue
                with self._loop.cancel_scope() as restart.starts:
                    if await back_off(run_state, restart.node, self._loop):
                        continue
                    restart.stage = Stage.STARTING
                    if await self._bring_up(restart):
                        return self._end(restart)
        except BaseException as error:
            if not run_state.home.closing:  # Else the stop has cancelled it, or refused a start.
                stray = isinstance(error, self._loop.Cancelled)
                if stray:
                    error = RuntimeError(f"the restart of {restart.node.name} was cancelled")
                failure = Failure(restart.node.target, "run", error, stray)
                run_state.home.crash([*restart.attempts.give_up(), failure])

    async def _take_down(self, restart: _Restart, shield: Shield) -> None:
        run_state = self._run_state
        drain_limit = self._drain_limit(shield)
        self._keep(
            restart,
            await drain(run_state.home, restart.scopes_in_use, CUT_OFF, shield, drain_limit),
        )
        if run_state.home.closing:
            return
        restart.stage = Stage.STOPPING

        def affected() -> list[Resource]:
            return [r for r in [*run_state.resources.values()] if restart.takes_down(r)]

        await end_starts(affected(), shield)
        running = [resource for resource in affected() if resource.up]
        restart.note_stopped(resource.node for resource in running)
        await stop_all(running, self._runtime.when_ready, restart.outcome(), shield)
        self._evict(restart.to_start_again.values())

    async def _bring_up(self, restart: _Restart) -> bool:
        """Returns whether all is up, but for what another restart will see to."""
        others = [other for other in self._restarts.values() if other is not restart]
        down = [n for n in restart.to_start_again.values() if self._runtime.has_yet_to_start(n)]
        nodes = [node for node in down if not any(other.touches(node) for other in others)]
        if not nodes:
            for other in others:
                other.note_stopped([node for node in down if other.touches(node)])
            return True
        failures: list[Failure] = []
        try:
            nodes.sort(key=lambda node: node.level)
            await Start(nodes, self._run_state.home, None, failures).run()
        except RestartSuperseded:
            await sleep_until(self._loop, self._loop.now())  # Others go first.
        finally:
            if failures and not self._run_state.home.closing:
                self._count_failed_start(restart, nodes, failures)
            else:
                self._keep(restart, failures)
        return False

    def _count_failed_start(
        self, restart: _Restart, nodes: list[Node], failures: list[Failure]
    ) -> None:
        """One with its own policy has run out of attempts. Others count under the restart's."""
        exhausted = {n.target for n in nodes if n.resource and n.resource.settings.retry}
        final: list[Failure] | None
        if any(f.component in exhausted or not isinstance(f.error, Exception) for f in failures):
            final = [*restart.attempts.give_up(), *failures]
        else:
            final = self._decide(restart, failures, restart.resource)
        if final is not None:
            self._run_state.home.crash(final)

    def _end(self, restart: _Restart) -> None:
        del self._restarts[restart.node.slot]
        self._set_outages()
        logger.info("%s has been restarted", restart.node.name)

    def _set_outages(self) -> None:
        self._runtime.set_outages(tuple(self._restarts.values()), require_available)


class _Restart(Outage):
    """An outage as its supervisor sees it.

    Attributes:
        resource: The run that failed.
        undecided: Why it failed will be known when it has been torn down.
        starts: The cancel scope around its back-off and its starts.
    """

    def __init__(self, resource: Resource) -> None:
        super().__init__(resource)
        self.resource = resource
        self.attempts: Attempts = resource.attempts()
        self.undecided = False
        self.starts: Any = None

    def begin_again(self) -> None:
        self.stage = Stage.DRAINING
        if self.starts is not None:
            self.starts.cancel()

    def outcome(self) -> Aborted:
        return Aborted(f"{self.node.name} is being restarted")
