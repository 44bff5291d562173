"""`CompletionQueue`: lets one task wait for several resources that run in other tasks."""

from __future__ import annotations

from collections.abc import Callable
from typing import Generic, TypeVar

from ..backend.interface import Loop
from ..resources.resource import Resource
from ..tasks.waiting import Shield

T = TypeVar("T")


class CompletionQueue(Generic[T]):
    """Collects resources as they come up, fail to start, or are gone.

    Args:
        on_arrival: Called at once with each such resource, in that resource's task.

    Attributes:
        expected: The resources that `take` has yet to return, each with its label.
    """

    def __init__(self, loop: Loop, on_arrival: Callable[[Resource], None] | None = None) -> None:
        self._on_arrival = on_arrival
        self._wakeup = loop.wakeup()
        self._arrived: list[Resource] = []
        self.expected: dict[Resource, T] = {}

    def expect(self, resource: Resource, label: T) -> None:
        """Have `take` return ``label`` after the resource's next change."""
        self.expected[resource] = label
        resource.watchers += (self._put,)

    async def take(self, shield: Shield | None = None) -> list[T]:
        """Wait until some resources have reported, and return their labels.

        Without a shield, the wait can be cancelled.
        """
        while not self._arrived:
            if shield is None:
                await self._wakeup.wait()
            else:
                with shield:
                    await self._wakeup.wait()
        arrived, self._arrived = self._arrived, []
        return [self.expected.pop(resource) for resource in arrived]

    def _put(self, resource: Resource) -> None:
        self._arrived.append(resource)
        if self._on_arrival is not None:
            self._on_arrival(resource)
        self._wakeup.wake()
