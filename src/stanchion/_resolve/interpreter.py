"""Building any node in any situation, by walking the graph.

A chain of dependencies may be thousands deep, so the walk keeps a stack of its own and does not
recurse. Each entry is a node whose arguments are being gathered. When it has them all, its target
is called, and the result becomes the next argument of the entry below.

Invariants:

- A node that is cached is locked from when it is pushed until its instance is stored, so it is
  built once. Every lock is released, whatever is raised.
- A node's dependencies are resolved from the home in which the node lives, and not from the scope
  that asked. A singleton therefore never sees a request's instances or values.
"""

from __future__ import annotations

import threading
from collections.abc import Callable, Hashable, Iterator, Sequence
from types import CoroutineType
from typing import Any, TypeVar

from .._declare.scope_names import FACTORY, REQUEST, SINGLETON
from .._graph.binding.recipes import refuse_coroutine
from .._graph.linking.analysis import path_to_scoped
from .._graph.model.node import Kind, Node
from .._graph.model.problems import problem
from .._graph.reading.keys import describe
from ..errors import CircularDependencyError, ScopeError, StanchionError
from .home import CONSTRUCT, Home
from .notes import note_path
from .slot_locks import SlotLocks

T = TypeVar("T")

_UNBUILT = object()

# A constructor may call back into the container for its own type a few times over, to build a tree.
# With more nested builds than this, a repeated node is taken to be a cycle.
_MAX_NESTED_BUILDS = 50

# One entry of the stack: a node, the home in which it will live, the arguments gathered so far, the
# dependencies that remain, and the key of the lock that is held for it, if any.
_PendingBuild = tuple[Node, Home, list[Any], Iterator[Node], Hashable]


class _Builds(threading.local):
    """The builds under way in this thread. There are several if a constructor calls back."""

    def __init__(self) -> None:
        self.stacks: list[list[_PendingBuild]] = []


class Interpreter:
    """Builds each instance once, under a lock that is held until the instance is cached.

    Attributes:
        before_construct: Called before each constructor of the user's. `stanchion.testing` sets it,
            to inject faults.
    """

    def __init__(self) -> None:
        self._locks = SlotLocks()
        self._builds = _Builds()
        self.before_construct: Callable[[Node], None] | None = None

    def build(
        self, node: Node, home: Home, above: Sequence[Node] = (), *, construct: bool = False
    ) -> Any:
        """The node's value as seen from ``home``, built together with whatever it needs.

        Args:
            above: The nodes that generated code was building when it called this, for error
                messages.
            construct: The node is a resource that lives in ``home``, and the runtime is starting
                it. Its target is called, and the result is not cached.
        """
        stack: list[_PendingBuild] = (
            [(step, home, [], iter(()), None) for step in above] if above else []
        )
        floor = len(stack)
        stacks = self._builds.stacks
        stacks.append(stack)
        try:
            if len(stacks) > _MAX_NESTED_BUILDS:
                self._refuse_repeats(node)
            value = self._enter(node, home, stack, construct)
            while len(stack) > floor:
                node, home, arguments, needs, _ = stack[-1]
                if value is not _UNBUILT:
                    arguments.append(value)
                instances = home.instances
                for need in needs:
                    value = instances.get(need.slot, _UNBUILT)
                    if value is _UNBUILT:
                        value = self._enter(need, home, stack, False)
                        if value is _UNBUILT:
                            break
                    arguments.append(value)
                else:
                    is_resource_start = construct and len(stack) == 1
                    value = self._call(node, arguments, stack, is_resource_start)
                    if type(value) is CoroutineType and not node.resource:
                        refuse_coroutine(node, value)
                    if node.scope != FACTORY and not is_resource_start:
                        instances[node.slot] = value
                    self._leave(stack)
            return value
        finally:
            while len(stack) > floor:
                self._leave(stack)
            stacks.pop()

    def exclusively(self, node: Node, home: Home, start: Callable[[], T]) -> T | None:
        """Call ``start`` to fill the node's slot, unless another thread has filled it meanwhile."""
        # Not the key that `_lock` uses: ``start`` builds the node, and takes that lock too.
        lock = (node.slot, id(home), "start")
        if not self._locks.acquire(lock):
            raise self._cycle(node)
        try:
            return None if node.slot in home.instances else start()
        finally:
            self._locks.release(lock)

    def _enter(self, node: Node, asker: Home, stack: list[_PendingBuild], construct: bool) -> Any:
        """Return the node's value if it has one, or else push the node and return ``_UNBUILT``."""
        if node.scope == FACTORY:
            if node.depth and asker.name == SINGLETON and node.kind is not Kind.PROVIDER:
                raise out_of_scope(node, asker, _names(stack))
            if node.kind is Kind.SUPPLIED and node.keys[0].inner not in asker.values:
                raise not_supplied(node, _names(stack))
            if node.kind is Kind.PROVIDER or node.kind is Kind.SUPPLIED:
                return node.target(asker)
            stack.append((node, asker, [], iter(node.needs), None))
            return _UNBUILT
        home = asker.home_of(node)
        if home is None:
            raise out_of_scope(node, asker, _names(stack))
        instances = home.instances
        if node.resource and not construct and node.slot not in instances:
            value = home.unstarted(node, lambda: _names(stack))
            if value is not CONSTRUCT:
                return value
        value = instances.get(node.slot, _UNBUILT)
        if value is _UNBUILT:
            self._lock(node, home, stack)
            value = instances.get(node.slot, _UNBUILT)
            if value is not _UNBUILT:
                self._leave(stack)
        return value

    def _lock(self, node: Node, home: Home, stack: list[_PendingBuild]) -> None:
        """Take the lock of the node's instance, and push the node, which `_leave` undoes."""
        lock = node.slot if node.scope == SINGLETON else (node.slot, id(home))
        if not self._locks.acquire(lock):
            raise self._cycle(node)
        stack.append((node, home, [], iter(node.needs), lock))
        generated = node.scope == REQUEST and not node.resource
        if generated and not home.await_generated_code(node.slot):
            raise self._cycle(node)

    def _leave(self, stack: list[_PendingBuild]) -> None:
        lock = stack.pop()[-1]
        if lock is not None:
            self._locks.release(lock)

    def _call(
        self, node: Node, arguments: list[Any], stack: list[_PendingBuild], is_resource_start: bool
    ) -> Any:
        try:
            if self.before_construct and node.kind is Kind.COMPONENT and not is_resource_start:
                self.before_construct(node)
            if not node.keywords:
                return node.target(*arguments)
            split = len(arguments) - len(node.keywords)
            keywords = dict(zip(node.keywords, arguments[split:], strict=True))
            return node.target(*arguments[:split], **keywords)
        except Exception as error:
            note_path(error, [step[0] for step in stack])
            raise

    def _refuse_repeats(self, node: Node) -> None:
        if sum(step[0] is node for stack in self._builds.stacks for step in stack) > 1:
            raise self._cycle(node)

    def _cycle(self, node: Node) -> StanchionError:
        """The error for a node that a constructor asks for while that node is being built."""
        path = [step[0] for stack in self._builds.stacks for step in stack]
        start = max((i for i, step in enumerate(path) if step.slot == node.slot), default=0)
        return problem(
            CircularDependencyError,
            f"{node.name} is asked for while it is being built.",
            "A constructor or factory on this path resolves it. Ask for it later, in a method.",
            at=node,
            path=[*path[start:], node],
        )


def _names(stack: list[_PendingBuild]) -> list[str]:
    return [step[0].name for step in stack]


def not_supplied(node: Node, path: list[str]) -> ScopeError:
    """The error for a ``Supplied`` value that the scope was not given."""
    name = describe(node.keys[0].inner)
    return problem(
        ScopeError,
        f"{name} was not supplied to this scope.",
        f"Open it with create_scope(values={{{name}: ...}}).",
        path=[*path, node.name],
    )


def out_of_scope(node: Node, asker: Home, above: list[str]) -> ScopeError:
    """The error for a node that needs a scope which is not open around the asker."""
    path = [node]
    if node.scope == FACTORY and node.kind is not Kind.SUPPLIED:
        path = path_to_scoped(node, 0) or path
    scoped = path[-1]
    unnamed = scoped.scope in (REQUEST, FACTORY)
    where = "outside any scope" if asker.name == SINGLETON else "where none is open"
    fix = f"Resolve it inside `async with create_scope({'' if unnamed else repr(scoped.scope)})`."
    if asker.has_open_scope(None if scoped.scope == FACTORY else scoped.scope):
        asked = "the container" if asker.name == SINGLETON else f"the outer {asker.name!r} scope"
        where = f"from {asked}"
        fix = (
            "Such a scope is open: ask that one. A Container parameter gets the root container, so "
            f"give a component a ScopedContainer or Provider[{describe(node.keys[0])}] parameter."
        )
    return problem(
        ScopeError,
        f"{scoped.name} lives in a {REQUEST if unnamed else repr(scoped.scope)} scope, "
        f"but was asked for {where}.",
        fix,
        at=scoped,
        path=[*above, *(step.name for step in path)],
    )
