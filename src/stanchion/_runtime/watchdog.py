"""One timer for all steps that are under way. Nearly all end long before their time."""

from __future__ import annotations

import math
from typing import Protocol

from .backend.interface import Loop


class Watched(Protocol):
    def overdue(self) -> None:
        """Called once, when the time that it was given is up."""


class Watchdog:
    """Tells each thing that it watches when its deadline has passed.

    Attributes:
        deadlines: What is being watched. Delete an entry to call it off.
    """

    __slots__ = ("_due", "_loop", "_woken", "deadlines")

    def __init__(self, loop: Loop) -> None:
        self._loop = loop
        self._due = math.inf
        self._woken = loop.signal()
        self.deadlines: dict[Watched, float] = {}

    def watch(self, watched: Watched, deadline: float) -> None:
        self.deadlines[watched] = deadline
        if deadline < self._due:
            self._due = deadline
            self._woken.set()

    def wake(self) -> None:
        self._woken.set()

    async def take_a_turn(self) -> None:
        """Sleep until something may be due, or until `wake`, and tell those that are."""
        loop, deadlines = self._loop, self.deadlines
        await loop.wait(self._woken, self._due)
        self._woken = loop.signal()
        now = loop.now()
        if now >= self._due or not deadlines:
            for watched in [watched for watched, deadline in deadlines.items() if deadline <= now]:
                if deadlines.pop(watched, None) is not None:
                    watched.overdue()
            self._due = min(deadlines.values(), default=math.inf)
