"""A singleton that is being restarted: what the restart touches, and who must wait for it.

The problem: while a pool is replaced, nobody may be handed the old one or anything built on it, so
callers must wait. But the restart is itself waiting for some callers: the scopes that it drains,
the consumers that it has cancelled, and the set-ups and tear-downs that it runs. If those waited
too, nothing would move.

The idea: an `Outage` is the public face of one restart, which the `Supervisor` drives. Whoever is
about to resolve or start something asks `obstacle` whether an outage is in the way. Code that can
await then calls `wait_out`, and a plain ``resolve`` is refused by `require_available`. While
``runtime.outages`` is empty, none of this is called.

The invariants:

- A caller that a restart is waiting for never waits for that restart. It is served while what it
  asks for is still up.
- A scope that is being drained does not wait for another restart either, but gets `Aborted`.
- A scope keeps the objects that it already has, and no new resource is built on one that is down.
- A wait ends with `Aborted` when the container, or the asking scope, begins to close.
"""

from __future__ import annotations

from collections.abc import Awaitable, Callable, Hashable, Iterable, Sequence
from contextvars import ContextVar
from enum import Enum
from functools import partial
from typing import Any, Protocol

from ..._declare.scope_names import SINGLETON
from ..._graph.model.node import Node, nearest_resources, reachable
from ..._graph.model.problems import problem
from ...errors import Aborted, NotStartedError
from ..backend import current_loop, on_thread, running_loop
from ..reporting.outcome import RESTART_REASON, aborted, not_now
from ..state.run_state import ResourceHost
from .resource import Resource, enclosing


class Stage(Enum):
    """How far a restart has got. A new crash sends it back to the first stage."""

    DRAINING = "draining"  # Everything is still up, for the scopes and consumers that use it.
    STOPPING = "stopping"
    STARTING = "starting"  # The back-off is over.


class RestartSuperseded(Exception):
    """Raised in a restart's task, when it would have to wait for another restart to start a node.

    The supervisor catches it, and works out again what is left for this restart to start.
    """


restarting: ContextVar[Outage | None] = ContextVar("restarting", default=None)
"""In the task that carries a restart out, that restart."""

_entered: ContextVar[tuple[ResourceHost[Resource], ...]] = ContextVar("entered", default=())
"""The scopes that the current task is inside, or that the task that started it was inside."""


class WaitLimit(Protocol):
    """A request or message that will not wait for a restart without end."""

    async def limit_wait(self, wait: Callable[[], Awaitable[object]]) -> None:
        """Await ``wait()``, or cancel it and raise once the work has waited for long enough."""


wait_limit: ContextVar[WaitLimit | None] = ContextVar("wait_limit", default=None)
"""Set by an integration around each unit of work, and applied by `wait_out`."""


class Outage:
    """The time from the failure of a singleton until it and its dependents are up again.

    Attributes:
        node: The singleton that failed.
        to_start_again: That node, and the other resources that have been stopped for it, by slot.
    """

    def __init__(self, resource: Resource) -> None:
        self.node = resource.node
        self.stage = Stage.DRAINING
        self.to_start_again = {self.node.slot: self.node}
        self._root = resource.run_state.home
        self._uses = {slot: r.uses for slot, r in [*resource.run_state.resources.items()] if r.uses}
        self._touched: dict[Hashable, bool] = {self.node.slot: True}

    def touches(self, node: Node) -> bool:
        """Whether the node is the failed resource, or depends on it.

        A plain component depends on its parameters. A resource also depends on what its providers
        give, and on what it resolved while it started.
        """
        touched = self._touched
        if node.slot not in touched:
            for each in reachable([node], lambda n: () if n.slot in touched else self._below(n)):
                if each.slot not in touched:
                    touched[each.slot] = any(touched.get(n.slot) for n in self._below(each))
        return touched[node.slot]

    def note_stopped(self, nodes: Iterable[Node]) -> None:
        """Add resources that this restart must start again.

        They count as touched from now on, even if they depend on the failed resource only through
        something that they resolved at run time.
        """
        self.to_start_again |= {node.slot: node for node in nodes}
        self._touched = dict.fromkeys(self.to_start_again, True)

    def takes_down(self, resource: Resource) -> bool:
        """Whether the restart has to stop this running resource, or wait for its scope to close."""
        return any(map(self.touches, (resource.node, *resource.uses)))

    def scopes_in_use(self) -> dict[Any, Any]:
        """The scopes that have a resource built on the failed one, each with its task or thread."""
        return {
            scope: holder
            for parent in self._root.descendants()
            for scope, holder in [*parent.children.items()]
            if self._is_in_use(scope)
        }

    def waits_for(self, scope: ResourceHost[Resource]) -> bool:
        """Whether the restart is waiting for this scope to close."""
        return self.stage is Stage.DRAINING and self._is_in_use(scope)

    def is_waiting_for_caller(self) -> bool:
        """Whether the caller is the restart's own task, or code that the restart is awaiting.

        Such code is a set-up, a tear-down or a cancelled background method of an affected resource.
        """
        if restarting.get() is self:
            return True
        steps = (r for r in enclosing() if r.phase != "run" or r.is_winding_up)
        return any(map(self.takes_down, steps))

    def is_draining(self, asker: ResourceHost[Resource]) -> bool:
        """Whether the asker, or the calling task, is in a scope that the restart waits for."""
        if self.stage is not Stage.DRAINING:
            return False
        scope: Any = asker
        while scope.parent is not None:
            if self._is_in_use(scope):
                return True
            scope = scope.parent
        holder = (running_loop() or on_thread).current_task()
        if any(map(self._is_in_use, _entered.get())):
            return True
        return holder in self.scopes_in_use().values()

    def _is_in_use(self, scope: ResourceHost[Resource]) -> bool:
        run_state = scope.run_state
        return run_state is not None and any(map(self.takes_down, [*run_state.resources.values()]))

    def _below(self, node: Node) -> Sequence[Node]:
        """The nodes that `touches` follows from this one."""
        if node.resource:
            return (*nearest_resources(node), *self._uses.get(node.slot, ()))
        return node.needs if node.level else ()


def note_entry(scope: ResourceHost[Resource]) -> None:
    """Record in the context that the caller has entered the scope.

    Tasks that the caller starts inherit the record, and so count as part of the scope in a drain.
    """
    _entered.set((*(outer for outer in _entered.get() if not outer.closing), scope))


def forget_entry(scope: ResourceHost[Resource]) -> None:
    """Undo `note_entry`, for a caller that has opened the scope and does not stay inside it."""
    _entered.set(tuple(other for other in _entered.get() if other is not scope))


def obstacle(
    asker: ResourceHost[Resource], nodes: Sequence[Node], *, for_new_work: bool = False
) -> Outage | None:
    """The outage that the asker must wait for before it can have the nodes, if there is one.

    Args:
        asker: The container or scope that resolves. What a scope has built already is no obstacle.
        for_new_work: The caller wants to begin another job. A scope that is being drained may
            finish its work, but gets no such exception for new work.
    """
    for outage in asker.runtime.outages:
        wanted = [node for node in nodes if outage.touches(node) and not _has(asker, node)]
        if not wanted or outage.is_waiting_for_caller():
            continue
        may_finish = not for_new_work and outage.is_draining(asker)
        if not may_finish or _any_is_down(asker, wanted):
            return outage  # type: ignore[no-any-return]
    return None


async def wait_out(asker: ResourceHost[Resource], nodes: Sequence[Node]) -> bool:
    """Wait until no outage keeps the asker from the nodes. Returns whether there was a wait.

    Raises:
        Aborted: The container or the asker is closing, or a restart is draining the asker.
        RestartSuperseded: The caller is a restart, and restarts do not wait for each other.
    """

    def must_wait() -> bool:
        outage = obstacle(asker, nodes)
        if outage is None:
            return False
        if _is_restart(asker):
            raise RestartSuperseded
        for host in asker.root, asker:
            if host.closing:
                raise Aborted(f"{outage.node.name} is down, and {host!r} is closing.")
        # Waiting would hold up the restart that is draining the asker.
        if any(each.is_draining(asker) for each in runtime.outages):
            raise aborted(
                f"What this scope asked for is down, and {RESTART_REASON}.", RESTART_REASON
            )
        return True

    runtime = asker.runtime
    if not must_wait():
        return False
    wait = partial(runtime.changes.until, current_loop(), lambda: not must_wait())
    limit = wait_limit.get()
    # A singleton that a request has started on demand inherits its context, but not its limit.
    if limit is None or any(resource.node.scope == SINGLETON for resource in enclosing()):
        return await wait()
    await limit.limit_wait(wait)
    return True


async def wait_to_start(node: Node, asker: ResourceHost[Resource]) -> bool:
    """As `wait_out`, just before a resource is started.

    The callers that `wait_out` lets through may still not build on a resource that has gone down,
    nor add a singleton that the restart would fail to stop. This raises for those cases.
    """
    waited = await wait_out(asker, [node])
    for outage in asker.runtime.outages:
        if outage.stage is Stage.STOPPING and node.scope == SINGLETON and outage.touches(node):
            raise not_now(f"Cannot start {node.name}: {outage.node.name} is being restarted.")
    if _any_is_down(asker, node.needs):
        if _is_restart(asker):
            raise RestartSuperseded
        raise aborted(f"{node.name} was not started: {RESTART_REASON}.", RESTART_REASON)
    return waited


def require_available(node: Node, asker: Any) -> bool:
    """The check that a plain ``resolve`` makes during an outage.

    Returns whether an outage touches the node, in which case the resolver must not cache it.

    Raises:
        NotStartedError: The asker would have to wait for a restart.
    """
    outage = obstacle(asker, [node])
    if outage is not None:
        raise problem(
            NotStartedError,
            f"{node.name} cannot be had while {outage.node.name} is being restarted.",
            "Use `await aresolve(...)`, which waits for that.",
            at=node,
        )
    return any(outage.touches(node) for outage in asker.runtime.outages)


def _is_restart(asker: ResourceHost[Resource]) -> bool:
    """Whether the caller is a restart's own code, and not a user's set-up that it runs."""
    return restarting.get() is not None and all(r.runtime is not asker.runtime for r in enclosing())


def _any_is_down(asker: ResourceHost[Resource], nodes: Sequence[Node]) -> bool:
    """Whether any of the nodes is, or is built on, a singleton that a restart has stopped."""
    runtime = asker.runtime
    stopped = {slot for outage in runtime.outages for slot in [*outage.to_start_again]}
    below = reachable(nodes, lambda n: n.needs if n.level and not _has(asker, n) else ())
    return any(node.slot in stopped and runtime.has_yet_to_start(node) for node in below)


def _has(asker: ResourceHost[Resource], node: Node) -> bool:
    """Whether the node is scoped, and the asker's scope has built it already."""
    home = None if node.scope == SINGLETON else asker.home_of(node)
    return home is not None and node.slot in home.instances
