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
    """A home as its resources see it: all that they may ask of their lifetime, or tell it."""

    __slots__ = ("children", "run_state", "runtime")

    runtime: Runtime
    run_state: RunState[R] | None
    children: dict[Any, Any]
    """The scopes that are open from it, each with the task or thread that holds it."""

    @property
    def root(self) -> ResourceHost[R]:
        """That of the container."""
        return cast("ResourceHost[R]", self.runtime.resolver.root)

    def descendants(self) -> Iterator[ResourceHost[R]]:
        """Itself and all scopes open from it."""
        return reachable([self], lambda host: [*host.children])

    def shared_task_pool(self, run_state: RunState[R]) -> TaskPool | None:
        """The crew of the container and all of its scopes, if the roster can use it."""
        return self.root.shared_task_pool(run_state)

    @property
    def closing(self) -> bool:
        raise NotImplementedError

    def require_open(self) -> None:
        """Raise if nothing can be resolved here."""

    def own_run_state(self) -> RunState[R]:
        """Its roster, made now if it has none."""
        raise NotImplementedError

    def run_state_of(self, node: Node) -> RunState[R]:
        """Where the resource runs, seen from here."""
        raise NotImplementedError

    def crash(self, failures: Sequence[Failure], resource: R | None = None) -> None:
        """A resource has failed. With no failures given, its tear-down will tell why."""
        raise NotImplementedError

    def record_stop_failure(self, failure: Failure, resource: R) -> None:
        """A resource has failed on its way down."""
        raise NotImplementedError

    def watch(self) -> Changes:
        """For waiting until something happens here."""
        raise NotImplementedError

    def announce(self) -> None:
        """Wake those who wait for something to happen here."""
        raise NotImplementedError

    def loop_is_ending(self) -> None:
        raise NotImplementedError


class RunState(Generic[R]):
    """Made only for a lifetime that has resources, or scopes to wait for.

    Attributes:
        loop: None under a plain ``with``, and for a container that has not been started.
        opener: The task that entered the block, or the id of the thread.
        context: What its context variables were then.
        body: The block's cancel scope, if a resource could crash under it.
        in_thread: Runs a step of a plain generator in the thread that holds the block.
        resources: Those that are starting or up, by slot, in the order in which they began.
        entering: What the entry is starting. If one of them fails, so does the entry.
        attempts: The tries of those that have failed under a policy, by slot.
        service_tasks: Tasks that end before any resource is disposed.
        cut_short: A resource was cancelled by somebody else, so its tear-down cannot be trusted.
        unclosed: Exists until somebody begins to close it.
        refuses_starts: No resource may start any more.
        failures: What the exit has yet to raise.
        abort_reason: Why the body can no longer count as a success.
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
        "task_pool",
        "unclosed",
    )

    def __init__(self, home: ResourceHost[R], loop: Loop | None, opener: Any) -> None:
        self.home = home
        self.runtime = home.runtime
        self.loop = loop
        self.opener = opener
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
        """The crew that runs its tasks."""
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
        """Whether it runs on the current event loop, or on none."""
        loop = self.loop
        if loop is None:
            return True
        if loop is not running_loop():
            return False
        if self.task_pool is not None and not self.task_pool.ended:
            return self.task_pool.token is loop.token()
        # A container without tasks is tied to no loop, but a scope is to that of its block.
        return self.opener is None or self.home.parent is None or loop.runs(self.opener)


def refusal(node: Node, home: Home) -> ScopeError:
    return not_now(f"Cannot start {node.name}: {home!r} is closing.")
