"""A change to a graph's tables that is being worked out: which node gets which key."""

from __future__ import annotations

from collections import Counter
from collections.abc import Iterable, Mapping
from enum import IntEnum
from operator import attrgetter
from typing import Any, get_args

from ..._declare.profile import Profile
from ...errors import StanchionError
from ..model.generics import ANY_CLASS, family
from ..model.node import Node
from ..model.tables import Staged, Tables
from ..model.templates import Decorator, PerKeyComponent, Template
from ..reading.keys import (
    DecoratorKey,
    Key,
    MemberKey,
    NamedKey,
    element_of,
    list_of,
    mapping_of,
    unnamed,
)
from . import conflicts


class _Precedence(IntEnum):
    """How strongly a node holds a key. The lowest wins, and two that are equal conflict."""

    REGULAR = 0
    INHERITED = 1  # A partial or a listed specialisation has it from what it wraps.
    FALLBACK = 2
    IMPLIED = 3
    SPECIALISED = 4


class Draft:
    """Has a `Staged` table for each of `Tables`.

    Attributes:
        unlinked: The nodes that it has made, and that have yet to be linked.
        wanted: Keys that were bound to a specialisation, and must be looked for anew.
        displaces: What was built on a key that it changes must be built again.
    """

    def __init__(self, tables: Tables, profile: Profile | None) -> None:
        self.bindings = Staged(tables.bindings)
        self.members = Staged(tables.members)
        self.names = Staged(tables.names)
        self.decorator_keys = Staged(tables.decorator_keys)
        self.templates = Staged(tables.templates)
        self.decorators = Staged(tables.decorators)
        self.profile = profile
        self.problems: list[StanchionError] = []
        self.unlinked: list[Node] = []
        self.wanted: list[Key] = []
        self.displaces = False

    def write_to(self, tables: Tables) -> None:
        """Other threads read without a lock, so the order matters.

        A key's decorators are there before its binding is, and that before any index names it.
        """
        if self.decorator_keys:
            tables.bindings.update(
                {k: n for k, n in self.bindings.items() if type(k) is DecoratorKey}
            )
            tables.decorator_keys.update(self.decorator_keys)
        pairs = [(getattr(self, name), getattr(tables, name)) for name in tables._fields]
        for staged, table in pairs:
            if staged:
                table.update(staged)
        for staged, table in reversed(pairs):
            for key in staged.removed.difference(staged):
                del table[key]

    def add_nodes(self, nodes: list[Node], replace: bool) -> list[Node]:
        """Put each node under its keys. Returns those that got any."""
        staged, base = self.bindings, self.bindings.base
        placed, weak, indexed = [], [], []
        is_first = not base
        for node in nodes:
            if node.origin.weak_keys:
                weak.append(node)
                continue
            if not is_first and node.origin.scanned and self._is_bound(node):
                continue
            placed.append(node)
            for key in node.keys:
                if key in staged or (not is_first and key in base):
                    self._contest(key, node, replace)
                else:
                    staged[key] = node
                if type(key) is not type:
                    indexed.append(key)
        self._index(indexed)
        placed += self._add_weak(weak, replace)
        self._check_lists(replace)
        return placed

    def bind(self, node: Node) -> None:
        """Add a node that was made on demand, whose keys are free."""
        self.bindings.update(dict.fromkeys(node.keys, node))
        self._index(node.keys)
        self.unlinked.append(node)
        self.decorate(node.keys)

    def unbind(self, key: Key) -> None:
        self.displaces = True
        for each in key, *(self.decorator_keys.find(key) or ()):
            self.bindings.put(each, None)
        self.decorator_keys.put(key, None)
        if isinstance(key, MemberKey | NamedKey):
            table: Staged[Any] = self.members if isinstance(key, MemberKey) else self.names
            table.put(key[0], tuple(other for other in table[key[0]] if other != key))

    def add_templates(self, templates: list[Template], replace: bool) -> list[Template]:
        """Returns those that are new to the graph."""
        added: list[Template] = []
        for template in templates:
            rivals = self._rivals_of(template)
            older = [rival for rival in rivals if rival not in added]
            if template.prototype.origin.scanned and any(
                _blocks_scanned(o, template) for o in older
            ):
                continue
            for rival in rivals:
                if replace and rival in older:
                    self._remove_template(rival)
                elif rival.is_fallback is template.is_fallback:
                    key = template.prototype.keys[0]
                    self.problems.append(
                        conflicts.twice(key, rival.prototype, template.prototype, self.profile)
                    )
            added.append(template)
            for name in dict.fromkeys(map(family, template.prototype.keys)):
                self.templates[name] = (*(self.templates.find(name) or ()), template)
        for key, node in list(self.bindings.base.items()) if added else ():
            if node.origin.template and self._has_better_template(key, node):
                self.unbind(key)
                self.wanted.append(list_of(key.port) if isinstance(key, MemberKey) else key)
        return added

    def templates_of(self, key: Key) -> tuple[Template, ...]:
        """The generic components that could serve the key, judging only by its class."""
        return (*(self.templates.find(family(key)) or ()), *(self.templates.find(ANY_CLASS) or ()))

    def template_for(self, key: Key) -> list[Template]:
        """The generic component that fits the key most closely, or all that tie."""
        offers = {
            template: offer[0]
            for template in self.templates_of(key)
            if (offer := template.offer(key))
        }
        regular = [template for template in offers if not template.is_fallback] or [*offers]

        def is_wider(one: Template, other: Template) -> bool:
            return bool(one.offer(offers[other])) and not other.offer(offers[one])

        return [one for one in regular if not any(is_wider(one, other) for other in regular)]

    def member_templates(self, port: Key) -> list[Template]:
        """The generic components that belong in the port's list."""
        found = [t for t in self.templates_of(port) if t.offer(port, member=True)]
        regular = [template for template in found if not template.is_fallback]
        rivals = port, list_of(port), *(self.members.find(port) or ())
        return regular if regular or any(map(self._is_regular, rivals)) else found

    def add_decorators(self, decorators: list[Decorator], replace: bool) -> list[Decorator]:
        """Put them, and those that the graph has, around their keys. Returns the new ones."""
        added = []
        for decorator in decorators:
            family_key = family(decorator.key)
            present = self.decorators.find(family_key) or ()
            same = [other for other in present if _is_same(other, decorator)]
            if same and decorator.prototype.origin.scanned:
                continue
            if not replace:
                for other in same:
                    self.problems.append(
                        conflicts.twice(decorator.key, other.prototype, decorator.prototype, None)
                    )
            added.append(decorator)
            others = [other for other in present if other not in same]
            # The sort is stable, so decorators of equal priority wrap in the order of their adding.
            self.decorators[family_key] = tuple(
                sorted([*others, decorator], key=attrgetter("priority"))
            )
        if added or self.decorators.base:
            self.decorate(self.bindings.all_keys() if added else [*self.bindings])
        return added

    def decorate(self, keys: Iterable[Key]) -> None:
        """Give each key a decorator_key for every decorator that wraps it."""
        for key in keys:
            if isinstance(key, DecoratorKey) or not (
                decorators := self.decorators.find(family(key))
            ):
                continue
            before, decorator_keys = self.decorator_keys.find(key) or (), []
            for decorator in decorators:
                if (arguments := decorator.arguments_for(key)) is None:
                    continue
                decorator_keys.append(decorator_key := DecoratorKey(key, decorator))
                if decorator_key not in before:
                    self.bindings[decorator_key] = node = decorator.around(key, arguments)
                    self.unlinked.append(node)
            if tuple(decorator_keys) != before:
                self.decorator_keys.put(key, tuple(decorator_keys))
                self.displaces |= key in self.bindings.base
                for decorator_key in set(before).difference(decorator_keys):
                    self.bindings.put(decorator_key, None)

    def copy_dependents(self, users: Mapping[Key, Iterable[Key]]) -> dict[Node, Node]:
        """Stage a copy of each node that reaches a changed key. Returns the originals by copy."""
        copies: dict[Node, Node] = {}
        staged, base = self.bindings, self.bindings.base
        changed = [*staged, *staged.removed]
        if self.templates:
            changed += [key for key in list(users) if self._may_be_served(key)]
        while changed:
            key = changed.pop()
            if isinstance(key, DecoratorKey):
                changed.append(key.key)
            elif isinstance(key, MemberKey):
                changed.append(list_of(key.port))
            elif isinstance(key, NamedKey):
                changed.append(mapping_of(key.type))
            for user in users.get(key, ()):
                old = base.get(user)
                if old is None or user in staged or user in staged.removed:
                    continue
                copy = old.unlinked()
                copies[copy] = old
                for own in old.keys:
                    if own not in staged and staged.find(own) is old:
                        staged[own] = copy
                        changed.append(own)
        return copies

    def _is_bound(self, node: Node) -> bool:
        """Whether the graph has the same target under all of the node's keys."""
        bound = self.bindings.base
        return all(key in bound and bound[key].target == node.target for key in node.keys)

    def _contest(self, key: Key, node: Node, replace: bool) -> None:
        holder = self.bindings.find(key)
        if holder and (key in self.bindings or not (replace or key in holder.origin.weak_keys)):
            self.problems.append(conflicts.twice(key, holder, node, self.profile))
        else:
            if holder and isinstance(key, MemberKey):  # A replaced member keeps its place.
                node.origin = node.origin._replace(position=holder.origin.position)
            self.bindings[key] = node
            self.displaces = True

    def _add_weak(self, nodes: list[Node], replace: bool) -> list[Node]:
        """Give each node the keys to which nothing else has a better precedence."""
        implied_counts = Counter(node.origin.implied_key for node in nodes)
        new = [node for node in nodes if not (node.origin.scanned and self._is_partly_bound(node))]
        offers = sorted(
            ((key, node) for node in new for key in node.keys), key=lambda o: _precedence(*o)
        )
        got: dict[Node, list[Key]] = {}
        for key, node in offers:
            holder, precedence = self.bindings.find(key), _precedence(key, node)
            if precedence is _Precedence.IMPLIED and (holder or implied_counts[key] > 1):
                continue
            if precedence is not _Precedence.REGULAR and self._is_outranked(key, replace=replace):
                continue
            if holder is None:
                self.bindings[key] = node
            elif precedence < _precedence(key, holder) or (replace and key not in self.bindings):
                self.bindings[key], self.displaces = node, True
            else:
                if precedence is _precedence(key, holder):
                    self.problems.append(conflicts.twice(key, holder, node, self.profile))
                continue
            self._index([key])
            got.setdefault(node, []).append(key)
        for node, keys in got.items():
            node.keys = tuple(key for key in node.keys if key in keys)
        return [*got]

    def _is_partly_bound(self, node: Node) -> bool:
        bound = self.bindings.base
        return any(key in bound and bound[key].target == node.target for key in node.keys)

    def _is_regular(self, key: Key) -> bool:
        """Whether the key is bound, and not to a fallback or a specialisation."""
        node = self.bindings.find(key)
        return node is not None and key not in node.origin.weak_keys

    def _is_outranked(self, key: Key, *, replace: bool = False) -> bool:
        """Whether a fallback must give up the key, because its port has another binding."""
        if self._is_regular(key) and (key in self.bindings or not replace):
            return True
        if isinstance(key, NamedKey):
            return False
        port = unnamed(key)
        rivals: list[Key] = [*(self.members.find(port) or ())]
        if isinstance(key, MemberKey):
            rivals += port, list_of(port)
            if not all(template.is_fallback for template in self.member_templates(port)):
                return True
        return any(self._is_regular(rival) for rival in rivals if rival != key)

    def _index(self, keys: Iterable[Key]) -> None:
        members: dict[Key, list[Key]] = {}
        names: dict[Key, list[Key]] = {}
        for key in keys:
            if isinstance(key, MemberKey):
                members.setdefault(key.port, []).append(key)
            elif isinstance(key, NamedKey):
                names.setdefault(key.type, []).append(key)
        table: Staged[Any]
        for table, added in (self.members, members), (self.names, names):
            for hint, more in added.items():
                table[hint] = tuple(dict.fromkeys([*(table.find(hint) or ()), *more]))

    def _check_lists(self, replace: bool) -> None:
        """A port has one binding, or members, or a whole list. Fallbacks make way for the rest."""
        if not (self.members or self.members.base):
            return
        whole_lists = [] if replace else [*map(element_of, self.bindings)]
        ports = [key for key in (*self.bindings, *whole_lists) if self.members.find(key)]
        if self.templates:
            ports += [port for port in self.members.base if self._has_new_template(port)]
        for port in dict.fromkeys([*self.members, *ports]):
            members = self.members.find(port) or ()
            for key in port, *members:
                node = self.bindings.find(key)
                if node and _is_fallback(key, node) and self._is_outranked(key):
                    self.unbind(key)
            if not (members := self.members.find(port) or ()):
                continue
            single, whole = self.bindings.find(port), self.bindings.find(list_of(port))
            if single is not None and not single.origin.template:
                self.problems.append(
                    conflicts.single_and_multi(port, single, self.bindings[members[0]])
                )
            if whole is not None and (port in self.members or port in whole_lists):
                self.problems.append(
                    conflicts.list_and_multi(port, whole, self.bindings[members[0]])
                )

    def _rivals_of(self, template: Template) -> list[Template]:
        """The generic components that serve just what this one does, for one of its keys."""
        rivals: dict[Template, None] = {}
        for key in template.prototype.keys:
            for other in self.templates.find(family(key)) or ():
                if isinstance(key, MemberKey):
                    clash = _is_same(other, template)
                else:
                    offer = other.offer(key)
                    clash = bool(offer and offer[1] and template.offer(offer[0]))
                if clash:
                    rivals[other] = None
        return [*rivals]

    def _remove_template(self, template: Template) -> None:
        for name in dict.fromkeys(map(family, template.prototype.keys)):
            self.templates.put(name, tuple(t for t in self.templates[name] if t is not template))

    def _has_better_template(self, key: Key, node: Node) -> bool:
        """Whether the specialisation would now be made from another generic component."""
        if not self._has_new_template(key):
            return False
        if isinstance(key, MemberKey):
            chosen = self.member_templates(key.port)
            return all(each is not node.origin.template for each in chosen)
        return self.template_for(key) != [node.origin.template]

    def _may_be_served(self, wanted: Key) -> bool:
        """Whether a new generic component could give the key, or something that is in it."""
        return any(map(self._has_new_template, (wanted, *get_args(wanted)[-1:])))

    def _has_new_template(self, key: Key) -> bool:
        """Whether this change touches the generic components that could serve the key."""
        return family(key) in self.templates or ANY_CLASS in self.templates


def _precedence(key: Key, node: Node) -> _Precedence:
    origin = node.origin
    if key not in origin.weak_keys:
        return _Precedence.REGULAR
    if origin.template or key == origin.implied_key:
        return _Precedence.SPECIALISED if origin.template else _Precedence.IMPLIED
    return (
        _Precedence.FALLBACK
        if any(d.fallback for d in origin.declarations)
        else _Precedence.INHERITED
    )


def _is_fallback(key: Key, node: Node) -> bool:
    template = node.origin.template
    return template.is_fallback if isinstance(template, Template) else key in node.origin.weak_keys


def _is_same(one: PerKeyComponent, other: PerKeyComponent) -> bool:
    return bool(
        one.prototype.target == other.prototype.target
        and one.prototype.keys == other.prototype.keys
    )


def _blocks_scanned(held: Template, scanned: Template) -> bool:
    """Whether a scan leaves things as they are: it has been here, or that was added by hand."""
    return _is_same(held, scanned) or not (held.prototype.origin.scanned or held.is_fallback)
