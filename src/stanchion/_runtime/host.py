"""A host: a container or a scope, as a place where resources run."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator, Sequence
from operator import attrgetter
from typing import Any, Final

from .._declare.scope import FACTORY, SINGLETON
from .._graph.node import Form, Kind, Node, reachable
from .._graph.problems import problem
from .._resolve.home import CONSTRUCT, Home
from .._resolve.interpreter import not_supplied
from ..errors import NotStartedError, ScopeError
from .lifetime import Lifetime
from .loop import uninterruptible
from .resource import as_itself, current_resource, enclosing, note_use
from .runtime import Runtime
from .starting import start_all
from .verdict import Failure, verdict
from .waiting import Shield

NEW: Final = 0
OPEN: Final = 1
CLOSING: Final = 2
CLOSED: Final = 3


class Host(Home):
    """The state behind both public classes.

    Attributes:
        _state: A container is ``OPEN`` for scopes also before it starts and after it stops.
        _children: The scopes open from it, each with the task, or the thread's id, that holds it.
    """

    __slots__ = ("_children", "_lifetime", "_runtime", "_state")

    _parent: Host | None
    _runtime: Runtime
    _lifetime: Lifetime | None
    _children: dict[Host, Any]
    _state: int

    def _begin_closing(self) -> None:
        if self._state == OPEN:
            self._state = CLOSING

    def _finish_closing(self) -> None:
        """Called when the last resource has stopped."""
        raise NotImplementedError

    def _forget_lifetime(self, lifetime: Lifetime) -> None:
        """Called when the lifetime's failures have been handed to a caller."""

    def _own_lifetime(self) -> Lifetime:
        if self._lifetime is None:
            holder = None if self._parent is None else self._parent._children.get(self)
            in_task = holder is not None and not isinstance(holder, int)
            lifetime = Lifetime(self, self._runtime.loop if in_task else None, holder)
            with self._runtime.resolver.lock:
                self._lifetime = self._lifetime or lifetime
        return self._lifetime

    def _lifetime_of(self, node: Node) -> Lifetime:
        home = self._home_of(node)
        assert isinstance(home, Host)
        lifetime = home._lifetime or home._own_lifetime()
        if home._state == CLOSED:
            raise ScopeError(f"Cannot start {node.name}: its scope has closed.")
        return lifetime

    def _is_own_code(self) -> bool:
        """Whether the caller is part of a resource that a stop of the container would wait for."""
        return any(resource.lifetime.runtime is self._runtime for resource in enclosing())

    def _descendants(self) -> Iterator[Host]:
        """Itself and all scopes open from it."""
        return reachable([self], lambda host: list(host._children))

    async def _start_for(self, wanted: Iterable[Node]) -> None:
        """Start the resources that the nodes need and that are not up."""
        wanted = [node for node in wanted if node.level]
        nodes = self._not_up(wanted) if wanted else ()
        if nodes:
            await self._start_on_demand(nodes)
        for node in wanted:
            note_use(node)

    @uninterruptible
    async def _start_on_demand(self, nodes: Sequence[Node]) -> None:
        loop = self._runtime.find_loop()
        failures: list[Failure] = []
        shield = Shield(loop)
        error = None
        try:
            await start_all(nodes, self, loop, failures, shield)
        except BaseException as caught:
            error = caught
        if len(failures) == 1 and error is None and shield.held is None:
            raise as_itself(failures[0])
        raised = verdict(error, shield.held, failures, loop)
        if raised is not None:
            raise raised

    def _not_up(self, wanted: list[Node]) -> list[Node]:
        """The resources to start for these nodes, lowest level first."""
        pending: dict[Node, bool] = {}

        def edges(node: Node) -> Iterable[Node]:
            pending[node] = self._is_pending(node)
            return node.needs if pending[node] else ()

        nodes = [node for node in reachable(wanted, edges) if node.resource and pending[node]]
        # An initialize may be given its own instance, but no resource can start on top of that.
        own = [n for n in nodes if _own_instance(n, self._home_of(n)) is not None]
        if own:
            others = [node for node in nodes if node not in own]
            if own[0] not in reachable(others, edges):
                nodes = others
        return sorted(nodes, key=attrgetter("level"))

    def _is_pending(self, node: Node) -> bool:
        """Whether the node is, or may yet be built on, a resource that can start and is not up."""
        if not node.level or node.scope == FACTORY:
            return bool(node.level)
        home = self._home_of(node)
        if home is None:
            return False
        if node.scope == SINGLETON and node.resource:
            return self._runtime.has_yet_to_start(node)
        return node.slot not in home._instances or node.scope == SINGLETON

    def _unstarted(self, node: Node, path: Callable[[], list[str]]) -> Any:
        assert node.resource is not None
        instance = _own_instance(node, self)
        if instance is not None:
            return instance
        dormant = node.scope == SINGLETON and not self._runtime.running
        if node.resource.form is Form.CLASS and dormant:
            return CONSTRUCT
        for need in reachable([node], lambda n: n.needs if n.depth else ()):
            if need.kind is Kind.SUPPLIED and need.keys[0].inner not in self._values:
                raise not_supplied(need, [*path(), node.name])
        if node.resource.form is not Form.CONTEXT:
            raise _not_started(node, dormant, path())

        def unbuilt(need: Node) -> bool:
            home = self._home_of(need)
            return bool(need.level) and home is not None and need.slot not in home._instances

        # From the bottom up, or a long chain of generators would recurse.
        for need in reachable([node], lambda n: n.needs if unbuilt(n) else ()):
            if need.resource and need.resource.form is Form.CONTEXT and unbuilt(need):
                failure = self._lifetime_of(need).start_now(need)
                if failure is not None:
                    raise as_itself(failure)
        note_use(node)
        return self._instances[node.slot]


def _own_instance(node: Node, home: Home | None) -> Any:
    """The instance, if the caller is its own ``initialize``, coming back through a Provider."""
    caller = current_resource.get()
    if caller is None or caller.node.slot != node.slot or caller.lifetime.host is not home:
        return None
    return caller.handle if caller.recipe.form is Form.CLASS and not caller.up else None


def _not_started(node: Node, dormant: bool, path: list[str]) -> NotStartedError:
    if dormant:
        fix = "Resolve it inside `async with container:`, or after `await container.start()`."
    elif node.scope == SINGLETON:
        fix = "Use `await aresolve(...)`, which starts it, or make it a parameter of what needs it."
    else:
        fix = "Use `await scope.aresolve(...)`, which starts it, or add the key to needs=."
    what = f"{node.name} has not been started, and starting it has to be awaited."
    return problem(NotStartedError, what, fix, at=node, path=[*path, node.name])
