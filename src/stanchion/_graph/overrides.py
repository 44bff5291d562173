"""A container's graph over time: lasting changes at the bottom, and overrides stacked on top.

When an override ends, the old instances must come back, also in scopes that are open. So an
override does not change the graph. It gets an overlay of the graph below, in which the overridden
key and its dependents have new slots. The old instances stay cached under the old slots, and are
found again once the overlay is gone.

The invariant is that there is one graph for each override, planned on top of the graph before it.
When a lower graph changes or an override ends out of order, those above it are planned again.
"""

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
"""A function that gets the nodes which a change would evict, and raises to refuse the change."""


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
        """An overlay of the graph below, with the override's node in place of the key's own."""
        batch = Batch()
        batch.nodes.append(self._node.unlinked())
        graph = below.overlay()
        graph.commit(graph.plan(batch, replace=True, slots=self._slots))
        graph.drop_members(element_of(self._node.keys[0]))
        return graph


class GraphStack:
    """The base graph of a container, and one overlay for each override that is in force.

    The caller must hold the container's lock. Each method that changes the stack returns the nodes
    that no graph has any more, whose instances the caller must drop.

    Args:
        apply: Adds a batch as the container does, with its lock. It serves `Graph.grow`.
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
        """The graph to resolve from, which has all overrides applied."""
        return self._graphs[-1]

    @property
    def overridden(self) -> bool:
        return bool(self._overrides)

    def all_nodes(self) -> list[Node]:
        """The nodes of every graph in the stack, so also those that are overridden."""
        return [node for graph in self._graphs for node in graph.nodes()]

    def change(self, batch: Batch, replace: bool, guard: Guard) -> list[Node]:
        """Make a lasting change to the base graph, and warn of its likely mistakes."""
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
            # A later override is valid only on top of the one that has ended. So the ended one
            # stays in force, and is removed when the later one ends.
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
        """Make these the stack, planning an overlay for each override that has none in ``graphs``.

        Args:
            changed: The keys in which the new base graph differs from the old.
        """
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
    """The nodes of ``these`` graphs whose slots are in none of ``those``.

    Only the given keys are looked at, as the graphs agree on all others.
    """
    nodes = dict.fromkeys(filter(None, (g.bindings.get(key) for g in these for key in keys)))
    others = (g.bindings.get(key) for g in those for node in nodes for key in node.keys)
    kept = {other.slot for other in others if other}
    return [node for node in nodes if node.slot not in kept]
