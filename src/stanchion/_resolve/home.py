"""A home: a container or a scope, as a place where instances live."""

from __future__ import annotations

import time
from collections.abc import Callable, Hashable, Mapping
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

    The interpreter claims each slot that it fills. That would double the cost of a scope, so
    generated code has a cheaper arrangement, for as long as it is alone in one:

        _free: Exists while no generated code is building here. Deleting an attribute is atomic
            and fails the second time, so whoever deletes it is alone.
        _builder: The id of that thread.
        _building: The slots that it is filling. It sets this, and then reads ``_shared``.
        _shared: The interpreter has been here. It sets this, and then reads ``_building``, so one
            of the two always sees the other. Generated code then leaves the rest to it.
    """

    __slots__ = (
        "__weakref__",
        "_builder",
        "_building",
        "_free",
        "_instances",
        "_name",
        "_parent",
        "_shared",
        "_values",
    )

    _name: str
    _parent: Home | None
    _instances: dict[Hashable, Any]
    _values: Mapping[Key, Any]
    _free: bool
    _builder: int
    _building: tuple[Hashable, ...]
    _shared: bool

    def _await_generated_code(self, slot: Hashable) -> bool:
        """Wait until generated code is not filling the slot. False if that code is the caller."""
        self._shared, pause = True, 1e-5
        while slot in self._building and slot not in self._instances:
            if self._builder == get_ident():
                return False
            time.sleep(pause)  # Two threads seldom want one scoped instance, so polling will do.
            pause = min(2 * pause, 2e-3)
        return True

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
