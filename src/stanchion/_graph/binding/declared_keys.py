"""From one declaration to the keys that it claims: a port, a name, a place in a list."""

from __future__ import annotations

from contextlib import suppress
from typing import Any, NamedTuple, get_args, get_origin

from ..._declare.marks import Declaration
from ..model.generics import pattern_of, substitute, variables_of
from ..reading.hints import OPEN, Namespace, UnreadableHint, key_of
from ..reading.keys import Key, MemberKey, NamedKey, unnamed, variables_in
from ..reading.signatures import RegisteredClasses
from .recipes import class_behind, own_key, without_partials


class DeclaredKey(NamedTuple):
    """One key that a component is declared for.

    Attributes:
        key: The key as it was written, such as ``Repo``.
        pattern: For a generic component, the key in its own type variables, such as ``Repo[T]``.
        fallback: The component takes the key only if nothing else does.
    """

    key: Key
    pattern: Key | None
    fallback: bool


def declared_keys(
    port: Key, target: Any, declaration: Declaration, registered: RegisteredClasses
) -> list[DeclaredKey]:
    """The keys of one declaration. ``port`` is the type that it names, or the target's own."""
    port, pattern = _with_pattern(port, target, declaration, registered)
    keys = _keys_of(port, target, declaration)
    patterns = [None] * len(keys) if pattern is None else _keys_of(pattern, target, declaration)
    return [DeclaredKey(*pair, declaration.fallback) for pair in zip(keys, patterns, strict=False)]


def once_in_each_list(declared: list[DeclaredKey]) -> list[DeclaredKey]:
    """Drop the repeats of one instance that is a member of one list under several names."""
    kept, places = [], set()
    for each in declared:
        if isinstance(each.key, MemberKey):
            place = each.key.port, each.key.priority
            if place in places:
                continue
            places.add(place)
        kept.append(each)
    return kept


def _keys_of(port: Key, target: Any, declaration: Declaration) -> list[Key]:
    """A place in the port's list, a name, both of those, or else the port itself."""
    name = declaration.name or (port.name if isinstance(port, NamedKey) else None)
    port = unnamed(port)
    keys: list[Key] = []
    if declaration.multi:
        keys.append(MemberKey(port, target, declaration.priority, name))
    if name is not None:
        keys.append(NamedKey(port, name))
    return keys or [port]


def _with_pattern(
    port: Key, target: Any, declaration: Declaration, registered: RegisteredClasses
) -> tuple[Key, Key | None]:
    """The port, and its pattern if the target is generic.

    A target that is listed with its type arguments, as ``SqlRepo[User]``, is not generic. Those
    arguments are put into the port instead.
    """
    if issubclass(type(port), type) and not variables_of(port):
        return port, None
    pattern = port
    if get_origin(unnamed(port)):
        # Read the hint again: the first reading replaced each variable that has a default.
        if declaration.port is None:
            pattern = own_key(target, None, registered, generic=True)
        else:
            pattern = key_of(declaration.port, namespace=Namespace({}, arguments=OPEN))

    given = cls = class_behind(target)
    if cls is None and declaration.port is not None:
        with suppress(UnreadableHint):  # With provides=, a factory needs no return hint.
            given = unnamed(own_key(target, None, registered, generic=True))
    pattern = pattern_of(pattern, given, registered)
    if not variables_in(pattern):
        return port, None
    if declaration.port is not None and (arguments := get_args(without_partials(target))):
        pattern = substitute(pattern, dict(zip(variables_of(cls), arguments, strict=False)))
    return (port, pattern) if variables_in(pattern) else (pattern, None)
