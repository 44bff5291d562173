"""A singleton that is being restarted: what that touches, and who must wait for it."""

from __future__ import annotations

from collections.abc import Hashable, Iterable, Sequence
from contextvars import ContextVar
from enum import Enum
from typing import Any

from .._declare.scope import SINGLETON
from .._graph.node import Node, nearest_resources, reachable
from .._graph.problems import problem
from ..errors import Aborted, NotStartedError
from .backend import current_loop, on_thread, running_loop
from .resource import Resource, enclosing
from .roster import Keeper


class Stage(Enum):
    DRAINING = "draining"  # All is still up, for the scopes that are using it.
    STOPPING = "stopping"
    STARTING = "starting"  # After the back-off.


class Overtaken(Exception):
    """What a restart was about to start has become part of another."""


restarting: ContextVar[Outage | None] = ContextVar("restarting", default=None)
"""Set in the task that carries a restart out."""


class Outage:
    """From the failure of a resource until it and its dependents are up again.

    Attributes:
        to_revive: The resources that have been stopped for it, by slot.
    """

    def __init__(self, resource: Resource, root: Any) -> None:
        self.node = resource.node
        self.stage = Stage.DRAINING
        self.to_revive = {self.node.slot: self.node}
        self._root = root
        self._uses = {slot: r.uses for slot, r in [*resource.roster.resources.items()] if r.uses}
        self._touched: dict[Hashable, bool] = {self.node.slot: True}

    def touches(self, node: Node) -> bool:
        """Whether it is the resource, is built on it, or is a resource that comes after it."""
        touched = self._touched
        if node.slot not in touched:
            for each in reachable([node], lambda n: () if n.slot in touched else self._below(n)):
                if each.slot not in touched:
                    touched[each.slot] = any(touched.get(n.slot) for n in self._below(each))
        return touched[node.slot]

    def takes_down(self, resource: Resource) -> bool:
        return any(map(self.touches, (resource.node, *resource.uses)))

    def scopes_in_use(self) -> dict[Any, Any]:
        """The scopes with a running resource that is built on it, each with its holder."""
        return {
            scope: holder
            for parent in self._root.descendants()
            for scope, holder in [*parent.children.items()]
            if self._is_in_use(scope)
        }

    def admits(self, asker: Any) -> bool:
        """Whether the restart is waiting for the caller, which so must not wait for it."""
        if restarting.get() is self:
            return True
        if any(resource.phase != "run" and self.takes_down(resource) for resource in enclosing()):
            return True
        if self.stage is not Stage.DRAINING:
            return False
        while asker.parent is not None:
            if self._is_in_use(asker):
                return True
            asker = asker.parent
        holder = (running_loop() or on_thread).current_task()
        return holder in self.scopes_in_use().values()

    def _is_in_use(self, scope: Any) -> bool:
        roster = scope.roster
        return roster is not None and any(map(self.takes_down, [*roster.resources.values()]))

    def _below(self, node: Node) -> Sequence[Node]:
        if node.resource:
            return (*nearest_resources(node), *self._uses.get(node.slot, ()))
        return node.needs if node.level else ()


def obstacle(asker: Keeper[Resource], nodes: Iterable[Node]) -> Outage | None:
    """The restart that keeps the asker from one of the nodes. It may keep what it has."""
    for outage in [*asker.runtime.outages]:
        if any(outage.touches(n) and not _has(asker, n) for n in nodes) and not outage.admits(
            asker
        ):
            return outage  # type: ignore[no-any-return]
    return None


async def wait_out(asker: Keeper[Resource], nodes: Sequence[Node]) -> bool:
    """Wait until no restart keeps the asker from the nodes. Returns whether it had to."""
    runtime, waited = asker.runtime, False
    root: Any = runtime.resolver.root
    while (outage := obstacle(asker, nodes)) is not None:
        if restarting.get() is not None and not any(enclosing()):
            raise Overtaken
        if root.closing or asker.closing:
            closing = root if root.closing else asker
            raise Aborted(f"{outage.node.name} is down, and {closing!r} is closing.")
        waited = True
        await runtime.changes.until(
            current_loop(),
            lambda: outage not in runtime.outages or root.closing or asker.closing,
        )
    return waited


def screen(node: Node, asker: Any) -> bool:
    """For a plain ``resolve``. Returns whether a restart touches the node.

    Raises:
        NotStartedError: The asker would have to wait for it.
    """
    outage = obstacle(asker, [node])
    if outage is not None:
        raise problem(
            NotStartedError,
            f"{node.name} cannot be had while {outage.node.name} is being restarted.",
            "Use `await aresolve(...)`, which waits for that.",
            at=node,
        )
    return any(outage.touches(node) for outage in [*asker.runtime.outages])


def _has(asker: Keeper[Resource], node: Node) -> bool:
    home = None if node.scope == SINGLETON else asker.home_of(node)
    return home is not None and node.slot in home.instances
