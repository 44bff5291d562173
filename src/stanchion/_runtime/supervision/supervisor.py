"""Restarting a singleton that has crashed or failed a health check, under its retry policy.

The problem: a broken pool must be replaced while the program goes on. Scopes and other singletons
are built on it, so they have to come down first and go up afterwards. Meanwhile anything else can
fail too: a dependent as it stops, the pool as it starts again, a second pool, or the whole
container may be stopped.

The idea: each restart is one task that drives an `Outage` through its stages.

1. Draining. Everything is still up. The task waits for the scopes that use the resource, and then
   ends the affected consumers, as a stop would. A consumer is a background method of a component
   that takes the `Container`, and so may use any resource.
2. Stopping. The dependents are disposed, and then the resource. The first back-off follows, still
   in this stage.
3. Starting. All that was stopped starts again, in order.

If a dependent without ``retry=`` fails to start in stage 3, that uses up one try of the restarted
resource's policy. What has come up stays up, the resource included, and after another back-off only
the rest is started. When the policy allows no more tries, the container's run ends.

A new crash of the same resource sends its restart back to draining. The rest of the runtime knows
only the `Outage`, through ``runtime.outages``, and `resources.outage` says who must wait for it.

The invariants:

- A resource has at most one restart. Restarts of different resources never wait for each other:
  each has its own task, back-off and count of tries. A dependent of both stays down until
  whichever restart ends last starts it.
- No failure is lost. Either it is logged and kept in the restart's `Attempts`, or it is handed
  back to the lifetime to be raised. When the attempts run out, the kept ones are raised too.
- A stop of the container wins. It cancels the restart's task before it disposes anything.
"""

from __future__ import annotations

from collections.abc import Callable, Hashable, Iterable, Sequence
from functools import partial

from ..._declare.retry import ErrorTest
from ..._graph.model.node import Node
from ...errors import Aborted
from ...events import Restarting
from ..backend.interface import CancelScope
from ..ordering.draining import DrainLimit, drain
from ..ordering.starting import Start
from ..ordering.stopping import end_starts, stop_all
from ..reporting.outcome import RESTART_REASON, Failure
from ..reporting.reporter import logger
from ..resources.outage import Outage, RestartSuperseded, Stage, require_available, restarting
from ..resources.owner import Owner
from ..resources.resource import Resource, back_off
from ..resources.service_task import end_service_tasks, spawn_for_container
from ..state.attempts import Attempts, is_permanent, is_wiring_error
from ..state.run_state import RunState
from ..tasks.waiting import Shield, sleep_until


class Supervisor:
    """Decides which failures of singletons lead to a restart, and carries the restarts out.

    There is one for each run of a container.

    Args:
        evict: Drops the cached values of these resources, and of all that was built on them.
        drain_limit: Says for how long open scopes are waited for, counted from now.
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
        self._runtime = run_state.runtime
        self._evict = evict
        self._drain_limit = drain_limit
        self._restarts: dict[Hashable, _Restart] = {}

    # Deciding. Each method returns None if a restart deals with the failures. Otherwise it
    # returns all the failures that the lifetime must raise, which ends the run.

    def handle_crash(self, failures: Sequence[Failure], resource: Resource) -> list[Failure] | None:
        """A resource has failed while it was up.

        ``failures`` is empty if a task group that the resource holds has crashed. That error comes
        out only in the tear-down. So the restart begins now, as ``undecided``, and the policy is
        asked once the tear-down has raised the error.
        """
        own = self._restarts.get(resource.node.slot)
        if own is not None and own.undecided:
            return self._decide_on_crash(own, failures, resource) if failures else None
        if self._run_state.is_ending:
            return list(failures)
        if self._absorb_into_restart(failures, resource):
            return None
        if resource.recipe.settings.retry is None:
            return list(failures)
        restart = own or _Restart(resource)
        if failures and (final := self._decide_on_crash(restart, failures, resource)) is not None:
            return final
        restart.undecided = not failures
        restart.begin_again()
        if own is None:
            self._restarts[resource.node.slot] = restart
            name = f"stanchion restart of {resource.node.name}"
            spawn_for_container(partial(self._restart, restart), name, self._run_state)
        self._publish_outages()
        return None

    def handle_stop_failure(self, failure: Failure, resource: Resource) -> list[Failure] | None:
        """A resource's tear-down has failed."""
        if self._run_state.home.closing:
            return [failure]
        own = self._restarts.get(resource.node.slot)
        if own is not None and own.undecided:
            return self._decide_on_crash(own, [failure], resource)
        return None if self._absorb_into_restart([failure], resource) else [failure]

    def _absorb_into_restart(self, failures: Sequence[Failure], resource: Resource) -> bool:
        """Count the failures as part of a restart that is taking the resource down anyway.

        Returns False if there is no such restart, or if a failure must end the run regardless.
        """
        if any(f.stray or not isinstance(f.error, Exception) for f in failures):
            return False
        for restart in self._restarts.values():
            if restart.stage is not Stage.STARTING and restart.takes_down(resource):
                self._keep(restart, failures)
                return True
        return False

    def _keep(self, restart: _Restart, failures: Iterable[Failure]) -> None:
        """Log failures that do not count as a try, and keep them in case the restart gives up."""
        for failure in failures:
            restart.attempts.keep(failure)
            message = "%s failed to %s during the restart of %s"
            names = failure.name, failure.phase, restart.node.name
            self._runtime.error_log.warning(logger, failure.name, failure.error, message, *names)

    def _decide_on_crash(
        self, restart: _Restart, failures: Sequence[Failure], resource: Resource
    ) -> list[Failure] | None:
        """Count a crash as a failed try. The count starts afresh if the resource was up long."""
        restart.attempts.note_run(restart.attempts.end_run(self._loop.now()))
        return self._count_try(restart, failures, resource, is_permanent)

    def _count_try(
        self,
        restart: _Restart,
        failures: Sequence[Failure],
        resource: Resource,
        permanent: ErrorTest,
    ) -> list[Failure] | None:
        """Count all the failures as one try. The last failure decides whether to try again."""
        *earlier, last = failures
        attempts = restart.attempts
        restart.undecided = False
        if not attempts.allow_another(last, permanent=permanent):
            return [*earlier, *attempts.give_up()]
        for failure in earlier:
            attempts.keep(failure)
        resource.report_retry(Restarting, last, attempts)
        return None

    # Carrying a restart out. All of this runs in the restart's own task.

    async def _restart(self, restart: _Restart) -> None:
        run_state, shield = self._run_state, Shield(self._loop)
        restarting.set(restart)
        try:
            while not run_state.is_ending:
                if restart.stage is Stage.DRAINING:
                    await self._take_down(restart, shield)
                    continue
                with self._loop.cancel_scope() as restart.start_scope:
                    if await back_off(run_state, restart.node, self._loop):
                        continue  # A stop has cut the back-off short.
                    restart.stage = Stage.STARTING
                    if await self._bring_up(restart):
                        return self._end(restart)
        except BaseException as error:
            if run_state.home.closing:
                return None  # The stop has cancelled this task, or has refused one of its starts.
            stray = isinstance(error, self._loop.Cancelled)
            if stray:
                error = RuntimeError(f"the restart of {restart.node.name} was cancelled")
            failure = Failure(restart.node.target, "run", error, stray)
            run_state.home.crash([*restart.attempts.give_up(), failure])

    async def _take_down(self, restart: _Restart, shield: Shield) -> None:
        """Stop the resource and its dependents, in the order that a stop of the container keeps."""
        home = self._run_state.home
        await self._drain(restart, shield)
        if not home.closing and await self._end_consumers(restart, shield):
            await self._drain(restart, shield)  # The consumers may have opened more scopes.
        if home.closing:
            return
        restart.stage = Stage.STOPPING
        await end_starts(self._affected(restart), shield)
        running = [resource for resource in self._affected(restart) if resource.up]
        restart.note_stopped(resource.node for resource in running)
        outcome = Aborted(f"{restart.node.name} is being restarted")
        await stop_all(running, self._runtime.when_ready, outcome, shield)
        self._evict(restart.to_start_again.values())

    async def _drain(self, restart: _Restart, shield: Shield) -> None:
        home, limit = self._run_state.home, self._drain_limit(shield)
        self._keep(restart, await drain(home, restart.scopes_in_use, RESTART_REASON, shield, limit))

    async def _end_consumers(self, restart: _Restart, shield: Shield) -> bool:
        """End the background methods that may use any resource. Returns whether there were any.

        A consumer's parameters do not say which of the other dependents it uses, so none of those
        may be disposed while it winds up, for example by handing its jobs back.
        """
        owners = [r for r in self._affected(restart) if isinstance(r, Owner)]
        tasks = [task for owner in owners for task in owner.background if task.is_consumer]
        await end_service_tasks(tasks, shield)
        return bool(tasks)

    def _affected(self, restart: _Restart) -> list[Resource]:
        """The singletons, up or starting, that the restart has to stop."""
        return [r for r in [*self._run_state.resources.values()] if restart.takes_down(r)]

    async def _bring_up(self, restart: _Restart) -> bool:
        """Start what is down. Returns True once nothing is left for this restart to start."""
        others = [other for other in self._restarts.values() if other is not restart]
        down = [n for n in restart.to_start_again.values() if self._runtime.has_yet_to_start(n)]
        nodes = [node for node in down if not any(other.touches(node) for other in others)]
        if not nodes:
            for other in others:  # Whatever is still down is now theirs to start.
                other.note_stopped([node for node in down if other.touches(node)])
            return True
        failures: list[Failure] = []
        try:
            nodes.sort(key=lambda node: node.level)
            await Start(nodes, self._run_state.home, None, failures).run()
        except RestartSuperseded:
            await sleep_until(self._loop, self._loop.now())  # Let the other restart run first.
        finally:
            if failures and not self._run_state.home.closing:
                self._count_failed_start(restart, nodes, failures)
            else:
                self._keep(restart, failures)
        return False

    def _count_failed_start(
        self, restart: _Restart, nodes: list[Node], failures: list[Failure]
    ) -> None:
        """Count a failed start as one try of the restarted resource, or else end the run.

        Only a dependent without ``retry=`` is tried again from here. A resource with ``retry=``
        repeats its own start, and reports a failure only when its policy has given up. That ends
        the run, as does an error that is no ``Exception``.
        """
        has_policy = {n.target for n in nodes if n.resource and n.resource.settings.retry}
        final: list[Failure] | None
        if any(f.component in has_policy or not isinstance(f.error, Exception) for f in failures):
            final = [*restart.attempts.give_up(), *failures]
        else:
            # A dependent's constructor has worked before, so here another try may well help.
            final = self._count_try(restart, failures, restart.resource, is_wiring_error)
        if final is not None:
            self._run_state.home.crash(final)

    def _end(self, restart: _Restart) -> None:
        del self._restarts[restart.node.slot]
        self._publish_outages()
        logger.info("%s has been restarted", restart.node.name)

    def _publish_outages(self) -> None:
        self._runtime.set_outages(tuple(self._restarts.values()), require_available)


class _Restart(Outage):
    """An outage, with what only the supervisor needs to know about it.

    Attributes:
        resource: The `Resource` whose crash began this restart. The restart's events are reported
            on it, even after a later start has replaced it.
        undecided: The error is not known yet, so the policy has not been asked. The resource's
            tear-down will bring the error out.
        start_scope: The cancel scope around the back-off and the starts.
    """

    def __init__(self, resource: Resource) -> None:
        super().__init__(resource)
        self.resource = resource
        self.attempts: Attempts = resource.attempts()
        self.undecided = False
        self.start_scope: CancelScope | None = None

    def begin_again(self) -> None:
        """Go back to the first stage, because the resource has crashed once more."""
        self.stage = Stage.DRAINING
        if self.start_scope is not None:
            self.start_scope.cancel()
