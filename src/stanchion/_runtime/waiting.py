"""Waiting for owner tasks: through cancellation, and saying so when it takes long."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import TYPE_CHECKING

from .loop import Loop, Signal
from .reporting import logger

if TYPE_CHECKING:
    from .resource import Resource

SLOW_AFTER = 10.0


class Shield:
    """Waits that nothing interrupts.

    A cancel scope's shield stops anyio and trio, but not ``Task.cancel()`` or trio's Ctrl-C.
    Those are caught, and the wait goes on.

    Attributes:
        in_cancel_shield: The task is inside a shielded cancel scope already.
        held: What was caught, to be raised when the waiting is over.
    """

    __slots__ = ("held", "in_cancel_shield", "loop")

    def __init__(self, loop: Loop, *, in_cancel_shield: bool = False) -> None:
        self.loop = loop
        self.in_cancel_shield = in_cancel_shield
        self.held: BaseException | None = None

    def hold(self, interruption: BaseException) -> None:
        self.in_cancel_shield = False  # The cancelled scope may be inside it, and would recur.
        if self.held is None or isinstance(self.held, self.loop.Cancelled):
            self.held = interruption

    async def wait(self, signal: Signal, deadline: float = math.inf) -> None:
        loop = self.loop
        while not signal.is_set():
            try:
                await (loop.wait if self.in_cancel_shield else loop.wait_shielded)(signal, deadline)
                return
            except (loop.Cancelled, KeyboardInterrupt) as interruption:
                self.hold(interruption)


class Inbox:
    """Where resources report that they are up, or gone.

    Attributes:
        expected: Those that have yet to be taken.
    """

    __slots__ = (
        "_arrived",
        "_began",
        "_loop",
        "_patience",
        "_signal",
        "_verb",
        "expected",
        "on_arrival",
    )

    def __init__(self, loop: Loop, verb: str) -> None:
        self._loop = loop
        self._verb = verb
        self._began: float | None = None
        self._patience = SLOW_AFTER
        self._arrived: list[Resource] = []
        self._signal: Signal | None = None
        self.expected: dict[Resource, None] = {}
        self.on_arrival: Callable[[Resource], None] | None = None

    def expect(self, resource: Resource) -> None:
        self.expected[resource] = None
        resource.inboxes += (self,)

    def put(self, resource: Resource) -> None:
        self._arrived.append(resource)
        if self.on_arrival is not None:
            self.on_arrival(resource)
        if self._signal is not None:
            self._signal.set()

    async def take(self, shield: Shield | None = None) -> list[Resource]:
        """Wait until some have reported. Without a shield, the wait can be cancelled."""
        loop = self._loop
        if loop.next_turn and not self._arrived and (shield is None or shield.in_cancel_shield):
            # If one step is all that they need, this saves a future, a timer and a turn.
            try:
                await loop.next_turn()
            except loop.Cancelled as cancellation:
                if shield is None:
                    raise
                shield.hold(cancellation)
        while not self._arrived:
            if self._began is None:
                self._began = loop.now()
            self._signal = loop.signal()
            deadline = self._began + self._patience
            await (shield or loop).wait(self._signal, deadline)
            if not self._arrived and loop.now() >= deadline:
                self._complain(loop.now() - self._began)
        arrived, self._arrived = self._arrived, []
        for resource in arrived:
            self.expected.pop(resource, None)
        return arrived

    def _complain(self, waited: float) -> None:
        lines = "".join(f"\n  {r.node.name}: {r.whereabouts()}" for r in self.expected)
        logger.warning("still %s after %.0f s, waiting for:%s", self._verb, waited, lines)
        self._patience = 3 * waited
