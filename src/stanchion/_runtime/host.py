"""A host: a container or a scope, as a place where resources run."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from typing import Any, Final

from .._declare.scope import SINGLETON
from .._graph.node import Form, Kind, Node, reachable
from .._graph.problems import problem
from .._resolve.home import CONSTRUCT, Home
from .._resolve.interpreter import not_supplied, out_of_scope
from ..errors import NotStartedError, ScopeError
from .inline import start_now
from .lifetime import Lifetime
from .loop import uninterruptible
from .plans import Plan
from .resource import as_itself, current_resource, enclosing, note_uses
from .runtime import Runtime
from .starting import start_all
from .straight import start_straight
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
            in_task = holder is not None and type(holder) is not int
            lifetime = Lifetime(self, self._runtime.loop if in_task else None, holder)
            with self._runtime.adopting:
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

    @uninterruptible
    async def _start_for(self, plan: Plan) -> None:
        """Start those of the plan's resources that are not up."""
        instances = self._instances
        for node in plan.nodes:
            if node.scope == SINGLETON or node.slot not in instances:
                break
        else:
            note_uses(plan.roots)
            return
        loop = self._runtime.find_loop()
        failures: list[Failure] = []
        shield = Shield(loop)
        error = None
        try:
            lifetime = self._own_lifetime() if plan.straight else None
            here = lifetime is not None and lifetime.opener is loop.current_task()
            if not (lifetime and here and await start_straight(plan, lifetime, loop, failures)):
                await start_all(plan, self, failures, shield)
        except BaseException as caught:
            error = caught
        if error is None and shield.held is None:
            if not failures:
                note_uses(plan.roots)
                return
            if len(failures) == 1:
                raise as_itself(failures[0])
        raised = verdict(error, shield.held, failures, loop)
        if raised is not None:
            raise raised

    def _not_up(self, plan: Plan) -> list[Node]:
        """Those of the plan's resources that the caller would have to start, or wait for."""
        nodes = [node for node in plan.nodes if self._is_down(node)]
        if current_resource.get() is None:
            return nodes
        # An initialize may be given its own instance, but no resource can start on top of that.
        own = [node for node in nodes if _own_instance(node, self._home_of(node)) is not None]
        others = [node for node in nodes if node not in own]
        if own and own[0] not in reachable(others, lambda n: n.needs if n.level else ()):
            return others
        return nodes

    def _is_down(self, resource: Node) -> bool:
        if resource.scope == SINGLETON:
            return self._runtime.has_yet_to_start(resource)
        home = self._home_of(resource)
        return home is not None and resource.slot not in home._instances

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
            if self._home_of(need) is None:
                raise out_of_scope(need, self, [*path(), node.name])
        if node.resource.form is not Form.CONTEXT:
            raise _not_started(node, dormant, path())

        def unbuilt(need: Node) -> bool:
            home = self._home_of(need)
            return bool(need.level) and home is not None and need.slot not in home._instances

        # From the bottom up, or a long chain of generators would recurse.
        for need in reachable([node], lambda n: n.needs if unbuilt(n) else ()):
            if need.resource and need.resource.form is Form.CONTEXT and unbuilt(need):
                failure = start_now(need, self._lifetime_of(need))
                if failure is not None:
                    raise as_itself(failure)
        note_uses([node])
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
