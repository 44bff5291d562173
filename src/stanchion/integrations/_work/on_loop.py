"""`LoopWork`: a unit of work that a task does, on the event loop that the container runs on."""

from __future__ import annotations

import inspect
from collections.abc import Awaitable, Callable, Mapping
from contextlib import closing, nullcontext
from contextvars import ContextVar
from functools import cached_property, partial
from typing import Any, TypeVar

from ... import Aborted, Container, LifecycleError, NotStartedError, ScopedContainer, ScopeError
from ..._container.scope import lifetime_of
from ..._runtime.api import detach, roll_back, starts_plain_generators, wait_limit
from .._bridge import streams
from .._bridge.link import Link
from .._handlers.function import InjectedFunction, Needs
from .outcome import Watch, exit_arguments, lone_exception
from .own_thread import OwnThread
from .patience import STOP_TIMEOUT, Patience, PatientWork

T = TypeVar("T")

# True while resources start for a plain function, whose plain generators belong in its thread.
_plain_caller: ContextVar[bool] = ContextVar("stanchion plain caller", default=False)

# Returned in place of the values if a restart began after `prepare`, which must then be repeated.
_RESTART_BEGAN: Any = object()


class LoopWork(PatientWork):
    """Use it with ``async with``, or call `open` and `close` from one task.

    A plain (``def``) handler runs in a thread that this work keeps to itself. So do the set-up and
    the tear-down of the plain generators that it needs, which may block, or be tied to their thread
    as sqlite3 is. Only so many units of work may have a thread at once: each holds a "place" in the
    limiter that `OwnThread` describes.

    Args:
        variable: Holds this work inside the ``async with``, so that ``@inject`` finds it.

    Attributes:
        scope: The scope of the current attempt.
        has_injected: A function has taken something from the scope, so there may be a commit.
        blocking: The work's main handler is plain, so async functions too get their plain
            generators from its thread.
        is_in_handler: The block of `calling_handler` has been entered, and not left.
        thread: The thread of the current attempt, made when a plain function first needs it.
    """

    container: Container = None  # type: ignore[assignment]
    scope: ScopedContainer
    has_injected = blocking = is_in_handler = False
    thread: OwnThread | None = None

    _streams = _has_closed = False
    # After a retry: the scope that `open` entered. It is rolled back, but `close` must leave it.
    _first_scope: ScopedContainer | None = None

    def __init__(
        self,
        container: Container,
        values: Mapping[Any, object] | None = None,
        patience: Patience = STOP_TIMEOUT,
        variable: ContextVar[Any] | None = None,
    ) -> None:
        self.container = container
        self.values = values
        self.patience = patience
        self._variable = variable

    # Injecting.

    async def call(self, function: InjectedFunction, args: tuple[Any, ...], kwargs: Any) -> Any:
        """Call the function with its injected parameters filled in: on the loop if it is async."""
        call = function.bind(args, kwargs)
        if function.is_async:
            return await call(**await self.provide(function, kwargs))
        result: Any = await self.call_in_thread(function, kwargs, call)
        return await result if self.is_unfinished(result) else result

    def is_unfinished(self, result: object) -> bool:
        """Whether to await a plain function's result. It may be the wrapper of an async one."""
        return inspect.isawaitable(result)

    async def provide(self, needs: Needs, given: Mapping[str, Any]) -> dict[str, Any]:
        """Return the values for the names that were not given. Their resources start together."""
        scope = self.scope
        keys = needs.wanted(lifetime_of(scope), given)
        if not keys:
            return {}
        if needs.blocks or self.blocking:
            found: dict[str, Any] = await self._resolve_for_thread(keys, None)
            return found
        self.has_injected = True
        if not needs.awaits:
            try:
                return _resolve(scope, keys)
            except NotStartedError:
                needs.awaits = True
        await scope.prepare(*keys.values())
        return _resolve(scope, keys)

    async def call_in_thread(
        self, needs: Needs, given: Mapping[str, Any], function: Callable[..., T]
    ) -> T:
        """Call a plain function in the work's thread, with the values that `provide` would give."""
        result: T
        if needs.blocks or self.blocking:
            keys = needs.wanted(lifetime_of(self.scope), given)
            result = await self._resolve_for_thread(keys, function)
        else:
            result = await self.in_thread(partial(function, **await self.provide(needs, given)))
        return result

    def advance(self, step: Callable[[], Awaitable[T]]) -> Awaitable[T]:
        """Take one step of an async generator. This work is on the container's loop already."""
        return step()

    async def in_thread(self, function: Callable[[], T]) -> T:
        """Call a function in the thread of this work."""
        return await (await self._own_thread()).call(function)

    # Attempts.

    def attempt(self) -> Watch:
        """The async block around the framework's call of the handler. See `next_attempt`."""
        return _Attempt(self)

    def calling_handler(self) -> Any:
        """The async block around a call of the ``@inject`` function that the work was routed to.

        That call is an attempt, so a decorator above ``@inject`` counts as middleware: if it
        catches the function's exception, that is still the outcome, and if it calls again, that is
        a retry. A handler that calls itself is calling a helper, whose exception it may catch.
        """
        return nullcontext(self) if self.is_in_handler else _HandlerCall(self)

    async def next_attempt(self) -> None:
        """Roll the failed attempt back, and go on in a new scope.

        The failed attempt's plain generators get its exception in the thread that set them up.
        That thread is then given back, and the new attempt borrows one when it needs one.

        The failed scope's resources are disposed now, but its ``async with`` cannot be left yet.
        The task entered it further out, and the middleware that is retrying may have entered
        cancel scopes of its own since.

        Raises:
            LifecycleError: The rollback failed. The work is in the new scope all the same.
        """
        error, failed = self.error, self.scope
        assert error is not None
        fresh = self.container.create_scope(values=self.values, needs=())
        await fresh.__aenter__()
        self._first_scope = self._first_scope or failed
        detach(lifetime_of(fresh), closed_with=lifetime_of(self._first_scope))
        self.scope, self.error, self._streams = fresh, None, False
        blocking = self.blocking
        try:
            await self._end_scope(partial(roll_back, lifetime_of(failed)), error)
        finally:
            self.thread, self.blocking = None, blocking

    # Streams.

    def begin_stream(self) -> None:
        """Say that the work may go on for long.

        A restart then interrupts the work instead of waiting for it, and the work's thread gives up
        its place, so that other requests do not queue behind a stream.
        """
        if not self._streams:
            self._streams = True
            streams.RestartWatch(self, self.scope, Link()).begin()
        if self.thread is not None:
            self.thread.leave_place()

    @cached_property
    def cutoff(self) -> streams.Cutoff:
        """A host puts ``cutoff.block()`` around the code that may come to stream."""
        return streams.Cutoff()

    def interrupt(self) -> None:
        """Tell the stream to end, because a restart is waiting for it."""
        self.cutoff.cut()

    def abort(self) -> None:
        """End a stream that has not heeded `interrupt`, even if that leaves its thread behind."""
        self.fail(Aborted(streams.ENDED))
        self.cutoff.cut()
        if self.thread is not None:
            self.thread.abandon()

    # Opening and closing. `open` and `close` are not coroutines, to save each request two frames.

    def open(self) -> Awaitable[object]:
        """Open the scope. The same task must `close` it."""
        self.scope = scope = self.container.create_scope(values=self.values, needs=())
        return scope.__aenter__()

    def close(self, error: BaseException | None) -> Awaitable[None]:
        """Close the scope, with the exception that is passing, or else the one given to `fail`.

        Only what goes wrong in closing is raised.
        """
        # This comes first: a task that the handler has just started may get its first turn while
        # the scope is committing, and must not inject from that scope.
        self.live, self._has_closed = False, True
        if error is None:
            error = self.error
        if self.thread is not None or self._first_scope is not None:
            return self._close_all(error)
        if error is None:
            return self.scope.__aexit__(None, None, None)
        return _leave(self.scope, error)

    async def finish(self, error: BaseException | None) -> None:
        """As `close`, but a lone failure of a resource is raised as itself."""
        try:
            return await self.close(error)
        except LifecycleError as failure:
            if (lone := lone_exception(failure, Exception)) is None:
                raise
        raise lone

    async def __aenter__(self) -> LoopWork:
        await self.open()
        self.live = True
        variables = [wait_limit] if self._variable is None else [wait_limit, self._variable]
        self._tokens = [variable.set(self) for variable in variables]
        return self

    async def __aexit__(self, kind: object, error: BaseException | None, traceback: object) -> None:
        try:
            await self.finish(error)
        finally:
            for token in self._tokens:
                token.var.reset(token)

    async def _close_all(self, error: BaseException | None) -> None:
        first, self._first_scope = self._first_scope, None
        try:
            await self._end_scope(partial(_leave, self.scope), error)
        finally:
            if first is not None:
                await _leave(first, error)

    async def _end_scope(
        self, end: Callable[[Any], Awaitable[None]], error: BaseException | None
    ) -> None:
        """Await ``end(outcome)`` while the work's thread is there for the plain generators."""
        thread = self.thread
        if thread is None:
            await end(error)
            return
        self.blocking = True  # So that `_run_step` sends each tear-down to the thread.
        try:
            await thread.close_generators()
        except BaseException as interruption:
            error = interruption if error is None else error
            raise
        finally:
            with closing(thread):
                await end(error)

    # The work's own thread.

    async def _own_thread(self) -> OwnThread:
        if self.thread is None:
            if self._has_closed:  # Nobody would end the thread.
                raise ScopeError("The request, task or command of this scope has ended.")
            self.scope.attach(self._run_step)
            self.thread = OwnThread()
            # Work that has injected may hold the very connection that the threads in all the
            # places are waiting for, so it must not queue behind them.
            if self.has_injected or self._streams:
                self.thread.leave_place()
        await self.thread.wait_for_place()
        return self.thread

    async def _resolve_for_thread(
        self, keys: Mapping[str, Any], function: Callable[..., Any] | None
    ) -> Any:
        """Resolve the keys for a plain function, and return them or the result of calling it.

        A trip to the thread costs more than all else that a request does here. So where nothing
        has to be awaited, one trip sets up the plain generators, resolves and calls the function.
        """
        scope, wanted = self.scope, tuple(keys.values())
        lifetime = lifetime_of(scope)
        # Wait before taking a place. Otherwise the requests that need a restarting singleton
        # could hold every place, and block the requests that do not need it.
        await lifetime.wait_for_restarts(wanted)
        thread = await self._own_thread()
        self.has_injected = self.has_injected or bool(keys)

        def resolve() -> Any:
            try:
                return _resolve(scope, keys)
            except NotStartedError:
                if lifetime.needs_awaiting(wanted):
                    return _RESTART_BEGAN
                raise

        def call(found: Any) -> Any:
            return found if function is None or found is _RESTART_BEGAN else function(**found)

        result = _RESTART_BEGAN
        while result is _RESTART_BEGAN:
            if lifetime.needs_awaiting(wanted):
                token = _plain_caller.set(True)
                try:
                    await scope.prepare(*wanted)
                finally:
                    _plain_caller.reset(token)
            # A constructor may use what a generator has made, and so follows it into the thread.
            if keys and (thread.holds_resources or starts_plain_generators(lifetime, wanted)):
                result = await thread.step(resolve, then=call)
            elif function is None:
                result = resolve()
            else:
                result = await thread.call(partial(call, resolve()))
        return result

    async def _run_step(self, step: Callable[[], T]) -> T:
        """Run a plain generator's set-up or tear-down, in the thread if a plain function needs it.

        The runtime calls this for each such step that it would otherwise run on the event loop.
        """
        if self.thread is not None and (self.blocking or _plain_caller.get()):
            result: T = await self.thread.step(step)
            return result
        return step()


class _Attempt(Watch):
    """A `Watch` that begins with `LoopWork.next_attempt` if the work has already failed."""

    __slots__ = ()

    async def __aenter__(self) -> Any:
        if self._work.error is not None:
            if not self._work.live:  # Nothing would close the new scope.
                raise ScopeError("This unit of work has ended, and cannot be attempted again.")
            await self._work.next_attempt()
        return self._work


class _HandlerCall(_Attempt):
    """An `_Attempt` during which `LoopWork.is_in_handler` is true."""

    __slots__ = ()

    async def __aenter__(self) -> Any:
        work = await super().__aenter__()
        work.is_in_handler = True
        return work

    def __exit__(self, kind: object, error: BaseException | None, traceback: object) -> None:
        self._work.is_in_handler = False
        super().__exit__(kind, error, traceback)


def _resolve(scope: ScopedContainer, keys: Mapping[str, Any]) -> dict[str, Any]:
    found = {}
    for name, key in keys.items():  # Before Python 3.12, a comprehension would cost a call.
        found[name] = scope.resolve(key)
    return found


def _leave(scope: ScopedContainer, outcome: BaseException | None) -> Awaitable[None]:
    return scope.__aexit__(*exit_arguments(outcome))
