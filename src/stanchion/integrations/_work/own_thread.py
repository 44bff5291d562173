"""A thread that one request keeps to itself, for its plain generators and plain handlers."""

from __future__ import annotations

import asyncio
import inspect
import logging
import math
import threading
from collections.abc import AsyncIterator, Callable, Generator, Iterable, Iterator
from concurrent.futures import Future
from contextlib import suppress
from contextvars import Context, ContextVar, Token, copy_context
from queue import SimpleQueue
from typing import Any, Generic, TypeVar

import anyio
import anyio.to_thread
from anyio.lowlevel import RunVar, checkpoint

from ... import Aborted
from .._bridge.event_loop import EventLoop
from .._bridge.streams import ENDED

T = TypeVar("T")

logger = logging.getLogger("stanchion")

_END: Any = object()

_places: RunVar[anyio.CapacityLimiter] = RunVar("stanchion threads")
_running_in: ContextVar[OwnThread | None] = ContextVar("stanchion thread", default=None)


class OwnThread:
    """One of anyio's worker threads, taken at the first call and given back by `close`.

    It counts against a limit of its own. Under anyio's, requests that wait for a pooled connection
    could take every place, and leave none for the calls that its holder has yet to make.

    Attributes:
        holds_resources: A plain generator has been set up in it.
        ident: The thread's id, once it has been taken.
    """

    def __init__(self) -> None:
        self.holds_resources = False
        self.ident: int | None = None
        self._generators: list[Generator[Any, Any, Any]] = []
        self._loop = EventLoop()
        self._calls: SimpleQueue[Callable[[], None] | None] | None = None
        self._pending: set[anyio.Event] = set()
        self._closed = False
        self._queueing = anyio.Lock(fast_acquire=True)
        self._needs_place = True
        self._place: anyio.CapacityLimiter | None = None
        self._seen = copy_context()
        self._inward, self._outward = _Mirror(), _Mirror()

    async def wait_for_place(self) -> None:
        """Wait until fewer requests have a thread than anyio's default limiter allows."""
        async with self._queueing:
            if self._needs_place:
                if (places := _places.get(None)) is None:
                    _places.set(places := anyio.CapacityLimiter(1))
                places.total_tokens = anyio.to_thread.current_default_thread_limiter().total_tokens
                await places.acquire_on_behalf_of(self)
                self._needs_place, self._place = False, places

    def leave_place(self) -> None:
        """Go on without counting against the limit."""
        self._needs_place = False
        place, self._place = self._place, None
        if place is not None:
            place.release_on_behalf_of(self)

    async def call(self, function: Callable[[], T]) -> T:
        """Call a handler in the thread. A cancellation takes effect when it has returned."""
        if self._pending and not self.holds_resources:  # Nothing ties it to the busy thread.
            return await anyio.to_thread.run_sync(function)
        result, _ = await self._run(function)
        await checkpoint()
        return result

    async def step(self, step: Callable[[], T]) -> T:
        """Run half of a plain generator. The context variables that it sets reach the caller."""
        self.holds_resources = True
        result, contexts = await self._run(step)
        self._outward.apply(*contexts)
        self._seen = copy_context()
        return result

    def iterate(self, items: Iterable[T]) -> AsyncIterator[T]:
        """Take each item in the thread."""

        def begin() -> Iterator[T]:
            iterator = iter(items)
            if inspect.isgenerator(iterator):
                self._generators.append(iterator)
            return iterator

        return _Stepped(self, begin)

    async def close_generators(self) -> None:
        """Close those that `iterate` has left unfinished, which may have clean-up to do."""
        for generator in self._generators:
            if inspect.getgeneratorstate(generator) == inspect.GEN_SUSPENDED:
                try:
                    await self._run(generator.close)
                except Exception:
                    logger.exception("The generator of a stream failed to close")

    def abandon(self) -> None:
        """If it is busy, wait for it no longer. Later calls and steps run in other threads."""
        if self._pending:
            self.close()
            for finished in self._pending:
                finished.set()

    def close(self) -> None:
        self._closed = True
        self.leave_place()
        if self._calls is not None:
            self._calls.put(None)

    async def _run(self, function: Callable[[], T]) -> tuple[T, tuple[Context, Context]]:
        """The result, and the thread's context before and after the call."""
        waits_for_caller = self._pending and _running_in.get() is self
        if waits_for_caller or self._closed:
            return await anyio.to_thread.run_sync(function), (Context(), Context())
        future: Future[tuple[T, tuple[Context, Context]]] = Future()
        finished, seen, now = anyio.Event(), self._seen, copy_context()

        def run() -> None:
            try:
                self._inward.apply(seen, now)
                before = copy_context()
                future.set_result((function(), (before, copy_context())))
            except BaseException as error:
                future.set_exception(error)
            self._loop.soon(finished.set)

        self._queue().put(run)
        self._seen = now
        self._pending.add(finished)
        try:
            await _wait_through_cancellation(finished)
        finally:
            self._pending.discard(finished)
        if not future.done():
            raise Aborted(ENDED)
        return future.result()

    def _queue(self) -> SimpleQueue[Callable[[], None] | None]:
        if self._calls is None:
            calls = self._calls = SimpleQueue()
            claim = threading.Lock()

            def serve() -> None:
                if claim.acquire(blocking=False):
                    self.ident = threading.get_ident()
                    _running_in.set(self)
                    while (call := calls.get()) is not None:
                        call()

            def stand_in() -> None:
                if not claim.locked():  # The loop is ending, and dropped the task before it began.
                    threading.Thread(target=self._seen.copy().run, args=[serve]).start()

            async def borrow_worker() -> None:
                # anyio's, not a new thread, so that handlers can use anyio.from_thread.
                await anyio.to_thread.run_sync(serve, limiter=anyio.CapacityLimiter(math.inf))

            self._loop.spawn(borrow_worker, self._seen.copy(), stand_in)
        return self._calls


class _Stepped(Generic[T]):
    """Not an async generator, which frameworks would leave to the garbage collector."""

    def __init__(self, thread: OwnThread, begin: Callable[[], Iterator[T]]) -> None:
        self._thread, self._begin = thread, begin
        self._iterator: Iterator[T] | None = None

    def __aiter__(self) -> _Stepped[T]:
        return self

    async def __anext__(self) -> T:
        item = await self._thread.call(self._step)
        if item is _END:
            raise StopAsyncIteration
        return item

    def _step(self) -> T:
        if self._iterator is None:
            self._iterator = self._begin()
        return next(self._iterator, _END)


class _Mirror:
    """Repeats in the current context the changes that were made in another.

    The thread keeps one context, because a generator can reset a variable only where it set it.
    """

    def __init__(self) -> None:
        self._first_set: dict[ContextVar[Any], Token[Any]] = {}

    def apply(self, before: Context, after: Context) -> None:
        for variable, value in after.items():
            if variable not in before or before[variable] is not value:
                self._first_set.setdefault(variable, variable.set(value))
        for variable in before:
            if variable not in after and variable in self._first_set:
                with suppress(ValueError):  # Another task's context got the value.
                    variable.reset(self._first_set.pop(variable))


async def _wait_through_cancellation(event: anyio.Event) -> None:
    """Even ``Task.cancel()``, which no shield stops, is put off until the next await."""
    cancellations = 0
    with anyio.CancelScope(shield=True):
        while not event.is_set():
            try:
                await event.wait()
            except asyncio.CancelledError:
                cancellations += 1
    if cancellations and (task := asyncio.current_task()) is not None:
        task.cancel()
        if hasattr(task, "uncancel"):  # From Python 3.11, which has counted this one already.
            task.uncancel()
