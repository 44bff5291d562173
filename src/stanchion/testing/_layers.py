"""Several sets of faults on one container, which has room for one."""

from __future__ import annotations

from collections.abc import Awaitable, Callable
from functools import partial
from typing import NamedTuple

from .._graph.model.node import Node
from .._runtime.api import Faults, Runtime
from ..errors import Phase


class _Layers(NamedTuple):
    """The newest layer is the outermost, so its faults come first."""

    oldest_first: tuple[Faults, ...]

    def before(self, node: Node, phase: Phase) -> None:
        for layer in reversed(self.oldest_first):
            layer.before(node, phase)

    async def around(self, node: Node, phase: Phase, step: Callable[[], Awaitable[object]]) -> None:
        for layer in self.oldest_first:
            step = partial(layer.around, node, phase, step)
        await step()


def add_layer(runtime: Runtime, layer: Faults) -> None:
    with runtime.resolver.lock:
        runtime.inject(_Layers((*_layers_of(runtime), layer)))


def remove_layer(runtime: Runtime, layer: Faults) -> None:
    with runtime.resolver.lock:
        others = tuple(other for other in _layers_of(runtime) if other is not layer)
        runtime.inject(_Layers(others) if others else None)


def _layers_of(runtime: Runtime) -> tuple[Faults, ...]:
    return runtime.faults.oldest_first if isinstance(runtime.faults, _Layers) else ()
