"""A thread that one request keeps to itself, for its plain generators and plain handlers.

A blocking driver must not run on the event loop, and sqlite3 works only in the thread that opened
the connection. So the request's task hands each of its plain calls to one thread, and waits.

- The task never stops waiting for a call, even when it is cancelled: a set-up that finished
  unseen would leak its connection. Only `abandon` breaks this rule, for a stream that is stuck.
- The thread makes every call in one context. Changes to context variables are copied into it
  before each call, and those that a generator makes are copied back to the task.
"""

from __future__ import annotations

import asyncio
import inspect
import logging
import threading
from collections.abc import AsyncIterator, Awaitable, Callable, Generator, Iterable, Iterator
from contextlib import suppress
from contextvars import Context, ContextVar, Token, copy_context
from typing import Any, Generic, TypeVar

import anyio
import anyio.to_thread
from anyio.lowlevel import RunVar, checkpoint, checkpoint_if_cancelled

from ... import Aborted
from .._bridge.streams import ENDED
from .borrowed_thread import BorrowedThread

T = TypeVar("T")

logger = logging.getLogger("stanchion")

_END: Any = object()

_places: RunVar[anyio.CapacityLimiter] = RunVar("stanchion threads")
_running_in: ContextVar[OwnThread | None] = ContextVar("stanchion thread", default=None)


class OwnThread:
    """One worker thread, borrowed at the first call and given back by `close`.

    The request holds a "place", which is one token of a limiter that all these threads share. That
    limiter is as large as anyio's default one, but separate. Under anyio's, requests that wait for
    a pooled connection could take every token, and leave none for the calls that the request with
    the connection has yet to make.

    Attributes:
        holds_resources: A plain generator has been set up in it.
        ident: The thread's id, once it has been taken.
    """

    def __init__(self) -> None:
        self.holds_resources = False
        self.ident: int | None = None
        self._generators: list[Generator[Any, Any, Any]] = []
        self._thread: BorrowedThread | None = None
        self._pending: set[anyio.Event] = set()
        self._closed = self._cancellation_is_pending = False
        self._queueing = anyio.Lock(fast_acquire=True)
        self._needs_place = True
        self._place: anyio.CapacityLimiter | None = None
        self._seen = copy_context()  # The caller's variables, as the thread has last been told.
        self._context = copy_context()  # The one in which the thread makes every call.
        self._inward, self._outward = _Mirror(), _Mirror()

    async def wait_for_place(self) -> None:
        """Wait until fewer requests have a thread than anyio's default limiter allows."""
        if not self._needs_place:
            return
        async with self._queueing:  # Two tasks of one request may ask at once.
            if self._needs_place:
                if (places := _places.get(None)) is None:
                    _places.set(places := anyio.CapacityLimiter(1))
                places.total_tokens = anyio.to_thread.current_default_thread_limiter().total_tokens
                try:
                    places.acquire_on_behalf_of_nowait(self)  # This saves a turn of the loop.
                except anyio.WouldBlock:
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
        if self._pending and not self.holds_resources:  # Nothing ties the call to this thread.
            return await anyio.to_thread.run_sync(function)
        result = await self._run(function)
        await self._take_cancellation()
        return result

    async def step(self, step: Callable[[], Any], then: Callable[[Any], Any] | None = None) -> Any:
        """Run code that sets up or tears down plain generators, which no cancellation interrupts.

        The context variables that ``step`` sets reach the caller.

        Args:
            then: A handler to `call` with the step's result, in the same trip to the thread.
        """
        self.holds_resources = True
        contexts: list[Context] = []

        def run() -> Any:
            before = copy_context()
            try:
                result = step()
            finally:
                contexts.extend((before, copy_context()))
            return result if then is None else then(result)

        try:
            result = await self._run(run)
        finally:
            if contexts:
                self._outward.apply(*contexts)
                self._seen = copy_context()
        if then is not None:
            await self._take_cancellation()
        return result

    def iterate(self, items: Iterable[T]) -> AsyncIterator[T]:
        """Return an async iterator that takes each item of a plain iterable in the thread."""

        def begin() -> Iterator[T]:
            iterator = iter(items)
            if inspect.isgenerator(iterator):
                self._generators.append(iterator)
            return iterator

        return _Stepped(self, begin)

    async def close_generators(self) -> None:
        """Close the generators that `iterate` has left unfinished, so that their clean-up runs."""
        for generator in self._generators:
            if inspect.getgeneratorstate(generator) == inspect.GEN_SUSPENDED:
                try:
                    await self._run(generator.close)
                except Exception:
                    logger.exception("The generator of a stream failed to close")

    def abandon(self) -> None:
        """If the thread is busy, wait for it no longer. Later calls run in other threads."""
        if self._pending:
            self.close()
            for finished in self._pending:
                finished.set()

    def close(self) -> None:
        """Give the thread back. Any later call runs in some other thread."""
        thread, self._thread, self._closed = self._thread, None, True
        self.leave_place()
        if thread is not None and self._pending:
            thread.retire()
        elif thread is not None:
            self._context = Context()  # Breaks a cycle: `_running_in` in the old one is `self`.
            thread.give_back()

    def _take_cancellation(self) -> Awaitable[None]:
        """Raise a cancellation that came during a call.

        Only after a ``Task.cancel()`` does that cost a turn of the event loop.
        """
        is_pending, self._cancellation_is_pending = self._cancellation_is_pending, False
        return checkpoint() if is_pending else checkpoint_if_cancelled()

    async def _run(self, function: Callable[[], T]) -> T:
        """Call the function in the thread, with the caller's context variables, and wait for it."""
        # A handler in the thread may have called back to the loop, and be waiting for this very
        # call. Queueing the call behind that handler would be a deadlock.
        waits_for_caller = self._pending and _running_in.get() is self
        if waits_for_caller or self._closed:
            return await anyio.to_thread.run_sync(function)
        results: list[T] = []
        errors: list[BaseException] = []
        finished, seen, now = anyio.Event(), self._seen, copy_context()

        thread = self._thread = self._thread or BorrowedThread.borrow()

        def run() -> None:
            if self.ident is None:
                self._enter_thread(thread, self._context)
            try:
                self._context.run(self._inward.apply, seen, now)
                results.append(self._context.run(function))
            except BaseException as error:
                errors.append(error)
            thread.loop.soon(finished.set)

        thread.submit(run)
        self._seen = now
        self._pending.add(finished)
        try:
            self._cancellation_is_pending |= await _wait_through_cancellation(finished)
        finally:
            self._pending.discard(finished)
        if errors:
            raise errors.pop()
        if not results:  # The thread has been abandoned.
            raise Aborted(ENDED)
        return results[0]

    def _enter_thread(self, thread: BorrowedThread, context: Context) -> None:
        """In the thread, before the first call: make the request's context fit for a worker."""
        for variable, value in thread.library_variables.items():
            context.run(variable.set, value)
        context.run(_running_in.set, self)
        self.ident = threading.get_ident()


class _Stepped(Generic[T]):
    """An async iterator over a plain one that is stepped in the request's thread.

    It is not an async generator, which frameworks would leave to the garbage collector.
    """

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
        """Set and reset variables here, as happened between two copies of the other context."""
        for variable, value in after.items():
            if variable not in before or before[variable] is not value:
                self._first_set.setdefault(variable, variable.set(value))
        for variable in before:
            if variable not in after and variable in self._first_set:
                with suppress(ValueError):  # Another task's context got the value.
                    variable.reset(self._first_set.pop(variable))


async def _wait_through_cancellation(event: anyio.Event) -> bool:
    """Wait for the event. Even ``Task.cancel()``, which no shield stops, is put off.

    Returns:
        Whether a ``Task.cancel()`` came, which the caller's next await will raise.
    """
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
    return bool(cancellations)
