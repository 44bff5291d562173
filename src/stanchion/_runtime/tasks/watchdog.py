"""One timer for all steps that are under way. Nearly all end long before their time."""

from __future__ import annotations

import math
from typing import Protocol

from ..backend.interface import Loop
from ..reporting.reporter import logger

SLOW_AFTER = 10.0

# They end, since a test's virtual clock jumps to each in turn while it waits for a thread.
_WARNINGS = (SLOW_AFTER, 30.0, 90.0, 270.0)
# Steps that began this close together share a warning.
_SLACK = 0.25


class WatchedStep(Protocol):
    def overdue(self) -> None:
        """Called when its limit has passed, and perhaps again later."""

    def describe_wait(self) -> tuple[str, str]:
        """``"starting"`` or ``"stopping"``, and who waits where."""


class Watchdog:
    """Enforces the limits of steps, and logs those that are slow.

    Attributes:
        steps: Those under way, each with its beginning and its limit. Delete one when it ends.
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
        now = self._now()
        self.steps[step] = now, limit
        due = now + (SLOW_AFTER if limit is None or limit > SLOW_AFTER else limit)
        if due < self._due:
            self._due = due
            self._woken.set()

    def wake(self) -> None:
        self._woken.set()

    async def wait_and_check(self) -> bool:
        """Sleep until something may be due, or until `wake`. Returns whether it was the former."""
        await self._loop.wait(self._woken, self._due)
        self._woken = self._loop.signal()
        is_due = (now := self._now()) >= self._due
        if is_due or not self.steps:
            self._due = min(self._enforce(now), self._warn(now + _SLACK))
        return is_due

    def _enforce(self, now: float) -> float:
        """Returns when it is next needed, as does `_warn`."""
        due = math.inf
        for step, (began, limit) in [*self.steps.items()]:
            if limit is not None and began + limit <= now:
                step.overdue()
            elif limit is not None:
                due = min(due, began + limit)
        return due

    def _warn(self, until: float) -> float:
        due, since, self._warned_until = math.inf, self._warned_until, until
        slow: dict[tuple[str, float], str] = {}
        for step, (began, _) in self.steps.items():
            if passed := [after for after in _WARNINGS if since < began + after <= until]:
                verb, where = step.describe_wait()
                slow[verb, passed[-1]] = f"{slow.get((verb, passed[-1]), '')}\n  {where}"
            due = min([due, *(began + after for after in _WARNINGS if began + after > until)])
        for (verb, seconds), lines in slow.items():
            logger.warning("still %s after %g s, waiting for:%s", verb, seconds, lines)
        return due
