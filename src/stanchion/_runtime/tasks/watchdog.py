"""One timer for the time limits and slow warnings of all set-ups and tear-downs under way.

A step is one set-up or one tear-down. Nearly every step ends long before its limit, and a timer for
each would show in the cost of a job. So a step only adds itself to a dict, and the pool's root task
sleeps until the earliest deadline.
"""

from __future__ import annotations

import math
from typing import Protocol

from ..backend.interface import Loop
from ..reporting.reporter import logger

SLOW_AFTER = 10.0

# The seconds after which a slow step is logged. The list is finite, because a test's virtual clock
# jumps to each timer in turn while the step waits for a thread.
_WARNINGS = (SLOW_AFTER, 30.0, 90.0, 270.0)
# Steps that began within this many seconds of each other share one warning.
_SLACK = 0.25


class WatchedStep(Protocol):
    """A set-up or tear-down, as the watchdog sees it."""

    def overdue(self) -> None:
        """Called when the step's limit has passed, and perhaps again later."""

    def describe_wait(self) -> tuple[str, str]:
        """``"starting"`` or ``"stopping"``, and a line that says which component waits where."""


class Watchdog:
    """Enforces the limits of steps, and logs the steps that are slow.

    Attributes:
        steps: The steps under way, each with the time at which it began and its limit in seconds. A
            step deletes itself from here when it ends.
    """

    __slots__ = ("_due", "_loop", "_now", "_warned_until", "_woken", "steps")

    def __init__(self, loop: Loop) -> None:
        self._loop = loop
        self._now = loop.clock()
        self._due = math.inf
        self._warned_until = -math.inf
        self._woken = loop.signal()
        self.steps: dict[WatchedStep, tuple[float, float | None]] = {}

    def watch(self, step: WatchedStep, limit: float | None = None) -> None:
        """Begin to time a step. Without a limit, it is only logged if it is slow."""
        now = self._now()
        self.steps[step] = now, limit
        due = now + (SLOW_AFTER if limit is None or limit > SLOW_AFTER else limit)
        if due < self._due:
            self._due = due
            self._woken.set()

    def wake(self) -> None:
        """End the current `wait_and_check`. The pool also uses this to wake its root task."""
        self._woken.set()

    def drop_unneeded_timer(self) -> None:
        """Cancel the timer if no step is under way. Otherwise it runs out after its step ends."""
        if not self.steps:
            self._due = math.inf
            self._woken.set()

    async def wait_and_check(self) -> bool:
        """Sleep until the timer is due or `wake` is called. Returns whether the timer was due."""
        await self._loop.wait(self._woken, self._due)
        self._woken = self._loop.signal()
        now = self._now()
        is_due = now >= self._due
        if is_due:
            self._due = min(self._enforce(now), self._warn(now + _SLACK))
        return is_due

    def _enforce(self, now: float) -> float:
        """Tell the steps that are overdue. Returns when the next limit passes."""
        due = math.inf
        for step, (began, limit) in [*self.steps.items()]:
            if limit is not None and began + limit <= now:
                step.overdue()
            elif limit is not None:
                due = min(due, began + limit)
        return due

    def _warn(self, until: float) -> float:
        """Log the warnings that are due by ``until``. Returns when the next one is due."""
        due, since = math.inf, self._warned_until
        self._warned_until = until
        slow: dict[tuple[str, float], str] = {}
        for step, (began, _) in self.steps.items():
            if passed := [after for after in _WARNINGS if since < began + after <= until]:
                verb, where = step.describe_wait()
                heading = verb, passed[-1]
                slow[heading] = slow.get(heading, "") + f"\n  {where}"
            coming = [began + after for after in _WARNINGS if began + after > until]
            due = min([due, *coming])
        for (verb, seconds), lines in slow.items():
            logger.warning("still %s after %g s, waiting for:%s", verb, seconds, lines)
        return due
