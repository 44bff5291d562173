"""The tables that a graph is made of, and two ways to change them without copying them.

`Staged` holds the entries of a change that is being planned, until they are written to the table
below. `Overlay` holds those of an override, which are never written to it.
"""

from __future__ import annotations

from collections.abc import Iterator, Mapping, MutableMapping
from typing import Any, NamedTuple, TypeVar

from ..reading.keys import DecoratorKey, Key, MemberKey, NamedKey
from .node import Node
from .templates import Decorator, Template

V = TypeVar("V")


class Tables(NamedTuple):
    """All that a graph knows. An empty entry is removed, so every value is true.

    Attributes:
        bindings: The node of each key, without its decorators. Those have a `DecoratorKey` each.
        members: The keys of each port's ``multi=True`` adapters.
        names: The keys of each type's named bindings.
        decorator_keys: The keys of the decorators around each key, innermost first.
        templates: The generic components, by the `family` of the keys that they serve.
        decorators: The decorators, by the `family` of the keys that they wrap.
    """

    bindings: MutableMapping[Key, Node]
    members: MutableMapping[Key, tuple[MemberKey, ...]]
    names: MutableMapping[Key, tuple[NamedKey, ...]]
    decorator_keys: MutableMapping[Key, tuple[DecoratorKey, ...]]
    templates: MutableMapping[Key, tuple[Template, ...]]
    decorators: MutableMapping[Key, tuple[Decorator, ...]]


class Staged(dict[Key, V]):
    """Entries that are about to be written over ``base``.

    Indexing, `find` and `all_keys` see both tables. ``in``, ``get`` and iteration are those of
    ``dict``, and see only the staged entries.

    Attributes:
        removed: The keys of ``base`` that are about to be deleted.
    """

    __slots__ = ("base", "removed")

    def __init__(self, base: MutableMapping[Key, V]) -> None:
        self.base = base
        self.removed: set[Key] = set()

    def __missing__(self, key: Key) -> V:
        if key in self.removed:
            raise KeyError(key)
        return self.base[key]

    def find(self, key: Key) -> V | None:
        return self.get(key) or (None if key in self.removed else self.base.get(key))

    def all_keys(self) -> list[Key]:
        # Listed in one step, since another thread may be changing the base.
        kept = (key for key in list(self.base) if key not in self.removed and key not in self)
        return [*kept, *self]

    def put(self, key: Key, value: V | None) -> None:
        """Set the entry, or remove it if the value is None or empty."""
        if value:
            self[key] = value
        else:
            self.pop(key, None)
            if key in self.base:
                self.removed.add(key)


class Overlay(MutableMapping[Key, V]):
    """A table that reads through to another and never writes to it.

    An overlay of an overlay copies that one's own entries, so a look-up never takes more than two
    steps.

    Attributes:
        own: What differs from the table below. None stands for an entry that is deleted.
    """

    __slots__ = ("_base", "own")

    def __init__(self, below: Mapping[Key, V]) -> None:
        self._base: Mapping[Key, V] = below._base if isinstance(below, Overlay) else below
        self.own: dict[Key, V | None] = below.own.copy() if isinstance(below, Overlay) else {}

    def get(self, key: Key, default: Any = None) -> Any:
        value = self.own[key] if key in self.own else self._base.get(key)
        return default if value is None else value

    def __contains__(self, key: object) -> bool:
        return self.get(key) is not None

    def __getitem__(self, key: Key) -> V:
        value: V | None = self.get(key)
        if value is None:
            raise KeyError(key)
        return value

    def __setitem__(self, key: Key, value: V) -> None:
        self.own[key] = value

    def __delitem__(self, key: Key) -> None:
        self.own[key] = None

    def __iter__(self) -> Iterator[Key]:
        return iter([key for key, value in {**self._base, **self.own}.items() if value is not None])

    def __len__(self) -> int:
        return len([*iter(self)])

    def __bool__(self) -> bool:
        return len(self._base) > len(self.own) or len(self) > 0
