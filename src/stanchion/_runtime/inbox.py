"""Waiting for resources in other tasks, and saying so when it takes long."""

from __future__ import annotations

from collections.abc import Callable

from .._graph.node import Node
from .crew import Crew
from .reporting import logger
from .resource import Resource
from .waiting import Shield

SLOW_AFTER = 10.0

# A test's virtual clock jumps to each warning in turn while it waits for a thread, so they end.
_LAST_WARNING = 270.0


class Inbox:
    """Where resources report that they are up, or gone.

    Attributes:
        expected: Those that have yet to be taken, each with the node that it was asked for as.
    """

    __slots__ = (
        "_arrived",
        "_began",
        "_bell",
        "_crew",
        "_patience",
        "_verb",
        "expected",
        "on_arrival",
    )

    def __init__(self, crew: Crew, verb: str) -> None:
        self._crew = crew
        self._verb = verb
        self._bell = crew.loop.bell()
        self._began = crew.loop.now()
        self._patience = SLOW_AFTER
        self._arrived: list[Resource] = []
        self.expected: dict[Resource, Node] = {}
        self.on_arrival: Callable[[Resource], None] | None = None

    def expect(self, resource: Resource, node: Node) -> None:
        self.expected[resource] = node
        resource.watchers += (self._put,)

    async def take(self, shield: Shield | None = None) -> list[Resource]:
        """Wait until some have reported. Without a shield, the wait can be cancelled."""
        if not self._arrived:
            watchdog = self._crew.watchdog
            if self._patience <= _LAST_WARNING:
                watchdog.watch(self, self._began + self._patience)
            try:
                while not self._arrived:
                    await (self._bell.wait() if shield is None else shield.wait(self._bell.wait))
            finally:
                watchdog.deadlines.pop(self, None)
        arrived, self._arrived = self._arrived, []
        return arrived

    async def empty(self, shield: Shield) -> None:
        """Wait until all have reported."""
        while self.expected:
            for resource in await self.take(shield):
                self.expected.pop(resource, None)

    def overdue(self) -> None:
        waited = max(self._crew.loop.now() - self._began, self._patience)
        lines = "".join(f"\n  {r.node.name}: {r.whereabouts()}" for r in self.expected)
        logger.warning("still %s after %.0f s, waiting for:%s", self._verb, waited, lines)
        while self._patience <= waited:
            self._patience *= 3
        if self._patience <= _LAST_WARNING:
            self._crew.watchdog.watch(self, self._began + self._patience)

    def _put(self, resource: Resource) -> None:
        self._arrived.append(resource)
        if self.on_arrival is not None:
            self.on_arrival(resource)
        self._bell.ring()
