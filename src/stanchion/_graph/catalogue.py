"""What has been declared for each key, in any profile, whether or not a container took it."""

from __future__ import annotations

from collections.abc import Iterable
from contextlib import suppress
from functools import cached_property
from typing import Any

from .._declare import registry
from .._declare.marks import Declaration, Marks
from .components import own_key
from .hints import UnreadableHint, key_of
from .keys import Key


class Catalogue:
    """An index of the registry and of ``others``, made when it is first consulted."""

    def __init__(self, others: Iterable[Marks] = ()) -> None:
        self._others = others

    def offers(self, key: Key) -> list[tuple[Any, Declaration]]:
        """The classes and functions declared for a key, each with its declaration."""
        return self._by_key.get(key, [])

    def has_multi(self, port: Key) -> bool:
        return any(declaration.multi for _, declaration in self.offers(port))

    @cached_property
    def _by_key(self) -> dict[Key, list[tuple[Any, Declaration]]]:
        index: dict[Key, list[tuple[Any, Declaration]]] = {}
        for marks in registry.without_twins(
            [*dict.fromkeys([*registry.declared(), *self._others])]
        ):
            for declaration in marks.declarations:
                with suppress(UnreadableHint):
                    if declaration.port is None:
                        key = own_key(marks.target, declaration.name)
                    else:
                        key = key_of(declaration.port, declaration.name)
                    index.setdefault(key, []).append((marks.target, declaration))
        return index
