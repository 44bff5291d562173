"""A thread that waits for an event loop, and runs the loop's plain steps meanwhile."""

from __future__ import annotations

import asyncio
from collections.abc import Awaitable, Callable, Coroutine
from concurrent.futures import Future
from contextlib import suppress
from contextvars import ContextVar
from queue import SimpleQueue
from threading import Lock, get_ident
from typing import Any, Generic, TypeVar

import anyio
from anyio.from_thread import BlockingPortal
from anyio.lowlevel import current_token

from .. import Aborted

T = TypeVar("T")

Step = Callable[[], Any]

step_runner: ContextVar[Callable[[Step], Awaitable[Any]]] = ContextVar("step_runner")
"""Takes a step to the thread that the current task works for."""

_waiters: dict[int | None, Waiter] = {}


async def in_waiting_thread(step: Step) -> Any:
    runner = step_runner.get(None)
    return step() if runner is None else await runner(step)


def offer_to(thread: int | None, step: Callable[[], T]) -> Future[T] | None:
    """Queue a step for the thread with this id, if it is waiting for the loop."""
    waiter = _waiters.get(thread)
    result: Future[T] = Future()
    return result if waiter is not None and waiter.offer(step, result) else None


class Waiter:
    """The meeting place of one thread and the work that it waits for.

    Attributes:
        present: A thread is waiting, or about to. Otherwise steps run on the loop.
    """

    def __init__(self, *, present: bool = True) -> None:
        self.present = present
        self.done = False
        self._steps: SimpleQueue[Step | None] = SimpleQueue()
        self._lock = Lock()

    def offer(self, step: Callable[[], T], result: Future[T]) -> bool:
        """Queue the step for the thread, unless that is not waiting."""

        def run() -> None:
            if result.set_running_or_notify_cancel():
                try:
                    result.set_result(step())
                except BaseException as error:
                    result.set_exception(error)

        with self._lock:
            accepted = self.present and not self.done
            if accepted:
                self._steps.put(run)
        return accepted

    async def in_thread(self, step: Step) -> Any:
        """Run the step in the waiting thread. Cancellation waits for it."""
        finished, token = anyio.Event(), current_token()
        result: Future[Any] = Future()
        result.add_done_callback(lambda _: anyio.from_thread.run_sync(finished.set, token=token))
        if not self.offer(step, result):
            return step()
        with anyio.CancelScope(shield=True):
            await finished.wait()
        return result.result()

    def finish(self) -> None:
        with self._lock:
            self.done = True
            self._steps.put(None)

    def wait(self, begin: Step, cancel: Step | None) -> BaseException | None:
        """Begin the work, and wait until it has finished.

        An exception from a signal handler, such as Ctrl-C, cancels the work if it can be cancelled,
        and is returned when that is over. A second one is raised at once. ``begin`` must be safe
        to repeat, since there is no telling how far an interrupted call got.
        """
        interruption, outer = None, _waiters.get(get_ident())
        try:
            _waiters[get_ident()] = self
            try:
                begin()
                self._serve()
            except RuntimeError:  # The loop is gone, so nothing would ever finish.
                raise
            except BaseException as caught:
                interruption = caught
                if cancel is not None:
                    cancel()
                if not self.done:
                    begin()
                self._serve()
        finally:
            with self._lock:
                self.present = False
            _waiters.pop(get_ident(), None)
            if outer is not None:
                _waiters[get_ident()] = outer
            self._serve()
        return interruption

    def _serve(self) -> None:
        while (self.present and not self.done) or not self._steps.empty():
            if (step := self._steps.get()) is not None:
                step()


class Link:
    """The way to the event loop on which it was made, for other threads.

    Args:
        portal: Without one, the loop is an asyncio loop that a host runs.

    Attributes:
        refusal: Why calls are being cancelled, if they are.
        ended: The loop takes no more calls of any kind.
    """

    def __init__(self, portal: BlockingPortal | None = None) -> None:
        self._portal = portal
        self._loop = asyncio.get_running_loop() if portal is None else None
        self._thread = get_ident()
        self._token = current_token()
        self._calls: set[anyio.CancelScope] = set()
        self.refusal: str | None = None
        self.ended = False

    def run(self, routine: Callable[[], Awaitable[T]], *, cancellable: bool = True) -> T:
        """Await the routine on the loop, and block this thread until it has ended."""
        self.require_other_thread()
        if self.ended:
            raise Aborted(self.refusal)
        call = _Call(self, routine, cancellable)
        interruption = call.waiter.wait(
            lambda: self._spawn(call.run), call.cancel if cancellable else None
        )
        if interruption is None:
            return call.result.result()
        if not call.was_cancelled and interruption.__cause__ is None:
            interruption.__cause__ = call.result.exception()
        raise interruption

    async def arun(self, routine: Callable[[], Awaitable[T]]) -> T:
        """Await the routine on the loop, from it or from another one."""
        if self._portal is None or get_ident() == self._thread:
            return await routine()
        return await self._portal.call_async(routine)

    def require_other_thread(self) -> None:
        if get_ident() == self._thread and not self.ended:
            raise RuntimeError(
                "This would block the container's own event loop while waiting for it.\n"
                "  In async code, await the call instead."
            )

    def soon(self, function: Step) -> None:
        """Have the loop call a function, unless it ends first."""
        # Not from_thread.run_sync, which waits for ever for a call that an ending loop drops.
        native: Any = self._token.native_token
        on_asyncio = isinstance(native, asyncio.AbstractEventLoop)
        with suppress(RuntimeError):
            (native.call_soon_threadsafe if on_asyncio else native.run_sync_soon)(function)

    def refuse(self, reason: str) -> None:
        """On the loop: cancel the calls under way, and all later ones but those that clean up."""
        self.refusal = self.refusal or reason
        for scope in self._calls:
            scope.cancel()

    def _spawn(self, routine: Callable[[], Coroutine[Any, Any, None]]) -> None:
        if self._portal is not None:
            self._portal.start_task_soon(routine)
        elif self._loop is not None and self._loop.is_running():
            asyncio.run_coroutine_threadsafe(routine(), self._loop)
        else:
            raise RuntimeError("The container's event loop has ended.")


class _Call(Generic[T]):
    def __init__(self, link: Link, routine: Callable[[], Awaitable[T]], cancellable: bool) -> None:
        self._link = link
        self._routine = routine
        self._cancellable = cancellable
        self._scope: anyio.CancelScope | None = None
        self._unwanted = False
        self.was_cancelled = False
        self.waiter = Waiter()
        self.result: Future[T] = Future()

    def cancel(self) -> None:
        self._unwanted = True
        if self._scope is not None:
            self._link.soon(self._scope.cancel)

    async def run(self) -> None:
        if self._scope is not None:
            return
        link = self._link
        self._scope = scope = anyio.CancelScope()
        step_runner.set(self.waiter.in_thread)
        if self._cancellable:
            link._calls.add(scope)
        try:
            with scope:
                if not (self._unwanted or (self._cancellable and link.refusal)):
                    self.result.set_result(await self._routine())
        except anyio.get_cancelled_exc_class():
            raise
        except BaseException as error:  # SystemExit too: it is the thread's, not the loop's.
            self.result.set_exception(error)
        finally:
            link._calls.discard(scope)
            if not self.result.done():
                self.was_cancelled = True
                self.result.set_exception(Aborted(link.refusal or "The call was cancelled."))
            self.waiter.finish()
