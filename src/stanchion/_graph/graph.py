"""A valid set of bindings, and the checked changes that lead from one to the next."""

from __future__ import annotations

from collections.abc import Hashable, Iterable, Sequence
from itertools import chain
from typing import NamedTuple

from .._declare.marks import Marks
from .._declare.profile import Profile
from .._declare.scope import FACTORY, REQUEST, SINGLETON
from ..errors import BindingConflictError, StanchionError
from .analysis import analyse
from .catalogue import Catalogue
from .components import Batch
from .keys import Key, MemberKey, describe, element_of, is_port, list_of
from .linking import Linker, Staged
from .node import Kind, Node, new_slot, reachable
from .problems import combine, problem
from .signatures import Parameter


class Change(NamedTuple):
    """A change that has been checked and not yet made.

    Attributes:
        bindings: The new nodes, and new copies of all that depend on them.
        evicted: The nodes whose instances are no longer wanted.
    """

    bindings: dict[Key, Node]
    members: dict[Key, tuple[MemberKey, ...]]
    evicted: list[Node]
    inactive: list[Marks]


class Graph:
    """The cost of a change is that of the nodes it adds and of those that depend on them.

    Attributes:
        members: The keys of each port's multi adapters, in the order of registration.
        ranks: The depth of each scope. The container is 0, and a request scope is innermost.
        inactive: Components that were offered, and left out for their profile.
    """

    def __init__(self, scopes: Sequence[str] = (), profile: Profile | None = None) -> None:
        self.scopes = tuple(scopes)
        self.profile = profile
        self.ranks = {name: rank for rank, name in enumerate([SINGLETON, *scopes, REQUEST])}
        self.ranks[FACTORY] = 0
        self.bindings: dict[Key, Node] = {}
        self.members: dict[Key, tuple[MemberKey, ...]] = {}
        self.inactive: dict[Marks, None] = {}
        # For each key, the keys of the nodes that looked for it. It only grows, so copies can
        # share it, and it is made when a second change first needs it.
        self._users: dict[Key, dict[Key, None]] | None = None
        # Likewise, the id of every target that has been bound.
        self._targets: set[int] | None = None

    def copy(self) -> Graph:
        copy = Graph(self.scopes, self.profile)
        copy.bindings = self.bindings.copy()
        copy.members = self.members.copy()
        copy.inactive = self.inactive.copy()
        copy._users, copy._targets = self._index(), self._targets
        return copy

    def nodes(self) -> list[Node]:
        return list(dict.fromkeys(list(self.bindings.values())))

    def has(self, node: Node) -> bool:
        """Whether the same target is already bound to all of the node's keys."""
        bound = self.bindings
        return all(key in bound and bound[key].target == node.target for key in node.keys)

    def key_of_target(self, target: object) -> Key | None:
        """A key that the class or function is bound to."""
        if self._targets is None:
            self._targets = {id(node.target) for node in self.bindings.values()}
        if isinstance(target, type) and id(target) not in self._targets:
            return None
        return next((key for key, node in self.bindings.items() if node.target == target), None)

    def catalogue(self) -> Catalogue:
        return Catalogue(self.inactive)

    def find(self, key: Key) -> Node | None:
        """The node for a key, which for a list, a provider or a supplied value is made anew."""
        node = self.bindings.get(key)
        if node is None:
            linker = self._linker()
            node = linker.find(key)
            analyse(linker.linked, linker.provided, self.ranks)
        return node

    def not_found(
        self, key: Key, user: object = None, parameter: Parameter | None = None
    ) -> StanchionError:
        """The error for a key that `find` has no node for."""
        return self._linker().not_found(key, user, parameter, [])

    def plan(
        self, batch: Batch, *, replace: bool = False, slots: dict[Hashable, int] | None = None
    ) -> Change:
        """Check a change, leaving the graph as it is.

        Args:
            replace: Let the batch take over bound keys, and evict all that was built on them.
            slots: Remembers the slots given out, so that the same plan gets them again.

        Raises:
            StanchionError: The graph would not be valid.
        """
        staged, members = Staged(self.bindings), Staged(self.members)
        problems = [*batch.problems, *self._stage(batch.nodes, staged, members, replace)]
        replaced = [self.bindings[key] for key in staged if key in self.bindings]
        copies = self._copy_dependents(staged, [*staged, *map(list_of, members)])

        linker = Linker(staged, members, self.profile, chain(self.inactive, batch.inactive))
        linker.link([*batch.nodes, *copies], batch.neighbours)
        problems += linker.problems()
        problems += analyse(linker.linked, linker.provided, self.ranks)
        if problems:
            raise combine(problems)

        evicted = []
        if replace:
            _renumber(copies, slots, batch.nodes if slots is not None else ())
            for old in dict.fromkeys([*replaced, *copies.values()]):
                if all(staged[key].slot != old.slot for key in old.keys):
                    evicted.append(old)
        return Change(staged, members, evicted, batch.inactive)

    def commit(self, change: Change) -> None:
        self.bindings.update(change.bindings)
        self.members.update(change.members)
        self.inactive.update(dict.fromkeys(change.inactive))
        if self._users is not None:
            _add_users(self._users, change.bindings)
        if self._targets is not None:
            self._targets.update(id(node.target) for node in change.bindings.values())

    def drop_members(self, port: Key) -> None:
        """Unbind a port's multi adapters, once a whole list has taken their place."""
        for member in self.members.pop(port, ()):
            if member not in self._index():  # Or bind() has given it another use.
                del self.bindings[member]

    def _linker(self) -> Linker:
        return Linker(Staged(self.bindings), Staged(self.members), self.profile, self.inactive)

    def _stage(
        self,
        nodes: list[Node],
        staged: Staged[Node],
        members: Staged[tuple[MemberKey, ...]],
        replace: bool,
    ) -> list[StanchionError]:
        """Put each node under its keys, and report the keys that are taken."""
        problems: list[StanchionError] = []
        added: dict[Key, list[MemberKey]] = {}
        bound = self.bindings
        for node in nodes:
            for key in node.keys:
                if key in staged or (key in bound and not replace):
                    problems.append(_conflict(key, staged[key], node, self.profile))
                    continue
                staged[key] = node
                if type(key) is MemberKey and key not in bound:
                    added.setdefault(key.port, []).append(key)
        for port, keys in added.items():
            members[port] = (*self.members.get(port, ()), *keys)
        for port in {*members, *(key for key in staged if key in self.members)}:
            single = staged.find(port)
            if single is not None:
                problems.append(_single_and_multi(port, single, staged[members[port][0]]))
        if members or (self.members and not replace):
            # A list that is bound as a whole would hide the adapters.
            for port in {*members, *(() if replace else map(element_of, staged))}:
                whole, keys_now = staged.find(list_of(port)), members.find(port)
                if whole is not None and keys_now:
                    problems.append(_list_and_multi(port, whole, staged[keys_now[0]]))
        return problems

    def _copy_dependents(self, staged: Staged[Node], changed: list[Key]) -> dict[Node, Node]:
        """Stage a copy of each node that reaches a changed key. Returns the originals by copy."""
        copies: dict[Node, Node] = {}
        if not self.bindings:
            return copies
        users = self._index()
        changed += [list_of(key.port) for key in changed if type(key) is MemberKey]
        while changed:
            for user in users.get(changed.pop(), ()):
                old = self.bindings.get(user)
                if old is None or user in staged:
                    continue
                copy = old.unlinked()
                copies[copy] = old
                for key in old.keys:
                    if key not in staged and self.bindings.get(key) is old:
                        staged[key] = copy
                        changed += [key, list_of(key.port)] if type(key) is MemberKey else [key]
        return copies

    def _index(self) -> dict[Key, dict[Key, None]]:
        if self._users is None:
            self._users = {}
            _add_users(self._users, self.bindings)
        return self._users


def _add_users(users: dict[Key, dict[Key, None]], bindings: dict[Key, Node]) -> None:
    for key, node in bindings.items():
        for wanted in node.wants:
            users.setdefault(wanted, {})[key] = None


def _renumber(
    copies: dict[Node, Node], slots: dict[Hashable, int] | None, added: Iterable[Node]
) -> None:
    """Give a new slot to each copy whose arguments would now be other instances."""
    slots = {} if slots is None else slots
    before = {copy: _ingredients(old) for copy, old in copies.items()} | dict.fromkeys(added, ())
    for node in reachable(before, lambda n: n.needs if n in before or n.kind is Kind.LIST else ()):
        if node in before and (ingredients := _ingredients(node)) != before[node]:
            node.slot = slots.setdefault((node.slot, ingredients), new_slot())


def _ingredients(node: Node) -> tuple[Hashable, ...]:
    return tuple(
        _ingredients(need) if need.kind is Kind.LIST else need.slot
        for need in node.needs
        if need.kind not in (Kind.DEFAULT, Kind.PROVIDER, Kind.SUPPLIED)
    )


def _placed(node: Node) -> str:
    if node.kind is Kind.INSTANCE:
        return "a ready instance"
    aliased = node.parameters[0].key if node.kind is Kind.ALIAS and node.parameters else None
    location = node.location
    return describe(aliased or node.target) + (" ({}:{})".format(*location) if location else "")


def _conflict(key: Key, first: Node, second: Node, profile: Profile | None) -> StanchionError:
    fix = "Remove one, give one a name=, or swap with override() or register(..., replace=True)."
    if first.target == second.target:
        fix = "It is registered already. Leave it out, or pass replace=True to build it anew."
    elif is_port(key) and first.kind is second.kind is Kind.COMPONENT:
        fix = "Give them different profiles or a name=, or make both multi=True."
        if profile is None:
            fix += " If their profiles differ already, give the container a profile."
    what = f"{describe(key)} is bound twice: to {_placed(first)} and to {_placed(second)}."
    return problem(BindingConflictError, what, fix, at=second)


def _list_and_multi(port: Key, whole: Node, multi: Node) -> StanchionError:
    return problem(
        BindingConflictError,
        f"{describe(list_of(port))} is bound as a whole, to {_placed(whole)}, "
        f"which would hide the multi=True adapter {_placed(multi)}.",
        "Remove one, or give the list a name=.",
        at=whole,
    )


def _single_and_multi(port: Key, single: Node, multi: Node) -> StanchionError:
    return problem(
        BindingConflictError,
        f"{describe(port)} has both a single adapter, {_placed(single)}, "
        f"and a multi=True one, {_placed(multi)}.",
        "Make all of them multi=True, or give the single one a name=.",
        at=single,
    )
