"""Components that are not one node, but make a node for each key that they apply to.

A generic component makes one for each specialisation that is asked for. A decorator makes one for
each binding that it wraps.
"""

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
        prototype: The node that the others are copied from. It is never bound itself.
        parameters: The target's parameters, with their type variables left in.
    """

    def __init__(self, prototype: Node, registered: RegisteredClasses) -> None:
        self.prototype = prototype
        self.parameters = read_parameters(prototype.target, registered, OPEN)
        self._registered = registered

    def broken_limit(self, arguments: Arguments) -> str | None:
        return broken_limit(arguments, self.prototype.target, self._registered)

    def probe(self) -> Node:
        """A node with the dependencies that do not vary by key, linked only to check them."""
        node = self._copy(self.prototype.target, self.prototype.keys)
        node.parameters = tuple(p for p in self.parameters if not variables_in(p.key))
        return node

    def _node(self, keys: tuple[Key, ...], arguments: Arguments) -> Node:
        """A node for these keys, whose target and parameters have the type arguments put in."""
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
    """A generic class or factory. The keys of its prototype are patterns, such as ``Repo[T]``.

    Attributes:
        bare: For each pattern, the key as the user wrote it, such as ``Repo``. The component serves
            that key with no type arguments.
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
        """Whether a required parameter has a type variable, so that the bare keys cannot work."""
        bare = read_parameters(self.prototype.target, self._registered)
        return any(p.default is EMPTY and variables_in(p.key) for p in bare)

    def offer(self, key: Key, *, member: bool = False) -> tuple[Key, Arguments] | None:
        """The pattern that serves the key and its type arguments, or None if no pattern does.

        Args:
            member: Ask whether the component belongs in the key's list instead.
        """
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
        """The node for one set of type arguments. A binding of one of its keys may displace it."""
        node = self._node(keys, arguments)
        node.origin = node.origin._replace(weak_keys=frozenset(keys), template=self)
        return node


class Decorator(PerKeyComponent):
    """One use of ``@decorates``.

    Attributes:
        key: The key to wrap, which is a pattern if the decorator is generic.
        wrapped: The target's parameters that get the wrapped value.

    Raises:
        ResolutionError: The target has no such parameter.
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
        """Whether the decorator has a scope of its own, and not that of what it wraps."""
        return self.prototype.origin.declarations[0].states_scope

    def arguments_for(self, key: Key) -> Arguments | None:
        """The type arguments with which the decorator wraps the key, or None if it does not."""
        arguments = match(self.key, key)
        if arguments is None:
            return {} if key == self.prototype.keys[0] else None
        arguments |= match(self._hinted, key) or {}
        return None if self.broken_limit(arguments) else arguments

    def around(self, key: Key, arguments: Arguments) -> Node:
        """The decorator's node for one key. Unless it states a scope, the linker gives it one."""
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
            # The scope will be that of what it wraps. Until that is known, FACTORY keeps the probe
            # from being reported as holding a shorter-lived dependency.
            node.scope, node.resource = FACTORY, None
        return node

    def _find_wrapped(self) -> list[Parameter]:
        """The parameters that get the wrapped value.

        The best fit wins: the exact key, then the key without its name, then a generic form of the
        key. A ``Provider`` of one of those counts only if no parameter takes the value directly.
        """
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
    """The key behind a ``Provider[...]``, or else the key itself."""
    return key.inner if isinstance(key, ProviderKey) else key


def _lazy_like(asked: Key, key: Key) -> Key:
    """The key, inside a `ProviderKey` if the first argument is one."""
    return ProviderKey(key) if isinstance(asked, ProviderKey) else key
