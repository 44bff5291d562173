"""A valid set of bindings, and the checked changes that lead from one such set to the next.

A container may be changed while other threads resolve from it. A refused change must leave no
trace, and a small change to a large graph must be cheap.

So a change has two halves. `Graph.plan` works on a `Draft`, which reads through to the graph's
tables and writes only to its own. It makes the new nodes, copies each old node that depends on a
changed key, links those, and checks them. `Graph.commit` then writes the draft's entries over the
graph's, and cannot fail.

Invariants:

- Every node in a graph is linked and valid, and is never modified again.
- Instances are cached under a node's slot. A copy keeps the slot of its original, and so its
  instance, unless a change replaces something that the instance was built from.
"""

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
        evicted: The old nodes whose instances must be dropped.
        inactive: The components that were left out for their profile or their ``when=``.
    """

    draft: Draft
    evicted: list[Node]
    inactive: list[Marks]


class Graph:
    """The nodes of a container by key. A change costs as much as the nodes that it touches.

    Attributes:
        bindings: The table of that name in `Tables`.
        members: The table of that name in `Tables`.
        ranks: The depth of each scope. The container is 0, and a request scope is innermost.
        inactive: Components that were offered, and left out for their profile or ``when=``.
        grow: Called with a key that a generic component serves and that is first asked for at run
            time. It binds the key under the container's lock, and returns the graph that has it.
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
        # For each key, the keys of the nodes that looked for it. A change finds the dependents of a
        # key here. Most graphs are never changed, so it is made at the second change. Entries are
        # only ever added, and a stale one costs just a needless copy, so derived graphs share it.
        self._users: dict[Key, dict[Key, None]] | None = None
        # The id of every target that has ever been bound, kept in the same way. It lets
        # `key_of_target` skip its search for a class that is new.
        self._targets: set[int] | None = None

    def copy(self) -> Graph:
        return self._derive(dict)

    def overlay(self) -> Graph:
        """A copy that reads through to this graph, so is valid only until they change."""
        return self._derive(Overlay)

    def nodes(self) -> list[Node]:
        return list(dict.fromkeys(list(self.bindings.values())))

    def key_of_target(self, target: object) -> Key | None:
        """A key that gives the instance of a bound class or function, without any decorators."""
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
        """The node that gives a key, which is its outermost decorator if it has any, or else None.

        A collection, a provider or a supplied value is not stored, so its node is made at each
        call.

        Raises:
            StanchionError: A generic component serves the key, but its dependencies are not valid.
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
        """Bind, link and check a batch, leaving the graph as it is.

        Args:
            replace: Let the batch take over bound keys, and evict all that was built on them.
            slots: Remembers the slots that are given out. An override is planned again whenever the
                graph below it changes, and by this keeps the instances that the change did not
                touch.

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
        """Give new slots to the copies that must be built again, and return the outdated nodes."""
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
        """Make a change that `plan` returned. The graph must not have changed in between."""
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
            # Keep a member that an alias from bind() still refers to.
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
    """Check the dependencies of each new generic component and decorator, even if it has no node.

    Otherwise a missing dependency would show only when the first key is asked for, at run time.
    """
    for decorator in decorators:
        if not variables_in(decorator.key):
            linker.require(decorator.key, decorator.prototype, decorator.wrapped[0])
    linker.link([], batch.registered)
    for template in templates:
        if template in linker.specialiser.used:
            continue
        # Nothing asks for a specialisation. A class that can do without type arguments is bound
        # under its bare name. So is an undeclared one that cannot, for the linker to report.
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
    """Give a new slot to each copy whose arguments would now be other instances.

    Dependencies come first, so that a new slot spreads to everything that is built on it.
    """
    slots = {} if slots is None else slots
    before = {copy: _argument_slots(old) for copy, old in copies.items()}
    before.update(dict.fromkeys(added, ()))
    for node in reachable(before, lambda n: n.needs if n in before or n.kind is Kind.LIST else ()):
        if node in before and (argument_slots := _argument_slots(node)) != before[node]:
            node.slot = slots.setdefault((node.slot, argument_slots), new_slot())


def _argument_slots(node: Node) -> tuple[Hashable, ...]:
    """The slots of the instances that a node is built from, with those of a list nested."""
    return tuple(
        _argument_slots(need) if need.kind is Kind.LIST else need.slot
        for need in node.needs
        if need.kind not in (Kind.DEFAULT, Kind.PROVIDER, Kind.SUPPLIED)
    )
