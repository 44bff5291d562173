"""The one place where a hint becomes a key.

One type can be spelled in many ways: as a string, through an alias, with ``typing.List``, with
metadata, or as a type variable that stands for it. A binding and a parameter must get equal keys
however each is spelled. `expand` therefore brings a hint into one spelling, and `key_of` then takes
off ``Annotated``, ``| None`` and ``Provider``, keeping what they say in the key.

``typing.get_type_hints`` would not do: it reads all of a function's hints or none, and cannot see
the locals of an enclosing function.
"""

from __future__ import annotations

import builtins
import sys
from collections.abc import Iterable, Mapping
from dataclasses import InitVar
from functools import lru_cache
from types import CodeType, UnionType
from typing import (
    Annotated,
    Any,
    Final,
    ForwardRef,
    Literal,
    TypeVar,
    Union,
    cast,
    get_args,
    get_origin,
)

from ..._declare.markers import FromScope, Named, Provider
from ..._declare.registry import main_aliases, main_version
from .keys import KEY_TYPES, Key, NamedKey, ProviderKey, SuppliedKey, list_of

_SELF = ("typing.Self", "typing_extensions.Self")


class UnreadableHint(TypeError):
    """A hint names no key. The message says why, worded as the end of a sentence.

    If evaluating the hint raised, that exception is the ``__cause__``.
    """


class _EveryVariable(dict[Any, Any]):
    """A mapping that has every type variable, and maps each to itself."""

    def __contains__(self, variable: object) -> bool:
        return True

    def __missing__(self, variable: object) -> object:
        return variable


OPEN: Mapping[Any, Any] = _EveryVariable()
"""Pass this as ``arguments`` to keep each type variable as it is, even one that has a default."""


class Namespace:
    """The names that a string hint may use, which are those visible where it was written.

    Args:
        module: The globals of the module.
        owner: The class or function that the hint belongs to.
        local_names: The locals of the functions that the owner is defined in, innermost first.
        registered: The classes that are being registered with the owner, by module and qualified
            name. A local class is found there if its function has already returned.
        arguments: What the owner's type variables stand for.
        self_type: What ``Self`` stands for.
    """

    __slots__ = ("_local_names", "_module", "_owner", "_registered", "arguments", "self_type")

    def __init__(
        self,
        module: dict[str, Any],
        owner: Any = None,
        local_names: Iterable[Mapping[str, Any]] = (),
        registered: Mapping[tuple[str, str], Any] | None = None,
        arguments: Mapping[Any, Any] | None = None,
        self_type: Any = None,
    ) -> None:
        self._module = module
        self._owner = owner
        self._local_names = local_names
        self._registered = registered
        self.arguments = {} if arguments is None else arguments
        self.self_type = self_type

    def opened(self) -> Namespace:
        """The same names, but with type variables left in place and not replaced by arguments."""
        return Namespace(self._module, self._owner, self._local_names, self._registered, OPEN)

    def __getitem__(self, name: str) -> Any:
        owner = self._owner
        for parameter in getattr(owner, "__type_params__", ()):
            if parameter.__name__ == name:
                return parameter
        qualname: str = getattr(owner, "__qualname__", "")
        # Of a class's own members, only a nested class comes before the module's names. In the
        # field `date: date = None`, the hint means the module's `date` and not the default.
        member: Any = getattr(owner, "__dict__", {}).get(name)
        if issubclass(type(member), type) and member.__qualname__ == f"{qualname}.{name}":
            return member
        for local_names in self._local_names:
            if name in local_names:
                return local_names[name]
        while self._registered is not None and "<locals>" in qualname:
            qualname = qualname.rpartition(".<locals>")[0]
            found = self._registered.get((owner.__module__, f"{qualname}.<locals>.{name}"))
            if found is not None:
                return found
        for names in self._module, vars(builtins):
            if name in names:
                return names[name]
        if member is None:
            raise KeyError(name)
        return member

    def evaluate(self, text: str) -> Any:
        try:
            return eval(_compile(text), self._module, self)  # type: ignore[arg-type]
        except NameError as error:
            raise UnreadableHint(f"its hint {text!r} cannot be read: {error}") from error
        except Exception as error:
            raise UnreadableHint(f"its hint {text!r} cannot be read: {error!r}") from error


def module_namespace(name: str | None) -> dict[str, Any]:
    return getattr(sys.modules.get(name or ""), "__dict__", {})


def key_of(hint: Any, name: str | None = None, namespace: Namespace | None = None) -> Key:
    """The key that a hint asks for. Hints that mean the same give equal keys.

    Raises:
        UnreadableHint: The hint names something that does not exist, or cannot be a key.
    """
    # Not isinstance, which list[int] passes on Python 3.10.
    if issubclass(type(hint), type) and name is None and not main_aliases and hint is not Provider:
        return hint
    if isinstance(hint, KEY_TYPES):
        return hint
    key = _peel(expand(hint, namespace), name)
    try:
        hash(key)
    except TypeError:
        raise UnreadableHint(f"{hint!r} is not hashable, so it cannot be a key") from None
    return key


def admits_none(hint: Any) -> bool:
    """Whether an expanded hint allows None, which `key_of` drops: ``User | None``."""
    origin, arguments = get_origin(hint), get_args(hint)
    if origin is Annotated or origin is Provider:
        return admits_none(arguments[0])
    return origin in (Union, UnionType) and type(None) in arguments


def expand(hint: Any, namespace: Namespace | None, within: tuple[Any, ...] = ()) -> Any:
    """Spell a hint out, so that no strings, aliases or known type variables are left at any depth.

    Args:
        within: The strings and aliases that are being expanded around this call, to stop at one
            that refers to itself.
    """
    if any(hint is outer or (isinstance(hint, str) and hint == outer) for outer in within):
        return hint  # A recursive alias.
    if isinstance(hint, str | ForwardRef):
        return expand(_evaluate(hint, namespace), namespace, (*within, hint))
    if isinstance(hint, TypeVar):
        if namespace and hint in namespace.arguments:
            return namespace.arguments[hint]
        if getattr(hint, "has_default", bool)():
            return expand(cast(Any, hint).__default__, namespace, (*within, hint))
        return hint
    if isinstance(hint, list):  # The parameters of a Callable.
        return [expand(item, namespace, within) for item in hint]
    if isinstance(hint, InitVar):
        return expand(hint.type, namespace, within)
    origin, arguments = get_origin(hint), get_args(hint)
    alias = origin or hint
    if type(alias).__name__ == "TypeAliasType":
        if any(alias is outer for outer in within):
            return hint
        given = [expand(argument, namespace, within) for argument in arguments]
        bound = dict(zip(alias.__type_params__, given, strict=False))
        inside = Namespace(module_namespace(alias.__module__), arguments=bound)
        try:
            value = alias.__value__
        except NameError as error:
            raise UnreadableHint(f"the alias {alias.__name__} cannot be read: {error}") from error
        return expand(value, inside, (*within, alias))
    if namespace and namespace.self_type and repr(hint) in _SELF:
        return namespace.self_type
    if origin is None:
        return main_version(hint) if main_aliases else hint
    if origin is Literal or not arguments:
        return hint
    if origin is Annotated:
        return Annotated[(expand(arguments[0], namespace, within), *arguments[1:])]
    expanded = tuple(expand(argument, namespace, within) for argument in arguments)
    if origin is Final:
        return expanded[0]
    try:
        generic = Union if origin is UnionType else main_version(origin)
        return generic[expanded if len(expanded) > 1 else expanded[0]]
    except TypeError:
        return hint


def _evaluate(hint: str | ForwardRef, namespace: Namespace | None) -> Any:
    text = hint if isinstance(hint, str) else hint.__forward_arg__
    if namespace is None:
        raise UnreadableHint(f"a key is a type, not the string {text!r}")
    if sys.version_info >= (3, 14) and isinstance(hint, ForwardRef):
        try:
            return hint.evaluate()  # It may know a closure that the namespace does not.
        except Exception:
            pass
    return namespace.evaluate(text)


def _peel(hint: Any, name: str | None) -> Key:
    """The key of an expanded hint: the type inside its markers, wrapped in what they say."""
    supplied = False
    while True:
        origin, arguments = get_origin(hint), get_args(hint)
        if origin is Annotated:
            hint, *metadata = arguments
            for item in reversed(metadata):
                supplied = supplied or item is FromScope
                if name is None and isinstance(item, Named):
                    name = item.name
        elif origin in (Union, UnionType) and type(None) in arguments:
            hint = Union[tuple(a for a in arguments if a is not type(None))]  # noqa: UP007
        else:
            break
    if hint is Provider:
        raise UnreadableHint("a Provider must say what it provides: write Provider[T]")
    if origin is Provider and not supplied:
        return ProviderKey(_peel(arguments[0], name))
    if origin is list and len(arguments) == 1 and get_origin(arguments[0]) is Annotated:
        element = _peel(arguments[0], None)
        if isinstance(element, NamedKey):
            element, name = element.type, name or element.name
        hint = list_of(element)
    key = hint if name is None else NamedKey(hint, name)
    return SuppliedKey(key) if supplied else key


@lru_cache(maxsize=1024)
def _compile(text: str) -> CodeType:
    return compile(text.strip(), "<hint>", "eval")
