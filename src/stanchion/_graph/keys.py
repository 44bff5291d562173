"""Keys: what a binding is stored under. A plain key is the type itself."""

from __future__ import annotations

import inspect
import sys
from abc import ABC
from collections.abc import Hashable
from functools import partial
from types import UnionType
from typing import Any, Literal, NamedTuple, TypeAlias, Union, get_args, get_origin

Key: TypeAlias = Any


class NamedKey(NamedTuple):
    type: Key
    name: str


class _Wrapper:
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


class MemberKey(NamedTuple):
    """The place of one ``multi=True`` adapter in ``list[port]``."""

    port: Key
    adapter: Any
    priority: int


KEY_TYPES = (NamedKey, ProviderKey, SuppliedKey, MemberKey)


def list_of(key: Key) -> Key:
    return list[key]


def element_of(key: Key) -> Key | None:
    """``T`` if the key is ``list[T]``."""
    origin: Any = get_origin(key)
    return next(iter(get_args(key)), None) if origin is list else None


def unnamed(key: Key) -> Key:
    """The type that a binding's key promises."""
    return key[0] if isinstance(key, NamedKey | MemberKey) else key


def class_of(key: Key) -> type | None:
    """The class behind a key: ``Repo`` for ``Repo[User]``, ``str`` for a NewType of it."""
    key = unnamed(key)
    while hasattr(key, "__supertype__"):
        key = key.__supertype__
    key = get_origin(key) or key
    return key if isinstance(key, type) and key not in (Any, UnionType, Union) else None


def is_protocol(cls: type) -> bool:
    # By name, because typing_extensions has a Protocol of its own. So has asyncio, but unrelated.
    return any(
        base.__name__ == "Protocol" and base.__module__ in ("typing", "typing_extensions")
        for base in cls.__bases__
    )


def is_standard(cls: type) -> bool:
    """Whether the class is from the standard library."""
    # abc and types are named as the module of classes that are made by calling them.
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
