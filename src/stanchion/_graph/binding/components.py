"""Turning what users list or scan into nodes that are not yet linked.

For each component this settles what can be known without looking at the others: whether it is
active, which keys it claims, its scope, and what kind of resource it is. A fault is collected and
not raised, so that one error can list all of them.

`Draft` decides between components that claim the same key. But in two cases a component loses a
key here already, without an error, and gets no node if that was its only key:

- ``instances=`` has the key.
- A scan found the component, and the key is bound by hand, which means in any way but by a scan.
  A weak claim such as a fallback does not count: it competes with the scanned component in `Draft`.

No code here reads a `group`, because `_declare/group.py` has already merged the group's options
into each member's declarations. A scope or profile that the member states wins over the group's.
The group's ``when=`` stands before the member's in ``Declaration.conditions``, and both must hold.
"""

from __future__ import annotations

import contextlib
from collections.abc import Iterable, Mapping, Sequence
from itertools import count
from operator import methodcaller
from typing import Any, NamedTuple

from ..._declare.component import Component
from ..._declare.derived import Alias, Attribute
from ..._declare.group import flatten
from ..._declare.markers import is_supplied
from ..._declare.marks import (
    BACKGROUND,
    MARKS,
    Declaration,
    DeclarationSite,
    Marks,
    lifecycle_of,
    marked_methods,
    marks_behind,
    marks_of,
    modules_with_marked_methods,
)
from ..._declare.profile import Profile
from ..._declare.registry import main_aliases, main_version
from ..._declare.scope_names import FACTORY, SINGLETON
from ...errors import BindingConflictError, ResolutionError, StanchionError
from ..model.node import BY_HAND, BY_SCAN, Form, Kind, Node, Origin
from ..model.ports import check_adapter, check_implementation
from ..model.problems import IMPORT_IT, problem
from ..model.templates import Decorator, Template
from ..reading.hints import OPEN, Namespace, UnreadableHint, admits_none, key_of
from ..reading.keys import (
    Key,
    MemberKey,
    class_of,
    describe,
    list_of,
)
from ..reading.signatures import RegisteredClasses
from .conditions import holds
from .declared_keys import DeclaredKey, declared_keys, once_in_each_list
from .derived import class_behind_alias, derived_key, derived_node, original_of
from .recipes import (
    apply_settings,
    class_behind,
    class_recipe,
    entered_recipe,
    factory_recipe,
    initializing_recipe,
    own_key,
    result_hint,
)

_TIMEOUTS = ("start_timeout", "stop_timeout")
_UNDECLARED = Declaration(None, SINGLETON)  # type: ignore[arg-type]
# The fields of a declaration from ``name`` to ``wraps``, which a plain service leaves as they are.
_OPTIONS = slice(Declaration._fields.index("name"), Declaration._fields.index("states_scope"))
_NO_OPTIONS = _UNDECLARED[_OPTIONS]

_next_position = count(1).__next__


class ScanResult(NamedTuple):
    """What a scan found.

    Attributes:
        undeclared: The ``@lifecycle`` classes that the scan passed over, as they are no components.
    """

    components: Sequence[Any] = ()
    undeclared: Sequence[tuple[type, DeclarationSite]] = ()


_NOTHING_FOUND = ScanResult()


class Batch:
    """What one change adds, and what was wrong with the components that it came from.

    Args:
        bound: The graph's bindings so far. A ``when=`` may read their instances, and a scan leaves
            their keys alone.

    Attributes:
        wanted: Keys to specialise generic components for, though no parameter asks for them.
        inactive: The components that were left out for their profile or their ``when=``.
        profile: The profile that the components were chosen by, if there was one.
        registered: The batch's classes, for string hints that name a local class.

    The other attributes are notes that save `lint` from looking at every node:

    - ``to_lint``: the instances, and the classes that are more than a plain service.
    - ``untimed``: the nodes that state a timeout, but block where nothing can enforce it.
    - ``unordered``: the nodes that state a priority, but are in no list.
    - ``factories``: each factory without ``lifecycle=``, with the class that it is hinted to give.
    - ``gives_none``: whether a factory or attribute is hinted ``T | None``.
    - ``undeclared_lifecycles``: the ``undeclared`` of `ScanResult`.
    """

    def __init__(self, bound: Mapping[Key, Node] | None = None) -> None:
        self.nodes: list[Node] = []
        self.templates: list[Template] = []
        self.decorators: list[Decorator] = []
        self.wanted: list[Key] = []
        self.problems: list[StanchionError] = []
        self.inactive: list[Marks] = []
        self.to_lint: list[Node] = []
        self.untimed: list[Node] = []
        self.factories: list[tuple[Node, type]] = []
        self.unordered: list[Node] = []
        self.gives_none = False
        self.profile: Profile | None = None
        self.undeclared_lifecycles: Sequence[tuple[type, DeclarationSite]] = ()
        self._bound = {} if bound is None else bound
        self._instances: dict[Key, Node] = {}
        self._listed: dict[Key, Node] = {}
        self._answers: dict[int, bool] = {}  # What each when= predicate returned, by its id.
        self._origin = BY_HAND
        self._items: list[Any] = []
        self._unchecked_aliases: list[Node] = []
        self._faults: list[tuple[Node, list[StanchionError]]] = []
        self.registered = RegisteredClasses(self._candidates())

    def _candidates(self) -> Iterable[Any]:
        """The targets and keys among which `registered` looks for the class of a string hint."""
        yield from (each.target if type(each) is Component else each for each in self._items)
        for node in self.nodes:
            yield from node.keys

    @property
    def is_empty(self) -> bool:
        return not (self.nodes or self.templates or self.decorators or self.problems)

    def add_components(
        self, listed: Iterable[Any], profile: Profile | None, found: ScanResult = _NOTHING_FOUND
    ) -> None:
        """Add the active components as they are declared, and an undecorated one as a singleton.

        The ``listed`` components are added first, so that those which a scan has ``found`` can
        leave their keys alone. A class that is both listed and found counts only as listed, also if
        it is listed in a `group`.
        """
        listed, scanned = _distinct(flatten(listed)), _distinct(found.components)
        if listed and scanned:
            ids = {id(_stood_for(item)) for item in listed}
            scanned = [target for target in scanned if id(target) not in ids]
        self._items += listed + scanned
        self.profile, self.undeclared_lifecycles = profile, found.undeclared
        self._add_all(listed, profile)
        if scanned:
            self._listed = self._strongest_claims()
            self._origin = BY_SCAN
            self._add_all(scanned, profile)
            self._origin = BY_HAND

    def _strongest_claims(self) -> dict[Key, Node]:
        """A node of the batch for each key: one with a regular claim, if there is any."""
        claims: dict[Key, Node] = {}
        for node in self.nodes:
            for key in node.keys:
                if key not in claims or key not in node.origin.weak_keys:
                    claims[key] = node
        return claims

    def _add_all(self, items: list[Any], profile: Profile | None) -> None:
        # The build benchmark runs this loop 10,000 times, so it avoids the calls that it can.
        may_be_taken = self._instances or (self._origin.scanned and (self._bound or self._listed))
        for item in items:
            is_free_class = type(item) is type and not (may_be_taken and self._is_taken(item))
            if not (is_free_class and self._add_plain_class(item)):
                self._add_component(item, profile)

    def add_replacements(self, listed: Iterable[Any], profile: Profile | None) -> None:
        """Add the components of ``replace=``, which may claim even a key of ``instances=``.

        The nodes that they replace stay in the batch until `replace_in` takes their keys away.
        """
        self._bound, self._instances = {**self._bound, **self._instances}, {}
        self.registered = RegisteredClasses(self._candidates())
        undeclared_lifecycles = self.undeclared_lifecycles
        self.add_components(listed, profile)
        self.undeclared_lifecycles = undeclared_lifecycles

    def drop_keyless(self) -> None:
        """Forget the components that lost all their keys to replacements.

        The problems found in making their nodes are dropped too, as those nodes are never built.
        """
        moot = {error for node, errors in self._faults if not node.keys for error in errors}
        self.problems = [error for error in self.problems if error not in moot]
        self.nodes = [node for node in self.nodes if node.keys]
        self.templates = [each for each in self.templates if each.prototype.keys]
        self.to_lint = [node for node in self.to_lint if node.keys]
        self.untimed = [node for node in self.untimed if node.keys]
        self.unordered = [node for node in self.unordered if node.keys]
        self.factories = [(node, cls) for node, cls in self.factories if node.keys]

    def add(self, target: Any, keys: tuple[Key, ...], scope: str) -> None:
        """Add a class or function under these keys, ignoring the keys that it is declared for."""
        target, marks = _unpack(target)
        if isinstance(target, Alias | Attribute):
            self.nodes += [derived_node(target, key) for key in keys]
        else:
            self.nodes.append(self._node(target, keys, scope, marks, BY_HAND))

    def add_instance(self, key: Key, instance: object) -> None:
        node = self._instances[key] = Node(lambda: instance, (key,), SINGLETON, Kind.INSTANCE)
        node.parameters = ()
        self.nodes.append(node)
        self.to_lint.append(node)

    def add_alias(self, key: Key, original: Key) -> None:
        self.nodes.append(derived_node(Alias(original), key))

    def check_aliases(self) -> None:
        """Check that the class behind each `alias` has the methods of the alias's port.

        The graph calls this once the batch is complete, since the alias's original may be listed
        after the alias, or be taken over by ``replace=``. In that case the replacement is checked.
        An alias that an earlier change added is not checked again.
        """
        if not self._unchecked_aliases:
            return
        staged = self._strongest_claims()
        for alias in self._unchecked_aliases:
            if not alias.keys:
                continue  # replace= has taken the alias's key.
            original = original_of(alias.target)
            cls = class_behind_alias(original, staged.get(original) or self._bound.get(original))
            if cls is not None:
                self.check_fit(alias.keys[0], cls)
        self._unchecked_aliases = []

    def check_fit(self, key: Key, cls: type) -> None:
        """Record a problem if the class lacks a method of ``key``, the port of an alias to it."""
        if mismatch := check_adapter(key, cls):
            self.problems.append(mismatch)
        self.to_lint.append(Node(cls, (key,), FACTORY, Kind.ALIAS))

    def _add_plain_class(self, cls: type) -> bool:
        """Add a class that has no option but a scope, or return False if it is not that simple.

        Most components are such classes. This does for them what `_add_component` would, in the
        fraction of the time that the build benchmark needs.
        """
        members = vars(cls)
        marks, scope = members.get(MARKS), SINGLETON
        if marks is not None and marks.declarations:
            first = marks.declarations[0]
            if len(marks.declarations) > 1 or first[_OPTIONS] != _NO_OPTIONS:
                return False
            scope = first.scope
        if "__parameters__" in members:
            return False
        resource = None
        for base in cls.__mro__[:-1]:
            members = base.__dict__
            if base.__module__ in modules_with_marked_methods and marked_methods(cls, BACKGROUND):
                return False
            if "initialize" in members or (MARKS in members and members[MARKS].lifecycle):
                settings = lifecycle_of(cls)
                if settings is None:
                    return False
                try:
                    resource = class_recipe(cls, settings, marks)
                except ResolutionError:
                    return False
                break
        node = Node(cls, (cls,), scope, Kind.COMPONENT, resource)
        node.origin = self._origin
        self.nodes.append(node)
        return True

    def _add_component(self, item: Any, profile: Profile | None) -> None:
        """Add one listed or scanned item of any kind, as far as its declarations are active."""
        if is_supplied(item):
            self._add_supplied(key_of(item))
            return
        target, marks = _unpack(item)
        if marks is None:
            self._add_bindings(target, None, [_UNDECLARED])
            return
        active = []
        for declaration in marks.declarations:
            if declaration.active_in(profile) and self._holds(declaration, target):
                active.append(declaration)
            else:
                self.inactive.append(marks)
        if not active:
            return
        if is_supplied(target):
            self._add_supplied(key_of(target))
        elif isinstance(target, Alias | Attribute):
            self._add_derived(target, active[0])
        elif bindings := self._add_decorators(target, marks, active):
            self._add_bindings(target, marks, bindings)

    def _add_decorators(
        self, target: Any, marks: Marks, active: list[Declaration]
    ) -> list[Declaration]:
        """Add the target's uses of ``@decorates``, and return its other active declarations.

        A ``@factory`` or ``@adapter.for_`` of the decorated key is no binding of its own, which
        would wrap itself. It only gives the decorator more options.
        """
        for decorator in marks.declarations:
            if decorator.wraps:
                same = [d for d in marks.declarations if self._has_same_key(d, decorator, target)]
                if all(each in active for each in (decorator, *same)):
                    self._add_decorator(target, marks, _merged(decorator, same, active))
                active = [each for each in active if each is not decorator and each not in same]
        return active

    def _has_same_key(self, declaration: Declaration, decorator: Declaration, target: Any) -> bool:
        if declaration.wraps or declaration.name != decorator.name:
            return False
        return bool(self._port_of(declaration, target) == key_of(decorator.port))

    def _port_of(self, declaration: Declaration, target: Any) -> Key | None:
        return self._own_key(target) if declaration.port is None else key_of(declaration.port)

    def _add_bindings(self, target: Any, marks: Marks | None, active: list[Declaration]) -> None:
        """Add one node for all of the target's keys, and a template for those that are generic."""
        scope = active[0].scope
        for other in {declaration.scope for declaration in active} - {scope}:
            self._refuse_two_scopes(target, scope, other)
        declared: list[DeclaredKey] = []
        for declaration in active:
            port = self._port_of(declaration, target)
            if port is None:
                return
            declared += declared_keys(port, target, declaration, self.registered)
        declared = once_in_each_list(declared)
        declarations = tuple(active) if marks else ()
        origin = self._origin._replace(declarations=declarations, position=_next_position())

        generic = [each for each in declared if each.pattern]
        if generic:
            bare_keys = {each.pattern: each.key for each in generic}
            fallbacks = frozenset(each.pattern for each in generic if each.fallback)
            of_template = origin._replace(weak_keys=fallbacks)
            prototype = self._node(target, tuple(bare_keys), scope, marks, of_template)
            self.templates.append(Template(prototype, tuple(bare_keys.values()), self.registered))
        if len(generic) == len(declared):
            return

        keys = [each.key for each in declared]
        weak_keys = {each.key for each in declared if each.fallback}
        implied_key = self._own_key(target) if _inherits_declarations(target, marks) else None
        if implied_key is None or implied_key in keys:
            implied_key = None
        else:
            # A partial of an adapter may have been listed for its port or for its class. So it
            # claims both keys weakly, and gets each one that no stronger claim takes.
            keys.append(implied_key)
            weak_keys.update(key for key in keys if not isinstance(key, MemberKey))
        keys = [key for key in dict.fromkeys(keys) if not self._is_taken(key)]
        if keys:
            origin = origin._replace(weak_keys=frozenset(weak_keys), implied_key=implied_key)
            self.nodes.append(self._node(target, tuple(keys), scope, marks, origin))
            if any(each.priority for each in active) and not any(each.multi for each in active):
                self.unordered.append(self.nodes[-1])

    def _add_decorator(self, target: Any, marks: Marks, declaration: Declaration) -> None:
        key = key_of(declaration.port, declaration.name, Namespace({}, arguments=OPEN))
        origin = self._origin._replace(declarations=(declaration,))
        prototype = self._node(target, (key,), declaration.scope, marks, origin)
        try:
            self.decorators.append(Decorator(prototype, declaration.priority, self.registered))
        except ResolutionError as error:
            self.problems.append(error)

    def _add_derived(self, target: Alias | Attribute, declaration: Declaration) -> None:
        try:
            key = derived_key(target, declaration, self.registered)
        except ResolutionError as error:
            self.problems.append(error)
            return
        if self._is_taken(key):
            return
        node = derived_node(target, key)
        may_be_none = isinstance(target, Attribute) and admits_none(self._result_hint(target))
        node.origin = Origin(declarations=(declaration,), may_be_none=may_be_none)
        self.gives_none |= may_be_none
        self.nodes.append(node)
        if isinstance(target, Alias):
            self._unchecked_aliases.append(node)

    def _result_hint(self, target: Any) -> Any:
        try:
            return result_hint(target, self.registered)
        except UnreadableHint:
            return None

    def _add_supplied(self, key: Key) -> None:
        """Bind ``Supplied[T]`` and plain ``T`` to the value that the scope is given."""
        if not self._is_taken(key.inner):
            node = Node(
                methodcaller("supplied", key.inner), (key, key.inner), FACTORY, Kind.SUPPLIED
            )
            node.parameters = ()
            self.nodes.append(node)

    def _node(
        self, target: Any, keys: tuple[Key, ...], scope: str, marks: Marks | None, origin: Origin
    ) -> Node:
        """Make the node of a class or function, with its recipe if it is a resource."""
        node, cls = Node(target, keys, scope), class_behind(target)
        node.origin = origin
        known = len(self.problems)
        try:
            if cls is None:
                self._read_factory(node, marks)
            elif marks is not None and marks.enter:
                node.resource = entered_recipe(node, cls, marks)
            else:
                self.to_lint.append(node)
                self.problems += check_implementation(node, cls)
                if marks is None or marks.runs_lifecycle is None:
                    node.resource = class_recipe(cls, lifecycle_of(cls), marks)
                elif marks.runs_lifecycle:
                    node.resource = initializing_recipe(node, None, cls, marks)
                else:
                    node.origin = origin._replace(started_by_user=True)
            if marks is not None and marks.settings:
                node.resource = apply_settings(node, node.resource, marks)
                blocks = node.resource is None or node.resource.form is Form.CONTEXT
                if blocks and any(marks.settings.get(name) is not None for name in _TIMEOUTS):
                    self.untimed.append(node)
        except ResolutionError as error:
            self.problems.append(error)
        if len(self.problems) > known:
            self._faults.append((node, self.problems[known:]))
        return node

    def _read_factory(self, node: Node, marks: Marks | None) -> None:
        """Set a function's recipe, and note what its return hint says for `lint`.

        Raises:
            ResolutionError: An option does not fit the kind of function.
        """
        node.resource = factory_recipe(node, marks, self.registered)
        hint = self._result_hint(node.target)
        if admits_none(hint):
            node.origin = node.origin._replace(may_be_none=True)
            self.gives_none = True
        cls = None
        with contextlib.suppress(UnreadableHint):
            cls = class_of(node.keys[0] if hint is None else key_of(hint))
        if marks is not None and marks.runs_lifecycle:
            node.resource = initializing_recipe(node, node.resource, cls, marks)
        elif cls is not None and (marks is None or marks.runs_lifecycle is None):
            self.factories.append((node, cls))

    def _holds(self, declaration: Declaration, target: Any) -> bool:
        """Whether all of the declaration's conditions are true. It stops at the first false one.

        Components that share a predicate share its answer, so that they cannot disagree.
        """
        for predicate in declaration.conditions:
            if id(predicate) not in self._answers:
                site = declaration.site
                try:
                    answer = holds(predicate, site, target, self._instance, self.registered)
                except ResolutionError as error:
                    self.problems.append(error)
                    answer = False
                self._answers[id(predicate)] = answer
            if not self._answers[id(predicate)]:
                return False
        return True

    def _instance(self, key: Key) -> Node | None:
        return self._instances.get(key) or self._bound.get(key)

    def _is_taken(self, key: Key) -> bool:
        """Whether the component that is being added must leave the key to another binding.

        Every component leaves a key of ``instances=``. A scanned one also leaves a key that is
        bound by hand, unless that claim is weak. A list member is taken if the whole list is.
        """
        whole = list_of(key.port) if isinstance(key, MemberKey) else key
        if whole in self._instances:
            return True
        if not self._origin.scanned:
            return False
        node = self._listed.get(whole) or self._bound.get(whole)
        return node is not None and not node.origin.scanned and whole not in node.origin.weak_keys

    def _own_key(self, target: Any) -> Key | None:
        """The key of a class or of a factory's result. If there is none, that is a new problem."""
        try:
            return own_key(target, None, self.registered)
        except UnreadableHint as error:
            fix = "Give it a return hint, such as `-> Pool` or `-> AsyncIterator[Pool]`."
            if isinstance(error.__cause__, NameError):
                fix = IMPORT_IT
            what = f"The factory {describe(target)} has no key: {error}."
            self.problems.append(problem(ResolutionError, what, fix, at=target))
            return None

    def _refuse_two_scopes(self, target: Any, one: str, other: str) -> None:
        self.problems.append(
            problem(
                BindingConflictError,
                f"{describe(target)} is declared with two scopes, {one!r} and {other!r}.",
                "Stacked declarations share one instance: give them the same scope=.",
                at=target,
            )
        )


def declared_scope(item: object, otherwise: str) -> str:
    """The scope of a declared class or function, or ``otherwise`` for an undeclared one."""
    marks = item if isinstance(item, Component) else marks_behind(item)
    return marks.declarations[0].scope if marks else otherwise


def _merged(
    decorator: Declaration, same_key: list[Declaration], active: list[Declaration]
) -> Declaration:
    """Fill in the options that a ``@decorates`` leaves out from its target's other declarations.

    The scope may come from any ``active`` declaration. The priority, ``multi`` and ``fallback``
    come only from those for the decorated key, which are in ``same_key``.
    """
    for other in active:
        if other.states_scope and not other.wraps and not decorator.states_scope:
            decorator = decorator._replace(scope=other.scope, states_scope=True)
    for other in same_key:
        decorator = decorator._replace(
            priority=decorator.priority or other.priority,
            multi=decorator.multi or other.multi,
            fallback=decorator.fallback or other.fallback,
        )
    return decorator


def _stood_for(item: Any) -> Any:
    """The class or function that `group` wrapped to make the item, or else the item."""
    return item.target if type(item) is Component and item.stands_for_target else item


def _inherits_declarations(target: Any, marks: Marks | None) -> bool:
    """Whether a listed partial or ``Repo[User]`` takes its declarations from what it wraps."""
    if type(marks) is Component and marks.stands_for_target:
        marks = marks_behind(target)
    return type(marks) is Marks and marks is not marks_of(target)


def _distinct(targets: Iterable[Any]) -> list[Any]:
    """The items without repeats.

    A script that is also imported defines each of its classes twice. The copy in ``__main__`` is
    used for both, so that they count as one component.
    """
    targets = list(map(main_version, targets) if main_aliases else targets)
    with contextlib.suppress(TypeError):  # A callable object need not be hashable.
        return list(dict.fromkeys(targets))
    return targets


def _unpack(target: Any) -> tuple[Any, Marks | None]:
    """The class or function of a listed item, and what is declared of it."""
    if type(target) is Component:
        return target.target, target
    if not callable(target):
        raise TypeError(
            f"a component is a class or a function, not {target!r}. "
            "Bind a ready object with instances= or register_instance()."
        )
    return target, marks_behind(target)
