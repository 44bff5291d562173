"""A timeline: when each resource started and stopped, and what follows from those times.

A start can be slow for three reasons: a resource's own work, waiting for the level below to finish,
or waiting for the event loop while other code blocks it. The raw times mix these up, so that a
quick resource beside a blocking one looks slow. This module separates them, and computes the
critical path from each resource's own time alone.

A *hold* is a stretch in which the event loop ran one piece of code without a break. A *stall* is
the part of a hold that another resource had to wait out. All times are in seconds since the first
start began.
"""

from __future__ import annotations

from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from functools import cached_property
from itertools import groupby, pairwise
from typing import Literal, NamedTuple

from .._text import count
from ..errors import Phase
from ._problems import Place

NOTICEABLE = 0.05
"""A delay of fewer seconds than this is not reported. It may be only the machine's other work."""


@dataclass(eq=False)
class TimedStep:
    """A resource's start or stop.

    Attributes:
        place: The user's line at which the step was last seen, if it lasted until a sample.
        doing: What the step was doing at that line, such as ``"waiting"``.
    """

    began: float
    ended: float
    outcome: Literal["unfinished", "ok", "failed", "cancelled"] = "unfinished"
    place: Place | None = None
    doing: str = "waiting"

    @property
    def duration(self) -> float:
        return self.ended - self.began

    def __str__(self) -> str:
        return as_duration(self.duration) if self.outcome == "ok" else self.outcome


@dataclass(eq=False)
class Row:
    """One resource's line in the timeline.

    Attributes:
        needs: The rows of the resources that it depends on. They all come before this row.
        start: From the beginning of the resource's first attempt to the end of its last.
        retries: When each attempt after the first began.
    """

    name: str
    level: int
    needs: list[Row]
    start: TimedStep
    stop: TimedStep | None = None
    retries: list[float] = field(default_factory=list)

    @property
    def could_begin(self) -> float:
        """When the last of the resource's dependencies had started."""
        return max((need.start.ended for need in self.needs), default=self.start.began)


@dataclass(eq=False)
class Hold:
    """A stretch in which the event loop ran one piece of code, and so nothing else.

    Attributes:
        row: The resource whose step was running, or None for a task outside any step.
        name: Whose code ran: that resource, or a component that was being built for it.
        is_plain_factory: The code is a synchronous factory, which ``in_thread=True`` could move.
        samples: How often the sampling thread found the code at each line.
    """

    began: float
    ended: float
    row: Row | None = None
    name: str = ""
    phase: Phase = "initialize"
    is_plain_factory: bool = False
    samples: Counter[Place] = field(default_factory=Counter)

    @property
    def duration(self) -> float:
        return self.ended - self.began

    def again(self, now: float) -> Hold:
        """Return a new hold for the same code, which goes on at ``now`` after a nested hold."""
        return replace(self, began=now, ended=now, samples=Counter())


class Stall(NamedTuple):
    """The part of a hold that another resource had to wait out."""

    began: float
    ended: float
    hold: Hold


class Waits(NamedTuple):
    """What one resource waited for, apart from its own work and its dependencies.

    Attributes:
        held_back_by: The slowest resource of the level below, if this one had to wait for it.
    """

    held_back_by: Row | None
    stalls: list[Stall]


@dataclass
class Timeline:
    """The record of one start and stop.

    Attributes:
        rows: One for each singleton resource, in the order in which they began to start.
        started: The container's start succeeded.
        holds: Every hold, in order of time.
    """

    rows: list[Row] = field(default_factory=list)
    started: bool = False
    holds: list[Hold] = field(default_factory=list)

    @property
    def start_time(self) -> float:
        return max(row.start.ended for row in self.rows)

    @property
    def length(self) -> float:
        """The extent of the time axis, which is never zero."""
        return max(1e-6, *((row.stop or row.start).ended for row in self.rows))

    def by_level(self) -> list[Row]:
        return sorted(self.rows, key=lambda row: row.level)

    @cached_property
    def long_holds(self) -> list[Hold]:
        """The holds that are worth showing, or none if together they are not noticeable.

        The limit for one hold is low, because short holds add up in a loop of blocking queries.
        """
        holds = [hold for hold in self.holds if hold.duration >= NOTICEABLE / 10]
        return holds if sum(hold.duration for hold in holds) >= NOTICEABLE else []

    @cached_property
    def waits(self) -> dict[Row, Waits]:
        """For each row, what the resource waited for."""
        turns: dict[Row | None, list[Hold]] = {}
        for hold in self.holds:
            if hold.phase != "run":
                turns.setdefault(hold.row, []).append(hold)
        last_below: dict[int, Row] = {}
        if not self._levels_overlapped():
            for lower, upper in pairwise(self._levels()):
                last_below[upper[0].level] = max(lower, key=lambda row: row.start.ended)
        waits = {}
        for row in self.rows:
            last = last_below.get(row.level)
            if last is not None and last.start.ended > row.could_begin:
                ready = last.start.ended
            else:
                last, ready = None, row.could_begin if row.needs else 0.0
            gaps = [(ready, row.start.began)]
            for turn, following in pairwise(turns.get(row, [])):
                # Between its start and its dispose a resource is simply up, and waits for nothing.
                if turn.phase == "dispose" or following.phase != "dispose":
                    gaps.append((turn.ended, following.began))
            waits[row] = Waits(last, [stall for gap in gaps for stall in self._stalls(*gap)])
        return waits

    def _stalls(self, since: float, resumed: float) -> Iterator[Stall]:
        """Yield the holds that kept a step waiting between two of its turns, latest first.

        A hold counts only if the step, or the next such hold, followed it almost at once. Otherwise
        the step was waiting for something else.
        """
        for hold in reversed(self.long_holds):
            if since < hold.ended <= resumed:
                if resumed - hold.ended > max(NOTICEABLE / 2, hold.duration / 10):
                    return
                resumed = max(since, hold.began)
                yield Stall(resumed, hold.ended, hold)

    def own_time(self, row: Row) -> float:
        """Return how long the row's start took, less the time that it waited for the event loop."""
        start = row.start
        stalls = (s for s in self.waits[row].stalls if start.began <= s.began < start.ended)
        return start.duration - sum(stall.ended - stall.began for stall in stalls)

    def critical_path(self) -> list[Row]:
        """Return the slowest chain of resources that need each other. No schedule can beat it."""
        if not self.started:
            return []
        finish: dict[Row, float] = {}
        for row in self.rows:
            finish[row] = self.own_time(row) + max(map(finish.__getitem__, row.needs), default=0.0)
        path, candidates = [], self.rows
        while candidates:
            path.append(max(candidates, key=finish.__getitem__))
            candidates = path[-1].needs
        return path[::-1]

    def headline(self) -> str:
        if not self.started:
            return f"The start was given up after {as_duration(self.start_time)}."
        text = f"{count(len(self.rows), 'resource')} started in {as_duration(self.start_time)}"
        stops = [row.stop for row in self.rows if row.stop is not None]
        if not stops:
            return f"{text}."
        stop_time = max(stop.ended for stop in stops) - min(stop.began for stop in stops)
        return f"{text} and stopped in {as_duration(stop_time)}."

    def conclusions(self, arrow: str) -> list[str]:
        """Return sentences on the critical path, and on how the two schedules would compare."""
        path = self.critical_path()
        if not path:
            return []
        names = [row.name for row in path]
        if len(names) > 7:
            names[3:-3] = [f"({len(names) - 6} more)"]
        chain_time = sum(map(self.own_time, path))
        # Holds cannot overlap, whatever the schedule.
        when_ready = max(chain_time, self._held_by(self.rows))
        in_levels = sum(
            max(self._held_by(level), *map(self.own_time, level)) for level in self._levels()
        )
        saving = in_levels - when_ready
        if saving < max(0.001, in_levels / 100):
            schedules = 'schedule="ready" would save nothing over "levels".'
        else:
            verb = "saves" if self._levels_overlapped() else "would save"
            share = f"{as_duration(saving)} ({saving / in_levels:.0%})"
            schedules = f'schedule="ready" {verb} about {share} of the start.'
        chain = f" {arrow} ".join(names)
        return [f"Critical path, {as_duration(chain_time)}: {chain}", schedules]

    def _held_by(self, rows: list[Row]) -> float:
        """Return for how long these resources held the event loop while they started."""
        starting = (h for h in self.long_holds if h.phase in ("construct", "initialize"))
        return sum(hold.duration for hold in starting if hold.row in rows)

    def _levels(self) -> list[list[Row]]:
        return [list(rows) for _, rows in groupby(self.by_level(), lambda row: row.level)]

    def _levels_overlapped(self) -> bool:
        """Whether a level began before the one below had ended, as under ``schedule="ready"``."""
        return any(
            min(row.start.began for row in upper) < max(row.start.ended for row in lower)
            for lower, upper in pairwise(self._levels())
        )


def as_duration(seconds: float) -> str:
    if seconds >= 0.9995:
        return f"{seconds:.2f} s"
    return f"{seconds * 1000:.{0 if seconds >= 0.00995 else 1}f} ms"
