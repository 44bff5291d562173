"""Components that are not one node, but make a node for each key that they apply to."""

from __future__ import annotations

from typing import Any, TypeVar, get_origin

from ..._declare.scope_names import FACTORY
from ...errors import ResolutionError
from ..reading.hints import OPEN
from ..reading.keys import (
    DecoratorKey,
    InnerKey,
    Key,
    MemberKey,
    NamedKey,
    ProviderKey,
    class_of,
    describe,
    names_container,
    names_scope,
    unnamed,
    variables_in,
)
from ..reading.signatures import EMPTY, Parameter, RegisteredClasses, read_parameters
from .generics import ANY_CLASS, Arguments, broken_limit, family, match, substitute, variables_of
from .node import Node
from .problems import problem


class PerKeyComponent:
    """What a generic component and a decorator have in common.

    Attributes:
        model: What its nodes are copied from. It is never bound itself.
        parameters: The target's parameters, with their type variables left in.
    """

    def __init__(self, prototype: Node, registered: RegisteredClasses) -> None:
        self.prototype = prototype
        self.parameters = read_parameters(prototype.target, registered, OPEN)
        self._registered = registered

    def broken_limit(self, arguments: Arguments) -> str | None:
        return broken_limit(arguments, self.prototype.target, self._registered)

    def probe(self) -> Node:
        """A node with what every one of its nodes will need, to be checked and thrown away."""
        node = self._copy(self.prototype.target, self.prototype.keys)
        node.parameters = tuple(p for p in self.parameters if not variables_in(p.key))
        return node

    def _node(self, keys: tuple[Key, ...], arguments: Arguments) -> Node:
        target = self.prototype.target
        if arguments and get_origin(target):
            target = substitute(target, arguments)
        elif variables_of(target) and set(variables_of(target)) <= arguments.keys():
            target = substitute(target[variables_of(target)], arguments)  # type: ignore[index]
        node = self._copy(target, keys)
        node.parameters = read_parameters(target, self._registered, arguments)
        return node

    def _copy(self, target: Any, keys: tuple[Key, ...]) -> Node:
        node = Node(target, keys, self.prototype.scope, resource=self.prototype.resource)
        node.origin = self.prototype.origin
        return node


class Template(PerKeyComponent):
    """A generic class or factory. The keys of its model are patterns, such as ``Repo[T]``.

    Attributes:
        bare: The keys as they were written, such as ``Repo``, which it serves with no arguments.
    """

    def __init__(
        self, prototype: Node, bare: tuple[Key, ...], registered: RegisteredClasses
    ) -> None:
        super().__init__(prototype, registered)
        self.bare = bare

    @property
    def is_fallback(self) -> bool:
        return bool(self.prototype.origin.weak_keys)

    @property
    def needs_arguments(self) -> bool:
        bare = read_parameters(self.prototype.target, self._registered)
        return any(p.default is EMPTY and variables_in(p.key) for p in bare)

    def offer(self, key: Key, *, member: bool = False) -> tuple[Key, Arguments] | None:
        """The pattern that serves the key, or a ``member`` of its list, and with what arguments."""
        for pattern, bare in zip(self.prototype.keys, self.bare, strict=True):
            if isinstance(pattern, MemberKey) is not member:
                continue
            if family(pattern) is ANY_CLASS and not _is_users_type(key):
                continue
            arguments = match(pattern, key)
            if arguments is not None and not self.broken_limit(arguments):
                return pattern, arguments
            if key == (bare.port if member else bare):
                return pattern, {}
        return None

    def keys_for(self, arguments: Arguments) -> list[Key]:
        """All the keys that share the instance which has these arguments."""
        if not arguments:
            return list(self.bare)
        known = (key for key in self.prototype.keys if set(variables_in(key)) <= arguments.keys())
        return [substitute(key, arguments) for key in known]

    def specialise(self, keys: tuple[Key, ...], arguments: Arguments) -> Node:
        node = self._node(keys, arguments)
        node.origin = node.origin._replace(weak_keys=frozenset(keys), template=self)
        return node


class Decorator(PerKeyComponent):
    """One use of ``@decorates``.

    Attributes:
        key: What it wraps, which is a pattern if it is generic.
        wrapped: The parameters that get the wrapped value.

    Raises:
        ResolutionError: It has no such parameter.
    """

    def __init__(self, prototype: Node, priority: int, registered: RegisteredClasses) -> None:
        super().__init__(prototype, registered)
        self.priority = priority
        [self.key] = prototype.keys
        self.wrapped = self._find_wrapped()
        self._hinted = _provided(self.wrapped[0].key)
        if isinstance(self.key, NamedKey):
            self._hinted = NamedKey(unnamed(self._hinted), self.key.name)
        if variables_of(unnamed(self.key)) and variables_in(self._hinted):
            self.key = self._hinted

    @property
    def states_scope(self) -> bool:
        """Whether it has a scope of its own, and not that of what it wraps."""
        return self.prototype.origin.declarations[0].states_scope

    def arguments_for(self, key: Key) -> Arguments | None:
        """What its type variables stand for around that key, or None if it does not wrap it."""
        arguments = match(self.key, key)
        if arguments is None:
            return {} if key == self.prototype.keys[0] else None
        arguments |= match(self._hinted, key) or {}
        return None if self.broken_limit(arguments) else arguments

    def around(self, key: Key, arguments: Arguments) -> Node:
        """Its node for one key. The scope is settled when that is linked."""
        decorator_key = DecoratorKey(key, self)
        node = self._node((decorator_key,), arguments)
        inner = {p.name: InnerKey(decorator_key) for p in self.wrapped}
        node.parameters = tuple(
            p._replace(key=_lazy_like(p.key, inner[p.name])) if p.name in inner else p
            for p in node.parameters or ()
        )
        return node

    def probe(self) -> Node:
        node = super().probe()
        node.parameters = tuple(p for p in node.parameters or () if p not in self.wrapped)
        if not self.states_scope:
            node.scope, node.resource = FACTORY, None  # Its scope is not known yet.
        return node

    def _find_wrapped(self) -> list[Parameter]:
        key, hint = self.key, unnamed(self.key)

        def is_generic_form(asked: Key) -> bool:
            is_open = variables_in(asked) or variables_in(hint)
            return bool(is_open) and family(asked) is family(hint)

        for lazy in False, True:
            candidates = [p for p in self.parameters if isinstance(p.key, ProviderKey) is lazy]
            for fits in (lambda k: k == key), (lambda k: k == hint), is_generic_form:
                asked = next(filter(fits, (_provided(p.key) for p in candidates)), None)
                if asked is not None:
                    return [p for p in candidates if _provided(p.key) == asked]
        unread = [f" For {p.name!r}, {p.problem}." for p in self.parameters if p.problem]
        raise problem(
            ResolutionError,
            f"{self.prototype.name} decorates {describe(key)}, but has no parameter with that hint."
            + "".join(unread),
            f"Add one, such as `inner: {describe(hint)}`, to get the value that it wraps.",
            at=self.prototype,
        )


def _is_users_type(key: Key) -> bool:
    """Whether a bare type variable may stand for the key. The container keeps its own keys."""
    is_type = class_of(key) is not None or isinstance(unnamed(key), TypeVar)
    return is_type and not names_container(key) and not names_scope(key)


def _provided(key: Key) -> Key:
    return key.inner if isinstance(key, ProviderKey) else key


def _lazy_like(model: Key, key: Key) -> Key:
    return ProviderKey(key) if isinstance(model, ProviderKey) else key
