"""A task of the crew's that runs until it returns or is cancelled."""

from __future__ import annotations

import math
from collections.abc import Coroutine, Sequence
from contextvars import Context
from typing import Any

from ..backend.interface import Routine, uninterruptible
from ..reporting.reporter import logger
from ..reporting.user_frames import describe_lines, suspended_at
from ..state.run_state import Roster
from ..tasks.waiting import Changes, Shield
from ..tasks.watchdog import SLOW_AFTER
from .resource import Resource


class Chore:
    """Begins when it is made. Its routine catches all that it raises, but for its cancellation.

    Args:
        ends_first: It is ended before any of the roster's resources is disposed.

    Attributes:
        coroutine: What it is running, from its first step until it has ended.
    """

    def __init__(
        self,
        routine: Routine,
        name: str,
        roster: Roster[Resource],
        context: Context,
        *,
        ends_first: bool,
    ) -> None:
        self._crew = crew = roster.hire()
        self.name = name
        self.coroutine: Coroutine[Any, Any, None] | None = None
        self._routine: Routine | None = routine
        self._roster = roster
        self._loop = crew.loop
        self._scope = crew.loop.cancel_scope(shield=True)
        self._changes = Changes()
        if ends_first:
            roster.chores += (self,)
        crew.spawn(self, self._run(), name, context)

    @property
    def cancelled(self) -> bool:
        return self._scope.cancel_called

    def cancel(self) -> None:
        self._scope.cancel()

    async def join(self, shield: Shield, deadline: float = math.inf) -> bool:
        """Returns False if the deadline came first."""
        await shield.until(self._changes, lambda: self._routine is None, deadline)
        return self._routine is None

    def loop_is_ending(self) -> None:
        self._roster.home.loop_is_ending()

    @uninterruptible
    async def _run(self) -> None:
        assert self._routine is not None
        self._loop.watch_cancellations(None)
        try:
            with self._scope:
                self.coroutine = self._routine()
                await self.coroutine
        except self._loop.Cancelled:
            pass
        finally:
            self.coroutine = self._routine = None
            self._roster.chores = tuple(c for c in self._roster.chores if c is not self)
            self._crew.leave(self)
            self._changes.announce()


async def end_chores(chores: Sequence[Chore], shield: Shield) -> None:
    """Cancel them, and wait for them, however long that takes."""
    slow = shield.clock.now() + SLOW_AFTER
    for chore in chores:
        chore.cancel()
    for chore in chores:
        if not await chore.join(shield, slow):
            where = describe_lines(suspended_at(chore.coroutine))
            logger.warning(
                "still stopping after %g s, waiting for:\n  %s: background task %s",
                *(SLOW_AFTER, chore.name, where),
            )
            await chore.join(shield)
