"""The precedence of bindings: which node gets a key that several claim.

Bindings come from many places: lists, scans, fallbacks, partials, generic components and later
calls of ``register``. Within one change, the winner must not depend on their order. Two that have
an equal right to a key must be an error, and never a silent choice.

So each claim on a key has a `_Precedence`. The strongest claim wins, and two equal ones conflict.
Every claim but ``REGULAR`` is weak, and its key is in the node's ``Origin.weak_keys``. Regular
nodes are placed first, and the weak claims then compete for the keys that are left. A claim that
loses to a stronger one is dropped without an error.

The same rule holds between changes. A later regular binding takes a fallback's key without
``replace``, but conflicts with an earlier regular binding, even a scanned one. Being scanned is no
part of the precedence: `Batch` has already dropped the scanned claims on keys bound by hand.

Here ``replace`` means ``register(replace=True)`` or an override. Such a change also wins over what
the graph had before, but not over the rest of its own batch. ``Container(replace=...)`` is another
mechanism, which `replacing.py` applies before there is a draft.

Invariants, for a draft that has no problems:

- Each key has one node. A node that loses some of its keys keeps the others.
- A port has a single binding or list members, never both. A binding of the whole ``list[Port]``
  conflicts with members too, unless it is added with ``replace``, and then it hides them.
- A single fallback gives way to regular members. A fallback member gives way to a regular member,
  single binding or whole list.
- A generic component never takes a key from a binding. Among generic components, a regular one
  beats a fallback, and then the narrowest pattern wins.
- Scanning again adds nothing that the graph already has.
- Decorators claim no key. They are stored beside it, and stay when its binding is replaced.
- The graph's own tables are not touched until `Draft.write_to`.
"""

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
    """How strong a node's claim on a key is, strongest first. Two equal claims conflict.

    Attributes:
        REGULAR: The component is declared or listed for the key.
        INHERITED: A partial or a listed ``Repo[User]`` has the key from the declaration that it
            wraps. Such is the claim of ``partial(Smtp)`` on ``Mailer``, the port of ``Smtp``.
        FALLBACK: The component has ``fallback=True``.
        IMPLIED: The key is just the type that such a partial gives, here ``Smtp`` itself. If two
            nodes have this claim, neither gets the key, and that is no conflict.
        SPECIALISED: A generic component was specialised for the key.
    """

    REGULAR = 0
    INHERITED = 1
    FALLBACK = 2
    IMPLIED = 3
    SPECIALISED = 4


class Draft:
    """The tables of a graph as they would be after a change: a `Staged` for each of `Tables`.

    Attributes:
        problems: The conflicts that were found.
        unlinked: The decorators and specialisations that the draft has made, for the linker to
            link.
        wanted: Keys whose specialisation was removed for a better one, which the linker must find.
        displaces: Whether the draft changes a key that was bound. If so, the instances that were
            built on that key must be built again.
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
        """Write the staged entries to the graph's tables.

        Other threads read those without a lock, so the order matters. A key's decorators are
        written before its binding, or a reader could get the value undecorated. The binding is
        written before any index names it, and removals go in the opposite order.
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
        """Put each node under the keys that it wins, and return the nodes that won any.

        The first loop is what the build benchmark runs for each component, so a free key is staged
        in line, and nothing is looked up in a graph that is still empty.
        """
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
        """Add a specialisation or an implicit component, whose keys are known to be free."""
        self.bindings.update(dict.fromkeys(node.keys, node))
        self._index(node.keys)
        self.unlinked.append(node)
        self.decorate(node.keys)

    def unbind(self, key: Key) -> None:
        """Remove a key's binding, together with its decorators and its entry in an index."""
        self.displaces = True
        for each in key, *(self.decorator_keys.find(key) or ()):
            self.bindings.put(each, None)
        self.decorator_keys.put(key, None)
        if isinstance(key, MemberKey | NamedKey):
            table: Staged[Any] = self.members if isinstance(key, MemberKey) else self.names
            table.put(key[0], tuple(other for other in table[key[0]] if other != key))

    def add_templates(self, templates: list[Template], replace: bool) -> list[Template]:
        """Add generic components, and return those that the graph did not have.

        A specialisation that one of them would serve better is removed, and its key is ``wanted``.
        """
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
        """The generic component that fits the key most closely, or all that tie, or none."""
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
        """The generic members of the port's list. Fallbacks count only if it has no others."""
        found = [t for t in self.templates_of(port) if t.offer(port, member=True)]
        regular = [template for template in found if not template.is_fallback]
        rivals = port, list_of(port), *(self.members.find(port) or ())
        return regular if regular or any(map(self._is_regular, rivals)) else found

    def add_decorators(self, decorators: list[Decorator], replace: bool) -> list[Decorator]:
        """Add decorators, and return those that the graph did not have.

        The new ones are put around all keys, and the graph's older ones around the new keys.
        """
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
        """Give each of these keys one node for every decorator that applies to it."""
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
        """Stage an unlinked copy of each node that depends on a changed key, directly or not.

        Args:
            users: For each key, the keys of the nodes that looked for it.

        Returns:
            The original of each copy.
        """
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
        """Settle a regular node's claim on a key that another node holds.

        The holder gives way if an earlier change bound it, and either its claim is weak or this
        change has ``replace``. Otherwise the two conflict.
        """
        holder = self.bindings.find(key)
        if holder and (key in self.bindings or not (replace or key in holder.origin.weak_keys)):
            self.problems.append(conflicts.twice(key, holder, node, self.profile))
        else:
            if holder and isinstance(key, MemberKey):  # A replaced member keeps its place.
                node.origin = node.origin._replace(position=holder.origin.position)
            self.bindings[key] = node
            self.displaces = True

    def _add_weak(self, nodes: list[Node], replace: bool) -> list[Node]:
        """Place the nodes that have weak claims, and return those that won a key.

        The strongest claims are placed first. Each returned node keeps only the keys that it won.
        """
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
        """Whether the graph has the same target under any of the node's keys.

        One key shows that the node was added before, as it may have lost its weak claims on others.
        """
        bound = self.bindings.base
        return any(key in bound and bound[key].target == node.target for key in node.keys)

    def _is_regular(self, key: Key) -> bool:
        """Whether the key is bound, and by a regular claim rather than a weak one."""
        node = self.bindings.find(key)
        return node is not None and key not in node.origin.weak_keys

    def _is_outranked(self, key: Key, *, replace: bool = False) -> bool:
        """Whether a weak claim on the key loses, because a regular binding serves the same port."""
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
        """Enter the list members and the named keys among these in their indexes."""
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
        """Report each port that has members as well as a single binding or a whole list.

        Fallbacks that have a regular rival are removed first, so they cause no conflict.
        """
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
        """The generic components that serve the same keys as one of this one's patterns."""
        rivals: dict[Template, None] = {}
        for key in template.prototype.keys:
            for other in self.templates.find(family(key)) or ():
                if isinstance(key, MemberKey):
                    clash = _is_same(other, template)
                else:
                    # Two patterns clash if each matches the other, as Repo[T] and Repo[U] do.
                    # An offer without type arguments has matched only the bare key.
                    offer = other.offer(key)
                    clash = bool(offer and offer[1] and template.offer(offer[0]))
                if clash:
                    rivals[other] = None
        return [*rivals]

    def _remove_template(self, template: Template) -> None:
        for name in dict.fromkeys(map(family, template.prototype.keys)):
            self.templates.put(name, tuple(t for t in self.templates[name] if t is not template))

    def _has_better_template(self, key: Key, node: Node) -> bool:
        """Whether the key's specialisation would now be made from another generic component."""
        if not self._has_new_template(key):
            return False
        if isinstance(key, MemberKey):
            chosen = self.member_templates(key.port)
            return all(each is not node.origin.template for each in chosen)
        return self.template_for(key) != [node.origin.template]

    def _may_be_served(self, wanted: Key) -> bool:
        """Whether a new generic component could give the key, or the elements of a collection."""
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
    """Whether the node must give up the key when a regular binding serves the same port.

    Any weak claim counts, except that a specialisation does only if its generic component has
    ``fallback=True``.
    """
    template = node.origin.template
    return template.is_fallback if isinstance(template, Template) else key in node.origin.weak_keys


def _is_same(one: PerKeyComponent, other: PerKeyComponent) -> bool:
    return bool(
        one.prototype.target == other.prototype.target
        and one.prototype.keys == other.prototype.keys
    )


def _blocks_scanned(held: Template, scanned: Template) -> bool:
    """Whether a scanned generic component is passed over for a rival that the graph holds.

    ``held`` blocks ``scanned`` if it is the same component, or a regular one added by hand.
    """
    return _is_same(held, scanned) or not (held.prototype.origin.scanned or held.is_fallback)
