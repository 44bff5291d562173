"""The methods of `Container` that change its graph."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from types import ModuleType
from typing import Any, get_args

from .._declare.component import Component
from .._declare.profile import Profile
from .._declare.scope import FACTORY, SINGLETON
from .._graph.components import Batch, declared_scope
from .._graph.graph import Graph
from .._graph.keys import class_of, describe, is_port
from .._graph.node import Kind, Node, reachable
from .._graph.ports import check_instance
from .._graph.problems import combine, problem
from .._graph.wiring import Override, Wiring
from .._resolve.resolver import read_key
from ..errors import BindingConflictError, ScopeError
from .scanning import Scanner
from .scope import Parent

_NO_INSTANCE: Any = object()


class Changes(Parent):
    """Each change is checked without running a constructor. A refused one changes nothing."""

    __slots__ = ("_scanner", "_wiring")

    _wiring: Wiring
    _scanner: Scanner

    def scan(
        self,
        package: str | ModuleType | None = None,
        profile: str | None = None,
        *,
        exclude: str | Iterable[str] = (),
    ) -> None:
        """Take the declared components that the container does not have yet.

        A key that was bound by hand keeps its binding.

        Args:
            package: Import this package, and take only its components.
            profile: Take those active in it. By default the container's, and with none, all.
            exclude: More modules to leave out, beside those of the container's ``exclude=``.
        """
        chosen = self._wiring.base.profile if profile is None else Profile(profile)
        found = self._scanner.scan(package, exclude)
        with self._runtime.resolver.lock:
            graph = self._wiring.base
            batch = Batch(graph.bindings)
            batch.add_components((), chosen, found)
            previous, graph.profile = graph.profile, chosen
            try:
                self._apply(batch)
            except BaseException:
                graph.profile = previous
                raise

    def register(self, *components: Callable[..., Any] | Component, replace: bool = False) -> None:
        """Add classes and functions as ``components=`` does, all of them or none.

        With ``replace`` they take over keys that are bound, and what was built on those is evicted.
        """
        profile, batch = self._wiring.base.profile, Batch(self._wiring.base.bindings)
        batch.add_components(components, profile)
        if replace and batch.inactive and batch.is_empty:
            name = describe(batch.inactive[0].target)
            why = f"in profile {profile}, or by its when="
            raise ValueError(f"{name} is not active {why}, so it replaces nothing")
        self._apply(batch, replace)

    def bind(self, port: object, implementation: object, name: str | None = None) -> None:
        """Make a port resolve to the implementation's own instance.

        An implementation that the container does not have is registered with it.
        """
        key, original, batch = read_key(port, name), read_key(implementation), Batch()
        with self._runtime.resolver.lock:
            bindings = self._wiring.base.bindings
            if original not in bindings:
                found = self._wiring.base.key_of_target(implementation)
                if found is None:
                    batch.add(
                        implementation, (original,), declared_scope(implementation, SINGLETON)
                    )
                else:
                    original = found
            cls = class_of(implementation)
            # Another port is no implementation: what stands behind it is.
            if cls is not None and is_port(cls) and original in bindings:
                cls = class_of(bindings[original].target)
            if cls is not None:
                batch.check_fit(key, cls)
            if key != original or not batch.nodes:
                batch.add_alias(key, original)
            self._apply(batch)

    def register_instance(self, key: object, instance: object) -> None:
        """Bind a ready object, which is never disposed.

        Raises:
            PortMismatchError: The object is not of the key's type. This is a TypeError.
        """
        admitted = instance is None and type(None) in get_args(key)
        key, batch = read_key(key), Batch()
        if not admitted:
            check_instance(key, instance)
        batch.add_instance(key, instance)
        self._apply(batch)

    def register_singleton(self, key: object, factory: Callable[..., Any]) -> None:
        """Bind a function that is called once, with its parameters injected."""
        self._register_as(key, factory, SINGLETON)

    def register_factory(self, key: object, factory: Callable[..., Any]) -> None:
        """Bind a function that is called at each use, with its parameters injected."""
        self._register_as(key, factory, FACTORY)

    def register_singleton_factory(self, key: object, factory: Callable[..., Any]) -> None:
        """The same as `register_singleton`."""
        self._register_as(key, factory, SINGLETON)

    def register_transient_factory(self, key: object, factory: Callable[..., Any]) -> None:
        """The same as `register_factory`."""
        self._register_as(key, factory, FACTORY)

    def register_class(self, key: object, cls: Callable[..., Any]) -> None:
        """Bind a class that is constructed at each use."""
        self._register_as(key, cls, FACTORY)

    @contextmanager
    def override(
        self,
        key: object,
        instance: object = _NO_INSTANCE,
        *,
        use: Callable[..., Any] | Component | None = None,
        name: str | None = None,
    ) -> Iterator[None]:
        """Replace a binding for the length of a ``with`` block.

        The key and all that was built on it are evicted, in open scopes too, and come back on
        exit. An overridden resource is never started.

        Args:
            instance: The object to give.
            use: Instead, a class or factory to build. Undeclared, it takes the original's scope.

        Raises:
            BindingConflictError: It would evict a running resource.
        """
        if (instance is _NO_INSTANCE) == (use is None):
            raise TypeError("override() takes either an object or use=, and not both")
        key, batch, resolver = read_key(key, name), Batch(), self._runtime.resolver
        with resolver.lock:
            original = resolver.node_for(key)
            if use is None:
                batch.add_instance(key, instance)
            else:
                while original.kind is Kind.ALIAS:
                    original = original.needs[0]
                batch.add(use, (key,), declared_scope(use, original.scope))
            override = Override(batch)
            self._adopt(self._wiring.push(override, self._refuse_to_evict_running))
        try:
            yield
        finally:
            with resolver.lock:
                self._adopt(self._wiring.pop(override))

    def validate(self, *keys: object) -> None:
        """Check that each key can be resolved in some scope.

        The graph itself is checked at every change, so with no keys this has nothing to find.
        """
        graph = self._runtime.resolver.graph
        missing = [graph.not_found(key) for key in map(read_key, keys) if graph.find(key) is None]
        if missing:
            raise combine(missing)

    def reset(self) -> None:
        """Drop the cached singletons, but for running resources and what those were built on."""
        lifetime = self._lifetime
        if lifetime is not None and not self._runtime.running and not self._children:
            # Plain generators that were resolved without a start.
            raised = lifetime.exit_now(None)
            if raised is not None:
                raise raised
        with self._runtime.resolver.lock:
            running = [resource.node for resource in self._running_resources()]
            kept = {node.slot for node in reachable(running, lambda node: node.needs)}
            for slot in self._instances.keys() - kept:
                del self._instances[slot]
            self._runtime.forget()

    def _clear(self) -> None:
        if self._runtime.running or self._children or self._wiring.overridden:
            raise ScopeError(
                "The global container is in use.\n  Stop it, and leave its scopes and overrides."
            )
        self.reset()
        with self._runtime.resolver.lock:
            self._wiring = Wiring(Graph(), self._apply)
            self._adopt([])

    def _register_as(self, key: object, target: Callable[..., Any], scope: str) -> None:
        batch = Batch()
        batch.add(target, (read_key(key),), scope)
        self._apply(batch)

    def _apply(self, batch: Batch, replace: bool = False) -> None:
        with self._runtime.resolver.lock:
            self._adopt(self._wiring.change(batch, replace, self._refuse_to_evict_running))

    def _adopt(self, gone: list[Node]) -> None:
        """Resolve from the wiring's new graph, and let go of the instances that it has not."""
        self._runtime.resolver.graph = self._wiring.graph
        for node in gone:
            self._instances.pop(node.slot, None)
        self._runtime.forget()

    def _running_resources(self) -> list[Any]:
        lifetimes = filter(None, (host._lifetime for host in self._descendants()))
        return [resource for lifetime in lifetimes for resource in [*lifetime.resources.values()]]

    def _refuse_to_evict_running(self, evicted: list[Node]) -> None:
        if not any(node.resource for node in evicted):
            return
        running = {resource.node.slot for resource in self._running_resources()}
        nodes = [node for node in evicted if node.slot in running]
        if nodes:
            names = ", ".join(node.name for node in nodes)
            raise problem(
                BindingConflictError,
                f"This change would evict what is running: {names}.",
                "Make it before the container starts or the scope opens.",
                at=nodes[0],
            )
