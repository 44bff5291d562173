"""`Container`: the public methods, which hand their work to `Bindings` and to the lifetime."""

from __future__ import annotations

import inspect
from collections.abc import Callable, Iterable, Iterator, Mapping
from types import ModuleType, TracebackType
from typing import IO, TYPE_CHECKING, Any, Literal, TypeVar, overload

from .._blocks import Block, block
from .._compat import add_note
from .._declare.component import Component
from .._declare.lifecycle import check_timeout
from .._declare.profile import Profile
from .._declare.scope_names import FACTORY, REQUEST, SINGLETON
from .._graph.binding.components import Batch, ScanResult
from .._graph.binding.replacing import replace_in
from .._graph.graph import Graph
from .._graph.reading.keys import element_of, hint_of
from .._resolve.resolver import read_key
from .._runtime.backend.interface import uninterruptible
from .._runtime.lifetimes.container_lifetime import ContainerLifetime
from .._runtime.lifetimes.lifetime import OPEN
from .._runtime.state.runtime import Settings
from .._runtime.supervision.health import Health, check_health
from ..errors import ScopeError, StanchionError
from ..events import Event
from .bindings import Bindings
from .scanning import Scanner
from .scope import Resolving, ScopedContainer, as_needs, lifetime_of

if TYPE_CHECKING:
    from typing_extensions import TypeForm

T = TypeVar("T")

_NO_INSTANCE: Any = object()


class Container(Resolving):
    """Wires components from their hints, and runs their resources inside ``async with``.

    With no profile, packages or components, the container is empty until `scan` or `register`.

    Args:
        profile: Take only the components that are active in this profile. Without ``packages`` and
            ``components``, they are chosen from all that has been declared.
        packages: Import these packages, and take only their components.
        components: Take exactly these classes, functions, and results of `component`, `alias` and
            `attribute`. Lists and groups nest. An undecorated class or function is a singleton.
        instances: Ready objects by key. They win over declarations, and are never disposed.
        scopes: The names of named scopes, outermost first.
        start_timeout: Seconds for each resource to start, or None for no limit.
        stop_timeout: Seconds for each resource to stop, and for open scopes to close.
        schedule: ``"levels"`` starts and stops a level at a time; ``"ready"`` starts each resource
            when its own dependencies are up, and stops it when its dependents are down.
        listeners: Functions that are called with each `stanchion.events.Event`.
        allowed_packages: Refuse to import anything outside these.
        exclude: Module names or globs that no scan imports or takes components from.
        replace: Components that take over keys from the others before the graph is checked. One
            that takes over nothing is refused.
        needs: Start only the singleton resources that these keys need, and the others when they are
            first asked for. By default, all are started.

    Raises:
        StanchionError: The graph is not valid. No component has been constructed.

    Example:
        ```python
        async with Container(Profile.PRODUCTION, packages="shop") as container:
            await container.resolve(Server).serve()
        ```
    """

    __slots__ = ("_bindings", "_builders", "_ready")

    __stanchion_container__ = True  # A parameter hinted with this class gets the container.

    _lifetime: ContainerLifetime

    def __init__(
        self,
        profile: str | None = None,
        *,
        packages: str | ModuleType | Iterable[str | ModuleType] | None = None,
        components: Iterable[object] | None = None,
        instances: Mapping[Any, object] | None = None,
        scopes: Iterable[str] = (),
        start_timeout: float | None = None,
        stop_timeout: float | None = 30.0,
        schedule: Literal["levels", "ready"] = "levels",
        listeners: Iterable[Callable[[Event], object]] = (),
        allowed_packages: str | Iterable[str] | None = None,
        exclude: str | Iterable[str] = (),
        replace: Iterable[object] = (),
        needs: Iterable[object] | None = None,
    ) -> None:
        check_timeout("start_timeout", start_timeout)
        check_timeout("stop_timeout", stop_timeout)
        if schedule not in ("levels", "ready"):
            raise ValueError(f"schedule= is 'levels' or 'ready', not {schedule!r}")
        graph = Graph(_as_scopes(scopes), None if profile is None else Profile(profile))
        keys = None if needs is None else tuple(map(read_key, as_needs(needs)))
        self._begin(graph, Settings(start_timeout, stop_timeout, schedule == "ready", keys))
        self._lifetime.runtime.listeners = tuple(map(_as_listener, listeners))
        self._bindings = Bindings(graph, self._lifetime, Scanner(allowed_packages, exclude))

        scans = packages is not None or (components is None and profile is not None)
        found = self._bindings.scanner.scan(packages) if scans else ScanResult()
        batch = Batch()
        for key, instance in (instances or {}).items():
            batch.add_instance(read_key(key), instance)
        batch.add_components(_as_components("components", components or ()), graph.profile, found)
        if replacements := _as_replacements(replace):
            replace_in(batch, replacements, graph.profile)
        self._bindings.apply(batch)
        try:
            self._bindings.validate(keys or ())
        except StanchionError as error:
            add_note(error, "while checking the keys of needs=")
            raise

    @overload
    def resolve(self, key: type[T], name: str | None = None) -> T: ...
    @overload
    def resolve(self, key: TypeForm[T] | Callable[..., T], name: str | None = None) -> T: ...
    @overload
    def resolve(self, key: object, name: str | None = None) -> Any: ...
    def resolve(self, key: Any, name: str | None = None) -> Any:
        """The component for a key, built now if it has not been.

        This also works before the start and after the stop, for whatever can be built without
        awaiting. An exception from a constructor is raised unchanged, with a note that gives the
        path.

        Raises:
            ResolutionError: The key is not bound, or needs a resource that has not started.
            ScopeError: The component lives in a scope.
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
        return self._lifetime.resolve(key, name)

    @property
    def running(self) -> bool:
        """Whether the container has started, and has neither begun to stop nor crashed."""
        return self._lifetime.state is OPEN and self._lifetime.serving

    async def start(self) -> None:
        """Start the singleton resources, or those that ``needs=`` selects, unless it is running.

        Raises:
            LifecycleError: A resource failed. All that had started has been disposed.
        """
        await self._lifetime.start(as_block=False)

    @uninterruptible
    async def stop(self) -> None:
        """Stop every resource, even if the caller is cancelled. Any task may call this, and twice.

        The stop must wait for each resource's own tasks. So when one of those calls this, it only
        begins the stop, and returns.

        Raises:
            LifecycleError: A dispose failed, or a component crashed since `start`.
        """
        await self._lifetime.stop()

    @uninterruptible
    async def __aenter__(self) -> Container:
        if not await self._lifetime.start(as_block=True):
            raise ScopeError(
                "This container is already running, and leaving this block would stop it.\n"
                "  Use it as it is, or open a scope with create_scope()."
            )
        return self

    @uninterruptible
    async def __aexit__(
        self,
        kind: type[BaseException] | None,
        error: BaseException | None,
        traceback: TracebackType | None,
    ) -> None:
        raised = await self._lifetime.end_block(error)
        if raised is not None and raised is not error:
            raise raised

    if not TYPE_CHECKING:  # So that a type checker refuses a plain `with` as well.

        def __enter__(self) -> None:
            raise TypeError(
                "A container starts and stops by awaiting: write `async with container:`.\n"
                "  Without an event loop, use stanchion.integrations.blocking.Bridge, "
                "or resolve without starting."
            )

        def __exit__(self, *exc_info: object) -> None:
            """Python looks for this before it calls ``__enter__``."""

    def find_scope(self, scope_id: str) -> ScopedContainer | None:
        """The open scope that has this ``scope_id``, at any depth, or None if there is none.

        A scope that has not been entered or started, or that has begun to close, is not found.
        """
        if not isinstance(scope_id, str):
            raise TypeError(f"find_scope() takes a scope's scope_id, a string, not {scope_id!r}")
        scope: ScopedContainer | None = self._lifetime.runtime.scopes_by_id.get(scope_id)
        return scope if scope is not None and lifetime_of(scope).serving else None

    async def health(self, timeout: float | None = 5.0) -> dict[Any, Health]:
        """Run the ``@health_check`` methods of all singletons at once.

        Args:
            timeout: Seconds for each check that does not state its own.

        Returns:
            A result for each component that has checks. A failed check raises nothing.
        """
        check_timeout("timeout", timeout)
        return await check_health(self._lifetime.runtime, timeout)

    @block
    def listen(self, listener: Callable[[Event], object]) -> Iterator[None]:
        """Add a listener for the length of a ``with`` block."""
        runtime = self._lifetime.runtime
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

        old = self._lifetime
        # Keep the parent's state from ever being freed, even at exit. Freeing it would run the
        # `finally` of the parent's generators here, and close connections that the parent still
        # uses.
        ctypes.pythonapi.Py_IncRef(ctypes.py_object(old))
        self._begin(old.runtime.resolver.graph, old.runtime.settings)
        self._lifetime.runtime.listeners = old.runtime.listeners
        self._bindings.lifetime = self._lifetime

    # Changes. Each is checked without running a constructor. A refused one changes nothing.

    def scan(
        self,
        package: str | ModuleType | None = None,
        profile: str | None = None,
        *,
        exclude: str | Iterable[str] = (),
    ) -> None:
        """Take the declared components that the container does not have yet.

        A key that was bound by hand keeps its binding.

        Args:
            package: Import this package, and take only its components.
            profile: Take those active in it. By default the container's, and with none, all.
            exclude: More modules to leave out, beside those of the container's ``exclude=``.
        """
        self._bindings.scan(package, profile, exclude)

    def register(self, *components: object, replace: bool = False) -> None:
        """Add components as ``components=`` does: all of them, or none if one is refused.

        With ``replace``, they take over keys that are bound, and the instances that were built on
        those keys are dropped.
        """
        self._bindings.register(components, replace)

    def bind(self, port: object, implementation: object, name: str | None = None) -> None:
        """Make a port resolve to the implementation's own instance.

        An implementation that the container does not have is registered with it.
        """
        self._bindings.bind(port, implementation, name)

    def register_instance(self, key: object, instance: object) -> None:
        """Bind a ready object, which is never disposed.

        Raises:
            PortMismatchError: The object is not of the key's type. This is a TypeError.
        """
        self._bindings.register_instance(key, instance)

    def register_singleton(self, key: object, factory: Callable[..., Any]) -> None:
        """Bind a function that is called once, with its parameters injected."""
        self._bindings.register_as(key, factory, SINGLETON)

    def register_factory(self, key: object, factory: Callable[..., Any]) -> None:
        """Bind a function that is called at each use, with its parameters injected."""
        self._bindings.register_as(key, factory, FACTORY)

    def register_singleton_factory(self, key: object, factory: Callable[..., Any]) -> None:
        """The same as `register_singleton`."""
        self._bindings.register_as(key, factory, SINGLETON)

    def register_transient_factory(self, key: object, factory: Callable[..., Any]) -> None:
        """The same as `register_factory`."""
        self._bindings.register_as(key, factory, FACTORY)

    def register_class(self, key: object, cls: Callable[..., Any]) -> None:
        """Bind a class that is constructed at each use."""
        self._bindings.register_as(key, cls, FACTORY)

    def override(
        self,
        key: object,
        instance: object = _NO_INSTANCE,
        *,
        use: Callable[..., Any] | Component | None = None,
        name: str | None = None,
    ) -> Block[None]:
        """Replace a binding for the length of a ``with`` block.

        Inside the block, the key and all that depends on it are built anew, in open scopes too. The
        old instances are back afterwards. An overridden resource is never started.

        Args:
            instance: The object to give.
            use: Instead, a class or factory to build. If undeclared, it takes the original's scope.

        Raises:
            BindingConflictError: A running resource is, or is built on, the key.

        Example:
            ```python
            with container.override(Mail, FakeMail()):
                container.resolve(Signup).register("ada")
            ```
        """
        given = () if instance is _NO_INSTANCE else (instance,)
        return self._bindings.override(key, given, use, name)

    def validate(self, *keys: object) -> None:
        """Check that each key can be resolved in some scope.

        The graph itself is checked at every change, so with no keys this has nothing to find.
        """
        self._bindings.validate(keys)

    def reset(self) -> None:
        """Drop the cached singletons, except running resources and what those were built on."""
        self._bindings.reset()

    # Inspection. None of these constructs anything.

    @property
    def active_profile(self) -> Profile | None:
        """The profile that the container was created with, or last scanned with."""
        return self._bindings.graphs.base.profile

    def is_registered(self, key: object, name: str | None = None) -> bool:
        """Whether the key is bound, or is a port with ``multi=True`` adapters or a list of one."""
        key, graph = read_key(key, name), self._bindings.graphs.graph
        return graph.serves(key) or key in graph.members or element_of(key) in graph.members

    def list_registered(self) -> list[Any]:
        """The bound keys, each as a hint that `resolve` takes."""
        return list(dict.fromkeys(map(hint_of, list(self._bindings.graphs.graph.bindings))))

    def __len__(self) -> int:
        """The number of bound keys."""
        return len(self.list_registered())

    def __bool__(self) -> bool:
        return True

    def is_empty(self) -> bool:
        """Whether nothing is bound."""
        return not self._bindings.graphs.graph.bindings

    def get_adapters_for(self, port: object) -> dict[Profile, Any]:
        """The adapter declared for a port in each profile, active here or not."""
        offers = self._bindings.graphs.graph.catalogue().offers(read_key(port))
        return {profile: target for target, offer in offers for profile in offer.profiles}

    def explain(self, key: object, name: str | None = None) -> str:
        """The key's dependency tree, with scopes, levels and the adapters chosen."""
        from .._graph.render.drawing import draw_tree  # Most programs never draw.

        key, resolver = read_key(key, name), self._lifetime.runtime.resolver
        return draw_tree(resolver.graph, key, resolver.node_for(key))

    def debug(self, file: IO[str] | None = None) -> str:
        """A table of all bindings. It is returned, and also written to ``file`` if one is given."""
        from .._graph.render.drawing import draw_table

        text = draw_table(self._bindings.graphs.graph)
        if file is not None:
            print(text, file=file)
        return text

    def graph(
        self,
        format: Literal["mermaid", "dot"] = "mermaid",
        *,
        focus: object = None,
        depth: int | None = None,
        group: bool | int = False,
        collapse: bool = False,
    ) -> str:
        """The graph, as the source of a Mermaid or Graphviz diagram.

        Args:
            focus: Draw only this key, what it needs and what needs it, up to ``depth`` steps away.
            group: Frame each package. A number says how many parts of a module's name make one.
            collapse: Draw each package as one box.
        """
        from .._graph.render.diagrams import draw_diagram

        key = None if focus is None else read_key(focus)
        return draw_diagram(self._bindings.graphs.graph, format, key, depth, group, collapse)

    def __repr__(self) -> str:
        profile = f"profile={self.active_profile!r}, " if self.active_profile else ""
        return f"Container({profile}bindings={len(self)})"

    def _begin(self, graph: Graph, settings: Settings) -> None:
        """Give the container a new lifetime, which has no instances and is not running.

        `resolve` reads two of the resolver's tables directly, since each attribute look-up shows in
        the time that it takes to get a singleton.
        """
        self._lifetime = ContainerLifetime(
            self, graph, settings, lambda: self._bindings.graphs.all_nodes()
        )
        resolver = self._lifetime.runtime.resolver
        self._ready, self._builders = resolver.ready, resolver.builders


def _as_scopes(given: Iterable[str]) -> list[str]:
    scopes = [given] if isinstance(given, str) else list(given)
    for name in scopes:
        if not isinstance(name, str) or not name or name in (SINGLETON, FACTORY, REQUEST):
            raise ValueError(f"scopes= takes names of your own, and {name!r} cannot be one")
        if scopes.count(name) > 1:
            raise ValueError(f"scopes= has {name!r} twice")
    return scopes


def _as_components(argument: str, given: Iterable[object]) -> Iterable[object]:
    if isinstance(given, type | str) or not isinstance(given, Iterable):
        raise TypeError(
            f"{argument}= takes a list of components, not {given!r}. Write {argument}=[...]."
        )
    return given


def _as_replacements(given: Iterable[object]) -> list[object]:
    if isinstance(given, Mapping):
        raise TypeError("replace= takes a list of components. Give ready objects as instances=.")
    return list(_as_components("replace", given))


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
    container._bindings.clear()
