"""The life cycle of one request, task or command, which every integration is built on.

Its scope is opened, handlers get their arguments from it, it learns the outcome, and it is closed
exactly once. `ThreadWork` is for a host that works in threads, `LoopWork` for one on a loop.
"""

from __future__ import annotations

import inspect
from collections.abc import Awaitable, Callable, Mapping
from contextlib import closing
from contextvars import ContextVar
from functools import cached_property, partial
from typing import Any, TypeVar

from ... import Aborted, Container, LifecycleError, NotStartedError, ScopedContainer, ScopeError
from ..._container.scope import lifetime_of
from .._bridge import streams
from .._bridge.link import Link
from .._bridge.scope import Arrival, HostedScope
from .._bridge.sharing import SharedBridge
from .._handlers.function import InjectedFunction, Needs, lone_exception
from .own_thread import OwnThread

T = TypeVar("T")

_within_handler_of: ContextVar[Outcome | None] = ContextVar("stanchion handler", default=None)
_plain_caller: ContextVar[bool] = ContextVar("stanchion plain caller", default=False)


class Outcome:
    """How a piece of work has gone so far.

    Attributes:
        error: What a handler raised, even if the host went on to make a response of it.
    """

    error: BaseException | None = None

    def fail(self, error: BaseException) -> None:
        """Make this the outcome, unless there is an earlier one."""
        if self.error is None:
            self.error = error

    def watch(self) -> _Watch:
        """A block whose exception is the outcome, unless a block around it may yet catch that."""
        return _Watch(self)


class _Watch:
    __slots__ = ("_outcome", "_token")

    def __init__(self, outcome: Outcome) -> None:
        self._outcome = outcome

    def __enter__(self) -> None:
        self._token = _within_handler_of.set(self._outcome)

    def __exit__(self, kind: object, error: BaseException | None, traceback: object) -> None:
        _within_handler_of.reset(self._token)
        if isinstance(error, Exception) and self._token.old_value is not self._outcome:
            self._outcome.fail(error)


class ThreadWork(Outcome):
    """Work that a thread does. Its scope is opened by the first injection, if any.

    Args:
        on_arrival: Awaited with the thread's id, each time that thread has the loop run something.

    Attributes:
        on_interrupt: Called on the container's loop when a restart needs its stream to end.
    """

    def __init__(
        self, bridge: SharedBridge, values: Mapping[Any, object], on_arrival: Arrival | None = None
    ) -> None:
        self._bridge = bridge
        self._values = values
        self._on_arrival = on_arrival
        self._scope: HostedScope | None = None
        self._streams = False
        self.closed = False
        self.on_interrupt: Callable[[], object] = lambda: None

    @property
    def opened(self) -> bool:
        return self._scope is not None

    @property
    def scope(self) -> HostedScope:
        if self._scope is None:
            if self.closed:
                raise ScopeError("The request, task or command of this scope has ended.")
            self._scope = self._bridge.open_scope(self._values, self._on_arrival)
            if self._streams:
                self._scope.begin_stream(self.on_interrupt)
        return self._scope

    def arguments(self, handler: InjectedFunction, given: Mapping[str, Any]) -> dict[str, Any]:
        """Values for the injected parameters that were not given."""
        keys = handler.missing(self._bridge.container, given)
        if not keys:
            return {}
        scope = self.scope
        scope.prepare(*keys.values())
        return _resolve(scope, keys)

    def call(
        self, handler: InjectedFunction, function: Callable[..., Any], /, *args: Any, **kwargs: Any
    ) -> Any:
        """Call the function in this thread. What it leaves to be awaited goes to the loop."""
        result = handler.bind(function, args, kwargs)(**self.arguments(handler, kwargs))
        if not inspect.iscoroutine(result):
            return result
        try:
            return self.scope.run(_await, result)
        finally:
            if inspect.getcoroutinestate(result) == inspect.CORO_CREATED:
                result.close()

    def begin_stream(self) -> None:
        """Say that it may go on for long, so that a restart ends it instead of waiting."""
        self._streams = True
        if self._scope is not None:
            self._scope.begin_stream(self.on_interrupt)

    def check_stream(self) -> None:
        """Raise `Aborted` if the stream is to end."""
        if self._scope is not None:
            self._scope.check()

    def close(self, error: BaseException | None = None) -> None:
        """Close the scope, if it is open. A lone failure of a resource is raised as itself."""
        scope, self._scope, self.closed = self._scope, None, True
        error = error if self.error is None else self.error
        try:
            if scope is not None:
                scope.__exit__(*_exit_arguments(error))
            return
        except LifecycleError as failure:
            if (lone := lone_exception(failure, Exception)) is None:
                raise
        raise lone  # Error handlers and retry policies go by the type of an exception.

    def __enter__(self) -> ThreadWork:
        return self

    def __exit__(self, kind: object, error: BaseException | None, traceback: object) -> None:
        self.close(error)


class LoopWork(Outcome):
    """Work that a task does, inside ``async with``.

    A plain handler runs in a thread that this work keeps to itself. So do both halves of the plain
    generators that it needs, which may block, or be tied to their thread as sqlite3 is.

    Attributes:
        blocking: The work's main handler is plain, so async ones too get their plain generators
            from its thread.
        thread: Made when a plain function first needs it.
    """

    scope: ScopedContainer
    blocking = False
    thread: OwnThread | None = None

    _has_injected = _streams = False

    def __init__(self, container: Container, values: Mapping[Any, object] | None = None) -> None:
        self.container = container
        self.values = values

    def arguments(
        self, handler: InjectedFunction, given: Mapping[str, Any]
    ) -> Awaitable[dict[str, Any]]:
        """Values for the injected parameters that were not given."""
        return self.provide(handler.needs, given)

    async def provide(self, needs: Needs, given: Mapping[str, Any]) -> dict[str, Any]:
        """Values for the names that were not given. The resources behind them start together."""
        keys = needs.required
        if given and not given.keys().isdisjoint(keys):
            keys = {name: key for name, key in keys.items() if name not in given}
        if needs.blocks or self.blocking:
            return await self._provide_in_thread(needs, keys, given)
        self._has_injected = True
        scope, found = self.scope, {}
        if needs.awaited:
            await scope.prepare(*keys.values())
        try:
            for name, key in keys.items():
                found[name] = scope.resolve(key)
        except NotStartedError:
            if needs.awaited:
                raise
        else:
            return found | await self._optional(needs, given) if needs.optional else found
        needs.awaited = True  # Most need no such resource, and are much faster for not asking.
        return await self.provide(needs, given)

    async def run(self, handler: InjectedFunction, call: Callable[[], Any]) -> Any:
        """Make a call of the handler: on the loop if that is async, else in the thread."""
        if handler.is_async:
            return await call()
        result = await self.in_thread(call)
        # A plain decorator may have hidden that the handler is async.
        return await result if inspect.isawaitable(result) else result

    async def call(
        self, handler: InjectedFunction, function: Callable[..., Any], /, *args: Any, **kwargs: Any
    ) -> Any:
        """Call the function, plain or async, with its injected parameters filled in."""
        kwargs |= await self.arguments(handler, kwargs)
        return await self.run(handler, handler.bind(function, args, kwargs))

    async def in_thread(self, function: Callable[[], T]) -> T:
        """Call a function in the thread of this work."""
        return await (await self._own_thread()).call(function)

    def begin_stream(self) -> None:
        """Say that it may go on for long. Then neither other work nor a restart waits for it."""
        if not self._streams:
            self._streams = True
            streams.Watch(self, self.scope, Link()).begin()
        if self.thread is not None:
            self.thread.leave_place()

    @cached_property
    def cutoff(self) -> streams.Cutoff:
        """A host puts its block around the code that may come to stream."""
        return streams.Cutoff()

    def interrupt(self) -> None:
        """Tell the stream to end."""
        self.cutoff.cut()

    def abort(self) -> None:
        """End a stream that has not heeded `interrupt`, even if that leaves its thread behind."""
        self.fail(Aborted(streams.ENDED))
        self.cutoff.cut()
        if self.thread is not None:
            self.thread.abandon()

    def open(self) -> Awaitable[object]:
        """Open the scope. The same task must `close` it."""
        self.scope = scope = self.container.create_scope(values=self.values, needs=())
        return scope.__aenter__()

    def close(self, error: BaseException | None) -> Awaitable[None]:
        """Close the scope, with the exception that is passing, or else the one given to `fail`.

        Only what goes wrong in closing is raised.
        """
        if error is None:
            error = self.error
        if self.thread is not None:
            return self._close_with_thread(self.thread, error)
        if error is None:
            return self.scope.__aexit__(None, None, None)
        return self.scope.__aexit__(*_exit_arguments(error))

    async def __aenter__(self) -> LoopWork:
        await self.open()
        return self

    async def __aexit__(self, kind: object, error: BaseException | None, traceback: object) -> None:
        """As `close`, but a lone failure of a resource is raised as itself."""
        try:
            return await self.close(error)
        except LifecycleError as failure:
            if (lone := lone_exception(failure, Exception)) is None:
                raise
        raise lone

    async def _close_with_thread(self, thread: OwnThread, error: BaseException | None) -> None:
        self.blocking = True
        try:
            await thread.close_generators()
        except BaseException as interruption:
            error = interruption if error is None else error
            raise
        finally:
            with closing(thread):
                await self.scope.__aexit__(*_exit_arguments(error))

    async def _own_thread(self) -> OwnThread:
        if self.thread is None:
            self.scope.attach(self._run_step)
            self.thread = OwnThread()
            # What it has injected may be the very connection that others wait for in their places.
            if self._has_injected or self._streams:
                self.thread.leave_place()
        await self.thread.wait_for_place()
        return self.thread

    async def _provide_in_thread(
        self, needs: Needs, keys: Mapping[str, Any], given: Mapping[str, Any]
    ) -> dict[str, Any]:
        # Before it takes one of the places, which work that is not held up will need.
        await lifetime_of(self.scope).wait_for_restarts(tuple(keys.values()))
        thread = await self._own_thread()
        bound = {
            name: key
            for name, key in needs.optional.items()
            if name not in given and self.container.is_registered(key)
        }
        keys = {**keys, **bound}
        token = _plain_caller.set(True)
        try:
            await self.scope.prepare(*keys.values())
            resolve = partial(_resolve, self.scope, keys)
            # A constructor may use what a generator has made.
            found = await thread.call(resolve) if keys and thread.holds_resources else resolve()
            if needs.optional:
                found |= await self._optional(needs, {**given, **found})
            return found
        finally:
            _plain_caller.reset(token)

    async def _optional(self, needs: Needs, given: Mapping[str, Any]) -> dict[str, Any]:
        already = {name: given[name] for name in needs.optional if name in given}
        return await self.scope.call(needs.collect_optional, **already)

    async def _run_step(self, step: Callable[[], T]) -> T:
        if self.thread is not None and (self.blocking or _plain_caller.get()):
            return await self.thread.step(step)
        return step()


def _resolve(scope: ScopedContainer | HostedScope, keys: Mapping[str, Any]) -> dict[str, Any]:
    return {name: scope.resolve(key) for name, key in keys.items()}


def _exit_arguments(error: BaseException | None) -> tuple[Any, BaseException | None, Any]:
    return (None, None, None) if error is None else (type(error), error, error.__traceback__)


async def _await(awaitable: Awaitable[T]) -> T:
    return await awaitable
