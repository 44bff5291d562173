"""From a hint to a value, with tables that make a repeated resolution fast.

Reading a hint, finding its node and interpreting the graph is too slow for every request. So the
outcome is remembered under the hint: a singleton itself, or for anything else that is asked for
often, a generated function. `Container.resolve` and `ScopedContainer.resolve` read those tables
directly, without a lock.

The invariant is that no table holds an entry from before the last `Resolver.forget`. A build that
was under way at that moment must not add one, which it tells by ``_uses`` being a new object.
"""

from __future__ import annotations

from collections.abc import Callable, Hashable
from functools import partial
from threading import RLock
from typing import Any

from .._declare.scope_names import REQUEST, SINGLETON
from .._graph.graph import Graph
from .._graph.model.node import Node, behind_aliases
from .._graph.reading.hints import UnreadableHint, key_of
from .._graph.reading.keys import Key, NamedKey
from ..errors import ResolutionError
from .compiler import compile_builder
from .home import Home
from .interpreter import Interpreter

# Compiling costs about as much as this many interpreted builds.
_USES_BEFORE_COMPILING = 8


def read_key(hint: Any, name: str | None = None) -> Key:
    """The key for a hint that a user passed to the container."""
    try:
        return key_of(hint, name)
    except UnreadableHint as error:
        raise ResolutionError(f"Cannot look up {hint!r}: {error}.") from None


class Resolver:
    """Resolves for one container and its scopes.

    The tables are keyed by the hint as the user passed it. They are emptied in place, because their
    readers keep references to them.

    Attributes:
        ready: The container's singletons. An entry of None says that the hint is in ``builders``.
        builders: Functions without arguments that give what is asked of the container.
        scoped: Functions that take a request scope, and give what is asked of it.
        lock: Held to change the graph, the instances or the tables.
        availability_check: Set during a restart. It raises for a node that cannot be had now, and
            returns True for one that can, but must stay out of the tables.
    """

    def __init__(self, graph: Graph, root: Home) -> None:
        self.graph = graph
        self.root = root
        self.interpreter = Interpreter()
        self.lock = RLock()
        self.availability_check: Callable[[Node, Home], bool] | None = None
        self.ready: dict[Any, Any] = {}
        self.builders: dict[Any, Callable[[], Any]] = {}
        self.scoped: dict[Any, Callable[[Any], Any]] = {}
        self._constructors: dict[Hashable, Callable[[Any], Any]] = {}
        self._uses: dict[Hashable, int] = {}

    def forget(self) -> None:
        """Empty the tables. Call it after changing the graph or dropping singletons."""
        with self.lock:
            for table in self.ready, self.builders, self.scoped, self._constructors:
                table.clear()
            # Not cleared but replaced: a build that began earlier still has the old dict, and by
            # that knows not to fill the tables.
            self._uses = {}

    def node_for(self, key: Key) -> Node:
        node = self.graph.find(key)
        if node is None:
            raise self.graph.not_found(key)
        return node

    def resolve(self, home: Home, hint: Any, name: str | None) -> Any:
        """Resolve a hint that is not in the tables, and fill them for next time."""
        entry = hint
        if name is not None:
            entry = NamedKey(hint, name)
            try:
                if home is self.root and (value := self.ready.get(entry)) is not None:
                    return value
            except TypeError:
                pass
        uses = self._uses
        key = read_key(hint, name)
        node = self.graph.find(key)
        if node is None:
            if key in home.values:
                return home.values[key]
            raise self.graph.not_found(key)
        availability_check = self.availability_check
        if availability_check is not None and availability_check(node, home):
            return self.interpreter.build(node, home)
        value = self.interpreter.build(node, home)

        try:
            hash(entry)
        except TypeError:
            return value
        # The tables get the original's value or builder, so that an alias adds no call.
        node = behind_aliases(node)
        if home is self.root and node.scope == SINGLETON and value is not None:
            with self.lock:
                if uses is self._uses and node.slot in home.instances:
                    self.ready[entry] = value
        elif name is None and home is self.root:
            if self._is_hot(uses, (entry, SINGLETON)):
                self._compile(uses, self.builders, entry, node, scoped=False)
        elif name is None and home.name == REQUEST and self._is_hot(uses, (entry, REQUEST)):
            self._compile(uses, self.scoped, entry, node, scoped=True)
        return value

    def construct(self, node: Node, home: Home) -> Any:
        """Call the target of a resource that is being started, without caching the result."""
        compiled = self._constructors.get(node)
        if compiled is not None:
            return compiled(home)
        uses = self._uses
        made = self.interpreter.build(node, home, construct=True)
        if node.scope == REQUEST and self._is_hot(uses, node):
            self._compile(uses, self._constructors, node, node, scoped=True, construct=True)
        return made

    def _is_hot(self, uses: dict[Hashable, int], entry: Hashable) -> bool:
        """Count one more use, and say whether it is now worth generating code for the entry.

        Generated code does not call ``before_construct``, so none is made while that is set.
        """
        uses[entry] = count = uses.get(entry, 0) + 1
        return count >= _USES_BEFORE_COMPILING and self.interpreter.before_construct is None

    def _compile(
        self,
        uses: dict[Hashable, int],
        table: dict[Any, Any],
        entry: Any,
        node: Node,
        *,
        scoped: bool,
        construct: bool = False,
    ) -> None:
        """Put a builder for the node into the table, unless the tables were emptied meanwhile."""
        with self.lock:
            if uses is not self._uses:
                return
            interpreter = self.interpreter
            build = compile_builder(
                node, self.root, interpreter, scoped=scoped, construct=construct
            )
            if build is None:
                homes = () if scoped else (self.root,)
                build = partial(interpreter.build, node, *homes, construct=construct)
            table[entry] = build
            if table is self.builders:
                self.ready[entry] = None
