"""A home: a container or a scope, as a place where instances live."""

from __future__ import annotations

from collections.abc import Callable, Hashable, Mapping
from threading import RLock
from typing import Any

from .._declare.scope import FACTORY, REQUEST
from .._graph.keys import Key
from .._graph.node import Node

CONSTRUCT = object()
"""Says that a resource may be built like a plain component, to be initialized later."""


class Home:
    """The base of the public classes, so that a scope is a single allocation.

    Attributes:
        _name: The scope whose components live here: ``"singleton"``, ``"request"`` or a name.
        _instances: What has been built, by slot.
        _values: What was supplied to this scope and to those around it.
        _lock: Held by the thread that is building in this scope.
    """

    __slots__ = ("__weakref__", "_instances", "_lock", "_name", "_parent", "_values")

    _name: str
    _parent: Home | None
    _instances: dict[Hashable, Any]
    _values: Mapping[Key, Any]
    _lock: RLock

    def _home_of(self, node: Node) -> Home | None:
        """Where the node's instance lives, seen from here. None if that scope is not open."""
        scope = node.scope
        if scope == self._name or scope == FACTORY:
            return self
        home = None if scope == REQUEST else self._parent
        while home is not None and home._name != scope:
            home = home._parent
        return home

    def _supplied(self, key: Key) -> Any:
        return self._values[key]

    def _unstarted(self, node: Node, path: Callable[[], list[str]]) -> Any:
        """The value of a resource that is wanted and is not cached here, or `CONSTRUCT`.

        Raises:
            NotStartedError: It cannot be had without awaiting. ``path`` gives who wants it.
        """
        raise NotImplementedError
