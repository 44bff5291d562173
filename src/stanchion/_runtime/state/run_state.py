"""The record of one run of a container or scope: its resources, and what went wrong with them."""

from __future__ import annotations

from collections.abc import Awaitable, Callable, Collection, Hashable, Iterator, Sequence
from contextvars import Context
from typing import Any, Generic, TypeVar, cast

from ..._graph.model.node import Node, reachable
from ..._resolve.home import Home
from ...errors import ScopeError
from ..backend import running_loop
from ..backend.interface import Loop
from ..reporting.outcome import Failure, not_now
from ..tasks.body_scope import BodyScope
from ..tasks.pool import TaskPool
from ..tasks.waiting import Changes
from .attempts import Attempts
from .runtime import Runtime

R = TypeVar("R")

InThread = Callable[[Callable[[], Any]], Awaitable[Any]]


class ResourceHost(Home, Generic[R]):
    """A container or scope, as its resources see it.

    `Lifetime` implements this. It is declared down here so that resources can report to their
    lifetime without importing it. ``R`` is `Resource`, which this file cannot import either.
    """

    __slots__ = ("children", "run_state", "runtime")

    runtime: Runtime
    run_state: RunState[R] | None
    children: dict[Any, Any]
    """The scopes that are open from it, each with the task or thread that holds it, if one does."""

    @property
    def root(self) -> ResourceHost[R]:
        """The lifetime of the container."""
        return cast("ResourceHost[R]", self.runtime.resolver.root)

    def descendants(self) -> Iterator[ResourceHost[R]]:
        """This lifetime, and all scopes that are open below it."""
        return reachable([self], lambda host: [*host.children])

    def shared_task_pool(self, run_state: RunState[R]) -> TaskPool | None:
        """The pool that the container shares with its scopes, or None if the run cannot use it."""
        return self.root.shared_task_pool(run_state)

    @property
    def closing(self) -> bool:
        """Whether this lifetime has begun to close, or has closed."""
        raise NotImplementedError

    def require_open(self) -> None:
        """Raise if nothing can be resolved here."""

    def own_run_state(self) -> RunState[R]:
        """The record of this lifetime's current run, which is made now if there is none."""
        raise NotImplementedError

    def run_state_of(self, node: Node) -> RunState[R]:
        """The run that the resource belongs to: this lifetime's, or that of an outer one."""
        raise NotImplementedError

    def crash(self, failures: Sequence[Failure], resource: R | None = None) -> None:
        """Report that a resource has failed while it was up, or while this lifetime was opening.

        Args:
            failures: Empty if the error will come out only in the resource's tear-down.
            resource: The resource, if a restart may deal with the failure.
        """
        raise NotImplementedError

    def note_started(self, node: Node) -> None:
        """Report that a singleton has come up. Any thread may call this."""

    def record_stop_failure(self, failure: Failure, resource: R) -> None:
        """Report that a resource's tear-down has failed."""
        raise NotImplementedError

    def watch(self) -> Changes:
        """The `Changes` on which to wait for this lifetime to open or close."""
        raise NotImplementedError

    def announce(self) -> None:
        """Wake whoever is waiting on `watch`."""
        raise NotImplementedError

    def loop_is_ending(self) -> None:
        """Close this lifetime, because its event loop is ending while it is still open."""
        raise NotImplementedError


class RunState(Generic[R]):
    """One run of a container or scope.

    It is made only if there are resources, or scopes to wait for. Most scopes never have one.

    Attributes:
        loop: The backend. None under a plain ``with``, and for a container that has not started.
        opener: The task that entered the block, or the id of the thread.
        starter: The task that called a scope's ``start()``, after which there is no opener. If the
            event loop ends with the scope still open, the scope stops once this task has ended.
        context: The opener's context variables at that moment. A resource that another task starts
            on demand runs in a copy of them.
        body: The cancel scope around the block's body, if a resource could crash while it runs.
        in_thread: Runs a step of a plain generator in the thread that holds the block.
        task_pool: The pool that runs this run's tasks, once it has needed any.
        resources: The resources that are starting or up, by slot, in the order in which they began.
        entering: While the lifetime is opening, the nodes that it starts. If one of them fails, so
            does the opening.
        attempts: The tries of the resources that have failed under a policy, by slot.
        service_tasks: Tasks that must end before any resource is disposed.
        cut_short: Somebody else cancelled a resource, so its tear-down may not have finished.
        unclosed: Deleted by whoever begins to close the run. Only one thread can succeed in that.
        refuses_starts: No resource may start any more.
        failures: The failures that the end of the block has yet to raise.
        abort_reason: Why the body can no longer count as a success, once that is so.
    """

    __slots__ = (
        "abort_reason",
        "attempts",
        "body",
        "context",
        "cut_short",
        "entering",
        "failures",
        "home",
        "in_thread",
        "loop",
        "opener",
        "refuses_starts",
        "resources",
        "runtime",
        "service_tasks",
        "starter",
        "task_pool",
        "unclosed",
    )

    def __init__(self, home: ResourceHost[R], loop: Loop | None, opener: Any) -> None:
        self.home = home
        self.runtime = home.runtime
        self.loop = loop
        self.opener = opener
        self.starter: Any = None
        self.context: Context | None = None
        self.body: BodyScope | None = None
        self.in_thread: InThread | None = None
        self.task_pool: TaskPool | None = None
        self.resources: dict[Hashable, R] = {}
        self.entering: Collection[Node] = ()
        self.attempts: dict[Hashable, Attempts] | None = None
        self.service_tasks: tuple[Any, ...] = ()
        self.unclosed = True
        self.refuses_starts = self.cut_short = False
        self.failures: list[Failure] = []
        self.abort_reason: str | None = None

    @property
    def is_ending(self) -> bool:
        """Whether the run has begun to close, or has crashed and is about to."""
        return self.abort_reason is not None or self.home.closing

    def get_task_pool(self) -> TaskPool:
        """The pool for this run's tasks: the container's if possible, or else one of its own."""
        task_pool = self.task_pool or self.runtime.task_pool
        if (
            task_pool is None
            or task_pool.ended
            or (task_pool is not self.task_pool and not task_pool.serves(self.opener))
        ):
            assert self.loop is not None
            task_pool = self.home.shared_task_pool(self) or TaskPool(self.loop, shared=False)
        self.task_pool = task_pool
        return task_pool

    def attempts_of(self, node: Node) -> Attempts | None:
        return self.attempts.get(node.slot) if self.attempts else None

    def is_here(self) -> bool:
        """Whether the caller is on this run's event loop, or the run is tied to none."""
        loop = self.loop
        if loop is None:
            return True
        if loop is not running_loop():
            return False
        if self.task_pool is not None and not self.task_pool.ended:
            return self.task_pool.token is loop.token()
        # A container without tasks is tied to no loop, but a scope is tied to its opener's.
        return self.opener is None or self.home.parent is None or loop.runs(self.opener)


def refusal(node: Node, home: Home) -> ScopeError:
    """The error for a resource that is asked for after its home has stopped taking starts."""
    return not_now(f"Cannot start {node.name}: {home!r} is closing.")
