"""What is particular to the lifetime of a container: it starts and stops, again and again."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Sequence
from typing import Any

from ..._declare.marks import periodic_checks
from ..._declare.scope import SINGLETON
from ..._graph.graph import Graph
from ..._graph.model.node import Form, Node, reachable
from ...errors import ScopeError
from ..backend import current_loop
from ..backend.interface import Callback, uninterruptible
from ..ordering.plans import Plan
from ..reporting.outcome import Failure
from ..resources.resource import Resource, enclosing
from ..state.run_state import Roster
from ..state.runtime import Runtime, Settings
from ..supervision.supervisor import Supervisor
from ..tasks.pool import Crew
from ..tasks.waiting import Shield
from .lifetime import NEW, NOTHING, OPEN, Lifetime


class ContainerLifetime(Lifetime):
    """While it is new it is not running, but it resolves, and admits scopes.

    After a crash it stays closed until a caller has collected the failures.

    Args:
        container: The public object, which is only ever handed to those who ask for it.
        nodes: Gives every node that may have an instance here, also under an override.
    """

    __slots__ = ("_blocks", "_container", "_monitor_soon", "_nodes", "supervisor")

    def __init__(
        self,
        container: object,
        graph: Graph,
        settings: Settings,
        nodes: Callable[[], Iterable[Node]],
    ) -> None:
        self.name, self.parent, self.values, self.instances = SINGLETON, None, NOTHING, {}
        self.state, self.roster, self.children, self.changes = NEW, None, {}, None
        self.runtime = Runtime(self, graph, settings)
        self._nodes = nodes
        self._container = container
        self.supervisor: Supervisor | None = None
        self._monitor_soon: Callback | None = None
        # There are several if it was stopped inside one block and then entered again.
        self._blocks: list[Roster[Resource]] = []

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
        """Returns False if it was running already."""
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
                await self.stop()
        roster = self.own_roster()
        roster.loop, roster.opener = loop, loop.current_task()
        runtime.run_with(roster.resources)
        self.supervisor = supervisor = Supervisor(roster, self.evict_spent, self.grace)
        await self.enter(roster, Plan(runtime.resources_of(SINGLETON), supervised=True))
        self._monitor_soon = loop.threadsafe(supervisor.monitor)
        supervisor.monitor()
        if roster.crew is not None:
            roster.crew.watchdog.wake()  # It drops its timer, to which a virtual clock would jump.
        if as_block:
            self._blocks.append(roster)
        elif roster.body is not None:
            roster.body.leave(roster.opener, None)
            roster.body = None
        return True

    @uninterruptible
    async def stop(self) -> None:
        if self.roster is None and not self.children:
            return
        roster, loop = self.own_roster(), current_loop()
        has_tasks = roster.crew is not None and not roster.crew.ended
        if has_tasks and not self.closing and not roster.is_here():
            raise ScopeError("Stop the container on the event loop that it was started on.")
        if self._is_own_code():
            # The stop waits for this very task, so this task cannot wait for the stop.
            self.close_soon(roster)
            return
        shield = Shield(loop)
        await self.close(roster, None, shield)
        if (raised := self.collect(roster, None, shield.held)) is not None:
            raise raised

    async def end_block(self, error: BaseException | None) -> BaseException | None:
        """Returns what the block must raise."""
        loop = current_loop()
        task = loop.current_task()
        block = next((b for b in reversed(self._blocks) if b.opener is task), self._blocks[-1])
        self._blocks.remove(block)
        raised = await self.exit(block, error, loop)
        restarted = self.roster
        if restarted is not None and restarted.opener is task and restarted not in self._blocks:
            raised = await self.exit(restarted, raised, loop)
        return raised

    def collect(
        self, roster: Roster[Resource], error: BaseException | None, held: BaseException | None
    ) -> BaseException | None:
        if self.roster is roster:
            self.runtime.run_with(None)
            self.roster = self.supervisor = self._monitor_soon = None
            self.state = NEW
        return super().collect(roster, error, held)

    def crash(self, failures: Sequence[Failure], resource: Resource | None = None) -> None:
        final: Sequence[Failure] | None = failures
        if self.supervisor is not None and resource is not None:
            final = self.supervisor.takes_crash(failures, resource)
        if final is not None:
            super().crash(final)

    def file(self, failure: Failure, resource: Resource) -> None:
        supervisor = self.supervisor
        final = [failure] if supervisor is None else supervisor.takes_failure(failure, resource)
        for each in final or ():
            super().file(each, resource)
        if final and any(outage.takes_down(resource) for outage in self.runtime.outages):
            super().crash(())

    def note_change(self) -> None:
        """The graph has changed. Any thread may say so."""
        self.runtime.forget()
        if periodic_checks and self._monitor_soon is not None:
            self._monitor_soon()

    def shared_crew(self, roster: Roster[Resource]) -> Crew | None:
        own, loop, crew = self.roster, roster.loop, self.runtime.crew
        if own is None or own.sealed or loop is None or own.loop is not loop:
            return None
        if crew is not None and not crew.dismissed:
            return crew if crew.token is loop.token() else None
        if self.state is NEW or not (roster is own or loop.runs(own.opener)):
            return None
        self.runtime.crew = Crew(loop, shared=True)
        return self.runtime.crew

    def running_nodes(self) -> list[Node]:
        """Those of the resources that are starting, up or being restarted, here or in any scope."""
        rosters = filter(None, (lifetime.roster for lifetime in self.descendants()))
        nodes = [resource.node for roster in rosters for resource in [*roster.resources.values()]]
        return nodes + [node for o in self.runtime.outages for node in [*o.to_revive.values()]]

    def evict_spent(self, nodes: Iterable[Node]) -> None:
        """Drop what these factories gave, and all that was built on it. A class can start again."""
        with self.runtime.resolver.lock:
            factories = {n.slot for n in nodes if n.resource and n.resource.form is not Form.CLASS}
            spent: set[Node] = set()
            for node in reachable(self._nodes(), lambda n: n.needs if n.level else ()):
                if node.slot in factories or not spent.isdisjoint(node.needs):
                    spent.add(node)
                    self.instances.pop(node.slot, None)
            self.runtime.forget()

    def __repr__(self) -> str:
        return repr(self._container)

    async def _dismiss_crews(self, roster: Roster[Resource], shield: Shield) -> None:
        shared, self.runtime.crew = self.runtime.crew, None
        for crew in filter(None, (roster.crew, shared)):
            await crew.close(shield)

    def _let_go(self) -> None:
        self.announce()
        self.evict_spent(self._nodes())

    def _is_entering(self) -> bool:
        return self.roster is not None and bool(self.roster.entering)

    def _is_own_code(self) -> bool:
        """Whether the caller is part of a resource that a stop would wait for."""
        return any(resource.runtime is self.runtime for resource in enclosing())
