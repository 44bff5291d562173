"""Waits that nothing interrupts, and waits for what any thread may bring about."""

from __future__ import annotations

import math
from collections.abc import Awaitable, Callable

from ..backend import on_thread, running_loop
from ..backend.interface import Callback, CancelScope, Clock, Loop


def sleep_until(clock: Clock, deadline: float) -> Awaitable[object]:
    """Others get a turn, and a cancellation arrives, even if the deadline has passed."""
    return clock.wait(clock.signal(), deadline)


class Shield:
    """How a closer waits, in a task or in a thread: ``while not done: with shield: await ...``.

    A cancel scope's shield stops anyio and trio, but not ``Task.cancel()`` or trio's Ctrl-C.
    Those end the ``with`` block quietly, and are held.

    Attributes:
        loop: None under a plain ``with``.
        covered: It waits without a scope of its own until it is first interrupted. Either the
            task is in a shielded one, or the loop's cancellations recur.
        held: What was caught, to be raised when the waiting is over.
    """

    __slots__ = ("_scope", "covered", "held", "loop")

    def __init__(self, loop: Loop | None) -> None:
        self.loop = loop
        self.covered = False
        self.held: BaseException | None = None
        self._scope: CancelScope | None = None

    @property
    def clock(self) -> Clock:
        return self.loop or on_thread

    @property
    def can_wait(self) -> bool:
        """A plain ``with`` must not block an event loop, nor a thread that has had a Ctrl-C."""
        return self.loop is not None or (self.held is None and running_loop() is None)

    def hold(self, interruption: BaseException) -> None:
        self.covered = False  # The cancelled scope may be inside the cover.
        if self.held is None or isinstance(self.held, self.clock.Cancelled):
            self.held = interruption

    def pass_on(self) -> None:
        """Let what it holds take effect, beside whatever the caller has to raise or report."""
        if self.loop is not None and isinstance(self.held, self.loop.Cancelled):
            self.loop.cancel_again(self.held)
        elif self.held is not None:
            raise self.held

    def __enter__(self) -> None:
        if not self.covered and self.loop is not None:
            self._scope = self.loop.cancel_scope(shield=True).__enter__()

    def __exit__(self, kind: object, error: BaseException | None, traceback: object) -> bool:
        if self._scope is not None:
            scope, self._scope = self._scope, None
            scope.__exit__(None, None, None)
        if error is None or not isinstance(error, (self.clock.Cancelled, KeyboardInterrupt)):
            return False
        recurs = self.covered and self.loop is not None and self.loop.cancellations_recur
        if recurs and not isinstance(error, KeyboardInterrupt):
            self.covered = False
        else:
            self.hold(error)
        return True

    async def until(
        self, changes: Changes, condition: Callable[[], object], deadline: float = math.inf
    ) -> None:
        """As `Changes.until`, if it `can_wait`."""
        clock = self.clock
        while self.can_wait and not condition() and clock.now() < deadline:
            with self:
                await changes.until(clock, condition, deadline)


class Changes(set[Callback]):
    """Those who wait for something to change. It takes no lock, so a signal handler may use it."""

    __slots__ = ()

    def announce(self) -> None:
        for wake in self.copy():
            wake()

    async def until(
        self, clock: Clock, condition: Callable[[], object], deadline: float = math.inf
    ) -> bool:
        """Wait until the condition holds. Returns False if the deadline came first."""
        while True:
            changed = clock.signal()
            # Listed before the check, or a change in between would wake nobody.
            self.add(wake := clock.threadsafe(changed.set))
            try:
                if condition():
                    return True
                if clock.now() >= deadline:
                    return False
                await clock.wait(changed, deadline)
            finally:
                self.discard(wake)
