"""A home: a container or a scope, as a place where instances live."""

from __future__ import annotations

import time
from collections.abc import Callable, Hashable, Iterator, Mapping
from contextlib import contextmanager
from threading import get_ident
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
        _free: Exists while no thread is building in this scope. Deleting an attribute is atomic
            and fails the second time, which makes it a lock at a tenth of an RLock's cost.
        _builder: The id of the thread that has deleted it.
    """

    __slots__ = ("__weakref__", "_builder", "_free", "_instances", "_name", "_parent", "_values")

    _name: str
    _parent: Home | None
    _instances: dict[Hashable, Any]
    _values: Mapping[Key, Any]
    _free: bool
    _builder: int | None

    def _lock(self) -> bool:
        """Wait until no other thread builds here. If this returns True, `_unlock` must follow."""
        me, pause = get_ident(), 1e-5
        while self._builder != me:
            try:
                del self._free
            except AttributeError:
                # Two threads seldom build in one scope at once, so polling will do.
                time.sleep(pause)
                pause = min(2 * pause, 2e-3)
            else:
                self._builder = me
                return True
        return False

    def _unlock(self) -> None:
        self._builder = None
        self._free = True

    @contextmanager
    def _exclusively(self) -> Iterator[None]:
        locked = self._lock()
        try:
            yield
        finally:
            if locked:
                self._unlock()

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
