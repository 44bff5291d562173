"""The order of starting and stopping: by levels, or each as soon as it can."""

from __future__ import annotations

from collections.abc import Iterable, Mapping, Sequence
from typing import Generic, Protocol, TypeVar

from .._graph.node import Node, nearest_resources, reachable
from .resource import Resource

T = TypeVar("T")


class Schedule(Protocol[T]):
    def first(self) -> list[T]:
        """What can go at once."""

    def after(self, done: T) -> list[T]:
        """What can go now that this one is done."""


class _Alone(list[T]):
    """One item, which is the usual case in a scope."""

    def first(self) -> list[T]:
        return self[:]

    def after(self, done: T) -> list[T]:
        return []


class _InLevels(Generic[T]):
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


class _WhenReady(Generic[T]):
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


def start_schedule(nodes: Sequence[Node], when_ready: bool) -> Schedule[Node]:
    if len(nodes) == 1:
        return _Alone(nodes)
    if not when_ready:
        return _InLevels({node: node.level for node in nodes}, descending=False)
    wanted = set(nodes)
    order = [(need, node) for node in nodes for need in nearest_resources(node) if need in wanted]
    return _WhenReady(nodes, order)


def stop_schedule(resources: Sequence[Resource], when_ready: bool) -> Schedule[Resource]:
    """``resources`` are in the order of their start. Within a level, inline ones reverse it."""
    if len(resources) == 1:
        return _Alone(resources)
    resources = resources[::-1]
    if not when_ready and not any(resource.uses for resource in resources):
        return _InLevels({r: r.node.level for r in resources}, descending=True)

    by_slot = {resource.node.slot: resource for resource in resources}
    needs = {
        r: [by_slot[n.slot] for n in (*nearest_resources(r.node), *r.uses) if n.slot in by_slot]
        for r in resources
    }
    # What was resolved at run time can raise a level, and with a Provider can even close a cycle.
    levels: dict[Resource, int] = {}
    for resource in reachable(resources, needs.__getitem__):
        levels[resource] = 1 + max((levels.get(need, 0) for need in needs[resource]), default=0)
    if not when_ready:
        return _InLevels({resource: levels[resource] for resource in resources}, descending=True)
    order = [(r, need) for r in resources for need in needs[r] if levels[need] < levels[r]]
    return _WhenReady(resources, order)
