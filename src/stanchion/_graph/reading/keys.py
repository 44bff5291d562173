"""Keys: what a binding is stored under, and what a parameter asks for.

Most keys are just a type, such as ``Mail`` or ``Repo[User]``. The classes here are the keys that
say more than a type does. Users never see them: `describe` and `hint_of` translate them back.
"""

from __future__ import annotations

import inspect
import sys
from abc import ABC
from collections.abc import Hashable, Mapping, Sequence
from functools import partial
from types import UnionType
from typing import (
    Annotated,
    Any,
    Literal,
    NamedTuple,
    TypeAlias,
    TypeVar,
    Union,
    get_args,
    get_origin,
)

from ..._declare.markers import Named

Key: TypeAlias = Any


class NamedKey(NamedTuple):
    """The binding of a type that has ``name=``."""

    type: Key
    name: str


class _Wrapper:
    """A key that is made of one other. It is no tuple, so that two kinds never compare equal."""

    __slots__ = ("inner",)

    def __init__(self, inner: Hashable) -> None:
        self.inner: Key = inner

    def __eq__(self, other: Any) -> bool:
        return type(other) is type(self) and bool(other.inner == self.inner)

    def __hash__(self) -> int:
        return hash((type(self), self.inner))

    def __repr__(self) -> str:
        return describe(self)


class ProviderKey(_Wrapper):
    """``Provider[inner]``."""

    __slots__ = ()


class SuppliedKey(_Wrapper):
    """``Supplied[inner]``."""

    __slots__ = ()


class ArgumentKey(_Wrapper):
    """What a ``type[T]`` parameter asks for in a specialisation where ``T`` is ``inner``."""

    __slots__ = ()


class InnerKey(_Wrapper):
    """What a decorator's parameter asks for: the value that the `DecoratorKey` ``inner`` wraps.

    That is the next decorator inwards, or for the innermost, the key's own binding. With None for
    the decorator, it is the key's own binding, whatever wraps it.
    """

    __slots__ = ()


class DecoratorKey(NamedTuple):
    """The key under which the node of one decorator around ``key`` is stored."""

    key: Key
    decorator: Hashable


class MemberKey(NamedTuple):
    """The key under which one ``multi=True`` adapter of ``port`` is stored.

    The adapter and the name are there to tell the members of one list apart.
    """

    port: Key
    adapter: Any
    priority: int
    name: str | None = None


_COMPOSITE = (NamedKey, MemberKey, DecoratorKey)
KEY_TYPES = (NamedKey, ProviderKey, SuppliedKey, MemberKey, ArgumentKey, InnerKey, DecoratorKey)


def list_of(key: Key) -> Key:
    return list[key]


def mapping_of(key: Key) -> Key:
    return dict[str, key]


def collection_of(key: Key) -> tuple[type | None, Key]:
    """For a key such as ``Sequence[Check]``: the class to build, and the key of its elements.

    Both are None if the key could not be a collection of bindings.
    """
    origin: Any = get_origin(key)
    arguments = get_args(key)
    if origin in (list, Sequence) and len(arguments) == 1:
        return list if origin is list else tuple, arguments[0]
    if origin is tuple and arguments[1:] == (...,):
        return tuple, arguments[0]
    if origin in (dict, Mapping) and len(arguments) == 2 and arguments[0] is str:
        return dict, arguments[1]
    return None, None


def element_of(key: Key) -> Key | None:
    """``T`` if the key is ``list[T]``."""
    origin: Any = get_origin(key)
    return next(iter(get_args(key)), None) if origin is list else None


def unnamed(key: Key) -> Key:
    """The type that a binding's key promises, without its name or its place in a list."""
    while isinstance(key, _COMPOSITE):
        key = key[0]
    return key


def variables_in(key: Key) -> list[Any]:
    """The type variables in a key, once each."""
    if issubclass(type(key), type):
        return []
    if isinstance(key, TypeVar):
        return [key]
    if isinstance(key, _Wrapper | NamedKey | MemberKey):
        return variables_in(key.inner if isinstance(key, _Wrapper) else key[0])
    parts = key if isinstance(key, list) else get_args(key)
    return [*dict.fromkeys(variable for part in parts for variable in variables_in(part))]


def hint_of(key: Key) -> Any:
    """The hint by which users ask for what is bound to the key."""
    if isinstance(key, DecoratorKey | SuppliedKey):
        return hint_of(key.key if isinstance(key, DecoratorKey) else key.inner)
    if isinstance(key, MemberKey):
        return list_of(key.port)
    return Annotated[key.type, Named(key.name)] if isinstance(key, NamedKey) else key


def class_of(key: Key) -> type | None:
    """The class behind a key: ``Repo`` for ``Repo[User]``, ``str`` for a NewType of it."""
    if type(key) is type and key is not UnionType and key is not Any:
        return key
    key = unnamed(key)
    while hasattr(key, "__supertype__"):
        key = key.__supertype__
    key = get_origin(key) or key
    return key if isinstance(key, type) and key not in (Any, UnionType, Union) else None


def is_protocol(cls: type) -> bool:
    # Compared by name, because typing_extensions has a Protocol class of its own. The module is
    # tested because asyncio has an unrelated class of that name.
    for base in cls.__bases__:
        if base.__name__ == "Protocol" and base.__module__ in ("typing", "typing_extensions"):
            return True
    return False


def is_standard(cls: type) -> bool:
    """Whether the class is from the standard library."""
    # A user's class that is made by calling ABCMeta or types.new_class reports "abc" or "types" as
    # its module.
    package = cls.__module__.partition(".")[0]
    return package in sys.stdlib_module_names and package not in ("abc", "types")


def is_port(key: Key) -> bool:
    """Whether the key is a Protocol or an ABC, but not a kind of data such as ``Mapping``."""
    cls = class_of(key)
    if cls is None or not (is_protocol(cls) or inspect.isabstract(cls) or ABC in cls.__bases__):
        return False
    return not is_standard(cls)


def describe(key: Any) -> str:
    """A key, class or function as users would write it."""
    if isinstance(key, NamedKey):
        return f"{describe(key.type)} named {key.name!r}"
    if isinstance(key, MemberKey):
        return describe(list_of(key.port))
    if isinstance(key, ProviderKey):
        return f"Provider[{describe(key.inner)}]"
    if isinstance(key, SuppliedKey):
        return f"Supplied[{describe(key.inner)}]"
    if isinstance(key, ArgumentKey):
        return f"type[{describe(key.inner)}]"
    if isinstance(key, DecoratorKey):
        return describe(key.key)
    if isinstance(key, InnerKey):
        wrapped = key.inner.key
        return describe(wrapped.port if isinstance(wrapped, MemberKey) else wrapped)
    if isinstance(key, list):
        return f"[{', '.join(map(describe, key))}]"
    origin, arguments = get_origin(key), get_args(key)
    if origin in (Union, UnionType):
        return " | ".join(map(describe, arguments))
    if origin is not None and arguments:
        parts = map(repr if origin is Literal else describe, arguments)
        return f"{describe(origin)}[{', '.join(parts)}]"
    if key is ...:
        return "..."
    if key is type(None):
        return "None"
    if isinstance(key, partial):
        return describe(key.func)
    name = getattr(key, "__name__", None)
    if name == "__call__":
        name = ".".join(getattr(key, "__qualname__", name).split(".")[-2:])
    return name if isinstance(name, str) else repr(key)


def names_container(key: Key) -> bool:
    """Whether the key is the class `Container`, which this package cannot import."""
    return type(key) is type and "__stanchion_container__" in vars(key)


def names_scope(key: Key) -> bool:
    """Whether the key is the class `ScopedContainer`, which cannot be imported here either."""
    return type(key) is type and "__stanchion_scope__" in vars(key)
