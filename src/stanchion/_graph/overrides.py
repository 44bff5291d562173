"""A container's graph over time: lasting changes, and overrides laid on top of them."""

from __future__ import annotations

from collections.abc import Callable, Hashable, Iterable

from ..errors import StanchionError
from .binding.components import Batch
from .graph import Graph
from .lint.warnings import review
from .model.node import Node
from .model.problems import combine
from .model.tables import Overlay
from .reading.keys import Key, element_of

Guard = Callable[[list[Node]], None]
"""Is shown the nodes that a change would evict, and may refuse it by raising."""


class Override:
    """One node that takes over its key for a while."""

    def __init__(self, batch: Batch) -> None:
        if batch.problems:
            raise combine(batch.problems)
        review(batch, {}, {})
        [self._node] = batch.nodes
        self._slots: dict[Hashable, int] = {}
        self.ended = False

    def over(self, below: Graph) -> Graph:
        batch = Batch()
        batch.nodes.append(self._node.unlinked())
        graph = below.overlay()
        graph.commit(graph.plan(batch, replace=True, slots=self._slots))
        graph.drop_members(element_of(self._node.keys[0]))
        return graph


class GraphStack:
    """Each override has a graph of its own, so ending one restores the nodes below unchanged.

    Not thread-safe. The methods return the nodes that no graph has any more.

    Args:
        apply: Makes a change as the container does. A key that a generic component serves may be
            asked for at any time, and is then bound through this.
    """

    def __init__(self, graph: Graph, apply: Callable[[Batch], None]) -> None:
        graph.grow = self._grow
        self._apply = apply
        self._graphs = [graph]
        self._overrides: list[Override] = []

    @property
    def base(self) -> Graph:
        return self._graphs[0]

    @property
    def graph(self) -> Graph:
        return self._graphs[-1]

    @property
    def overridden(self) -> bool:
        return bool(self._overrides)

    def all_nodes(self) -> list[Node]:
        """The nodes of every layer, the overridden ones too."""
        return [node for graph in self._graphs for node in graph.nodes()]

    def change(self, batch: Batch, replace: bool, guard: Guard) -> list[Node]:
        change = self.base.plan(batch, replace=replace)
        review(batch, change.draft.bindings, self.base.bindings)
        if not self._overrides:
            guard(change.evicted)
            self.base.commit(change)
            return change.evicted
        base = self.base.copy()
        base.commit(change)
        bindings = change.draft.bindings
        return self._restack([base], self._overrides, guard, [*bindings, *bindings.removed])

    def push(self, override: Override, guard: Guard) -> list[Node]:
        return self._restack(self._graphs[:], [*self._overrides, override], guard)

    def pop(self, override: Override) -> list[Node]:
        override.ended = True
        index = next(i for i, other in enumerate(self._overrides) if other.ended)
        others = [other for other in self._overrides if not other.ended]
        try:
            return self._restack(self._graphs[: index + 1], others, lambda _: None)
        except StanchionError:
            # Ended out of order, under one that is valid only on top of it. They go together.
            top = max(i for i, other in enumerate(self._overrides) if not other.ended) + 1
            return self._restack(self._graphs[: top + 1], self._overrides[:top], lambda _: None)

    def _grow(self, key: Key) -> Graph:
        batch = Batch()
        batch.wanted.append(key)
        self._apply(batch)
        return self.graph

    def _restack(
        self,
        graphs: list[Graph],
        overrides: list[Override],
        guard: Guard,
        changed: Iterable[Key] = (),
    ) -> list[Node]:
        """``changed`` has the keys in which the new base differs from the old."""
        for override in overrides[len(graphs) - 1 :]:
            graphs.append(override.over(graphs[-1]))
        tables = (graph.bindings for graph in (*self._graphs, *graphs))
        keys = dict.fromkeys(changed)
        for table in tables:
            if isinstance(table, Overlay):
                keys.update(dict.fromkeys(table.own))
        guard(_only_in([self.graph], graphs[-1:], keys))
        gone = _only_in(self._graphs, graphs, keys)
        self._graphs, self._overrides = graphs, overrides
        return gone


def _only_in(these: list[Graph], those: list[Graph], keys: Iterable[Key]) -> list[Node]:
    """The nodes that only the first graphs have, given the keys in which any two may differ."""
    nodes = dict.fromkeys(filter(None, (g.bindings.get(key) for g in these for key in keys)))
    others = (g.bindings.get(key) for g in those for node in nodes for key in node.keys)
    kept = {other.slot for other in others if other}
    return [node for node in nodes if node.slot not in kept]
