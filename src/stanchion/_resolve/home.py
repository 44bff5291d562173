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
"""From `Home.unstarted`: build this ``@lifecycle`` class now, and the start will initialize it."""


class Home:
    """The cache of one container or scope.

    Several threads may resolve in one scope, and each instance must be built once. The interpreter
    sees to that with a lock for each slot. Those locks would double the cost of a request, so
    generated code takes none. It uses the last four attributes instead, and hands over to the
    interpreter as soon as it is not alone in the scope.

    Attributes:
        name: The scope whose components live here: ``"singleton"``, ``"request"`` or a name.
        instances: What has been built, by slot.
        values: What was supplied to this scope and to the scopes around it.
        free: Exists while no generated code is building here. Deleting an attribute is atomic and
            fails the second time, so the one thread that deletes it may run generated code.
        builder: The id of that thread.
        building: The slots that the generated code is filling. That code sets this, and then reads
            ``shared``.
        shared: The interpreter has built something here. The interpreter sets this, and then reads
            ``building``. Because of the opposite order, at least one of the two sees the other: the
            generated code leaves the slot to the interpreter, or the interpreter waits.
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
        """Block until no generated code is filling the slot.

        Returns False if this very thread is running that code, which means that there is a cycle.
        """
        self.shared, pause = True, 1e-5
        while slot in self.building and slot not in self.instances:
            if self.builder == get_ident():
                return False
            time.sleep(pause)  # Two threads seldom want one scoped instance, so polling will do.
            pause = min(2 * pause, 2e-3)
        return True

    def home_of(self, node: Node) -> Home | None:
        """The home in which the node's instance lives: this one or one around it.

        Returns None if no such scope is open. A request component never comes from an outer request
        scope, as each has instances of its own.
        """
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
        except KeyError:
            # The caller has just seen the key, so the scope has dropped its values since.
            raise ScopeError("This scope has been closed by another thread.") from None

    def unstarted(self, node: Node, path: Callable[[], list[str]]) -> Any:
        """Ask the runtime for a resource that is wanted and is not cached here.

        Args:
            path: Gives the names of the components that want the resource, for an error message.

        Returns:
            The resource's value if it could be started without awaiting, or `CONSTRUCT`.

        Raises:
            NotStartedError: Starting the resource has to be awaited.
        """
        raise NotImplementedError
