"""A singleton that is being restarted: what that touches, and who must wait for it."""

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
    DRAINING = "draining"  # All is still up, for the scopes that are using it.
    STOPPING = "stopping"
    STARTING = "starting"  # After the back-off.


class RestartSuperseded(Exception):
    """What a restart was about to start has become part of another, or needs what has gone down."""


restarting: ContextVar[Outage | None] = ContextVar("restarting", default=None)
"""Set in the task that carries a restart out."""

_entered: ContextVar[tuple[ResourceHost[Resource], ...]] = ContextVar("entered", default=())


class WaitLimit(Protocol):
    """A request or message that will not wait for a restart without end."""

    async def limit_wait(self, wait: Callable[[], Awaitable[object]]) -> None:
        """Await ``wait()``, or cancel it and raise once the work has waited for long enough."""


wait_limit: ContextVar[WaitLimit | None] = ContextVar("wait_limit", default=None)
"""Set by an integration around each unit of work, and applied by `wait_out`."""


class Outage:
    """From the failure of a resource until it and its dependents are up again.

    Attributes:
        to_start_again: The resources that have been stopped for it, by slot.
    """

    def __init__(self, resource: Resource) -> None:
        self.node = resource.node
        self.stage = Stage.DRAINING
        self.to_start_again = {self.node.slot: self.node}
        self._root = resource.run_state.home
        self._uses = {slot: r.uses for slot, r in [*resource.run_state.resources.items()] if r.uses}
        self._touched: dict[Hashable, bool] = {self.node.slot: True}

    def touches(self, node: Node) -> bool:
        """Whether it is the resource, is built on it, or is a resource that comes after it."""
        touched = self._touched
        if node.slot not in touched:
            for each in reachable([node], lambda n: () if n.slot in touched else self._below(n)):
                if each.slot not in touched:
                    touched[each.slot] = any(touched.get(n.slot) for n in self._below(each))
        return touched[node.slot]

    def note_stopped(self, nodes: Iterable[Node]) -> None:
        """They count as touched, also if that is only through what they resolved at run time."""
        self.to_start_again |= {node.slot: node for node in nodes}
        self._touched = dict.fromkeys(self.to_start_again, True)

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

    def waits_for(self, scope: ResourceHost[Resource]) -> bool:
        return self.stage is Stage.DRAINING and self._is_in_use(scope)

    def is_waiting_for_caller(self) -> bool:
        """Whether the caller is the restart itself, or a step that the restart is taking."""
        if restarting.get() is self:
            return True
        steps = (r for r in enclosing() if r.phase != "run" or r.is_winding_up)
        return any(map(self.takes_down, steps))

    def is_draining(self, asker: ResourceHost[Resource]) -> bool:
        """Whether the asker, or the caller, is inside a scope that the restart is waiting for."""
        if self.stage is not Stage.DRAINING:
            return False
        scope: Any = asker
        while scope.parent is not None:
            if self._is_in_use(scope):
                return True
            scope = scope.parent
        holder = (running_loop() or on_thread).current_task()
        return any(map(self._is_in_use, _entered.get())) or holder in self.scopes_in_use().values()

    def _is_in_use(self, scope: ResourceHost[Resource]) -> bool:
        run_state = scope.run_state
        return run_state is not None and any(map(self.takes_down, [*run_state.resources.values()]))

    def _below(self, node: Node) -> Sequence[Node]:
        if node.resource:
            return (*nearest_resources(node), *self._uses.get(node.slot, ()))
        return node.needs if node.level else ()


def note_entry(scope: ResourceHost[Resource]) -> None:
    """Have the tasks that the caller starts count as part of the scope."""
    _entered.set((*(outer for outer in _entered.get() if not outer.closing), scope))


def obstacle(
    asker: ResourceHost[Resource], nodes: Sequence[Node], *, for_new_work: bool = False
) -> Outage | None:
    """The restart that keeps the asker from one of the nodes. It may keep what it has.

    A scope that is being drained is served while all that it asks for is up, but not new work.
    """
    for outage in asker.runtime.outages:
        wanted = [node for node in nodes if outage.touches(node) and not _has(asker, node)]
        if not wanted or outage.is_waiting_for_caller():
            continue
        if for_new_work or not outage.is_draining(asker) or _any_is_down(asker, wanted):
            return outage  # type: ignore[no-any-return]
    return None


async def wait_out(asker: ResourceHost[Resource], nodes: Sequence[Node]) -> bool:
    """Wait until no restart keeps the asker from the nodes. Returns whether it had to."""

    def must_wait() -> bool:
        outage = obstacle(asker, nodes)
        if outage is None:
            return False
        if _is_restart(asker):
            raise RestartSuperseded
        for host in asker.root, asker:
            if host.closing:
                raise Aborted(f"{outage.node.name} is down, and {host!r} is closing.")
        if any(each.is_draining(asker) for each in runtime.outages):  # It would hold that up.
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
    """As `wait_out`, for a resource whose turn has come. What it needs may have gone down since."""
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
    return any(outage.touches(node) for outage in asker.runtime.outages)


def _is_restart(asker: ResourceHost[Resource]) -> bool:
    """Whether the caller is the task of a restart, and not a set-up that runs in it."""
    return restarting.get() is not None and all(r.runtime is not asker.runtime for r in enclosing())


def _any_is_down(asker: ResourceHost[Resource], nodes: Sequence[Node]) -> bool:
    """Whether they are built on a singleton that a restart has stopped."""
    runtime = asker.runtime
    stopped = {slot for outage in runtime.outages for slot in [*outage.to_start_again]}
    below = reachable(nodes, lambda n: n.needs if n.level and not _has(asker, n) else ())
    return any(node.slot in stopped and runtime.has_yet_to_start(node) for node in below)


def _has(asker: ResourceHost[Resource], node: Node) -> bool:
    home = None if node.scope == SINGLETON else asker.home_of(node)
    return home is not None and node.slot in home.instances
