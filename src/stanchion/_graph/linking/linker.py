"""Finding the node for each parameter of each new node.

Many keys have no binding, and are still valid: ``list[Port]``, ``Provider[T]``, ``Supplied[T]``,
the container and the scope. The linker makes a small node for each of those, so that later stages
see only nodes and their arguments. It has a generic component specialised when a parameter first
asks for it, and then links that node too.

A parameter that cannot be filled is only noted. The errors are made at the end, when the chain of
users above each one is known.
"""

from __future__ import annotations

from collections.abc import Callable, Iterable
from functools import cached_property, partial
from operator import attrgetter, methodcaller
from typing import Any

from ..._declare.marks import Marks, marks_of
from ..._declare.scope_names import FACTORY, SINGLETON
from ...errors import ResolutionError, StanchionError
from ..binding.catalogue import Catalogue
from ..binding.draft import Draft
from ..binding.specialising import Specialiser
from ..model.node import Kind, Node, is_scope
from ..model.problems import problem
from ..reading.keys import (
    ArgumentKey,
    DecoratorKey,
    InnerKey,
    Key,
    ProviderKey,
    SuppliedKey,
    class_of,
    collection_of,
    describe,
    is_port,
    is_standard,
    list_of,
    mapping_of,
    names_container,
    names_scope,
)
from ..reading.signatures import EMPTY, Parameter, RegisteredClasses, plain_hints, read_parameters
from .missing import BoundIndex, not_found


class Linker:
    """Fills in the ``needs``, ``after``, ``keywords`` and ``wants`` of a draft's nodes.

    Attributes:
        linked: Every node that the linker has linked or made, for the analysis.
        provided: For each node of a ``Provider[T]`` that it made, the node of ``T``.
    """

    def __init__(self, draft: Draft, inactive: Iterable[Marks]) -> None:
        self._draft = draft
        self._bindings = draft.bindings
        self._catalogue = Catalogue(inactive)
        self._unfilled: list[tuple[Node, Parameter]] = []
        self.specialiser = Specialiser(draft)
        self.linked: list[Node] = []
        self.provided: dict[Node, Node] = {}

    def link(self, nodes: list[Node], registered: RegisteredClasses) -> None:
        """Link these nodes, and each decorator or specialisation that the draft has or gains."""
        self.linked += nodes
        draft = self._draft
        has_decorators = draft.decorator_keys or draft.decorator_keys.base
        bound = self._outermost if has_decorators else self._bindings.__getitem__
        for node in nodes:
            # Most constructors name bound classes and nothing else. If each hint is a bound key as
            # it is written, reading the hints is skipped, which the build benchmark needs.
            hints = plain_hints(node.target) if node.parameters is None else None
            if hints is not None:
                try:
                    node.needs = node.after = tuple(map(bound, hints))
                    node.wants = hints
                    continue
                except (KeyError, TypeError):
                    pass
            self._link_parameters(node, registered)
            if draft.decorator_keys:
                bound = self._outermost
        while draft.unlinked:
            self.linked.append(node := draft.unlinked.pop())
            with self.specialiser.below(node):
                self._link_parameters(node, registered)

    def find(self, key: Key, *, optional: bool = False) -> Node | None:
        """The node that a parameter with this key gets, made now if need be, or None.

        Args:
            optional: The parameter has a default, which it keeps in place of an empty collection.
        """
        if self._bindings.find(key) or self.specialiser.bind(key):
            return self._outermost(key)
        if isinstance(key, InnerKey):
            decorator_keys = self._draft.decorator_keys.find(key.inner.key) or ()
            below = (
                decorator_keys[: decorator_keys.index(key.inner)]
                if key.inner in decorator_keys
                else ()
            )
            return self._bindings.find(below[-1] if below else key.inner.key)
        if isinstance(key, ArgumentKey):
            return self.find(_underlying(key)) or self._constant(key, key.inner)
        if isinstance(key, SuppliedKey):
            return self._make(methodcaller("supplied", key.inner), key, Kind.SUPPLIED)
        if isinstance(key, ProviderKey):
            provided = self.find(key.inner, optional=optional)
            if provided is None:
                return None
            node = self._make(methodcaller("provider", key.inner), key, Kind.PROVIDER)
            self.provided[node] = provided
            return node
        if names_container(key):
            return self._make(attrgetter("container"), key, Kind.PROVIDER)
        if names_scope(key):
            node = self._make(attrgetter("scoped_container"), key, Kind.PROVIDER)
            node.depth = 1  # Any scope will do, so it ranks with the outermost.
            return node
        return self._collect(key, optional)

    def require(self, key: Key, user: Node, parameter: Parameter) -> None:
        """Report a decorator's key as missing, unless it is bound or has list members."""
        has_members = self.find(list_of(key), optional=True) or self._catalogue.has_multi(key)
        if has_members or self._bindings.find(key) or self.specialiser.bind(key):
            return
        if self._collect(key, optional=False) is None:
            self._unfilled.append((user, parameter._replace(key=key)))
            return
        what = f"{user.name} decorates {describe(key)}, which is gathered and not bound."
        fix = f"To wrap each member, decorate {describe(collection_of(key)[1])}."
        self._draft.problems.append(problem(ResolutionError, what, fix, at=user))

    def problems(self) -> list[StanchionError]:
        """An error for each parameter that could not be filled, with a path that leads to it."""
        if not self._unfilled:
            return []
        users = {need: node for node in reversed(self.linked) for need in node.needs}
        users.update({provided: provider for provider, provided in self.provided.items()})
        found: list[StanchionError] = []
        for node, parameter in self._unfilled:
            if _underlying(parameter.key) in self.specialiser.refused:
                continue
            # Among very many problems, following each path to its top would take quadratic time.
            limit = len(users) if len(found) < 20 else 20
            path = _path_to(node, users, limit)
            found.append(self.not_found(parameter.key, node, parameter, path))
        return found

    def not_found(
        self, key: Key, user: object, parameter: Parameter | None, path: list[Node]
    ) -> StanchionError:
        return not_found(key, user, parameter, path, self._draft, self._catalogue, self._bound)

    @cached_property
    def _bound(self) -> BoundIndex:
        return BoundIndex(self._draft)

    def _outermost(self, key: Key) -> Node:
        """The node that others get for a bound key: its outermost decorator, if it has any."""
        decorator_keys = self._draft.decorator_keys.find(key)
        return self._bindings[decorator_keys[-1] if decorator_keys else key]

    def _link_parameters(self, node: Node, registered: RegisteredClasses) -> None:
        """Link one node from its fully read parameters.

        A parameter that keeps its default is left out of the call, so all later ones go by keyword.
        If it can only be passed by position, its default is passed explicitly.
        """
        if node.parameters is None:
            node.parameters = read_parameters(node.target, registered)
        if isinstance(node.keys[0], DecoratorKey) or node.kind is Kind.ATTRIBUTE:
            self._take_scope(node)
        needs, keywords, wants = [], [], []
        by_position = True
        for parameter in node.parameters:
            optional = parameter.default is not EMPTY
            need = None
            if parameter.key is not None:
                wants += _watched(parameter.key)
                self._bind_if_implicit(_underlying(parameter.key))
                need = self.find(parameter.key, optional=optional)
            if need is not None and parameter.problem is not None:
                need, optional = None, False
            if optional and need and need.kind is Kind.SUPPLIED and node.scope != SINGLETON:
                need = self._supplied_or_default(need.keys[0], parameter.default)
            if optional and need and is_scope(need) and node.scope == SINGLETON:
                need = None
            if need is None and optional and not parameter.by_keyword:
                need = self._constant(parameter.name, parameter.default)
            if need is None:
                by_position = False
                if not optional:
                    self._unfilled.append((node, parameter))
                continue
            needs.append(need)
            by_position = by_position and parameter.by_position
            if not by_position:
                keywords.append(parameter.name)
        node.needs = node.after = tuple(needs)
        node.keywords = tuple(keywords)
        node.wants = wants

    def _take_scope(self, node: Node) -> None:
        """Give an attribute the scope of its owner, or a decorator that of what it wraps.

        The nodes on the way may not be linked yet, so this follows keys and not ``needs``.
        """
        behind, seen = node, set()
        while behind not in seen and (key := _key_that_decides_scope(behind)) is not None:
            seen.add(behind)
            behind = self.find(key) or behind
        # An override with a ready object must not turn a request's decorator into a singleton, so
        # the decorator keeps the scope that it had.
        if behind.kind is not Kind.INSTANCE or node.kind is Kind.ATTRIBUTE:
            node.scope = behind.scope

    def _collect(self, key: Key, optional: bool) -> Node | None:
        """The node for a collection of a port's multi adapters, or of its named bindings.

        Returns None if the key is no such collection. An empty one counts only if its element is a
        port, so that a parameter of plain data, such as ``list[str]``, is reported as missing.
        """
        shape, port = collection_of(key)
        if shape is None:
            return None
        is_expected = is_port(port)
        gather: Callable[..., Any]
        if shape is dict:
            # Nobody who writes dict[str, int] means all the integers that have a name.
            cls = class_of(port)
            if cls is not None and cls is port and is_standard(cls):
                return None
            named = self.specialiser.named(port)
            keys, gather = named, partial(_by_name, [each.name for each in named])
            canonical = mapping_of(port)
        else:
            keys = sorted(self.specialiser.members(port), key=self._place_in_list)
            gather, canonical = partial(_in_order, shape), list_of(port)
            is_expected = is_expected or bool(keys) or self._catalogue.has_multi(port)
        if key != canonical and is_expected and self._bindings.find(canonical):
            # The user has bound list[Port] or dict[str, Port] itself. Other spellings convert that.
            keys, gather = [canonical], shape
        if not keys and (optional or not is_expected):
            return None
        node = self._make(gather, key, Kind.LIST)
        node.needs = node.after = tuple(map(self._outermost, keys))
        node.wants = keys
        return node

    def _place_in_list(self, member: Key) -> tuple[int, int]:
        """The sort key of a member. The index has a generic member only from its first use."""
        return member.priority, self._bindings[member].origin.position

    def _bind_if_implicit(self, key: Key) -> None:
        """Bind one of stanchion's own classes that any component may ask for without listing it."""
        marks = marks_of(key) if type(key) is type else None
        if marks is not None and marks.implicit and self._bindings.find(key) is None:
            self._draft.bind(Node(key, (key,), SINGLETON))

    def _constant(self, key: Key, value: object) -> Node:
        return self._make(lambda: value, key, Kind.DEFAULT)

    def _supplied_or_default(self, key: SuppliedKey, default: object) -> Node:
        """A node that gives the scope's value, or the default if the scope was not given one.

        Its kind is not ``SUPPLIED``, since the runtime holds back the users of such a node in a
        scope that lacks the value.
        """
        node = self._make(methodcaller("get", key.inner, default), key, Kind.DEFAULT)
        node.needs = node.after = (self._make(attrgetter("values"), key, Kind.PROVIDER),)
        return node

    def _make(self, target: Any, key: Key, kind: Kind) -> Node:
        """A node that is bound to no key and caches nothing. It exists only as a dependency."""
        node = Node(target, (key,), FACTORY, kind)
        self.linked.append(node)
        return node


def _key_that_decides_scope(node: Node) -> Key | None:
    """The key whose binding the node takes its scope from, or None if it has one of its own."""
    key = node.keys[0]
    if isinstance(key, DecoratorKey):
        return None if node.origin.declarations[0].states_scope else InnerKey(key)
    if node.kind in (Kind.ALIAS, Kind.ATTRIBUTE) and node.parameters:
        return node.parameters[0].key
    return None


def _path_to(node: Node, users: dict[Node, Node], limit: int) -> list[Node]:
    """A chain of users that ends at the node, at most ``limit`` steps long and without a cycle."""
    path = {node: None}
    user = users.get(node)
    while user is not None and user not in path and len(path) <= limit:
        path[user] = None
        user = users.get(user)
    return [*reversed(path)]


def _in_order(shape: type, *members: object) -> object:
    return shape(members)


def _by_name(names: list[str], *members: object) -> dict[str, object]:
    return dict(zip(names, members, strict=True))


def _underlying(key: Key) -> Key:
    """The key whose binding a parameter depends on, behind any provider or decorator."""
    while isinstance(key, ProviderKey):
        key = key.inner
    if isinstance(key, ArgumentKey):
        return type[key.inner]
    return key.inner.key if isinstance(key, InnerKey) else key


def _watched(key: Key) -> list[Key]:
    """The keys whose change would change what a parameter with this key gets."""
    key = _underlying(key)
    shape, port = collection_of(key)
    return [key] if shape is None else [key, mapping_of(port) if shape is dict else list_of(port)]
