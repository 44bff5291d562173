"""A timeline: when each resource started and stopped, and what follows from that."""

from __future__ import annotations

from dataclasses import dataclass, field
from itertools import groupby, pairwise
from typing import Literal

from .._text import count
from ._problems import Place


@dataclass(eq=False)
class Step:
    """A start or a stop, in seconds since the first start began.

    Attributes:
        place: Where it was last seen, if it took long enough to be looked at.
        blocking: It was then holding the event loop, not awaiting.
    """

    began: float
    ended: float
    outcome: Literal["unfinished", "ok", "failed", "cancelled"] = "unfinished"
    place: Place | None = None
    blocking: bool = False

    @property
    def duration(self) -> float:
        return self.ended - self.began

    def __str__(self) -> str:
        return as_duration(self.duration) if self.outcome == "ok" else self.outcome


@dataclass(eq=False)
class Row:
    """One resource. Those that it needs had all started when it began to."""

    name: str
    level: int
    needs: list[Row]
    start: Step
    stop: Step | None = None

    @property
    def could_begin(self) -> float:
        """When the last of those that it needs was up."""
        return max((need.start.ended for need in self.needs), default=self.start.began)


@dataclass
class Timeline:
    """The rows are in the order in which they began.

    Attributes:
        started: The container's start succeeded.
    """

    rows: list[Row] = field(default_factory=list)
    started: bool = False

    @property
    def start_time(self) -> float:
        return max(row.start.ended for row in self.rows)

    @property
    def length(self) -> float:
        """The extent of the time axis, which is never zero."""
        return max(1e-6, *((row.stop or row.start).ended for row in self.rows))

    def by_level(self) -> list[Row]:
        return sorted(self.rows, key=lambda row: row.level)

    def critical_path(self) -> list[Row]:
        """The slowest chain of resources that need each other. No schedule can beat it."""
        if not self.started:
            return []
        finish: dict[Row, float] = {}
        for row in self.rows:
            finish[row] = row.start.duration + max(map(finish.__getitem__, row.needs), default=0.0)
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
        when_ready = sum(row.start.duration for row in path)
        levels = [list(rows) for _, rows in groupby(self.by_level(), lambda row: row.level)]
        in_levels = sum(max(row.start.duration for row in level) for level in levels)
        saving = in_levels - when_ready
        levels_overlapped = any(
            min(row.start.began for row in upper) < max(row.start.ended for row in lower)
            for lower, upper in pairwise(levels)
        )
        if saving < max(0.001, in_levels / 100):
            schedules = 'schedule="ready" would save nothing over "levels".'
        else:
            verb = "saves" if levels_overlapped else "would save"
            share = f"{as_duration(saving)} ({saving / in_levels:.0%})"
            schedules = f'schedule="ready" {verb} about {share} of the start.'
        chain = f" {arrow} ".join(names)
        return [f"Critical path, {as_duration(when_ready)}: {chain}", schedules]


def as_duration(seconds: float) -> str:
    if seconds >= 0.9995:
        return f"{seconds:.2f} s"
    return f"{seconds * 1000:.{0 if seconds >= 0.00995 else 1}f} ms"
