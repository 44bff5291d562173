"""Explaining why a start was slow: who blocked the event loop, and who waited for what."""

from __future__ import annotations

from collections import Counter, defaultdict
from collections.abc import Iterator

from .._text import count
from ._timing import NOTICEABLE, Hold, Timeline, as_duration

_MOST_LINES = 5
_MOST_NAMES = 3
_PHASES = {"run": " in a @background method", "dispose": " in its dispose"}


def explain_delays(timeline: Timeline) -> list[str]:
    """Return sentences on holds, then on waits, then on retries, each with the longest first."""
    kinds = _holders, _waits, _retries
    return [line for sentences in kinds for line in _shortened(list(sentences(timeline)))]


def _holders(timeline: Timeline) -> Iterator[list[str]]:
    """Yield, for each component that held the event loop, a sentence and the likely fix."""
    groups: dict[object, list[Hold]] = {}
    for hold in timeline.long_holds:
        groups.setdefault((hold.name, hold.row, _PHASES.get(hold.phase)), []).append(hold)
    least = min(NOTICEABLE, max(map(_total, groups.values()), default=0) / 2)
    for holds in sorted(groups.values(), key=_total, reverse=True):
        if _total(holds) < least:
            return
        first, places = holds[0], sum((hold.samples for hold in holds), Counter[object]())
        who = first.name or "A task"
        if first.row is not None and first.name != first.row.name:
            who += f", built for {first.row.name},"
        where = "".join(f", at {place}" for place, _ in places.most_common(1))
        time = f"{as_duration(_total(holds))}{_PHASES.get(first.phase, '')}"
        fix = "Move that call to anyio.to_thread.run_sync"
        if first.is_plain_factory:
            fix = "Give it a thread with @factory(in_thread=True)"
        elif first.name and first.phase != "run":
            fix += ", or into a plain @factory(in_thread=True)"
        yield [f"{who} held the event loop for {time}{where}.", f"  {fix}."]


def _total(holds: list[Hold]) -> float:
    return sum(hold.duration for hold in holds)


def _waits(timeline: Timeline) -> Iterator[list[str]]:
    """Yield a sentence for each thing that resources waited for: a lower level, or the loop."""
    reasons: dict[str, dict[str, float]] = defaultdict(lambda: defaultdict(float))
    for row, waits in timeline.waits.items():
        if (last := waits.held_back_by) is not None:
            reason = f"level {last.level}, in which {last.name} was the last"
            reasons[reason][row.name] += last.start.ended - row.could_begin
        for began, ended, hold in waits.stalls:
            reasons[f"the event loop, which {hold.name or 'a task'} held"][row.name] += (
                ended - began
            )
    for reason, seconds in sorted(reasons.items(), key=lambda item: -max(item[1].values())):
        names = [name for name in seconds if seconds[name] >= NOTICEABLE]
        if names := sorted(names, key=seconds.__getitem__, reverse=True):
            # We know that a step went on just after a hold, but not since when it had been ready
            # to. So a wait for the loop is an upper bound, as is the longest of several waits.
            bound = "up to " if names[1:] or reason.startswith("the event loop") else ""
            time = f"{bound}{as_duration(seconds[names[0]])}"
            yield [f"{_listed(names)} waited {time} for {reason}."]


def _retries(timeline: Timeline) -> Iterator[list[str]]:
    """Yield a sentence for each resource that needed more than one attempt."""
    lost = {row: row.retries[-1] - row.start.began for row in timeline.rows if row.retries}
    for row in sorted(lost, key=lost.__getitem__, reverse=True):
        attempts = count(len(row.retries), "failed attempt")
        yield [f"{row.name} lost {as_duration(lost[row])} to {attempts}, and the pauses after."]


def _listed(names: list[str]) -> str:
    if len(names) > _MOST_NAMES:
        names = [*names[:_MOST_NAMES], f"{len(names) - _MOST_NAMES} more"]
    return " and ".join(filter(None, [", ".join(names[:-1]), names[-1]]))


def _shortened(items: list[list[str]]) -> list[str]:
    """Return the lines of the first few items, and a line that counts the items left out."""
    shown = [line for lines in items[:_MOST_LINES] for line in lines]
    if len(items) > _MOST_LINES:
        shown.append(f"({len(items) - _MOST_LINES} shorter ones are left out.)")
    return shown
