"""`Container`: creation, resolution, start and stop."""

from __future__ import annotations

import inspect
from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import contextmanager
from types import ModuleType, TracebackType
from typing import TYPE_CHECKING, Any, Literal, TypeVar, overload

from .._declare.component import Component
from .._declare.lifecycle import check_timeout
from .._declare.profile import Profile
from .._declare.scope import FACTORY, REQUEST, SINGLETON
from .._graph.components import Batch, Found
from .._graph.graph import Graph
from .._graph.node import Form, Node, reachable
from .._graph.wiring import Wiring
from .._resolve.resolver import read_key
from .._runtime.health import Health, check_health
from .._runtime.host import OPEN
from .._runtime.lifetime import Lifetime
from .._runtime.loop import Signal, uninterruptible
from .._runtime.plans import Plan, is_inline
from .._runtime.runtime import Runtime
from ..errors import ScopeError
from ..events import Event
from .inspection import Inspection
from .scanning import Scanner
from .scope import NOTHING

if TYPE_CHECKING:
    from typing_extensions import TypeForm

T = TypeVar("T")


class Container(Inspection):
    """Wires components from their hints, and runs their resources inside ``async with``.

    With no profile, packages or components it is empty until `scan` or `register`.

    Args:
        profile: Take only what is active in it. Alone, it takes from all that has been declared.
        packages: Import these packages, and take only their components.
        components: Take exactly these classes and functions. An undecorated one is a singleton.
        instances: Ready objects by key. They win over declarations, and are never disposed.
        scopes: The names of named scopes, outermost first.
        start_timeout: Seconds for each resource to start, or None for no limit.
        stop_timeout: Seconds for each resource to stop, and for open scopes to close.
        schedule: ``"levels"`` starts and stops a level at a time; ``"ready"`` starts each
            resource when its own dependencies are up, and stops it when its dependents are down.
        listeners: Functions that are called with each `stanchion.events.Event`.
        allowed_packages: Refuse to import anything outside these.
        exclude: Module names or globs that no scan imports or takes components from.

    Raises:
        StanchionError: The graph is not valid. No component has been constructed.
    """

    __slots__ = ("_blocks", "_builders", "_ready", "_starting")

    def __init__(
        self,
        profile: str | None = None,
        *,
        packages: str | ModuleType | Iterable[str | ModuleType] | None = None,
        components: Iterable[Callable[..., Any] | Component] | None = None,
        instances: Mapping[Any, object] | None = None,
        scopes: Iterable[str] = (),
        start_timeout: float | None = None,
        stop_timeout: float | None = 30.0,
        schedule: Literal["levels", "ready"] = "levels",
        listeners: Iterable[Callable[[Event], object]] = (),
        allowed_packages: str | Iterable[str] | None = None,
        exclude: str | Iterable[str] = (),
    ) -> None:
        check_timeout("start_timeout", start_timeout)
        check_timeout("stop_timeout", stop_timeout)
        if schedule not in ("levels", "ready"):
            raise ValueError(f"schedule= is 'levels' or 'ready', not {schedule!r}")
        graph = Graph(_as_scopes(scopes), None if profile is None else Profile(profile))
        self._name, self._parent, self._state, self._values = SINGLETON, None, OPEN, NOTHING
        self._instances, self._children = {}, {}
        self._lifetime = None
        self._runtime = Runtime(self, graph, start_timeout, stop_timeout, schedule == "ready")
        self._runtime.listeners = tuple(map(_as_listener, listeners))
        self._ready = self._runtime.resolver.ready
        self._builders = self._runtime.resolver.builders
        self._wiring = Wiring(graph, self._apply)
        self._scanner = Scanner(allowed_packages, exclude)
        self._blocks: list[Lifetime] = []
        self._starting: Signal | None = None

        scans = packages is not None or (components is None and profile is not None)
        found = self._scanner.scan(packages) if scans else Found()
        batch = Batch()
        for key, instance in (instances or {}).items():
            batch.add_instance(read_key(key), instance)
        batch.add_components(components or (), graph.profile, found)
        self._apply(batch)

    @overload
    def resolve(self, key: type[T], name: str | None = None) -> T: ...
    @overload
    def resolve(self, key: TypeForm[T] | Callable[..., T], name: str | None = None) -> T: ...
    @overload
    def resolve(self, key: object, name: str | None = None) -> Any: ...
    def resolve(self, key: Any, name: str | None = None) -> Any:
        """The component for a key, built now if it has not been.

        It also works before start and after stop, for what can be built without awaiting. An
        exception from a constructor comes out as itself, with a note that gives the path.

        Raises:
            ResolutionError: The key is not bound, or needs a resource that has not started.
            ScopeError: It lives in a scope.
        """
        if name is None:
            try:
                value = self._ready[key]
                if value is not None:
                    return value
                build = self._builders[key]
            except (KeyError, TypeError):
                pass
            else:
                return build()
        return self._runtime.resolver.resolve(self, key, name)

    @property
    def running(self) -> bool:
        """Whether it has started, and has neither begun to stop nor crashed."""
        lifetime = self._lifetime
        if not self._runtime.running or lifetime is None or self._starting is not None:
            return False
        return self._state == OPEN and lifetime.abort_reason is None

    async def start(self) -> None:
        """Start every singleton resource. Does nothing if the container is running.

        Raises:
            LifecycleError: One failed. All that had started has been disposed.
        """
        await self._start(has_body=False)

    @uninterruptible
    async def stop(self) -> None:
        """Stop every resource, whatever cancels the caller. Any task may call it, and twice.

        Called by a resource, which the stop must wait for, it only begins the stop.

        Raises:
            LifecycleError: A dispose failed, or a component crashed since `start`.
        """
        if self._lifetime is None and not self._children:
            return
        lifetime, loop = self._own_lifetime(), self._runtime.find_loop()
        if lifetime.tasks is not None and not lifetime.closing and not lifetime.is_here():
            raise ScopeError("Stop the container on the event loop that it was started on.")
        if self._is_own_code():
            # The stop waits for this very task, so this task cannot wait for the stop.
            lifetime.close_soon(loop)
            return
        raised = await lifetime.stop(loop)
        if raised is not None:
            raise raised

    @uninterruptible
    async def __aenter__(self) -> Container:
        lifetime = await self._start(has_body=True)
        if lifetime is None:
            raise ScopeError(
                "This container is already running, and leaving this block would stop it.\n"
                "  Use it as it is, or open a scope with create_scope()."
            )
        self._blocks.append(lifetime)
        return self

    @uninterruptible
    async def __aexit__(
        self,
        kind: type[BaseException] | None,
        error: BaseException | None,
        traceback: TracebackType | None,
    ) -> None:
        loop = self._runtime.find_loop()
        task = loop.current_task()
        # There are several if it was stopped inside one block and then entered again.
        block = next((b for b in reversed(self._blocks) if b.opener is task), self._blocks[-1])
        self._blocks.remove(block)
        raised = await block.exit(error, loop)
        restarted = self._lifetime
        if restarted is not None and restarted.opener is task and not restarted.has_body:
            raised = await restarted.exit(raised, loop)
        if raised is not None and raised is not error:
            raise raised

    async def health(self, timeout: float | None = 5.0) -> dict[Any, Health]:
        """Run the ``@health_check`` methods of all singletons at once.

        Args:
            timeout: Seconds for each check that does not state its own.

        Returns:
            A result for each component that has checks. A failed check raises nothing.
        """
        check_timeout("timeout", timeout)
        return await check_health(self._runtime, timeout)

    @contextmanager
    def listen(self, listener: Callable[[Event], object]) -> Iterator[None]:
        """Add a listener for the length of a ``with`` block."""
        runtime = self._runtime
        with runtime.resolver.lock:
            runtime.listeners += (_as_listener(listener),)
        try:
            yield
        finally:
            with runtime.resolver.lock:
                others = list(runtime.listeners)
                others.remove(listener)
                runtime.listeners = tuple(others)

    def reset_after_fork(self) -> None:
        """In a forked child, forget the parent's instances, scopes and loop, disposing nothing.

        The bindings stay, and the container can be started anew.
        """
        import ctypes

        old = self._runtime
        # Never freed, even at exit: that would run the `finally` of the parent's generators.
        inherited = (old, self._instances, self._children, self._lifetime, self._blocks)
        ctypes.pythonapi.Py_IncRef(ctypes.py_object(inherited))
        self._instances, self._children = {}, {}
        self._state, self._lifetime, self._blocks, self._starting = OPEN, None, [], None
        self._runtime = runtime = Runtime(
            self, old.resolver.graph, old.start_timeout, old.stop_timeout, old.when_ready
        )
        runtime.listeners = old.listeners
        self._ready, self._builders = runtime.resolver.ready, runtime.resolver.builders

    def __repr__(self) -> str:
        profile = f"profile={self.active_profile!r}, " if self.active_profile else ""
        return f"Container({profile}bindings={len(self)})"

    @uninterruptible
    async def _start(self, *, has_body: bool) -> Lifetime | None:
        """Returns None if it was running already."""
        runtime = self._runtime
        loop = runtime.find_loop()
        if (runtime.running or self._state != OPEN) and self._is_own_code():
            return None
        while self._starting is not None or self._state != OPEN:
            await (self.stop() if self._starting is None else self._starting.wait())
        if runtime.running:
            return None
        lifetime = self._own_lifetime()
        lifetime.loop, lifetime.opener = loop, loop.current_task()
        lifetime.has_body = has_body
        self._starting = starting = loop.signal()
        runtime.running = True
        runtime.forget()
        try:
            if loop.SHARES_TASKS and not all(map(is_inline, runtime.resources_of(REQUEST))):
                lifetime.open_tasks()  # Once here, instead of once for each job.
            await lifetime.enter(Plan(runtime.resources_of(SINGLETON), supervised=True), loop)
        finally:
            self._starting = None
            starting.set()
        return lifetime

    def _finish_closing(self) -> None:
        """Drop what factories gave and all that was built on it. A class can be started again."""
        with self._runtime.resolver.lock:
            spent: set[Node] = set()
            for node in reachable(self._wiring.all_nodes(), lambda n: n.needs if n.level else ()):
                from_factory = node.resource and node.resource.form is not Form.CLASS
                if from_factory or not spent.isdisjoint(node.needs):
                    spent.add(node)
                    self._instances.pop(node.slot, None)
            self._runtime.forget()

    def _forget_lifetime(self, lifetime: Lifetime) -> None:
        if self._lifetime is lifetime:
            self._lifetime, self._state = None, OPEN
            self._runtime.running = False
            self._runtime.forget()


def _as_scopes(given: Iterable[str]) -> list[str]:
    scopes = [given] if isinstance(given, str) else list(given)
    for name in scopes:
        if not isinstance(name, str) or not name or name in (SINGLETON, FACTORY, REQUEST):
            raise ValueError(f"scopes= takes names of your own, and {name!r} cannot be one")
        if scopes.count(name) > 1:
            raise ValueError(f"scopes= has {name!r} twice")
    return scopes


def _as_listener(listener: Callable[[Event], object]) -> Callable[[Event], object]:
    if not callable(listener) or inspect.iscoroutinefunction(listener):
        raise TypeError(f"a listener is a plain function of one event, not {listener!r}")
    return listener


container = Container()
"""A ready, empty container, for programs that want one without passing it around."""


def reset_global_container() -> None:
    """Empty ``stanchion.container`` in place, so that earlier imports of it see the change.

    Raises:
        ScopeError: It is running.
    """
    container._clear()
