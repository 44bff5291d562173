"""What a container shares with all of its scopes."""

from __future__ import annotations

from collections.abc import Awaitable, Callable, Hashable, Iterable, Mapping, Sequence
from functools import partial
from threading import RLock, local
from typing import Any, NamedTuple, Protocol
from weakref import WeakValueDictionary

from ..._declare.scope_names import REQUEST, SINGLETON
from ..._declare.warning import warn
from ..._graph.graph import Graph
from ..._graph.model.node import Form, Node, Recipe, reachable
from ..._resolve.home import Home
from ..._resolve.resolver import Resolver
from ...errors import Phase
from ..backend import current_loop
from ..reporting.error_log import ErrorLog
from ..reporting.reporter import Listener
from ..tasks.pool import TaskPool
from ..tasks.waiting import Changes


class Faults(Protocol):
    """Lets `stanchion.testing` come between the container and users' code, to make it fail."""

    def before(self, node: Node, phase: Phase) -> None:
        """Called where nothing can be awaited.

        That is before a constructor or a plain generator's set-up, and after that generator's
        tear-down.
        """

    async def around(self, node: Node, phase: Phase, step: Callable[[], Awaitable[object]]) -> None:
        """Awaited in place of a step of a resource, in the task that would have run it."""


class Settings(NamedTuple):
    """The runtime's arguments of `Container`. ``when_ready`` is ``schedule="ready"``."""

    start_timeout: float | None
    stop_timeout: float | None
    when_ready: bool
    needs: tuple[Any, ...] | None = None  # The container's ``needs=``, as keys.


class _Started(Protocol):
    @property
    def up(self) -> bool: ...


class Runtime:
    """A container's settings, its caches, and the state that its scopes have to see.

    Attributes:
        lock: Held to change a lifetime from any thread. None of the user's code runs under it.
        outages: The restarts that are under way, as `Outage` objects.
        changes: Announced when a restart begins or ends, and when a lifetime crashes or begins to
            close. Back-offs and waits for a restart wait on it.
        check_runs: The health checks that are running, by slot and name.
        error_log: Logs retried errors, and remembers whose tracebacks it has given.
        running: The container has begun to start, and the end of that run has not been collected.
        idle: No resource has the request scope, so opening one without ``needs=`` starts nothing.
        plans: The cache of `plan_for`.
        scopes_by_id: The scopes whose id has been asked for, for ``find_scope``.
        version: Replaced by `forget`, so that a cache kept elsewhere can tell when it is stale.
        task_pool: The pool that the container shares with its scopes, once any has needed a task.
    """

    __slots__ = (
        "_resources",
        "_singletons",
        "_thread",
        "_warned_of",
        "changes",
        "check_runs",
        "error_log",
        "faults",
        "idle",
        "listeners",
        "lock",
        "outages",
        "plans",
        "resolver",
        "running",
        "scopes_by_id",
        "settings",
        "start_timeout",
        "stop_timeout",
        "task_pool",
        "version",
        "when_ready",
    )

    def __init__(self, root: Home, graph: Graph, settings: Settings) -> None:
        self.resolver = Resolver(graph, root)
        self.settings = settings
        self.start_timeout, self.stop_timeout, self.when_ready, _ = settings
        self.listeners: tuple[Listener, ...] = ()
        self.faults: Faults | None = None
        self.lock = RLock()
        self.changes = Changes()
        self.check_runs: dict[Hashable, list[Any]] = {}
        self.error_log = ErrorLog()
        self.outages: Sequence[Any] = ()
        self.running = False
        self._singletons: Mapping[Hashable, _Started] = {}
        self._warned_of: set[Hashable] = set()
        self.scopes_by_id: WeakValueDictionary[str, Any] = WeakValueDictionary()
        self.idle = False
        self.task_pool: TaskPool | None = None
        self._thread = local()
        self.plans: dict[Hashable, Any] = {}
        self.version = object()
        self._resources: dict[str, list[Node]] | None = None

    def run_with(self, singletons: Mapping[Hashable, _Started] | None) -> None:
        """Note the container's start, given its resources by slot, or with None its stop."""
        self.running = singletons is not None
        self._singletons = {} if singletons is None else singletons
        self.set_outages((), None)

    def set_outages(
        self, outages: Sequence[Any], availability_check: Callable[[Node, Home], bool] | None
    ) -> None:
        """Publish the restarts under way. While there are any, ``resolve`` runs the check first."""
        with self.resolver.lock:
            self.outages, self.resolver.availability_check = (
                outages,
                availability_check if outages else None,
            )
            self.forget()
        self.changes.announce()

    def timeouts_of(self, recipe: Recipe) -> tuple[float | None, float | None]:
        """The start and stop timeouts of a resource with a task: its own, or the container's."""
        start, stop = recipe.settings.start_timeout, recipe.settings.stop_timeout
        return (
            self.start_timeout if start is None else start,
            self.stop_timeout if stop is None else stop,
        )

    def forget(self) -> None:
        """Drop the caches, because the graph or the set of running singletons has changed."""
        with self.resolver.lock:
            self.resolver.forget()
            self.plans = {}
            self.version = object()
            self._resources = None
            self.idle = False

    def inject(self, faults: Faults | None) -> None:
        """Route users' code through ``faults``, or with None stop doing so."""
        self.faults = faults
        hook = None if faults is None else partial(faults.before, phase="construct")
        self.resolver.interpreter.before_construct = hook
        self.forget()

    def find_task(self) -> Any:
        """The current task, under either library. Each scope asks, so the finder is cached."""
        try:
            if (task := self._thread.find_task()) is not None:
                return task
        except (AttributeError, RuntimeError):
            pass
        loop = current_loop()
        self._thread.find_task = loop.task_finder()
        return loop.current_task()

    def resources_of(self, scope: str) -> list[Node]:
        """The nodes of all resources that live in the scope of that name."""
        with self.resolver.lock:
            if self._resources is None:
                self._resources = {}
                for node in self.resolver.graph.nodes():
                    if node.resource:
                        self._resources.setdefault(node.scope, []).append(node)
                self.idle = REQUEST not in self._resources
            return self._resources.get(scope, [])

    def warn_if_dormant(self, roots: Iterable[Node]) -> None:
        """Warn if a scope is about to use a ``@lifecycle`` singleton of a stopped container.

        Only such a class can be built without being started. Any other resource starts, or is
        refused.
        """
        for node in () if self.running else reachable(roots, lambda n: n.needs if n.level else ()):
            is_class = node.resource is not None and node.resource.form is Form.CLASS
            if is_class and node.scope == SINGLETON and node.slot not in self._warned_of:
                warn(
                    f"{node.name} is used while the container is not running, "
                    "so it has not been initialized, or has been disposed.",
                    "Do this inside `async with container:`.",
                )
                self._warned_of.add(node.slot)

    def was_never_asked_for(self, node: Node) -> bool:
        """Whether the node is, or is built on, a resource that ``needs=`` has left to start later.

        Such a component is not unhealthy. One that is down for a restart was asked for, and is.
        """
        if self.settings.needs is None:
            return False
        restarting = {slot for outage in self.outages for slot in [*outage.to_start_again]}
        below = reachable([node], lambda n: n.needs if n.level else ())
        return any(
            n.resource and self.has_yet_to_start(n) and n.slot not in restarting for n in below
        )

    def start_of(self, node: Node) -> object | None:
        """The `Resource` that stands for the singleton's current start, if it has begun one."""
        return self._singletons.get(node.slot)

    def has_yet_to_start(self, node: Node) -> bool:
        """Whether the container is running, and this singleton is not a resource that is up.

        It is therefore true for a plain singleton too, whose needs the caller must then look at.
        """
        resource = self._singletons.get(node.slot)
        return self.running and (resource is None or not resource.up)
