"""Matching keys against patterns that have type variables in them."""

from __future__ import annotations

from types import UnionType
from typing import Any, TypeAlias, TypeVar, Union, get_args, get_origin

from ..reading.hints import Namespace, UnreadableHint, expand
from ..reading.keys import (
    Key,
    MemberKey,
    NamedKey,
    class_of,
    describe,
    is_protocol,
    unnamed,
    variables_in,
)
from ..reading.signatures import RegisteredClasses, namespace_of_variable, type_arguments
from .ports import satisfies

Arguments: TypeAlias = dict[Any, Any]


def family(key: Key) -> Key:
    """What all the keys that one pattern could match have in common: ``Repo``."""
    hint = unnamed(key)
    return get_origin(hint) or hint


def variables_of(cls: Any) -> tuple[Any, ...]:
    """The type variables of a generic class, unless it has a ParamSpec or a TypeVarTuple."""
    variables = vars(cls).get("__parameters__") if isinstance(cls, type) else None
    if not isinstance(variables, tuple) or get_origin(cls):
        return ()
    return variables if all(isinstance(each, TypeVar) for each in variables) else ()


def pattern_of(key: Key, cls: type | None, registered: RegisteredClasses) -> Key:
    """The key in the terms of the class that is bound to it: ``Repo[T]`` for ``Repo``."""
    hint, own = unnamed(key), variables_of(cls)
    theirs = variables_of(hint) or variables_in(hint)
    if cls is None or not own or not theirs:
        return key
    given = dict(zip(theirs, own, strict=True)) if len(own) == len(theirs) else {}
    if not variables_of(hint):
        return key if set(theirs) <= set(own) else substitute(key, given)
    inherited = type_arguments(cls, registered, dict(zip(own, own, strict=True))).get(hint)
    given = {**(inherited or given)}
    return _with_hint(key, hint[tuple(given[each] for each in theirs)]) if given else key


def substitute(key: Key, arguments: Arguments) -> Key:
    kept = {variable: variable for variable in variables_in(key)}
    return _with_hint(key, expand(unnamed(key), Namespace({}, arguments=kept | arguments)))


def match(pattern: Key, key: Key) -> Arguments | None:
    """What the pattern's variables must stand for to make it the key, if anything would."""
    if isinstance(pattern, NamedKey) or isinstance(key, NamedKey):
        both = isinstance(pattern, NamedKey) and isinstance(key, NamedKey)
        if not both or pattern.name != key.name:
            return None
    found: Arguments = {}
    return found if _unify(unnamed(pattern), unnamed(key), found) else None


def broken_limit(arguments: Arguments, owner: Any, registered: RegisteredClasses) -> str | None:
    """A sentence on the first argument that is outside its variable's bound or constraints."""

    def limits_of(variable: Any) -> list[Any]:
        written = [*variable.__constraints__] or [variable.__bound__ or object]
        try:
            return list(expand(written, namespace_of_variable(variable, owner, registered)))
        except (UnreadableHint, NameError):  # It is there for type checkers only.
            return [object]

    def fits(argument: Any, limit: Any) -> bool:
        if isinstance(argument, TypeVar):
            return all(fits(each, limit) for each in limits_of(argument))
        if get_origin(argument) in (Union, UnionType):
            return all(fits(each, limit) for each in get_args(argument))
        if get_origin(limit) in (Union, UnionType):
            return any(fits(argument, each) for each in get_args(limit))
        return _is_subtype(argument, limit)

    for variable, argument in arguments.items():
        limits = limits_of(variable)
        if not any(fits(argument, limit) for limit in limits):
            allowed = " or ".join(map(describe, limits))
            return f"{variable.__name__} is limited to {allowed}, which {describe(argument)} is not"
    return None


def size_of(hint: Any) -> int:
    parts = hint if isinstance(hint, list) else get_args(hint)
    return 1 + sum(map(size_of, parts))


def _is_subtype(argument: Any, limit: Any) -> bool:
    cls, base = class_of(argument), class_of(limit)
    if cls is None or base is None:
        return True
    if is_protocol(base):
        return satisfies(cls, base)
    try:
        return issubclass(cls, (int, float) if base is float else base)
    except TypeError:  # A TypedDict refuses to be asked.
        return True


def _unify(pattern: Any, hint: Any, found: Arguments) -> bool:
    if isinstance(pattern, TypeVar):
        return bool(found.setdefault(pattern, hint) == hint)
    if not variables_in(pattern):
        return bool(pattern == hint)
    if isinstance(pattern, list):  # The parameters of a Callable.
        ours, theirs = pattern, hint if isinstance(hint, list) else []
    elif get_origin(pattern) is get_origin(hint):
        ours, theirs = [*get_args(pattern)], [*get_args(hint)]
    else:
        return False
    pairs = zip(ours, theirs, strict=True)
    return len(ours) == len(theirs) and all(_unify(*pair, found) for pair in pairs)


def _with_hint(key: Key, hint: Any) -> Key:
    if isinstance(key, NamedKey):
        return key._replace(type=hint)
    return key._replace(port=hint) if isinstance(key, MemberKey) else hint
