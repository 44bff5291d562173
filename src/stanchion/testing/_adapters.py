"""Finding every adapter of a port, and starting one with only the components that it needs.

An application's container holds one adapter for each port, chosen by profile and condition, and
wrapped in the port's decorators. A contract test wants each adapter in turn, bare. So `adapters_of`
makes a copy of each declaration without its conditions, and `PortAdapter.open` builds a small
container around that copy.
"""

from __future__ import annotations

from collections.abc import AsyncIterator, Iterable, Mapping
from dataclasses import dataclass, field
from types import ModuleType
from typing import Any

from .._blocks import async_block
from .._container.container import Container
from .._container.scanning import Scanner
from .._declare.component import Component, component
from .._declare.derived import Alias, Attribute
from .._declare.group import flatten
from .._declare.markers import is_supplied
from .._declare.profile import Profile
from .._graph.binding.components import Batch
from .._graph.binding.draft import Draft
from .._graph.graph import Graph
from .._graph.linking.linker import Linker
from .._graph.model.node import reachable
from .._graph.reading.keys import Key, NamedKey, describe, unnamed
from .._graph.reading.signatures import innermost
from .._resolve.resolver import read_key
from ..errors import AdapterNotFoundError
from ._fresh import innermost_scope

# The adapter under test is bound under this name too, where no decorator wraps it.
_UNDECORATED = "the adapter under test"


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
    _itself: Component = field(repr=False, compare=False)
    _others: tuple[Any, ...] = field(repr=False)

    def __str__(self) -> str:
        return describe(self.component)

    @async_block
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
        components = self._with_dependencies(instances or {})
        container = Container(self.profile, components=components, instances=instances, **options)
        async with container, innermost_scope(container, values) as scope:
            yield await scope.aresolve(unnamed(self._key), _UNDECORATED)

    def _with_dependencies(self, instances: Mapping[Any, object]) -> list[Any]:
        """Return the adapter and the components that it leads to, for ``components=``."""
        # The whole profile is linked to find the dependencies, but is not validated. A component
        # that this adapter does not need may have a missing dependency of its own.
        batch, draft = Batch(), Draft(Graph().tables, self.profile)
        for key, instance in instances.items():
            batch.add_instance(read_key(key), instance)
        batch.add_components([self._itself, *self._others], self.profile)
        draft.add_templates(batch.templates, False)
        nodes = draft.add_nodes(batch.nodes, False)
        draft.add_decorators(batch.decorators, False)
        linker = Linker(draft, ())
        root = linker.find(NamedKey(unnamed(self._key), _UNDECORATED))
        assert root is not None
        linker.link(nodes, batch.registered)
        needed = [
            *reachable([root], lambda n: [linker.provided[n]] if n in linker.provided else n.needs)
        ]
        # Keep any other binding of a needed key, so that the container reports the conflict.
        keys = {key for node in needed for key in node.keys}.difference(root.keys)
        needed += [node for node in nodes if not keys.isdisjoint(node.keys)]
        bodies = {id(_body(node.target)) for node in needed}
        return [
            self._itself,
            *(
                o
                for o in self._others
                if id(_body(_target(o))) in bodies or is_supplied(_target(o))
            ),
        ]


def adapters_of(
    port: object,
    *,
    packages: str | ModuleType | Iterable[str | ModuleType] | None = None,
    components: Iterable[object] | None = None,
    profile: str = Profile.TEST,
) -> list[PortAdapter]:
    """Every class and factory that is declared for a port, in any profile and under any name.

    Each is run whatever its ``when=`` says, and without the port's decorators.

    Args:
        packages: Import these packages, and look only there. By default, in all that is declared.
        components: Look among these classes and functions.
        profile: Where an adapter is active in this profile, its dependencies come from it.
            Those of the others come from the first profile that they state.

    Raises:
        AdapterNotFoundError: There is none, so a contract would test nothing.

    Example:
        ```python
        class Mail: ...

        @adapter.for_(Mail, profile=Profile.TEST)
        class Outbox(Mail): ...

        (found,) = adapters_of(Mail, components=[Outbox])
        async with found.open() as mail:
            assert isinstance(mail, Outbox)
        ```
    """
    wanted, preferred = read_key(port), Profile(profile)
    candidates = flatten(components or ())
    if packages is not None or components is None:
        candidates += Scanner().scan(packages).components

    found: dict[Any, PortAdapter] = {}
    for item in candidates:
        if is_supplied(_target(item)) or isinstance(_target(item), Alias | Attribute):
            continue
        itself = _unconditional(item)
        stated = [own for each in itself.declarations for own in each.profiles]
        for chosen in dict.fromkeys([preferred, *(own for own in stated if own != Profile.ALL)]):
            batch = Batch()
            batch.add_components([itself], chosen)
            keys = [key for node in batch.nodes for key in node.keys]
            keys += [
                wanted for t in batch.templates if t.offer(wanted) or t.offer(wanted, member=True)
            ]
            for key in keys:
                if wanted in (key, unnamed(key)) and item not in found:
                    others = tuple(other for other in candidates if other is not item)
                    found[item] = PortAdapter(_target(item), chosen, key, itself, others)
    if not found:
        raise AdapterNotFoundError(
            f"No adapter is declared for {describe(wanted)}.\n"
            "  Import the modules that declare them, or name their package with packages=."
        )
    return list(found.values())


def _body(target: Any) -> Any:
    """What a listed component has in common with the nodes that are made from it."""
    return target if isinstance(target, Alias | Attribute) else innermost(target)


def _target(item: Any) -> Any:
    return item.target if isinstance(item, Component) else item


def _unconditional(item: Any) -> Component:
    """Return the item's bindings without their conditions, each also named `_UNDECORATED`."""
    given = item if isinstance(item, Component) else component(item)
    own = [d._replace(conditions=(), fallback=False) for d in given.declarations if not d.wraps]
    bare = [d._replace(name=_UNDECORATED, multi=False) for d in own]
    return Component(given.target, own + bare, like=given)
