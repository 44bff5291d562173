"""Matching keys against patterns, which are keys with type variables in them.

A generic component is bound to a pattern such as ``Repo[T]``. When ``Repo[User]`` is asked for,
`match` finds the arguments ``{T: User}``, `broken_limit` checks them against the variables' bounds,
and `substitute` puts them into the component's other keys.
"""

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


ANY_CLASS: Key = object()
"""The `family` of a pattern that is a bare type variable, which may match a key of any class."""


def family(key: Key) -> Key:
    """What all the keys that one pattern could match have in common: ``Repo`` for ``Repo[T]``."""
    hint = unnamed(key)
    return ANY_CLASS if isinstance(hint, TypeVar) else get_origin(hint) or hint


def variables_of(cls: Any) -> tuple[Any, ...]:
    """The type variables of a bare generic class, such as ``Repo``.

    There are none for a class with a ParamSpec or a TypeVarTuple, which is not specialised.
    """
    variables = vars(cls).get("__parameters__") if isinstance(cls, type) else None
    if not isinstance(variables, tuple) or get_origin(cls):
        return ()
    return variables if all(isinstance(each, TypeVar) for each in variables) else ()


def pattern_of(key: Key, given: Any, registered: RegisteredClasses) -> Key:
    """Rewrite a generic port in the type variables of what is bound to it.

    The user may name the port bare (``Repo``) or with any variables (``Repo[U]``), while the
    component's parameters use its own. If the component inherits from the port, its base class says
    which variable is which. Otherwise equal variables are paired, and failing that, positions.

    Args:
        given: What the component gives: its generic class, or its factory's hint ``SqlRepo[T]``.
    """
    if variables_of(given):
        given = given[variables_of(given)]
    hint, own = unnamed(key), variables_in(given)
    if variables_of(hint):
        hint = hint[variables_of(hint)]
    theirs = variables_in(hint)
    if not own or not theirs:
        return key
    pairs = _pair_through_base(hint, given, registered)
    if pairs is None:
        is_bare = hint is not unnamed(key)
        if set(theirs) == set(own) or (set(theirs) <= set(own) and not is_bare):
            pairs = {}
        elif len(theirs) == len(own):
            pairs = dict(zip(theirs, own, strict=True))
        else:
            return key
    return substitute(_with_hint(key, hint), pairs)


def _pair_through_base(port: Any, given: Any, registered: RegisteredClasses) -> Arguments | None:
    """What the port's variables stand for in ``given``, if the class of that inherits the port."""
    if not isinstance(get_origin(given), type):
        return None
    kept = {variable: variable for variable in variables_in(given)}
    inherited = type_arguments(given, registered, kept).get(get_origin(port), {})
    variables = variables_of(get_origin(port))
    if not variables or not set(variables) <= inherited.keys():
        return None
    pairs: Arguments = {}
    as_inherited = [inherited[variable] for variable in variables]
    return pairs if _unify([*get_args(port)], as_inherited, pairs) else None


def substitute(key: Key, arguments: Arguments) -> Key:
    """The key with the arguments in place of its variables. Other variables stay as they are."""
    kept = {variable: variable for variable in variables_in(key)}
    return _with_hint(key, expand(unnamed(key), Namespace({}, arguments=kept | arguments)))


def match(pattern: Key, key: Key) -> Arguments | None:
    """What the pattern's variables must stand for to make it the key, or None if nothing would."""
    if isinstance(pattern, NamedKey) or isinstance(key, NamedKey):
        both = isinstance(pattern, NamedKey) and isinstance(key, NamedKey)
        if not both or pattern.name != key.name:
            return None
    found: Arguments = {}
    return found if _unify(unnamed(pattern), unnamed(key), found) else None


def broken_limit(arguments: Arguments, owner: Any, registered: RegisteredClasses) -> str | None:
    """Say which argument is outside its variable's bound or constraints, or None if all fit.

    Args:
        owner: The generic class or function, in whose namespace a bound that is a string is read.
    """

    def limits_of(variable: Any) -> list[Any]:
        written = [*variable.__constraints__] or [variable.__bound__ or object]
        try:
            return list(expand(written, namespace_of_variable(variable, owner, registered)))
        except (UnreadableHint, NameError):  # The bound is imported for type checkers only.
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
    """The number of types in a hint, at any depth: 3 for ``Repo[list[User]]``."""
    parts = hint if isinstance(hint, list) else get_args(hint)
    return 1 + sum(map(size_of, parts))


def _is_subtype(argument: Any, limit: Any) -> bool:
    """False only if the argument is certainly outside the limit."""
    cls, base = class_of(argument), class_of(limit)
    if cls is None or base is None:
        return True
    if is_protocol(base):
        return satisfies(cls, base)
    try:
        return issubclass(cls, (int, float) if base is float else base)
    except TypeError:  # issubclass refuses a TypedDict.
        return True


def _unify(pattern: Any, hint: Any, found: Arguments) -> bool:
    """Whether the hint has the pattern's shape. The variables' values are added to ``found``."""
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
    """The key with another type in it, keeping its name or its place in a list."""
    if isinstance(key, NamedKey):
        return key._replace(type=hint)
    return key._replace(port=hint) if isinstance(key, MemberKey) else hint
