"""Finding the node for each parameter of each new node."""

from __future__ import annotations

from collections.abc import Iterable
from functools import cached_property
from operator import attrgetter, methodcaller
from typing import Any, TypeVar

from .._declare.marks import Marks, marks_of
from .._declare.profile import Profile
from .._declare.scope import FACTORY, SINGLETON
from ..errors import StanchionError
from .catalogue import Catalogue
from .keys import Key, MemberKey, ProviderKey, SuppliedKey, element_of, is_port
from .missing import Lookalikes, not_found
from .node import Kind, Node
from .signatures import EMPTY, Neighbours, Parameter, plain_hints, read_parameters

V = TypeVar("V")


class Staged(dict[Key, V]):
    """Entries about to be written over ``base``. Indexing and `find` see both."""

    def __init__(self, base: dict[Key, V]) -> None:
        self.base = base

    def __missing__(self, key: Key) -> V:
        return self.base[key]

    def find(self, key: Key) -> V | None:
        return self.get(key) or self.base.get(key)


class Linker:
    """Fills in ``needs``, ``keywords`` and ``wants``.

    Attributes:
        linked: Every node that it linked or made.
        provided: What each provider node that it made provides.
    """

    def __init__(
        self,
        bindings: Staged[Node],
        members: Staged[tuple[MemberKey, ...]],
        profile: Profile | None,
        inactive: Iterable[Marks],
    ) -> None:
        self._bindings = bindings
        self._members = members
        self._profile = profile
        self._catalogue = Catalogue(inactive)
        self._unfilled: list[tuple[Node, Parameter]] = []
        self.linked: list[Node] = []
        self.provided: dict[Node, Node] = {}

    def link(self, nodes: list[Node], neighbours: Neighbours) -> None:
        self.linked += nodes
        bound = self._bindings.__getitem__
        for node in nodes:
            # Most constructors name bound classes and nothing else. A hint that is found as it
            # stands needs no reading.
            hints = plain_hints(node.target) if node.parameters is None else None
            if hints is not None:
                try:
                    node.needs = node.after = tuple(map(bound, hints))
                    node.wants = hints
                    continue
                except (KeyError, TypeError):
                    pass
            if node.parameters is None:
                node.parameters = read_parameters(node.target, neighbours)
            self._link_parameters(node, node.parameters)

    def find(self, key: Key, *, optional: bool = False) -> Node | None:
        """The node for a key. If ``optional``, a list without members counts as missing."""
        node = self._bindings.find(key)
        if node is not None:
            return node
        if isinstance(key, SuppliedKey):
            return self._make(methodcaller("_supplied", key.inner), key, Kind.SUPPLIED)
        if isinstance(key, ProviderKey):
            provided = self.find(key.inner, optional=optional)
            if provided is None:
                return None
            node = self._make(methodcaller("provider", key.inner), key, Kind.PROVIDER)
            self.provided[node] = provided
            return node
        port = element_of(key)
        if port is None:
            return None
        members = sorted(self._members.find(port) or (), key=attrgetter("priority"))
        if not members and (optional or not (is_port(port) or self._catalogue.has_multi(port))):
            return None
        node = self._make(lambda *adapters: list(adapters), key, Kind.LIST)
        node.needs = node.after = tuple(self._bindings[member] for member in members)
        return node

    def problems(self) -> list[StanchionError]:
        """An error for each parameter that could not be filled, with a path that leads to it."""
        if not self._unfilled:
            return []
        users = {need: node for node in reversed(self.linked) for need in node.needs}
        users.update({provided: provider for provider, provided in self.provided.items()})
        found: list[StanchionError] = []
        for node, parameter in self._unfilled:
            # Long paths are drawn shortened, and among very many problems are not followed.
            path = {node: None}
            limit = len(users) if len(found) < 20 else 20
            while len(path) <= limit and (user := users.get(next(reversed(path)))):
                if user in path:
                    break
                path[user] = None
            found.append(self.not_found(parameter.key, node, parameter, [*reversed(path)]))
        return found

    def not_found(
        self, key: Key, user: object, parameter: Parameter | None, path: list[Node]
    ) -> StanchionError:
        return not_found(key, user, parameter, path, self._profile, self._catalogue, self._bound)

    @cached_property
    def _bound(self) -> Lookalikes:
        return Lookalikes([*self._bindings.base, *self._bindings])

    def _link_parameters(self, node: Node, parameters: tuple[Parameter, ...]) -> None:
        needs, keywords, wants = [], [], []
        by_position = True
        for parameter in parameters:
            optional = parameter.default is not EMPTY
            need = None
            if parameter.problem is None:
                wants.append(_underlying(parameter.key))
                self._bind_if_implicit(wants[-1])
                need = self.find(parameter.key, optional=optional)
            if optional and need and need.kind is Kind.SUPPLIED and node.scope != SINGLETON:
                need = self._supplied_or_default(parameter)
            if need is None and optional and not parameter.by_keyword:
                need = self._default(parameter)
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

    def _bind_if_implicit(self, key: Key) -> None:
        marks = marks_of(key) if type(key) is type else None
        if marks is not None and marks.implicit and self._bindings.find(key) is None:
            self._bindings[key] = node = Node(key, (key,), SINGLETON)
            self.link([node], Neighbours(()))

    def _default(self, parameter: Parameter) -> Node:
        return self._make(lambda: parameter.default, parameter.name, Kind.DEFAULT)

    def _supplied_or_default(self, parameter: Parameter) -> Node:
        """Not a ``SUPPLIED`` node, since a scope that lacks the value can build its user."""
        key, default = parameter.key, parameter.default
        node = self._make(methodcaller("get", key.inner, default), key, Kind.DEFAULT)
        node.needs = node.after = (self._make(attrgetter("_values"), key, Kind.PROVIDER),)
        return node

    def _make(self, target: Any, key: Key, kind: Kind) -> Node:
        node = Node(target, (key,), FACTORY, kind)
        self.linked.append(node)
        return node


def _underlying(key: Key) -> Key:
    while isinstance(key, ProviderKey):
        key = key.inner
    return key
