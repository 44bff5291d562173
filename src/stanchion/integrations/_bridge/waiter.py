"""A thread that waits for an event loop, and runs the loop's plain steps meanwhile.

A plain generator must run in the thread that holds its scope, also when it lies between two async
resources. That thread is blocked, waiting for the loop. So it waits on a queue, and the loop puts
each "step" there: a call without arguments, such as the set-up or tear-down of a plain generator.

If the thread is not waiting, a generator's step runs in the loop's thread, so that the resource is
still released. That happens when a scope is rolled back without its thread, when a singleton is
disposed after a crash, and when a second Ctrl-C has ended the wait.
"""

from __future__ import annotations

from collections import deque
from collections.abc import Awaitable, Callable
from concurrent.futures import Future
from contextvars import ContextVar
from queue import Empty, SimpleQueue
from threading import Lock, get_ident
from typing import Any, TypeVar

import anyio

from .event_loop import EventLoop

T = TypeVar("T")

PlainCall = Callable[[], Any]

step_runner: ContextVar[Callable[[PlainCall], Awaitable[Any]]] = ContextVar("step_runner")
"""Runs a step in the thread on whose behalf the current task is running."""

_WATCH_EVERY = 1.0

_waiters: dict[int | None, Waiter] = {}


async def in_waiting_thread(step: PlainCall) -> Any:
    """Run a step in the thread that is waiting for this task, or on the loop if none is."""
    runner = step_runner.get(None)
    return step() if runner is None else await runner(step)


def offer_to(thread: int | None, step: Callable[[], T]) -> Future[T] | None:
    """Queue a step for the thread with this id, if it is waiting for the loop."""
    waiter = _waiters.get(thread)
    result: Future[T] = Future()
    return result if waiter is not None and waiter.offer(step, result) else None


def was_interrupted() -> bool:
    """Whether the calling thread has had a Ctrl-C during its current wait. Steps call this."""
    waiter = _waiters.get(get_ident())
    return waiter is not None and waiter.interrupted


class Waiter:
    """One thread's wait for one call on the loop, with the queue of steps that it is to run.

    Attributes:
        present: A thread is waiting, or about to. Otherwise steps run on the loop.
        done: The call on the loop has ended.
        interrupted: A signal handler has raised in the waiting thread.
    """

    def __init__(self, *, present: bool = True) -> None:
        self.present = present
        self.done = self.interrupted = False
        # A Ctrl-C can strike just as ``get`` returns, and lose the item. So ``_wakeups`` only wakes
        # the thread, and a step stays in ``_steps`` until it has been run.
        self._wakeups: SimpleQueue[None] = SimpleQueue()
        self._steps: deque[PlainCall] = deque()
        self._lock = Lock()

    def offer(self, step: Callable[[], T], result: Future[T]) -> bool:
        """Queue the step for the thread. Returns False if the thread is not waiting."""

        def run() -> None:
            try:
                if not result.done():
                    result.set_result(step())
            except BaseException as error:
                if result.done():  # This is a Ctrl-C, and no error of the step.
                    raise
                result.set_exception(error)

        with self._lock:
            accepted = self.present and not self.done
            if accepted:
                self._steps.append(run)
                self._wakeups.put(None)
        return accepted

    async def in_thread(self, step: PlainCall) -> Any:
        """Run the step in the waiting thread, or on the loop if none waits. It is not cancelled."""
        finished, loop = anyio.Event(), EventLoop()
        result: Future[Any] = Future()
        result.add_done_callback(lambda _: loop.soon(finished.set))
        if not self.offer(step, result):
            return step()
        with anyio.CancelScope(shield=True):
            await finished.wait()
        return result.result()

    def finish(self) -> None:
        """Say, from any thread, that the call has ended. `wait` returns after the queued steps."""
        with self._lock:
            self.done = True
            self._wakeups.put(None)

    def wait(
        self, begin: PlainCall, cancel: PlainCall | None, watch: PlainCall | None = None
    ) -> BaseException | None:
        """Begin the work, and wait until it has finished.

        The first exception from a signal handler, such as Ctrl-C, is returned once the work has
        ended. A second exception during the same wait is raised at once, and the work goes on
        without this thread. Each wait counts anew, so a Ctrl-C in `BlockingScope.run` and another
        in the rollback that follows are both the first. An exception that strikes inside a step
        is not counted: it becomes that step's error.

        Args:
            begin: Hands the work to the loop. It must be safe to repeat, since there is no telling
                how far an interrupted call got.
            cancel: Called at the first exception. None lets the work finish.
            watch: Called every ``_WATCH_EVERY`` seconds while nothing happens.
        """
        interruption, outer = None, _waiters.get(get_ident())
        try:
            _waiters[get_ident()] = self
            try:
                begin()
                self._serve(watch)
            except BaseException as caught:
                interruption, self.interrupted = caught, True
                if cancel is not None:
                    cancel()
                if not self.done:
                    begin()
                self._serve(watch)
        finally:
            with self._lock:
                self.present = False
            _waiters.pop(get_ident(), None)
            if outer is not None:
                _waiters[get_ident()] = outer
            self._serve(None)
        return interruption

    def _serve(self, watch: PlainCall | None) -> None:
        while (self.present and not self.done) or self._steps:
            if self._steps:
                self._steps[0]()
                self._steps.popleft()
                continue
            try:
                self._wakeups.get(timeout=None if watch is None else _WATCH_EVERY)
            except Empty:
                assert watch is not None
                watch()
