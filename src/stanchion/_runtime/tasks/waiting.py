"""`Shield`, for waits that nothing may interrupt, and `Changes`, for waiting on a condition."""

from __future__ import annotations

import math
from collections.abc import Awaitable, Callable

from ..backend import on_thread, running_loop
from ..backend.interface import Callback, CancelScope, Clock, Loop


def sleep_until(clock: Clock, deadline: float) -> Awaitable[object]:
    """Sleep on the clock. Other tasks run, and a cancellation arrives, even if the time is past."""
    return clock.wait(clock.signal(), deadline)


class Shield:
    """Keeps code that is closing something waiting, whatever tries to interrupt it.

    Use it as ``while not done: with shield: await ...``. A cancel scope's shield stops anyio and
    trio, but not ``Task.cancel()`` or trio's Ctrl-C. Those end the ``with`` block quietly and are
    held, and the ``while`` loop waits again.

    However many interruptions arrive, the wait goes on and only one is held (see `hold`). So two
    calls of ``Task.cancel()`` come out as one ``CancelledError``, with the second call's message.
    The shield leaves ``Task.cancelling()`` at two, so an ``asyncio.timeout`` that made one of the
    calls does not swallow the other. Only a caller with no event loop gives up: see `can_wait`.

    Attributes:
        loop: The backend, or None if the user closes the container or scope without ``await``,
            as a plain ``with`` does. Waiting then blocks the thread.
        covered: Set by the caller to say that ``with shield`` need not enter a cancel scope, which
            saves time in each job. On asyncio, `BodyScope.cover` has shielded the task already. On
            trio, the shield drops the first cancellation, which trio raises again after the wait
            anyway. The first interruption resets this flag.
        held: The interruption that is being kept, if any. The shield never raises it unasked: when
            the waiting is over, the caller must raise it or call `pass_on`.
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
        """Whether the caller may wait. That is always so if the shield has a `loop`.

        Without one, waiting blocks the thread. The caller must not do so inside a task, where it
        would block the event loop, nor after the user has pressed Ctrl-C.
        """
        return self.loop is not None or (self.held is None and running_loop() is None)

    def hold(self, interruption: BaseException) -> None:
        """Keep an interruption for later, in place of any cancellation that is held already.

        A Ctrl-C that is held is never replaced: later interruptions are dropped.
        """
        self.covered = False  # The scope that was cancelled may lie inside the shielded one.
        if self.held is None or isinstance(self.held, self.clock.Cancelled):
            self.held = interruption

    def pass_on(self) -> None:
        """Raise a Ctrl-C that is held, or have a held cancellation come again at a later await."""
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
        """As `Changes.until`, without being interrupted. Returns at once unless it `can_wait`."""
        clock = self.clock
        while self.can_wait and not condition() and clock.now() < deadline:
            with self:
                await changes.until(clock, condition, deadline)


class Changes(set[Callback]):
    """A condition variable for tasks and threads: the set of their wake-up functions.

    Whoever changes the state calls `announce`, and each waiter then tests its own condition. No
    lock is taken, so a signal handler may announce.
    """

    __slots__ = ()

    def announce(self) -> None:
        """Wake all waiters. Any thread may call this."""
        for wake in self.copy():
            wake()

    async def until(
        self, clock: Clock, condition: Callable[[], object], deadline: float = math.inf
    ) -> bool:
        """Wait until the condition holds. Returns False if the deadline came first."""
        while True:
            changed = clock.signal()
            # The waiter is added before the test, or a change in between would not wake it.
            self.add(wake := clock.threadsafe(changed.set))
            try:
                if condition():
                    return True
                if clock.now() >= deadline:
                    return False
                await clock.wait(changed, deadline)
            finally:
                self.discard(wake)
