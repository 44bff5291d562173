"""A valid set of bindings, and the checked changes that lead from one to the next."""

from __future__ import annotations

from collections.abc import Callable, Hashable, Iterable, Mapping, Sequence
from itertools import chain
from typing import Any, NamedTuple

from .._declare.marks import Marks
from .._declare.profile import Profile
from .._declare.scope_names import FACTORY, REQUEST, SINGLETON
from ..errors import StanchionError
from .binding.catalogue import Catalogue
from .binding.components import Batch
from .binding.draft import Draft
from .linking.analysis import analyse
from .linking.linker import Linker
from .model.generics import ANY_CLASS
from .model.node import Kind, Node, new_slot, reachable
from .model.problems import combine
from .model.tables import Overlay, Tables
from .model.templates import Decorator, Template
from .reading.keys import DecoratorKey, InnerKey, Key, names_container, names_scope, variables_in
from .reading.signatures import Parameter


class Change(NamedTuple):
    """A change that has been checked and not yet made.

    Attributes:
        draft: The new nodes, and new copies of all that depend on them.
        evicted: The nodes whose instances are no longer wanted.
    """

    draft: Draft
    evicted: list[Node]
    inactive: list[Marks]


class Graph:
    """The cost of a change is that of the nodes it adds and of those that depend on them.

    Attributes:
        bindings: That table of `Tables`, as is ``members``.
        ranks: The depth of each scope. The container is 0, and a request scope is innermost.
        inactive: Components that were offered, and left out for their profile or ``when=``.
        grow: Binds a specialisation that is asked for late, and returns the graph that has it.
    """

    def __init__(
        self,
        scopes: Sequence[str] = (),
        profile: Profile | None = None,
        tables: Tables | None = None,
    ) -> None:
        self.scopes = tuple(scopes)
        self.profile = profile
        self.ranks = {name: rank for rank, name in enumerate([SINGLETON, *scopes, REQUEST])}
        self.ranks[FACTORY] = 0
        self.tables = tables or Tables({}, {}, {}, {}, {}, {})
        self.bindings, self.members = self.tables.bindings, self.tables.members
        self.inactive: dict[Marks, None] = {}
        self.grow: Callable[[Key], Graph] | None = None
        # For each key, the keys of the nodes that looked for it. It only grows, so copies can
        # share it, and it is made when a second change first needs it.
        self._users: dict[Key, dict[Key, None]] | None = None
        # Likewise, the id of every target that has been bound.
        self._targets: set[int] | None = None

    def copy(self) -> Graph:
        return self._derive(dict)

    def overlay(self) -> Graph:
        """A copy that costs nothing, and is right for as long as this graph does not change."""
        return self._derive(Overlay)

    def nodes(self) -> list[Node]:
        return list(dict.fromkeys(list(self.bindings.values())))

    def key_of_target(self, target: object) -> Key | None:
        """A key that gives the very instance of a bound class or function, undecorated."""
        if self._targets is None:
            self._targets = {id(node.target) for node in self.bindings.values()}
        if isinstance(target, type) and id(target) not in self._targets:
            return None
        keys = (key for key, node in self.bindings.items() if node.target == target)
        return next((InnerKey(DecoratorKey(key, None)) for key in keys), None)

    def catalogue(self) -> Catalogue:
        return Catalogue(self.inactive)

    def serves(self, key: Key) -> bool:
        """Whether the key is bound, or a generic component would be specialised for it."""
        return key in self.bindings or bool(Draft(self.tables, self.profile).template_for(key))

    def find(self, key: Key) -> Node | None:
        """The node for a key, which for a collection, a provider or a supplied value is made anew.

        Raises:
            StanchionError: A generic component serves the key, but not with a valid graph.
        """
        node = self.bindings.get(key)
        if node is not None:
            decorator_keys = self.tables.decorator_keys.get(key)
            return self.bindings.get(decorator_keys[-1], node) if decorator_keys else node
        if type(key) is type and not (names_container(key) or names_scope(key)):
            templates = self.tables.templates
            if key not in templates and ANY_CLASS not in templates:
                return None
        draft = Draft(self.tables, self.profile)
        linker = Linker(draft, self.inactive)
        node = linker.find(key)
        if draft.unlinked or draft.problems:
            assert self.grow is not None
            return self.grow(key).find(key)
        analyse(linker.linked, linker.provided, self.ranks)
        return node

    def not_found(
        self, key: Key, user: object = None, parameter: Parameter | None = None
    ) -> StanchionError:
        """The error for a key that `find` has no node for."""
        linker = Linker(Draft(self.tables, self.profile), self.inactive)
        return linker.not_found(key, user, parameter, [])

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
        batch.check_aliases()
        draft = Draft(self.tables, self.profile)
        templates = draft.add_templates(batch.templates, replace)
        nodes = draft.add_nodes(batch.nodes, replace)
        decorators = draft.add_decorators(batch.decorators, replace)
        copies = draft.copy_dependents(self._index()) if self.bindings else {}

        linker = Linker(draft, chain(self.inactive, batch.inactive))
        linker.link([*nodes, *copies], batch.registered)
        for key in (*batch.wanted, *draft.wanted):
            linker.find(key)
        _check_unused(linker, draft, templates, decorators, batch)
        problems = [*batch.problems, *draft.problems, *linker.problems()]
        problems += analyse(linker.linked, linker.provided, self.ranks)
        if problems:
            raise combine(problems)

        evicted = self._evict(draft, copies, slots) if replace or draft.displaces else []
        return Change(draft, evicted, batch.inactive)

    def _evict(
        self, draft: Draft, copies: dict[Node, Node], slots: dict[Hashable, int] | None
    ) -> list[Node]:
        """Give new slots to the copies that must be built again, and return the nodes they end."""
        added = []
        if slots is not None:
            added = [node for node in draft.bindings.values() if node not in copies]
            for node in added:
                node.slot = slots.setdefault(node.keys[0], node.slot)  # type: ignore[arg-type]
        _renumber(copies, slots, added)

        def keeps_its_instance(old: Node) -> bool:
            successors = map(draft.bindings.find, old.keys)
            return any(new is not None and new.slot == old.slot for new in successors)

        changed = map(self.bindings.get, [*draft.bindings, *draft.bindings.removed])
        return [old for old in dict.fromkeys(filter(None, changed)) if not keeps_its_instance(old)]

    def commit(self, change: Change) -> None:
        change.draft.write_to(self.tables)
        if change.inactive:
            self.inactive.update(dict.fromkeys(change.inactive))
        if self._users is not None:
            _add_users(self._users, change.draft.bindings)
        if self._targets is not None:
            self._targets.update(id(node.target) for node in change.draft.bindings.values())

    def drop_members(self, port: Key) -> None:
        """Unbind a port's multi adapters, once a whole list has taken their place."""
        for member in self.members.pop(port, ()):
            for decorator_key in self.tables.decorator_keys.pop(member, ()):
                del self.bindings[decorator_key]
            # bind() may have given it another use.
            if all(isinstance(user, DecoratorKey) for user in self._index().get(member, ())):
                del self.bindings[member]

    def _derive(self, copy: Callable[[Any], Any]) -> Graph:
        graph = Graph(self.scopes, self.profile, Tables(*map(copy, self.tables)))
        graph.inactive, graph.grow = self.inactive, self.grow
        graph._users, graph._targets = self._index(), self._targets
        return graph

    def _index(self) -> dict[Key, dict[Key, None]]:
        if self._users is None:
            self._users = {}
            _add_users(self._users, self.bindings)
        return self._users


def _check_unused(
    linker: Linker,
    draft: Draft,
    templates: list[Template],
    decorators: list[Decorator],
    batch: Batch,
) -> None:
    """See to it that the needs of a new generic or decorator are checked even if it is unused."""
    for decorator in decorators:
        if not variables_in(decorator.key):
            linker.require(decorator.key, decorator.prototype, decorator.wrapped[0])
    linker.link([], batch.registered)
    for template in templates:
        if template in linker.specialiser.used:
            continue
        # If nothing asks for a specialisation, a class that can do without is bound as it is.
        if not (template.needs_arguments and template.prototype.origin.declarations):
            linker.specialiser.bind_bare(template)
        is_used = template in linker.specialiser.used
        linker.link([] if is_used else [template.probe()], batch.registered)
    placed = {
        decorator_key.decorator
        for decorator_keys in draft.decorator_keys.values()
        for decorator_key in decorator_keys
    }
    linker.link([each.probe() for each in decorators if each not in placed], batch.registered)


def _add_users(users: dict[Key, dict[Key, None]], bindings: Mapping[Key, Node]) -> None:
    for key, node in bindings.items():
        for wanted in node.wants:
            users.setdefault(wanted, {})[key] = None


def _renumber(
    copies: dict[Node, Node], slots: dict[Hashable, int] | None, added: Iterable[Node]
) -> None:
    """Give a new slot to each copy whose arguments would now be other instances."""
    slots = {} if slots is None else slots
    before = {copy: _argument_slots(old) for copy, old in copies.items()}
    before.update(dict.fromkeys(added, ()))
    for node in reachable(before, lambda n: n.needs if n in before or n.kind is Kind.LIST else ()):
        if node in before and (argument_slots := _argument_slots(node)) != before[node]:
            node.slot = slots.setdefault((node.slot, argument_slots), new_slot())


def _argument_slots(node: Node) -> tuple[Hashable, ...]:
    return tuple(
        _argument_slots(need) if need.kind is Kind.LIST else need.slot
        for need in node.needs
        if need.kind not in (Kind.DEFAULT, Kind.PROVIDER, Kind.SUPPLIED)
    )
