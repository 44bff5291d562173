"""Putting several `Faults` hooks on one container, whose runtime has room for only one.

Nested `Chaos` blocks, a sweep and the timeline command may all want the hook at once. They add and
remove themselves here, and the runtime sees a single `_FaultStack` that calls them all.
"""

from __future__ import annotations

from collections.abc import Awaitable, Callable
from functools import partial
from typing import NamedTuple

from .._graph.model.node import Node
from .._runtime.api import Faults, Runtime
from ..errors import Phase


class _FaultStack(NamedTuple):
    """Several hooks that act as one. The newest is the outermost, so its faults come first."""

    oldest_first: tuple[Faults, ...]

    def before(self, node: Node, phase: Phase) -> None:
        for faults in reversed(self.oldest_first):
            faults.before(node, phase)

    async def around(self, node: Node, phase: Phase, step: Callable[[], Awaitable[object]]) -> None:
        for faults in self.oldest_first:
            step = partial(faults.around, node, phase, step)
        await step()


def add_faults(runtime: Runtime, faults: Faults) -> None:
    """Put a hook on top of those that the runtime has. Any thread may call this."""
    with runtime.resolver.lock:
        runtime.inject(_FaultStack((*_stacked_on(runtime), faults)))


def remove_faults(runtime: Runtime, faults: Faults) -> None:
    """Take a hook away. Without any hook, the runtime goes back to its quicker path."""
    with runtime.resolver.lock:
        others = tuple(other for other in _stacked_on(runtime) if other is not faults)
        runtime.inject(_FaultStack(others) if others else None)


def _stacked_on(runtime: Runtime) -> tuple[Faults, ...]:
    return runtime.faults.oldest_first if isinstance(runtime.faults, _FaultStack) else ()
