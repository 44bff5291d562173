"""A node: one thing that the container can build, and what it is built from."""

from __future__ import annotations

from collections.abc import Callable, Hashable, Iterable, Iterator
from dataclasses import dataclass
from enum import Enum
from itertools import count
from typing import Any, NamedTuple, TypeVar

from ..._declare.marks import BackgroundSettings, Declaration, Lifecycle, marks_behind
from ..reading.hints import module_namespace
from ..reading.keys import Key, describe, names_container, names_scope
from ..reading.signatures import Parameter, innermost
from ..reading.source import parse_file

T = TypeVar("T")

new_slot = count(1).__next__


class Kind(Enum):
    """Where a node's value comes from."""

    COMPONENT = "component"  # A user's class or function.
    INSTANCE = "instance"  # A ready object.
    ALIAS = "alias"  # Its one dependency, under another key.
    ATTRIBUTE = "attribute"  # One attribute of its one dependency.
    LIST = "list"  # A collection of the multi adapters or named bindings of a port.
    DEFAULT = "default"  # A default that cannot be left out of the call, or a type argument.
    # The target of these last two is called with the `Home` that asks. PROVIDER is a `Provider`, or
    # the container or scope itself. SUPPLIED is one of the scope's values.
    PROVIDER = "provider"
    SUPPLIED = "supplied"


class Form(Enum):
    """How a resource is set up and torn down."""

    CLASS = "class"
    COROUTINE = "coroutine"
    CONTEXT = "context"  # A generator or a context manager.
    ASYNC_CONTEXT = "async context"
    THREAD = "thread"  # As CONTEXT, in a thread of its own.


@dataclass(frozen=True, slots=True)
class Recipe:
    """All that the runtime must know to run a resource.

    Attributes:
        takes_outcome: The class's ``dispose`` has a parameter for the block's exception.
        background: The name and settings of each ``@background`` method.
        bare: The target returns the value itself, which needs no tear-down. It is a resource only
            because of a setting such as ``retry=``.
        entered: The component has ``enter=True``, so its value may be the context manager itself.
        initializes_result: The target is an async factory with ``lifecycle=True``.
    """

    form: Form
    settings: Lifecycle
    takes_outcome: bool = False
    background: tuple[tuple[str, BackgroundSettings], ...] = ()
    bare: bool = False
    entered: bool = False
    initializes_result: bool = False


class Origin(NamedTuple):
    """How a node came to be bound. The precedence of bindings, warnings and drawings read this.

    Attributes:
        scanned: A scan found the component. One that was added by hand wins over later scans.
        declarations: The active declarations that the node was made from. A plain service has none.
        weak_keys: The keys that the node gives up to a regular binding, as a fallback does.
        implied_key: The one weak key that a partial has only because it gives that type.
        template: The generic component that the node is a specialisation of.
        position: When the component was added, which orders list members of equal priority.
        may_be_none: The factory or attribute is hinted ``T | None``.
        started_by_user: The class has ``lifecycle=False``, so its methods are its user's to call.
    """

    scanned: bool = False
    declarations: tuple[Declaration, ...] = ()
    weak_keys: frozenset[Key] = frozenset()
    implied_key: Key = None
    template: object = None
    position: int = 0
    may_be_none: bool = False
    started_by_user: bool = False


BY_HAND, BY_SCAN = Origin(), Origin(scanned=True)


class Node:
    """One way to get a value: a target to call, and the nodes that give its arguments.

    Binding makes a node, the linker fills in ``wants``, ``needs``, ``after`` and ``keywords``, and
    the analysis sets ``level`` and ``depth``. Once it is in a graph, a node does not change. A
    change replaces it with a copy.

    Attributes:
        target: What is called with the values of ``needs``.
        keys: The keys that the node was bound to, which all share its instance.
        slot: What the instance is cached under. A copy keeps the slot, and so the instance, unless
            the change evicts it.
        resource: How to run the node, if it is a resource.
        parameters: The target's parameters, or None if `plain_hints` was enough to link it.
        wants: The keys that the linker looked for, found or not. A change to one of them has the
            node linked again.
        needs: One node for each argument.
        keywords: The names under which the last of ``needs`` are passed.
        after: The nodes that must start before this one and stop after it. These are its ``needs``,
            except that a provider has what it provides, less any cycle back to itself.
        level: The number of resources in the longest chain from this node down, itself included. At
            0, no resource is involved. It is negative until the node has been analysed.
        depth: The rank of the innermost scope that the node needs. 0 is the container.
    """

    __slots__ = (
        "_name",
        "after",
        "depth",
        "keys",
        "keywords",
        "kind",
        "level",
        "needs",
        "origin",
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
        self.origin = BY_HAND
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
        copy.origin = self.origin
        copy.parameters = self.parameters
        return copy

    @property
    def name(self) -> str:
        """What messages and drawings call the node."""
        try:
            return self._name
        except AttributeError:
            self._name: str = self._find_name()
            return self._name

    def _find_name(self) -> str:
        if self.kind is not Kind.COMPONENT:
            return describe(self.keys[0])
        if type(self.target) is type:
            return self.target.__name__
        named = hasattr(self.target, "__name__")
        name = describe(self.target if named else innermost(self.target))
        return describe(self.keys[0]) if name == "<lambda>" else name

    @property
    def location(self) -> tuple[str, int] | None:
        """The file and line of the node's declaration, or else of its class or function."""
        if self.origin.declarations:
            return self.origin.declarations[0].site.place
        return location_of(self.target) if self.kind is Kind.COMPONENT else None

    def __repr__(self) -> str:
        return f"<Node {self.name}>"


def location_of(target: Any) -> tuple[str, int] | None:
    """The file and line at which a class or function is declared or defined, if that is known."""
    marks = marks_behind(target)
    if marks is not None:
        return marks.declarations[0].site.place
    inner = innermost(target)
    if isinstance(inner, type):
        file = module_namespace(inner.__module__).get("__file__")
        line = vars(inner).get("__firstlineno__")  # From Python 3.13.
        init = getattr(vars(inner).get("__init__"), "__code__", None)
        # Finding the class statement means parsing its file, so the constructor's line will do.
        if line is None and init is not None and init.co_filename == file:
            line = init.co_firstlineno
        if line is None and file:
            line = parse_file(file).classes.get(inner.__qualname__)
        return (file, line) if file and line else None
    code = getattr(inner, "__code__", None)
    return None if code is None else (code.co_filename, code.co_firstlineno)


def reachable(roots: Iterable[T], edges: Callable[[T], Iterable[T]]) -> Iterator[T]:
    """The roots and all that their edges lead to, once each, with dependencies before their users.

    It keeps a stack of its own, since a chain may be deeper than Python's recursion limit.
    """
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


def is_container(node: Node) -> bool:
    """Whether the node gives the `Container` itself."""
    return node.kind is Kind.PROVIDER and names_container(node.keys[0])


def is_scope(node: Node) -> bool:
    """Whether the node gives the `ScopedContainer` that its user is built in."""
    return node.kind is Kind.PROVIDER and names_scope(node.keys[0])


def behind_aliases(node: Node) -> Node:
    """The node whose very instance a linked node gives: itself, unless it is an alias."""
    while node.kind is Kind.ALIAS:
        node = node.needs[0]
    return node


def takes_container(node: Node) -> bool:
    """Whether the node gets the container or its scope, from which it can resolve anything."""
    return any(is_container(need) or is_scope(need) for need in node.needs)


def nearest_resources(node: Node) -> list[Node]:
    """The resources that the node comes after, directly or through plain components."""
    below = reachable(node.after, lambda n: n.after if n.level and not n.resource else ())
    return [other for other in below if other.resource]
