"""A scope that a thread holds, and that uses the container's loop only for what must be awaited.

The thread enters the scope with a plain ``with``. The first call on the loop attaches the scope to
that loop. From then on the scope may have async resources, so it must also be closed on the loop.
"""

from __future__ import annotations

import logging
import os
from collections.abc import Awaitable, Callable, Mapping
from threading import Lock, get_ident
from types import TracebackType
from typing import TYPE_CHECKING, Annotated, Any, ParamSpec, TypeVar, overload

from ... import Aborted, Container, Named, NotStartedError, ScopedContainer, ScopeError
from ..._container.scope import lifetime_of
from ..._runtime.api import Lifetime
from . import streams
from .container_link import ContainerLink
from .waiter import in_waiting_thread

if TYPE_CHECKING:
    from typing_extensions import TypeForm

T = TypeVar("T")
P = ParamSpec("P")

Arrival = Callable[[int], Awaitable[None]]
"""A hook, awaited on the loop before each `BlockingScope.run`, with the calling thread's id."""

logger = logging.getLogger("stanchion")


class BlockingScope:
    """A scope for synchronous code, made by ``create_scope`` and entered once with ``with``.

    Resources start when they are first needed. Plain generators and constructors run in the calling
    thread, and the event loop is left alone until something has to be awaited. A component or
    handler gets the scope itself as ``Supplied[BlockingScope]``.

    Both halves of a scoped plain generator run in the thread that holds the scope, even if an async
    resource depends on the generator.

    If the container crashes, calls on the loop raise `Aborted`, but the thread is not interrupted
    in its own code. It has ``stop_timeout`` to leave the block, and the scope then closes as usual.
    After that time the container rolls the scope back in the loop's thread, plain generators
    included, and the end of the block raises `Aborted`.

    Ctrl-C does not cancel the async clean-up at the end of the block, and is raised after it. A
    second Ctrl-C during that clean-up is raised at once, and leaves the remaining resources to the
    loop's thread. A plain generator that is running gets the Ctrl-C itself, as any plain code does.
    """

    def __init__(
        self,
        container_link: ContainerLink,
        outer: BlockingScope | None,
        name: str | None,
        values: Mapping[Any, object] | None,
        on_arrival: Arrival | None = None,
    ) -> None:
        source = container_link.container if outer is None else outer._require_same_process()
        values = {**(values or {}), BlockingScope: self}
        self._scope: ScopedContainer = source.create_scope(name, values=values, needs=())
        self._container_link, self._outer, self._on_arrival = container_link, outer, on_arrival
        self._attached = False
        self._pid = os.getpid()

    @overload
    def resolve(self, key: type[T], name: str | None = None) -> T: ...
    @overload
    def resolve(self, key: TypeForm[T] | Callable[..., T], name: str | None = None) -> T: ...
    @overload
    def resolve(self, key: object, name: str | None = None) -> Any: ...
    def resolve(self, key: Any, name: str | None = None) -> Any:
        """Start the resources that the key needs and that are not up, then resolve it."""
        return resolve_when_up(self._require_same_process(), self.run, key, name)

    def prepare(self, *keys: object) -> None:
        """Start the async resources that the keys need, independent ones at the same time."""
        if self._require_same_process().needs_awaiting(*keys):
            self.run(self._scope.prepare, *keys)

    def run(self, function: Callable[P, Awaitable[T]], /, *args: P.args, **kwargs: P.kwargs) -> T:
        """As `Bridge.run`. The function may also start this scope's resources, by a `Provider`."""
        self._require_same_process()
        thread = get_ident()

        async def routine() -> T:
            if self._on_arrival is not None:
                await self._on_arrival(thread)
            self._attach()
            return await function(*args, **kwargs)

        return self._container_link.link.run(routine)

    def create_scope(
        self, name: str | None = None, *, values: Mapping[Any, object] | None = None
    ) -> BlockingScope:
        """Make a scope inside this one."""
        return BlockingScope(self._container_link, self, name, values, self._on_arrival)

    def __enter__(self) -> BlockingScope:
        scope, container_link = self._require_same_process(), self._container_link
        try:
            scope.__enter__()
        except ScopeError:
            if self._outer is not None or container_link.link.refusal is None:
                raise
            raise Aborted(container_link.link.refusal) from None
        # A container that has finished stopping admits scopes again, as before its first start.
        if self._outer is None and (refusal := container_link.refusal()) is not None:
            scope.__exit__(None, None, None)
            raise Aborted(refusal)
        container_link.opened(self)
        return self

    def __exit__(
        self,
        kind: type[BaseException] | None,
        error: BaseException | None,
        traceback: TracebackType | None,
    ) -> None:
        if os.getpid() != self._pid:
            return  # A forked child is leaving the block. The resources are its parent's.
        left = False  # Becomes true once the loop has begun to close the scope.

        async def leave() -> None:
            nonlocal left
            left = True
            await self._scope.__aexit__(kind, error, traceback)

        try:
            if self._attached:
                try:
                    self._container_link.link.run(leave, cleans_up=True)
                except Aborted:
                    if left:
                        raise
            # Either the scope never needed the loop, and closes in this thread. Or the loop has
            # ended: the container has then rolled the scope back, and `__exit__` only reports that.
            if not left:
                self._scope.__exit__(kind, error, traceback)
        finally:
            self._container_link.released(self)

    def _require_same_process(self) -> ScopedContainer:
        """Return the scope, unless the caller is a forked child of the process that made it."""
        if os.getpid() != self._pid:
            raise ScopeError(
                "This scope belongs to the parent process.\n  Open one after the fork."
            )
        return self._scope

    def _attach(self) -> None:
        """Let this scope and its outer ones start async resources. Call this on the loop."""
        if not self._attached:
            self._scope.attach(in_waiting_thread)
            self._attached = True
            if self._outer is not None:
                self._outer._attach()


class HostedScope(BlockingScope):
    """The scope of a request, command or task, with what only its host needs."""

    def __init__(
        self,
        container_link: ContainerLink,
        values: Mapping[Any, object],
        on_arrival: Arrival | None = None,
    ) -> None:
        super().__init__(container_link, None, None, values, on_arrival)
        # The holding thread and `abort` may both try to close the scope. The first to acquire this
        # lock does so, and never releases the lock.
        self._closer = Lock()
        self._on_interrupt: Callable[[], object] | None = None  # Set by `begin_stream`.
        self._interrupted = False

    @property
    def lifetime(self) -> Lifetime:
        """The runtime's side of the scope."""
        return lifetime_of(self._scope)

    def is_on_loop(self) -> bool:
        """Whether the caller is on the container's event loop, and so must not block."""
        return get_ident() == self._container_link.link.loop.thread

    async def arun(self, routine: Callable[[], Awaitable[T]]) -> T:
        """As `run`, for a caller on any event loop."""

        async def attached() -> T:
            self._attach()
            return await routine()

        return await self._container_link.link.arun(attached)

    def begin_stream(self, on_interrupt: Callable[[], object]) -> None:
        """Say that the scope stays open for a stream, which a restart must end and not wait for.

        Args:
            on_interrupt: Called on the container's loop when a restart needs the stream to end.
        """
        self._on_interrupt = on_interrupt
        # The thread may do other work between two chunks, so it no longer counts as a holder.
        self._container_link.released(self)
        streams.RestartWatch(self, self._scope, self._container_link.link).begin()

    def check(self) -> None:
        """Raise `Aborted` if this stream is to end."""
        if self._container_link.link.refusal is not None or self._interrupted:
            raise Aborted(self._container_link.link.refusal or streams.ENDED)

    def interrupt(self) -> None:
        """Make `check` raise from now on, and call the host's ``on_interrupt``."""
        assert self._on_interrupt is not None
        self._interrupted = True
        self._on_interrupt()

    def abort(self) -> None:
        """Roll the scope back on the loop, since its thread is still blocked in the stream."""
        self._container_link.link.start_soon(self._roll_back)

    def __exit__(
        self,
        kind: type[BaseException] | None,
        error: BaseException | None,
        traceback: TracebackType | None,
    ) -> None:
        if self._closer.acquire(blocking=False):
            super().__exit__(kind, error, traceback)
        elif error is None:
            raise Aborted(streams.ENDED)

    async def _roll_back(self) -> None:
        if self._closer.acquire(blocking=False):
            try:
                self._attach()
                await self._scope.__aexit__(Aborted, Aborted(streams.ENDED), None)
            except Exception:
                logger.exception("The scope of a stream failed to close")


def resolve_when_up(
    source: Container | ScopedContainer, run: Callable[..., object], key: Any, name: str | None
) -> Any:
    """Resolve in this thread, after using ``run`` to start on the loop what has to be awaited."""
    wanted = key if name is None else Annotated[key, Named(name)]
    if source.needs_awaiting(wanted):
        run(source.prepare, wanted)
    try:
        return source.resolve(key, name)
    except NotStartedError:
        if not source.needs_awaiting(wanted):
            raise
    run(source.prepare, wanted)  # A resource has begun to restart since it was last seen up.
    return source.resolve(key, name)
