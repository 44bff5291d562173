"""A home: a container or a scope, as a place where instances live."""

from __future__ import annotations

import time
from collections.abc import Callable, Hashable, Mapping
from threading import get_ident
from typing import Any

from .._declare.scope_names import FACTORY, REQUEST
from .._graph.model.node import Node
from .._graph.reading.keys import Key
from ..errors import ScopeError

CONSTRUCT = object()
"""Says that a resource may be built like a plain component, to be initialized later."""


class Home:
    """The cache of one container or scope.

    Attributes:
        name: The scope whose components live here: ``"singleton"``, ``"request"`` or a name.
        instances: What has been built, by slot.
        values: What was supplied to this scope and to those around it.

    The interpreter claims each slot that it fills. That would double the cost of a scope, so
    generated code has a cheaper arrangement, for as long as it is alone in one:

        free: Exists while no generated code is building here. Deleting an attribute is atomic
            and fails the second time, so whoever deletes it is alone.
        builder: The id of that thread.
        building: The slots that it is filling. It sets this, and then reads ``shared``.
        shared: The interpreter has been here. It sets this, and then reads ``building``, so one
            of the two always sees the other. Generated code then leaves the rest to it.
    """

    __slots__ = (
        "builder",
        "building",
        "free",
        "instances",
        "name",
        "parent",
        "shared",
        "values",
    )

    name: str
    parent: Home | None
    instances: dict[Hashable, Any]
    values: Mapping[Key, Any]
    free: bool
    builder: int
    building: tuple[Hashable, ...]
    shared: bool

    def await_generated_code(self, slot: Hashable) -> bool:
        """Wait until generated code is not filling the slot. False if that code is the caller."""
        self.shared, pause = True, 1e-5
        while slot in self.building and slot not in self.instances:
            if self.builder == get_ident():
                return False
            time.sleep(pause)  # Two threads seldom want one scoped instance, so polling will do.
            pause = min(2 * pause, 2e-3)
        return True

    def home_of(self, node: Node) -> Home | None:
        """Where the node's instance lives, seen from here. None if that scope is not open."""
        scope = node.scope
        if scope == self.name or scope == FACTORY:
            return self
        home = None if scope == REQUEST else self.parent
        while home is not None and home.name != scope:
            home = home.parent
        return home

    def has_open_scope(self, name: str | None) -> bool:
        """Whether a scope of that name, or with None any scope, is open inside this home."""
        raise NotImplementedError

    def supplied(self, key: Key) -> Any:
        try:
            return self.values[key]
        except KeyError:  # It was there a moment ago.
            raise ScopeError("This scope has been closed by another thread.") from None

    def unstarted(self, node: Node, path: Callable[[], list[str]]) -> Any:
        """The value of a resource that is wanted and is not cached here, or `CONSTRUCT`.

        Raises:
            NotStartedError: It cannot be had without awaiting. ``path`` gives who wants it.
        """
        raise NotImplementedError
