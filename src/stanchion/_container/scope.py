"""`ScopedContainer`, and the methods that `Container` has in common with it."""

from __future__ import annotations

import inspect
from collections.abc import Awaitable, Callable, Iterable, Mapping
from types import GenericAlias, TracebackType
from typing import TYPE_CHECKING, Any, TypeVar, overload

from .._declare.markers import Provider
from .._declare.registry import main_aliases
from .._declare.scope_names import REQUEST
from .._graph.linking.analysis import meant_scope
from .._graph.reading.keys import Key, SuppliedKey
from .._resolve.resolver import read_key
from .._runtime.backend import current_loop
from .._runtime.backend.interface import uninterruptible
from .._runtime.lifetimes.lifetime import CLOSED, NEW, NOTHING, STARTING, Lifetime
from .._runtime.lifetimes.scope_lifetime import ScopeLifetime, new_scope
from ..errors import ScopeError
from .calling import arguments_for

if TYPE_CHECKING:
    from typing_extensions import TypeForm

T = TypeVar("T")


class Resolving:
    """The methods that a container and a scope have in common."""

    __slots__ = ("__weakref__", "_lifetime")

    _lifetime: Lifetime

    # Each first overload is for classes. The second takes Protocols, ABCs and NewTypes, which
    # mypy refuses as type[T].

    if TYPE_CHECKING:

        @overload
        def resolve(self, key: type[T], name: str | None = None) -> T: ...
        @overload
        def resolve(self, key: TypeForm[T] | Callable[..., T], name: str | None = None) -> T: ...
        @overload
        def resolve(self, key: object, name: str | None = None) -> Any: ...
        def resolve(self, key: Any, name: str | None = None) -> Any: ...

    @overload
    def __getitem__(self, key: type[T]) -> T: ...
    @overload
    def __getitem__(self, key: TypeForm[T] | Callable[..., T]) -> T: ...
    @overload
    def __getitem__(self, key: object) -> Any: ...
    def __getitem__(self, key: Any) -> Any:
        """The same as ``resolve(key)``."""
        return self.resolve(key)

    # Python would otherwise iterate by resolving 0, 1, 2 and so on.
    __iter__ = None

    @overload
    async def aresolve(self, key: type[T], name: str | None = None) -> T: ...
    @overload
    async def aresolve(self, key: TypeForm[T] | Callable[..., T], name: str | None = None) -> T: ...
    @overload
    async def aresolve(self, key: object, name: str | None = None) -> Any: ...
    async def aresolve(self, key: Any, name: str | None = None) -> Any:
        """Start the resources that the key needs and that are not running, then resolve the key.

        Each resource is started once, however many tasks ask. If one fails, its own exception is
        raised, and a later call tries it again.
        """
        return await self._lifetime.aresolve(key, name)

    @overload
    def provider(self, key: type[T], name: str | None = None) -> Provider[T]: ...
    @overload
    def provider(
        self, key: TypeForm[T] | Callable[..., T], name: str | None = None
    ) -> Provider[T]: ...
    @overload
    def provider(self, key: object, name: str | None = None) -> Provider[Any]: ...
    def provider(self, key: Any, name: str | None = None) -> Provider[Any]:
        """A lazy handle on the key, which must be bound already."""
        return self._lifetime.provider(read_key(key, name))

    def needs_awaiting(self, *keys: object) -> bool:
        """Whether a key needs a resource that is not running, and whose start has to be awaited."""
        return self._lifetime.needs_awaiting(keys)

    async def prepare(self, *keys: object) -> None:
        """Start the resources that the keys need, as `aresolve` does, and resolve nothing."""
        await self._lifetime.prepare(keys)

    def attach(self, in_thread: Callable[[Callable[[], Any]], Awaitable[Any]]) -> None:
        """Lend the running event loop to a container or scope that another thread holds.

        This is for bridges to blocking code. Call it on a container before each start. A scope that
        was entered by a plain ``with`` can then start any resource, and must be left by
        ``__aexit__``.

        Args:
            in_thread: An async function that is given the set-up or tear-down of a plain generator.
                It must call that in the holding thread, without being cancelled, and return the
                result.
        """
        self._lifetime.attach(in_thread)

    def create_scope(
        self,
        name: str | None = None,
        *,
        values: Mapping[Any, object] | None = None,
        needs: Iterable[object] | None = None,
    ) -> ScopedContainer:
        """Make a scope, to be entered once: by ``async with``, ``with`` if nothing awaits, or
        ``start``.

        Args:
            name: One of the container's ``scopes=``. Without it, this is a request scope.
            values: What ``Supplied[...]`` parameters get, in this scope and in those inside it.
            needs: On entry, start only the resources that these keys need. By default, all
                resources that live in this scope are started.

        Example:
            ```python
            async with container.create_scope(values={Order: order}) as scope:
                await scope.resolve(Checkout).run()
            ```
        """
        outer, scope = self._lifetime, ScopedContainer()
        scope._parent = self
        # A job's cost shows each call that is made here, so the usual cases are tested in line.
        scope._needs = needs if needs is None or type(needs) is tuple else as_needs(needs)
        scope._lifetime = lifetime = new_scope(
            outer,
            REQUEST if name is None else _inner_name(outer, name),
            outer.values if values is None else _inner_values(outer, values),
        )
        lifetime.scoped_container = scope
        return scope


class ScopedContainer(Resolving):
    """The instances and resources of one request or job. Made by ``create_scope``, and entered
    once.

    A component that is not a singleton gets the scope that it is built in through a parameter with
    this hint.

    Example:
        ```python
        @factory(scope=Scope.REQUEST)
        def identity(scope: ScopedContainer, request: Supplied[Request]) -> Identity:
            return scope[ApiIdentity if "x-api-key" in request.headers else WebIdentity]
        ```
    """

    __slots__ = ("_id", "_needs", "_parent", "_started")

    __stanchion_scope__ = True  # A parameter hinted with this class gets the scope.

    _lifetime: ScopeLifetime
    _parent: Resolving
    _needs: tuple[object, ...] | None
    _id: str
    _started: bool  # Like ``_id``, it is set only when needed, to keep a scope cheap.

    @property
    def parent(self) -> ScopedContainer | Any:
        """The `Container` or scope whose ``create_scope`` made this scope."""
        return self._parent

    @property
    def scope_id(self) -> str:
        """A string that no other scope has, in any process. `Container.find_scope` takes it."""
        with self._lifetime.runtime.lock:
            if not hasattr(self, "_id"):
                import uuid

                self._id = str(uuid.uuid4())
                self._lifetime.runtime.scopes_by_id[self._id] = self
        return self._id

    @overload
    def resolve(self, key: type[T], name: str | None = None) -> T: ...
    @overload
    def resolve(self, key: TypeForm[T] | Callable[..., T], name: str | None = None) -> T: ...
    @overload
    def resolve(self, key: object, name: str | None = None) -> Any: ...
    def resolve(self, key: Any, name: str | None = None) -> Any:
        """The component or supplied value for a key, built now if it has not been.

        Raises:
            ResolutionError: The key is not bound, or needs a resource that ``needs=`` left out.
            ScopeError: The scope is not open, or the key needs a value or outer scope that is
                missing.
        """
        lifetime = self._lifetime
        if name is None:
            try:
                build = lifetime.builders[key]
            except (KeyError, TypeError):
                pass
            else:
                return build(lifetime)
        return lifetime.resolve(key, name)

    def supply(self, values: Mapping[Any, object]) -> None:
        """Add values that were not known when the scope was made.

        Components that have been built and inner scopes that have been made do not see the new
        values.
        """
        lifetime = self._lifetime
        lifetime.require_open()
        lifetime.values = _inner_values(lifetime, values)

    @overload
    async def call(
        self, function: Callable[..., Awaitable[T]], /, *args: Any, **kwargs: Any
    ) -> T: ...
    @overload
    async def call(self, function: Callable[..., T], /, *args: Any, **kwargs: Any) -> T: ...
    async def call(self, function: Callable[..., Any], /, *args: Any, **kwargs: Any) -> Any:
        """Call a function, sync or async, with the parameters that are not given here injected.

        The resources that those parameters need are started first.
        """
        args, kwargs = await arguments_for(function, args, kwargs, self._lifetime)
        result = function(*args, **kwargs)
        return await result if inspect.isawaitable(result) else result

    @uninterruptible
    async def start(self) -> None:
        """Open the scope without a block, for work that spans callbacks, until `stop`.

        It does nothing if it has been started and is still open.

        Raises:
            LifecycleError: A resource failed. All that had started has been disposed.
            ScopeError: The scope has been closed, or was entered by a block.

        Example:
            ```python
            chat = container.create_scope("chat")
            await chat.start()
            ...  # Later, in another task:
            await container.find_scope(chat.scope_id).stop()
            ```
        """
        lifetime = self._lifetime
        if hasattr(self, "_started") and not lifetime.closing:
            await lifetime.watch().until(current_loop(), lambda: lifetime.state is not STARTING)
            lifetime.require_open()
            return
        if lifetime.state is NEW:
            self._started = True
        await lifetime.start(self._needs)

    @uninterruptible
    async def stop(self, error: BaseException | None = None) -> None:
        """Close a scope that `start` opened, whatever cancels the caller.

        Any task on the same event loop may call it, and twice. Called by one of the scope's own
        resources, which the stop must wait for, it only begins the stop.

        Args:
            error: Why the work failed. The resources get it as their outcome, and so roll back.
                It is not raised again.

        Raises:
            LifecycleError: A dispose failed, or a resource crashed since `start`.
            Aborted: No error was given, but the scope had been rolled back by its closing parent.
            ScopeError: The scope was entered by a block, which is what closes it.
        """
        if error is not None and not isinstance(error, BaseException):
            raise TypeError(f"stop() takes an exception or None as error=, not {error!r}")
        if hasattr(self, "_started"):
            await self._lifetime.stop(error)
        elif self._lifetime.state not in (NEW, CLOSED):
            raise ScopeError(
                "This scope was entered by a `with` block, which closes it.\n"
                "  Leave the block, or open the scope with `await scope.start()`."
            )

    @uninterruptible
    async def __aenter__(self) -> ScopedContainer:
        entry = self._lifetime.open(self._needs)
        if entry is not None:
            await entry
        return self

    @uninterruptible
    async def __aexit__(
        self,
        kind: type[BaseException] | None,
        error: BaseException | None,
        traceback: TracebackType | None,
    ) -> None:
        lifetime = self._lifetime
        if lifetime.run_state is not None or not lifetime.close_if_empty():
            run_state = lifetime.run_state or lifetime.own_run_state()
            raised = await lifetime.exit(run_state, error, run_state.loop or current_loop())
            if raised is not None and raised is not error:
                raise raised

    def __enter__(self) -> ScopedContainer:
        self._lifetime.open_now(self._needs)
        return self

    def __exit__(
        self,
        kind: type[BaseException] | None,
        error: BaseException | None,
        traceback: TracebackType | None,
    ) -> None:
        if not self._lifetime.close_if_empty():
            raised = self._lifetime.exit_now(error)
            if raised is not None and raised is not error:
                raise raised

    def __repr__(self) -> str:
        return repr(self._lifetime)


def lifetime_of(host: Resolving) -> Lifetime:
    """The runtime's side of a container or scope, for stanchion's other packages."""
    return host._lifetime


def _inner_name(parent: Lifetime, name: str) -> str:
    """Check that a scope of that name may be opened inside the parent, and return the name."""
    graph = parent.runtime.resolver.graph
    if name == REQUEST:
        return REQUEST
    if name not in graph.scopes:
        fix = "Declare it with Container(scopes=[...]), outermost first."
        if not isinstance(name, str):
            fix = "The first argument is a scope's name. Give the others as values= and needs=."
        elif meant := meant_scope(name, [*graph.scopes, REQUEST]):
            fix = f"Did you mean {meant}? {fix}"
        # If the values were passed here by mistake, their repr may hold secrets.
        given = repr(name) if isinstance(name, str) else f"by a {type(name).__name__}"
        raise ScopeError(
            f"There is no scope named {given}; the container has {list(graph.scopes)}.\n  {fix}"
        )
    outer: Lifetime | None = parent
    while outer is not None:
        if outer.name != REQUEST and graph.ranks[outer.name] > graph.ranks[name]:
            raise ScopeError(
                f"A {name!r} scope cannot be opened inside a {outer.name!r} scope.\n"
                f"  They nest in the order of scopes={list(graph.scopes)}."
            )
        outer = outer.parent
    return name


def _inner_values(parent: Lifetime, values: Mapping[Any, object]) -> Mapping[Key, Any]:
    """The parent's supplied values with these added. Each hint is turned into its key."""
    for hint in values:
        if type(hint) is GenericAlias or not isinstance(hint, type) or main_aliases:
            values = {_supplied_key(hint): value for hint, value in values.items()}
            break
    return {**values} if parent.values is NOTHING else {**parent.values, **values}


def _supplied_key(hint: object) -> Key:
    key = read_key(hint)
    return key.inner if type(key) is SuppliedKey else key


def as_needs(needs: Iterable[object]) -> tuple[object, ...]:
    if isinstance(needs, list | tuple):
        return tuple(needs)
    if callable(needs) or isinstance(needs, str):
        raise TypeError(f"needs= takes a list of keys, not {needs!r}. Write needs=[...].")
    return tuple(needs)
