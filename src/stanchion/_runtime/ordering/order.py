"""Which resources may start or stop next, under ``schedule="levels"`` and ``schedule="ready"``."""

from __future__ import annotations

from collections.abc import Iterable, Mapping, Sequence
from itertools import pairwise
from typing import Any, Generic, Protocol, TypeVar

from ..._graph.model.node import Node, nearest_resources, reachable

T = TypeVar("T")


class Running(Protocol):
    """What `stop_order` needs to know about a `Resource`."""

    @property
    def node(self) -> Node: ...

    @property
    def uses(self) -> tuple[Node, ...]: ...

    @property
    def inline(self) -> bool: ...


R = TypeVar("R", bound=Running)


class Schedule(Generic[T]):
    """Says which items become due as others finish.

    This base class holds nothing back, which is the usual case in a scope.
    """

    def after(self, done: T) -> Sequence[T]:
        """Note that an item has finished, and return the items that are due because of that."""
        return ()


AT_ONCE: Schedule[Any] = Schedule()


class _InLevels(Schedule[T]):
    """A level becomes due when the whole level before it has finished."""

    def __init__(self, levels: Mapping[T, int], descending: bool) -> None:
        waves: dict[int, list[T]] = {}
        for item, level in levels.items():
            waves.setdefault(level, []).append(item)
        self._waves = [waves[level] for level in sorted(waves, reverse=not descending)]
        self._unfinished = 0

    def first(self) -> list[T]:
        wave = self._waves.pop() if self._waves else []
        self._unfinished = len(wave)
        return wave

    def after(self, done: T) -> list[T]:
        self._unfinished -= 1
        return [] if self._unfinished else self.first()


class _WhenReady(Schedule[T]):
    """An item becomes due when all that must precede it have finished.

    ``order`` has a pair (earlier, later) for each such constraint.
    """

    def __init__(self, items: Iterable[T], order: Iterable[tuple[T, T]]) -> None:
        self._blockers = dict.fromkeys(items, 0)
        self._blocks: dict[T, list[T]] = {}
        for earlier, later in order:
            self._blockers[later] += 1
            self._blocks.setdefault(earlier, []).append(later)

    def first(self) -> list[T]:
        return [item for item, count in self._blockers.items() if not count]

    def after(self, done: T) -> list[T]:
        ready = []
        for later in self._blocks.get(done, ()):
            self._blockers[later] -= 1
            if not self._blockers[later]:
                ready.append(later)
        return ready


def start_order(nodes: Sequence[Node], when_ready: bool) -> tuple[Sequence[Node], Schedule[Node]]:
    """The nodes that start at once, and the schedule for the rest."""
    if len({node.level for node in nodes}) < 2:
        return nodes, AT_ONCE
    schedule: _InLevels[Node] | _WhenReady[Node]
    if when_ready:
        wanted = set(nodes)
        pairs = [(need, n) for n in nodes for need in nearest_resources(n) if need in wanted]
        schedule = _WhenReady(nodes, pairs)
    else:
        schedule = _InLevels({node: node.level for node in nodes}, descending=False)
    return schedule.first(), schedule


def stop_order(started: Sequence[R], when_ready: bool) -> tuple[Sequence[R], Schedule[R]]:
    """The resources that stop at once, and the schedule for the rest.

    ``started`` is in the order in which the resources began. Inline resources share their task's
    context variables, so they unwind last in, first out, as far as their needs allow. The caller
    must therefore stop resources that are due together in the order in which they are returned.
    """
    schedule: _InLevels[R] | _WhenReady[R]
    inline = [r.node.level for r in started if r.inline]
    if inline == sorted(inline) and not any(r.uses for r in started):
        if len(inline) == len(started) or len({r.node.level for r in started}) == 1:
            return started[::-1], AT_ONCE
        if not when_ready:
            schedule = _InLevels({r: r.node.level for r in reversed(started)}, descending=True)
            return schedule.first(), schedule

    by_slot = {resource.node.slot: resource for resource in started}
    needs = {
        r: [by_slot[n.slot] for n in (*nearest_resources(r.node), *r.uses) if n.slot in by_slot]
        for r in started
    }
    # The graph's levels will not do here. What a set-up resolved at run time can raise a level, and
    # through a Provider can even close a cycle. So the levels are worked out anew.
    levels: dict[R, int] = {}
    last_inline = 0
    for r in reachable(started, needs.__getitem__):
        levels[r] = 1 + max((levels.get(need, 0) for need in needs[r]), default=0)
        if r.inline:
            levels[r] = last_inline = max(levels[r], last_inline)
    if when_ready:
        pairs = [(r, need) for r in started for need in needs[r] if levels[need] < levels[r]]
        pairs += pairwise(r for r in reversed(levels) if r.inline)
        schedule = _WhenReady(reversed(levels), pairs)
    else:
        schedule = _InLevels(dict(reversed(levels.items())), descending=True)
    return schedule.first(), schedule
