"""A timeline: when each resource started and stopped, and what follows from that."""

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
"""A shorter delay is not worth a word, and may be only the machine's other work."""


@dataclass(eq=False)
class TimedStep:
    """A start or a stop, in seconds since the first start began.

    Attributes:
        place: Where it was last seen, if it took long enough to be looked at.
        doing: What it was doing there.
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
    """One resource. Those that it needs had all started when it began to.

    Attributes:
        start: From the beginning of its first attempt to the end of its last.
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
        """When the last of those that it needs was up."""
        return max((need.start.ended for need in self.needs), default=self.start.began)


@dataclass(eq=False)
class Hold:
    """A stretch in which the event loop ran one piece of code, and so nothing else.

    Attributes:
        row: The resource in whose step it was. None for other tasks.
        name: Whose code it was: that resource, or a component that was built for it.
        samples: How often it was seen at each line.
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
        return replace(self, began=now, ended=now, samples=Counter())


class Stall(NamedTuple):
    """The part of another's hold that a resource had to wait out."""

    began: float
    ended: float
    hold: Hold


class Waits(NamedTuple):
    """What one resource waited for, other than its own work and what it needs.

    Attributes:
        held_back_by: The last to start in the level below, if the resource waited for that.
    """

    held_back_by: Row | None
    stalls: list[Stall]


@dataclass
class Timeline:
    """The rows are in the order in which they began.

    Attributes:
        started: The container's start succeeded.
        holds: In order.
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
        """Many short ones add up, as they do for a loop of blocking queries."""
        holds = [hold for hold in self.holds if hold.duration >= NOTICEABLE / 10]
        return holds if sum(hold.duration for hold in holds) >= NOTICEABLE else []

    @cached_property
    def waits(self) -> dict[Row, Waits]:
        turns: dict[Row | None, list[Hold]] = {}
        for hold in self.holds:
            if hold.phase != "run":
                turns.setdefault(hold.row, []).append(hold)
        last_below = (
            {}
            if self._levels_overlapped()
            else {
                upper[0].level: max(lower, key=lambda row: row.start.ended)
                for lower, upper in pairwise(self._levels())
            }
        )
        waits = {}
        for row in self.rows:
            last = last_below.get(row.level)
            last = last if last is not None and last.start.ended > row.could_begin else None
            ready = last.start.ended if last else row.could_begin if row.needs else 0.0
            gaps = [(ready, row.start.began)]
            for turn, following in pairwise(turns.get(row, [])):
                if turn.phase == "dispose" or following.phase != "dispose":  # Or it was just up.
                    gaps.append((turn.ended, following.began))
            waits[row] = Waits(last, [stall for gap in gaps for stall in self._stalls(*gap)])
        return waits

    def _stalls(self, since: float, resumed: float) -> Iterator[Stall]:
        """The holds that kept a step from going on. It went on as soon as they were over."""
        for hold in reversed(self.long_holds):
            if since < hold.ended <= resumed:
                if resumed - hold.ended > max(NOTICEABLE / 2, hold.duration / 10):
                    return
                resumed = max(since, hold.began)
                yield Stall(resumed, hold.ended, hold)

    def own_time(self, row: Row) -> float:
        """How long its start took, less the time that it waited for the event loop."""
        start = row.start
        stalls = (s for s in self.waits[row].stalls if start.began <= s.began < start.ended)
        return start.duration - sum(stall.ended - stall.began for stall in stalls)

    def critical_path(self) -> list[Row]:
        """The slowest chain of resources that need each other. No schedule can beat it."""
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
        """The critical path, and how the two schedules compare on these durations."""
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
        starting = (h for h in self.long_holds if h.phase in ("construct", "initialize"))
        return sum(hold.duration for hold in starting if hold.row in rows)

    def _levels(self) -> list[list[Row]]:
        return [list(rows) for _, rows in groupby(self.by_level(), lambda row: row.level)]

    def _levels_overlapped(self) -> bool:
        return any(
            min(row.start.began for row in upper) < max(row.start.ended for row in lower)
            for lower, upper in pairwise(self._levels())
        )


def as_duration(seconds: float) -> str:
    if seconds >= 0.9995:
        return f"{seconds:.2f} s"
    return f"{seconds * 1000:.{0 if seconds >= 0.00995 else 1}f} ms"
