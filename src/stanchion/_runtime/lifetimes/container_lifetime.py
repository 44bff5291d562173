"""What is particular to the lifetime of a container: it can start again, and it restarts parts."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Sequence
from typing import Any

from ..._declare.marks import periodic_checks
from ..._declare.scope_names import SINGLETON
from ..._graph.graph import Graph
from ..._graph.model.node import Form, Kind, Node, reachable
from ...errors import ScopeError
from ..backend import current_loop
from ..backend.interface import Callback, uninterruptible
from ..ordering.plans import Plan
from ..reporting.outcome import Failure
from ..resources.resource import Resource, enclosing
from ..state.run_state import RunState
from ..state.runtime import Runtime, Settings
from ..supervision.checks import checks_of
from ..supervision.monitor import HealthMonitor
from ..supervision.supervisor import Supervisor
from ..tasks.pool import TaskPool
from ..tasks.waiting import Shield
from .hosting import detach
from .lifetime import NEW, NOTHING, OPEN, Lifetime


class ContainerLifetime(Lifetime):
    """The lifetime of a `Container`.

    While it is NEW it is not running, but it resolves, and admits scopes. After a crash it stays
    CLOSED until a caller has collected the failures.

    Args:
        container: The public object, which is only ever handed to components that ask for it.
        nodes: Gives every node that may have an instance here, also under an override.

    Attributes:
        supervisor: Restarts singletons during the current run. None between runs.
        monitor: Runs health checks during the current run. None between runs.
        has_given_up: The last start failed, or a crash has ended the run. It stays true after the
            failures have been collected, until the next start. Any thread may read it.
    """

    __slots__ = (
        "_blocks",
        "_container",
        "_monitor_soon",
        "_nodes",
        "has_given_up",
        "monitor",
        "supervisor",
    )

    def __init__(
        self,
        container: object,
        graph: Graph,
        settings: Settings,
        nodes: Callable[[], Iterable[Node]],
    ) -> None:
        self.name, self.parent, self.values, self.instances = SINGLETON, None, NOTHING, {}
        self.state, self.run_state, self.children, self.changes = NEW, None, {}, None
        self.runtime = Runtime(self, graph, settings)
        self._nodes = nodes
        self._container = container
        self.has_given_up = False
        self.supervisor: Supervisor | None = None
        self.monitor: HealthMonitor | None = None
        self._monitor_soon: Callback | None = None
        # The runs whose ``async with`` has not ended. There are several if the container was
        # stopped inside one block, and then entered again.
        self._blocks: list[RunState[Resource]] = []

    @property
    def container(self) -> object:
        return self._container

    def resolve(self, key: Any, name: str | None = None) -> Any:
        resolver = self.runtime.resolver
        if name is None:
            try:
                value = resolver.ready[key]
                if value is not None:
                    return value
                build = resolver.builders[key]
            except (KeyError, TypeError):
                pass
            else:
                return build()
        return resolver.resolve(self, key, name)

    @uninterruptible
    async def start(self, *, as_block: bool) -> bool:
        """Start the container, after any start or stop that is under way.

        Returns True if this call started the container. Returns False at once if the caller is code
        of one of the container's resources, and otherwise if the container turns out to be running.

        Args:
            as_block: The caller is an ``async with``, whose body a crash will cancel.

        Raises:
            LifecycleError: A resource failed to start. Or the previous run has failures that nobody
                has collected, as after a crash with no ``stop()``. This call then raises those and
                starts nothing, and the next call starts the container.
            Aborted: Another task stopped the container while it was starting.
        """
        runtime = self.runtime
        loop = current_loop()
        if self.state is not NEW and self._is_own_code():
            return False
        while self.state is not NEW:
            if self._is_entering():
                await self.watch().until(loop, lambda: not self._is_entering())
            elif self.state is OPEN:
                return False
            else:
                # The previous run is closing or closed. This waits for it, and raises its failures.
                await self.stop()
        run_state = self.own_run_state()
        run_state.loop, run_state.opener = loop, loop.current_task()
        self.has_given_up = False
        runtime.run_with(run_state.resources)
        self.supervisor = Supervisor(run_state, self.evict_stopped, self.drain_limit)
        self.monitor = monitor = HealthMonitor(run_state)
        await self.enter(run_state, Plan(self._resources_to_start(), may_have_tasks=True))
        self._monitor_soon = loop.threadsafe(monitor.begin_periodic_checks)
        monitor.begin_periodic_checks()
        if run_state.task_pool is not None:
            # A test's virtual clock would jump to the timer.
            run_state.task_pool.watchdog.drop_unneeded_timer()
        if as_block:
            self._blocks.append(run_state)
        else:
            detach(self)
        return True

    @uninterruptible
    async def stop(self) -> None:
        """Close the current run, and raise its failures unless another caller collects them first.

        A start that is under way is cancelled and rolled back, and its caller gets `Aborted`.
        """
        if self.run_state is None and not self.children:
            return
        run_state, loop = self.own_run_state(), current_loop()
        has_tasks = run_state.task_pool is not None and not run_state.task_pool.ended
        if has_tasks and not self.closing and not run_state.is_here():
            raise ScopeError("Stop the container on the event loop that it was started on.")
        if self._is_own_code():
            # The stop waits for this very task, so this task cannot wait for the stop.
            self.close_soon(run_state)
            return
        shield = Shield(loop)
        await self.close(run_state, None, shield)
        if (raised := self.collect(run_state, None, shield.held)) is not None:
            raise raised

    async def end_block(self, error: BaseException | None) -> BaseException | None:
        """End an ``async with``, and return what it must raise.

        If the body has stopped the container and started it again, that later run is closed too.
        """
        loop = current_loop()
        task = loop.current_task()
        block = next((b for b in reversed(self._blocks) if b.opener is task), self._blocks[-1])
        self._blocks.remove(block)
        raised = await self.exit(block, error, loop)
        later_run = self.run_state
        if later_run is not None and later_run.opener is task and later_run not in self._blocks:
            raised = await self.exit(later_run, raised, loop)
        return raised

    def collect(
        self, run_state: RunState[Resource], error: BaseException | None, held: BaseException | None
    ) -> BaseException | None:
        """As `Lifetime.collect`, and make the container NEW, so that it can be started again."""
        if self.run_state is run_state:
            # A start that was merely cancelled or stopped does not count as failed.
            if run_state.entering and not all(failure.stray for failure in run_state.failures):
                self.has_given_up = True
            self.runtime.run_with(None)
            self.run_state = self.supervisor = self.monitor = self._monitor_soon = None
            self.state = NEW
        return super().collect(run_state, error, held)

    def crash(self, failures: Sequence[Failure], resource: Resource | None = None) -> None:
        """Let the supervisor restart the resource if it can. Otherwise end the run."""
        final: Sequence[Failure] | None = failures
        if self.supervisor is not None and resource is not None:
            final = self.supervisor.handle_crash(failures, resource)
        if final is not None:
            self._give_up(final)

    def record_stop_failure(self, failure: Failure, resource: Resource) -> None:
        """Record a failed tear-down, unless the supervisor absorbs it as part of a restart.

        If a restart was stopping the resource and cannot absorb the failure, the run ends.
        """
        supervisor = self.supervisor
        final = (
            [failure] if supervisor is None else supervisor.handle_stop_failure(failure, resource)
        )
        for each in final or ():
            super().record_stop_failure(each, resource)
        if final and any(outage.takes_down(resource) for outage in self.runtime.outages):
            self._give_up(())

    def _give_up(self, failures: Sequence[Failure]) -> None:
        """End the run for a crash that no restart will deal with."""
        if not self.closing:
            self.has_given_up = True
        super().crash(failures)

    def note_change(self) -> None:
        """Drop the caches after a change of the graph, and begin any new periodic checks.

        Any thread may call this.
        """
        self.runtime.forget()
        if periodic_checks and self._monitor_soon is not None:
            self._monitor_soon()

    def note_started(self, node: Node) -> None:
        """Begin the periodic checks of a singleton that has started later than the container.

        A factory's hint may name only a port, so the checks are not known until there is a value.
        """
        begin_checks = self._monitor_soon
        if periodic_checks and begin_checks is not None:
            checks = checks_of(node, self.runtime)
            if any(check.settings.every is not None for check in checks):
                begin_checks()

    def shared_task_pool(self, run_state: RunState[Resource]) -> TaskPool | None:
        """The pool that the container shares with its scopes, which is made at the first need.

        Returns None if the container is not running, is tearing down, or is on another event loop
        than ``run_state``. That run then makes a pool of its own.
        """
        own, loop, task_pool = self.run_state, run_state.loop, self.runtime.task_pool
        if own is None or own.refuses_starts or loop is None or own.loop is not loop:
            return None
        if task_pool is not None and not task_pool.winding_down:
            return task_pool if task_pool.token is loop.token() else None
        if self.state is NEW or not (run_state is own or loop.runs(own.opener)):
            return None
        self.runtime.task_pool = TaskPool(loop, shared=True)
        return self.runtime.task_pool

    def running_nodes(self) -> list[Node]:
        """The resources that are starting, up or being restarted, here or in any scope."""
        run_states = filter(None, (lifetime.run_state for lifetime in self.descendants()))
        nodes = [
            resource.node
            for run_state in run_states
            for resource in [*run_state.resources.values()]
        ]
        return nodes + [node for o in self.runtime.outages for node in [*o.to_start_again.values()]]

    def evict_stopped(self, nodes: Iterable[Node], also: Iterable[Node] = ()) -> None:
        """Drop the instances that are out of date now that these resources have stopped.

        These are dropped: the value of each stopped resource that is not a ``@lifecycle`` class,
        each `attribute` that was read from a stopped resource, the instances of ``also``, and all
        that was built on any of those. The instance of a ``@lifecycle`` class otherwise stays,
        since it can be initialized again.
        """
        with self.runtime.resolver.lock:
            stopped = {n.slot: n.resource.form for n in nodes if n.resource}
            outdated = {slot for slot, form in stopped.items() if form is not Form.CLASS}
            outdated.update(node.slot for node in also)
            affected: set[Node] = set()
            evicted: set[Node] = set()
            for node in reachable(self._nodes(), lambda n: n.needs if n.level else ()):
                if node.slot not in stopped and affected.isdisjoint(node.needs):
                    continue
                affected.add(node)
                is_outdated = node.slot in outdated or node.kind is Kind.ATTRIBUTE
                if is_outdated or not evicted.isdisjoint(node.needs):
                    evicted.add(node)
                    self.instances.pop(node.slot, None)
            self.runtime.forget()

    def __repr__(self) -> str:
        return repr(self._container)

    async def _close_task_pools(self, run_state: RunState[Resource], shield: Shield) -> None:
        shared, self.runtime.task_pool = self.runtime.task_pool, None
        for task_pool in filter(None, (run_state.task_pool, shared)):
            await task_pool.close(shield)

    def _drop_contents(self) -> None:
        self.announce()
        nodes = list(self._nodes())
        on_demand: list[Node] = []
        if self.runtime.settings.needs is not None:
            # Left in the cache, these would count as asked for at the next start.
            needed = {node.slot for node in self._needed()}
            on_demand = [node for node in nodes if node.resource and node.slot not in needed]
        self.evict_stopped(nodes, on_demand)

    def _resources_to_start(self) -> list[Node]:
        """All singleton resources, or with ``needs=`` those that its keys are built on.

        A ``@lifecycle`` class that was resolved before the start is started as well, or whoever
        holds the instance would use it uninitialized.
        """
        resources = self.runtime.resources_of(SINGLETON)
        if self.runtime.settings.needs is None:
            return resources
        needed = self._needed([node for node in resources if node.slot in self.instances])
        return [node for node in resources if node in needed]

    def _needed(self, others: Iterable[Node] = ()) -> set[Node]:
        """The nodes of the keys in ``needs=``, the others, and all that those are built on."""
        roots = filter(
            None, map(self.runtime.resolver.graph.find, self.runtime.settings.needs or ())
        )
        return set(reachable([*roots, *others], lambda n: n.needs if n.level else ()))

    def _is_entering(self) -> bool:
        return self.run_state is not None and bool(self.run_state.entering)

    def _is_own_code(self) -> bool:
        """Whether the caller is code of this container's resources, which a stop waits for."""
        return any(resource.runtime is self.runtime for resource in enclosing())
