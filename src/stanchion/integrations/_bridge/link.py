"""Calls from other threads to an event loop, each of which is sure to be answered.

An event loop that is ending may drop a callback or a task without a word, and the thread that waits
for it would hang. So each call is listed in its `Link` before the loop hears of it. It is then
answered exactly once: with its result, or with `Aborted` if it is refused or cancelled, or if the
loop has ended.
"""

from __future__ import annotations

import logging
from collections.abc import Awaitable, Callable
from concurrent.futures import Future
from contextvars import Context, copy_context
from threading import Lock, get_ident
from typing import Any, Generic, TypeVar

import anyio

from ... import Aborted
from .event_loop import EventLoop
from .waiter import Waiter, step_runner

T = TypeVar("T")

logger = logging.getLogger("stanchion")

_STOPPED = "The container has stopped."


class Link:
    """Runs async functions on an event loop, for other threads. Make it on that loop.

    Attributes:
        refusal: None until `refuse` or `close`. Then the message of the `Aborted` that callers get.
    """

    def __init__(self) -> None:
        self.loop = EventLoop()
        self.refusal: str | None = None
        self._closed = False
        self._calls: set[_Call[Any]] = set()
        self._lock = Lock()

    @property
    def ended(self) -> bool:
        """Whether the loop takes no more calls of any kind."""
        return self._closed or self.loop.closed

    def run(self, routine: Callable[[], Awaitable[T]], *, cleans_up: bool = False) -> T:
        """Await the routine on the loop, and block this thread until it has ended.

        A second Ctrl-C during this call ends the wait, but not the routine. The link then forgets
        the call: `aclose` does not wait for it, and its error, if it has one, is logged.

        Args:
            cleans_up: The routine closes a scope, so neither Ctrl-C nor `refuse` cancels it.

        Raises:
            Aborted: The call was refused or cancelled, or the loop ended first.
        """
        self.require_other_thread()
        waiter, context = Waiter(), copy_context()
        context.run(step_runner.set, waiter.in_thread)
        call = _Call(self.loop, routine, context, cleans_up, waiter.finish)
        try:
            interruption = waiter.wait(
                lambda: self._submit(call), None if cleans_up else call.cancel, call.watch_loop
            )
        except BaseException:
            call.result.add_done_callback(lambda _: call.log_error())
            raise
        finally:
            self._forget(call)
        if interruption is None:
            return call.result.result()
        failure = None if call.was_cancelled else call.result.exception()
        if failure is not None and interruption.__cause__ is None:
            raise interruption from failure
        raise interruption

    async def arun(self, routine: Callable[[], Awaitable[T]]) -> T:
        """Await the routine on the link's loop. The caller may be on that loop or on another."""
        if get_ident() == self.loop.thread:
            return await routine()
        here, ended = EventLoop(), anyio.Event()
        call = _Call(self.loop, routine, copy_context(), False, lambda: here.soon(ended.set))
        self._submit(call)
        try:
            await ended.wait()
        except anyio.get_cancelled_exc_class():
            call.cancel()
            with anyio.CancelScope(shield=True):
                await ended.wait()
            if not call.was_cancelled:
                call.result.result()  # An error from its clean-up must not be lost.
            raise
        finally:
            self._forget(call)
        return call.result.result()

    def start_soon(self, routine: Callable[[], Awaitable[None]]) -> None:
        """Start a routine that nobody waits for. It must log its own errors. `close` ends it."""
        call: _Call[None] = _Call(self.loop, routine, Context(), True, lambda: self._forget(call))
        self._submit(call)

    def require_other_thread(self) -> None:
        """Raise if the caller is the loop's own thread, which would wait for itself."""
        if get_ident() == self.loop.thread and not self.ended:
            raise RuntimeError(
                "This would block the container's own event loop while waiting for it.\n"
                "  In async code, await the call instead."
            )

    def refuse(self, reason: str) -> None:
        """Cancel the calls under way and refuse later ones, except for calls that clean up."""
        with self._lock:
            self.refusal = self.refusal or reason
            calls = [call for call in self._calls if not call.cleans_up]
        for call in calls:
            call.cancel(self.refusal)

    def close(self) -> None:
        """Take no more calls, and cancel all that are under way."""
        with self._lock:
            self.refusal, self._closed = self.refusal or _STOPPED, True
            calls = list(self._calls)
        for call in calls:
            call.cancel(self.refusal)

    async def aclose(self) -> None:
        """As `close`, and wait until the calls have ended. Await this on the link's loop."""
        self.close()
        with self._lock:
            calls = list(self._calls)
        for call in calls:
            await call.wait()

    def _submit(self, call: _Call[Any]) -> None:
        # The call is listed first, so that `close` answers it even if the loop drops it.
        with self._lock:
            accepted = not self._closed and (call.cleans_up or self.refusal is None)
            if accepted:
                self._calls.add(call)
        if accepted and self.loop.soon(call.begin):
            call.watch_loop()
        else:
            call.cancel(self.refusal or _STOPPED)

    def _forget(self, call: _Call[Any]) -> None:
        with self._lock:
            self._calls.discard(call)


class _Call(Generic[T]):
    """One routine on its way to the loop and back. It is answered exactly once.

    Args:
        on_answer: Called, in any thread, once `result` is set.
    """

    def __init__(
        self,
        loop: EventLoop,
        routine: Callable[[], Awaitable[T]],
        context: Context,
        cleans_up: bool,
        on_answer: Callable[[], object],
    ) -> None:
        self.cleans_up = cleans_up
        self.was_cancelled = False  # The answer came from `_abort`, not from the routine.
        self.result: Future[T] = Future()
        self.result.add_done_callback(lambda _: on_answer())
        self._loop, self._routine, self._context = loop, routine, context
        self._reason = "The call was cancelled."
        self._begun = False
        self._unwanted = False  # `cancel` was called, perhaps before there was a cancel scope.
        self._scope: anyio.CancelScope | None = None
        self._lock = Lock()

    def begin(self) -> None:
        """Start the call's task, on the loop, unless it has begun or has been cancelled."""
        with self._lock:
            if self._begun or self.was_cancelled:
                return
            self._begun = True
        self._loop.spawn(self._run, self._context, self._abort)

    def cancel(self, reason: str | None = None) -> None:
        """Cancel the call, from any thread. One that has not begun is answered at once."""
        self._reason, self._unwanted = reason or self._reason, True
        if not self._abort(unless_begun=True) and self._scope is not None:
            self._loop.soon(self._scope.cancel)

    def watch_loop(self) -> None:
        """Answer with `Aborted` if the loop has stopped running without closing the link.

        A call that has begun is left alone until the loop is closed, since a paused loop may go on.
        """
        if self._loop.paused:
            self._reason = "The container's event loop has ended."
            self._abort(unless_begun=not self._loop.closed)

    def log_error(self) -> None:
        """Log what the routine has raised, for a call whose caller has stopped waiting."""
        if not self.was_cancelled and (error := self.result.exception()) is not None:
            logger.error("A call failed when nobody was waiting for it any more", exc_info=error)

    async def wait(self) -> None:
        answered = anyio.Event()
        self.result.add_done_callback(lambda _: self._loop.soon(answered.set))
        await answered.wait()

    async def _run(self) -> None:
        try:
            with anyio.CancelScope() as self._scope:
                if not self._unwanted:
                    self.result.set_result(await self._routine())
        except (anyio.get_cancelled_exc_class(), GeneratorExit):
            raise
        except BaseException as error:  # SystemExit too, which must end the caller's thread.
            self.result.set_exception(error)

    def _abort(self, *, unless_begun: bool = False) -> bool:
        """Answer with `Aborted`, unless the call has been answered. Returns whether this did."""
        with self._lock:
            if self.was_cancelled or self.result.done() or (unless_begun and self._begun):
                return False
            self.was_cancelled = True
        self.result.set_exception(Aborted(self._reason))
        return True
