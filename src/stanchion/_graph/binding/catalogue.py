"""What has been declared for each key, in any profile, whether or not a container took it.

Error messages use this to say why a key is missing, and the linker to tell an empty list of
adapters from a list of plain data.
"""

from __future__ import annotations

from collections.abc import Iterable
from contextlib import suppress
from functools import cached_property
from typing import Any

from ..._declare import registry
from ..._declare.marks import Declaration, Marks
from ..model.generics import family, variables_of
from ..reading.hints import UnreadableHint, key_of
from ..reading.keys import Key, unnamed, variables_in
from .recipes import own_key


class Catalogue:
    """An index of the registry, which is made only when it is first consulted.

    Args:
        others: The components that the container was given and found inactive. They are indexed
            too, because the registry does not have what `component` or `group` declares.
    """

    def __init__(self, others: Iterable[Marks] = ()) -> None:
        self._offered = others

    def offers(self, key: Key) -> list[tuple[Any, Declaration]]:
        """The classes and functions declared for a key, each with its declaration."""
        generic = self._by_key.get((family(key),), []) if family(key) is not unnamed(key) else []
        name = getattr(key, "name", None) if key is not unnamed(key) else None
        return self._by_key.get(key) or [each for each in generic if each[1].name == name]

    def was_left_out(self, target: Any) -> bool:
        """Whether the container was given the class or function, and found it inactive."""
        return any(marks.target is target for marks in self._others)

    def overrules(self, target: Any, declaration: Declaration) -> bool:
        """Whether the container found the target inactive by other declarations than this one.

        `component` and `group` give the container changed copies of a target's declarations. If a
        copy is inactive, an error must explain that copy and not the target's own decorator, which
        may look active.
        """
        offered = [marks for marks in self._others if marks.target is target]
        return bool(offered) and not any(declaration in marks.declarations for marks in offered)

    def has_multi(self, port: Key) -> bool:
        return any(declaration.multi for _, declaration in self.offers(port))

    @cached_property
    def components(self) -> list[Marks]:
        return registry.without_reimports([*dict.fromkeys([*registry.declared(), *self._others])])

    @cached_property
    def _others(self) -> list[Marks]:
        return list(self._offered)

    @cached_property
    def _by_key(self) -> dict[Key, list[tuple[Any, Declaration]]]:
        """The declarations by key. A generic one is also under the 1-tuple of its `family`."""
        index: dict[Key, list[tuple[Any, Declaration]]] = {}
        for marks in self.components:
            for declaration in (each for each in marks.declarations if not each.wraps):
                with suppress(UnreadableHint):
                    if declaration.port is None:
                        key = own_key(marks.target, declaration.name)
                    else:
                        key = key_of(declaration.port, declaration.name)
                    index.setdefault(key, []).append((marks.target, declaration))
                    if variables_in(key) or (
                        variables_of(family(key)) and variables_of(marks.target)
                    ):
                        index.setdefault((family(key),), []).append((marks.target, declaration))
        return index
