"""Waiting for several resources in other tasks."""

from __future__ import annotations

from collections.abc import Callable

from .._graph.node import Node
from .backend.interface import Loop
from .resource import Resource
from .waiting import Shield


class Inbox:
    """Where resources report that they are up, or gone.

    Attributes:
        expected: Those that have yet to be taken, each with the node that it was asked for as.
    """

    def __init__(self, loop: Loop) -> None:
        self._bell = loop.bell()
        self._arrived: list[Resource] = []
        self.expected: dict[Resource, Node] = {}
        self.on_arrival: Callable[[Resource], None] | None = None

    def expect(self, resource: Resource, node: Node) -> None:
        self.expected[resource] = node
        resource.watchers += (self._put,)

    async def take(self, shield: Shield | None = None) -> list[Resource]:
        """Wait until some have reported. Without a shield, the wait can be cancelled."""
        while not self._arrived:
            await (self._bell.wait() if shield is None else shield.wait(self._bell.wait))
        arrived, self._arrived = self._arrived, []
        return arrived

    async def empty(self, shield: Shield) -> None:
        """Wait until all have reported."""
        while self.expected:
            for resource in await self.take(shield):
                self.expected.pop(resource, None)

    def _put(self, resource: Resource) -> None:
        self._arrived.append(resource)
        if self.on_arrival is not None:
            self.on_arrival(resource)
        self._bell.ring()
