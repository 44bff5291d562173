"""A node: one thing that the container can build, and what it is built from."""

from __future__ import annotations

import inspect
from collections.abc import Callable, Hashable, Iterable, Iterator
from enum import Enum
from itertools import count
from typing import Any, NamedTuple, TypeVar

from .._declare.marks import Lifecycle, marks_of
from .hints import module_namespace
from .keys import Key, describe
from .signatures import Parameter, innermost

T = TypeVar("T")

new_slot = count(1).__next__


class Kind(Enum):
    """Where a node's value comes from."""

    COMPONENT = "component"  # A user's class or function.
    INSTANCE = "instance"  # A ready object.
    ALIAS = "alias"  # Its one dependency, under another key.
    LIST = "list"  # The multi adapters of a port.
    DEFAULT = "default"  # The default of a parameter that cannot be left out of the call.
    PROVIDER = "provider"  # For these two, the target is called with the container or scope.
    SUPPLIED = "supplied"


class Form(Enum):
    """How a resource is set up and torn down."""

    CLASS = "class"
    COROUTINE = "coroutine"
    CONTEXT = "context"  # A generator or a context manager.
    ASYNC_CONTEXT = "async context"


class Recipe(NamedTuple):
    """All that the runtime must know to run a resource."""

    form: Form
    settings: Lifecycle
    takes_outcome: bool = False
    background: tuple[str, ...] = ()


class Node:
    """Nodes do not change once they are in a graph. A change replaces them with copies.

    Attributes:
        target: What is called with the values of ``needs``.
        keys: The keys that it was bound to.
        slot: What its instance is cached under. A copy keeps the slot, and so the instance,
            unless the change evicts it.
        resource: How to run it, if it is a resource.
        parameters: The target's parameters, once they have had to be read in full.
        wants: The keys that it looked for, found or not.
        needs: One node for each argument. The last ones are passed as ``keywords``.
        after: What must be started before it and outlive it: ``needs``, but for a provider
            what it provides, less any cycle.
        level: The length of the longest chain of resources that ends in or below it.
        depth: The rank of the innermost scope that it needs. 0 is the container.
    """

    __slots__ = (
        "after",
        "depth",
        "keys",
        "keywords",
        "kind",
        "level",
        "needs",
        "parameters",
        "resource",
        "scope",
        "slot",
        "target",
        "wants",
    )

    def __init__(
        self,
        target: Callable[..., Any],
        keys: tuple[Key, ...],
        scope: str,
        kind: Kind = Kind.COMPONENT,
        resource: Recipe | None = None,
    ) -> None:
        self.target = target
        self.keys = keys
        self.scope = scope
        self.kind = kind
        self.resource = resource
        self.slot: Hashable = new_slot()
        self.parameters: tuple[Parameter, ...] | None = None
        self.wants: Iterable[Key] = ()
        self.needs: tuple[Node, ...] = ()
        self.after: tuple[Node, ...] = ()
        self.keywords: tuple[str, ...] = ()
        self.level = -1
        self.depth = 0

    def unlinked(self) -> Node:
        """A copy to be linked again."""
        copy = Node(self.target, self.keys, self.scope, self.kind, self.resource)
        copy.slot = self.slot
        copy.parameters = self.parameters
        return copy

    @property
    def name(self) -> str:
        if self.kind is not Kind.COMPONENT:
            return describe(self.keys[0])
        if type(self.target) is type:
            return self.target.__name__
        named = hasattr(self.target, "__name__")
        name = describe(self.target if named else innermost(self.target))
        return describe(self.keys[0]) if name == "<lambda>" else name

    @property
    def location(self) -> tuple[str, int] | None:
        """The file and line of its declaration."""
        return location_of(self.target) if self.kind is Kind.COMPONENT else None

    def __repr__(self) -> str:
        return f"<Node {self.name}>"


def location_of(target: Any) -> tuple[str, int] | None:
    marks = marks_of(target)
    if marks is not None and marks.declarations:
        site = marks.declarations[0].site
        return site.filename, site.lineno
    inner = innermost(target)
    if isinstance(inner, type):
        # Finding the class statement means parsing its file, so settle for its constructor.
        init = getattr(vars(inner).get("__init__"), "__code__", None)
        file = module_namespace(inner.__module__).get("__file__")
        if init is not None and init.co_filename == file:  # Not generated, and not a wrapper.
            return init.co_filename, vars(inner).get("__firstlineno__", init.co_firstlineno)
        try:
            return inspect.getfile(inner), inspect.getsourcelines(inner)[1]
        except (OSError, TypeError):
            return None
    code = getattr(inner, "__code__", None)
    return None if code is None else (code.co_filename, code.co_firstlineno)


def reachable(roots: Iterable[T], edges: Callable[[T], Iterable[T]]) -> Iterator[T]:
    """The roots and all that they lead to, once each, every node after those it leads to."""
    seen: set[T] = set()
    stack: list[tuple[T | None, Iterator[T]]] = [(None, iter(roots))]
    while stack:
        for child in stack[-1][1]:
            if child not in seen:
                seen.add(child)
                stack.append((child, iter(edges(child))))
                break
        else:
            node = stack.pop()[0]
            if node is not None:
                yield node


def nearest_resources(node: Node) -> list[Node]:
    """The resources that the node comes after, directly or through plain components."""
    below = reachable(node.after, lambda n: n.after if n.level and not n.resource else ())
    return [other for other in below if other.resource]
