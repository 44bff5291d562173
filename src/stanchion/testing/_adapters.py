"""Finding every adapter of a port, and running one with no more than it needs."""

from __future__ import annotations

from collections.abc import AsyncIterator, Callable, Iterable, Mapping
from contextlib import asynccontextmanager
from dataclasses import dataclass, field
from types import ModuleType
from typing import Any

from .._container.container import Container
from .._container.scanning import as_packages, scan
from .._declare.marks import marks_of
from .._declare.profile import Profile
from .._graph.components import Batch
from .._graph.keys import Key, MemberKey, describe, list_of, unnamed
from .._graph.linking import Linker, Staged
from .._graph.node import Node, reachable
from .._resolve.resolver import read_key
from ..errors import AdapterNotFoundError
from ._fresh import innermost_scope


@dataclass(frozen=True)
class PortAdapter:
    """One adapter of a port, as `adapters_of` finds it. It prints as its name.

    Attributes:
        component: The class or factory.
        profile: The profile that its dependencies are taken from.
    """

    component: Any
    profile: Profile
    _key: Key = field(repr=False)
    _candidates: tuple[Any, ...] = field(repr=False)

    def __str__(self) -> str:
        return describe(self.component)

    @asynccontextmanager
    async def open(
        self,
        *,
        instances: Mapping[Any, object] | None = None,
        values: Mapping[Any, object] | None = None,
        **options: Any,
    ) -> AsyncIterator[Any]:
        """Start the adapter and what it needs in a new container, and give the adapter.

        Args:
            instances: Ready objects for its dependencies, such as settings.
            values: What its ``Supplied[...]`` parameters get.
            options: Other arguments of `Container`.
        """
        taken = {read_key(key) for key in instances or ()}
        if self._key in taken:
            raise ValueError(f"instances= binds {describe(self._key)}, so {self} would not be used")
        components = self._with_dependencies(taken)
        container = Container(self.profile, components=components, instances=instances, **options)
        async with container, innermost_scope(container, values) as scope:
            if not isinstance(self._key, MemberKey):
                yield await scope.aresolve(self._key)
                return
            members = await scope.aresolve(list_of(self._key.port))
            yield next(member for member in members if type(member) is self.component)

    def _with_dependencies(self, taken: set[Key]) -> list[Any]:
        # The rest of the profile is linked but not judged: it need not even be complete.
        batch = Batch()
        batch.yield_to(taken)
        batch.add_components(self._candidates, self.profile)
        root = next(n for n in batch.nodes if n.target is self.component and self._key in n.keys)
        nodes = [n for n in batch.nodes if n is root or set(n.keys).isdisjoint(root.keys)]
        bindings: Staged[Node] = Staged({key: node for node in nodes for key in node.keys})
        members: Staged[tuple[MemberKey, ...]] = Staged({})
        for key in bindings.base:
            if isinstance(key, MemberKey):
                members[key.port] = (*members.get(key.port, ()), key)
        linker = Linker(bindings, members, self.profile, ())
        linker.link(nodes, batch.neighbours)
        needed = reachable(
            [root], lambda n: [linker.provided[n]] if n in linker.provided else n.needs
        )
        keys = {key for node in needed for key in node.keys}
        return [node.target for node in nodes if not keys.isdisjoint(node.keys)]


def adapters_of(
    port: object,
    *,
    packages: str | ModuleType | Iterable[str | ModuleType] | None = None,
    components: Iterable[Callable[..., Any]] | None = None,
    profile: str = Profile.TEST,
) -> list[PortAdapter]:
    """Every class and factory that is declared for a port, in any profile and under any name.

    Args:
        packages: Import these packages, and look only there. By default, in all that is declared.
        components: Look among these classes and functions.
        profile: Where an adapter is active in this profile, its dependencies come from it.
            Those of the others come from the first profile that they state.

    Raises:
        AdapterNotFoundError: There is none, so a contract would test nothing.
    """
    wanted, preferred = read_key(port), Profile(profile)
    candidates = list(components or ())
    if packages is not None or components is None:
        candidates += scan(None if packages is None else as_packages(packages), None)

    found: dict[Any, PortAdapter] = {}
    for target in candidates:
        marks = marks_of(target)
        stated = [own for d in (marks.declarations if marks else ()) for own in d.profiles]
        for chosen in dict.fromkeys([preferred, *(own for own in stated if own != Profile.ALL)]):
            batch = Batch()
            batch.add_components([target], chosen)
            for key in (key for node in batch.nodes for key in node.keys):
                if wanted in (key, unnamed(key)):
                    found.setdefault(target, PortAdapter(target, chosen, key, tuple(candidates)))
    if not found:
        raise AdapterNotFoundError(
            f"No adapter is declared for {describe(wanted)}.\n"
            "  Import the modules that declare them, or name their package with packages=."
        )
    return list(found.values())
