"""Changing the graph of a container that may be in use.

Each method turns its arguments into a `Batch` and applies it under the resolver's lock. The graph
decides what the change evicts. This file connects that to the runtime: it refuses to evict a
running resource, and drops the instances of the rest.
"""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator
from types import ModuleType
from typing import Any, get_args

from .._blocks import block
from .._declare.component import Component
from .._declare.profile import Profile
from .._declare.scope_names import SINGLETON
from .._graph.binding.components import Batch, declared_scope
from .._graph.graph import Graph
from .._graph.model.node import Node, behind_aliases, reachable
from .._graph.model.ports import check_instance
from .._graph.model.problems import combine, problem
from .._graph.overrides import GraphStack, Override
from .._graph.reading.keys import class_of, describe, is_port
from .._resolve.resolver import read_key
from .._runtime.lifetimes.container_lifetime import ContainerLifetime
from ..errors import BindingConflictError, ScopeError
from .scanning import Scanner


class Bindings:
    """The implementation of `Container`'s methods that change its graph, which describe them.

    Each change is checked without running a constructor, and a refused one changes nothing.

    Attributes:
        graphs: The container's graph, with one more for each override that is in force.
        lifetime: Holds the instances and resources that a change may evict.
    """

    __slots__ = ("graphs", "lifetime", "scanner")

    def __init__(self, graph: Graph, lifetime: ContainerLifetime, scanner: Scanner) -> None:
        self.graphs = GraphStack(graph, self.apply)
        self.lifetime = lifetime
        self.scanner = scanner

    def scan(
        self, package: str | ModuleType | None, profile: str | None, exclude: str | Iterable[str]
    ) -> None:
        chosen = self.graphs.base.profile if profile is None else Profile(profile)
        found = self.scanner.scan(package, exclude)
        with self.lifetime.runtime.resolver.lock:
            graph = self.graphs.base
            batch = Batch(graph.bindings)
            batch.add_components((), chosen, found)
            previous, graph.profile = graph.profile, chosen
            try:
                self.apply(batch)
            except BaseException:
                graph.profile = previous
                raise

    def register(self, components: Iterable[Any], replace: bool) -> None:
        profile, batch = self.graphs.base.profile, Batch(self.graphs.base.bindings)
        batch.add_components(components, profile)
        if replace and batch.inactive and batch.is_empty:
            name = describe(batch.inactive[0].target)
            why = f"in profile {profile}, or by its when="
            raise ValueError(f"{name} is not active {why}, so it replaces nothing")
        self.apply(batch, replace)

    def bind(self, port: object, implementation: object, name: str | None = None) -> None:
        key, original, batch = read_key(port, name), read_key(implementation), Batch()
        with self.lifetime.runtime.resolver.lock:
            bindings = self.graphs.base.bindings
            if original not in bindings:
                found = self.graphs.base.key_of_target(implementation)
                if found is None:
                    batch.add(
                        implementation, (original,), declared_scope(implementation, SINGLETON)
                    )
                else:
                    original = found
            cls = class_of(implementation)
            # If the implementation is itself a port, check the class that is bound to that port.
            if cls is not None and is_port(cls) and original in bindings:
                cls = class_of(bindings[original].target)
            if cls is not None:
                batch.check_fit(key, cls)
            if key != original or not batch.nodes:
                batch.add_alias(key, original)
            self.apply(batch)

    def register_instance(self, key: object, instance: object) -> None:
        admitted = instance is None and type(None) in get_args(key)
        key, batch = read_key(key), Batch()
        if not admitted:
            check_instance(key, instance)
        batch.add_instance(key, instance)
        self.apply(batch)

    @block
    def override(
        self,
        key: object,
        instance: tuple[object, ...],
        use: Callable[..., Any] | Component | None,
        name: str | None,
    ) -> Iterator[None]:
        if bool(instance) == (use is not None):
            raise TypeError("override() takes either an object or use=, and not both")
        key, batch, resolver = read_key(key, name), Batch(), self.lifetime.runtime.resolver
        with resolver.lock:
            original = resolver.node_for(key)
            if use is None:
                batch.add_instance(key, *instance)
            else:
                batch.add(use, (key,), declared_scope(use, behind_aliases(original).scope))
            override = Override(batch)
            self._adopt(self.graphs.push(override, self._refuse_to_evict_running))
        try:
            yield
        finally:
            with resolver.lock:
                self._adopt(self.graphs.pop(override))

    def validate(self, keys: Iterable[object]) -> None:
        graph = self.lifetime.runtime.resolver.graph
        missing = [graph.not_found(key) for key in map(read_key, keys) if graph.find(key) is None]
        if missing:
            raise combine(missing)

    def reset(self) -> None:
        lifetime = self.lifetime
        if (
            lifetime.run_state is not None
            and not lifetime.runtime.running
            and not lifetime.children
        ):
            # Resolving without a start has set up plain generators. Tear them down first.
            raised = lifetime.exit_now(None)
            if raised is not None:
                raise raised
        with lifetime.runtime.resolver.lock:
            kept = {node.slot for node in reachable(lifetime.running_nodes(), lambda n: n.needs)}
            for slot in lifetime.instances.keys() - kept:
                del lifetime.instances[slot]
            lifetime.runtime.forget()

    def clear(self) -> None:
        """Drop all bindings and instances, for `reset_global_container`."""
        if self.lifetime.runtime.running or self.lifetime.children or self.graphs.overridden:
            raise ScopeError(
                "The global container is in use.\n  Stop it, and leave its scopes and overrides."
            )
        self.reset()
        with self.lifetime.runtime.resolver.lock:
            self.graphs = GraphStack(Graph(), self.apply)
            self._adopt([])

    def register_as(self, key: object, target: Callable[..., Any], scope: str) -> None:
        batch = Batch()
        batch.add(target, (read_key(key),), scope)
        self.apply(batch)

    def apply(self, batch: Batch, replace: bool = False) -> None:
        """Check the batch and add it to the graph, or raise and change nothing."""
        with self.lifetime.runtime.resolver.lock:
            self._adopt(self.graphs.change(batch, replace, self._refuse_to_evict_running))

    def _adopt(self, gone: list[Node]) -> None:
        """Have the resolver use the newest graph, and drop the instances of the ``gone`` nodes."""
        self.lifetime.runtime.resolver.graph = self.graphs.graph
        for node in gone:
            self.lifetime.instances.pop(node.slot, None)
        self.lifetime.note_change()

    def _refuse_to_evict_running(self, evicted: list[Node]) -> None:
        if not any(node.resource for node in evicted):
            return
        running = {node.slot for node in self.lifetime.running_nodes()}
        nodes = [node for node in evicted if node.slot in running]
        if nodes:
            names = ", ".join(node.name for node in nodes)
            raise problem(
                BindingConflictError,
                f"This change would evict what is running: {names}.",
                "Make it before the container starts or the scope opens.",
                at=nodes[0],
            )
