"""`Loop` for asyncio."""

from __future__ import annotations

import asyncio
import math
import sys
import types
from collections.abc import Callable, Generator
from contextlib import suppress
from contextvars import Context
from typing import Any

import anyio

from .loop import CancelScope, Routine, Signal, Tasks

SHARES_TASKS = False
Cancelled = asyncio.CancelledError
current_task = asyncio.current_task
signal = asyncio.Event

# The backend's own class, which spares each scope the detection of the running library. This
# module is first imported inside an asyncio task.
cancel_scope: Callable[..., CancelScope] = type(anyio.CancelScope())

# The loop holds its tasks weakly.
_running: set[_Task] = set()
_stops: set[_Task] = set()


class _Task(asyncio.Task[None]):
    """A task that always runs its routine, and is not cut short when ``asyncio.run`` ends.

    That is the one time when tasks are cancelled from outside the loop, all at once and in no
    order. Before Python 3.11 it is also what Ctrl-C does.
    """

    __slots__ = ("begun", "on_shutdown", "spared")

    on_shutdown: Callable[[], None] | None
    begun: bool
    spared: bool

    def cancel(self, msg: Any = None) -> bool:
        if self.get_loop().is_running():
            # Cancelled before its first step, it would end without telling those who wait for it.
            return self.begun and super().cancel(msg)
        if self.on_shutdown is not None:
            self.spared = True
            self.on_shutdown()
        return False


async def _run(routine: Routine) -> None:
    task = current_task()
    assert isinstance(task, _Task)
    task.begun = True
    try:
        await routine()
        # asyncio.run waits only for the tasks that it cancelled, and the stop began after that.
        while task.spared and (stops := _stops_on(task.get_loop())):
            await asyncio.wait(stops)
    finally:
        task.on_shutdown = None
        _running.discard(task)


def _stops_on(loop: asyncio.AbstractEventLoop) -> list[_Task]:
    return [task for task in list(_stops) if task.get_loop() is loop]


def _start(routine: Routine, name: str, loop: asyncio.AbstractEventLoop) -> _Task:
    task = _Task(_run(routine), loop=loop, name=name)
    task.on_shutdown, task.begun, task.spared = None, False, False
    _running.add(task)
    return task


class _Tasks:
    __slots__ = ("_loop", "_on_shutdown", "_opener")

    def __init__(self, opener: Any, on_shutdown: Callable[[], None], outer: Tasks | None) -> None:
        self._loop = asyncio.get_running_loop()
        self._opener: asyncio.Task[Any] | None = opener
        self._on_shutdown = on_shutdown

    def spawn(self, routine: Routine, name: str, context: Context | None = None) -> None:
        if context is None:
            task = _start(routine, name, self._loop)
        else:
            task = context.run(_start, routine, name, self._loop)
        task.on_shutdown = self._shutting_down

    def is_here(self) -> bool:
        return self._loop is asyncio.get_running_loop()

    def close(self) -> None:
        return None

    def _shutting_down(self) -> None:
        # The opener is being cancelled too. It may still use the resources, and stop them itself.
        opener, self._opener = self._opener, None
        if opener is not None:
            opener.add_done_callback(lambda _: self._on_shutdown())


tasks = _Tasks


def spawn_alone(routine: Routine, name: str) -> None:
    task = _start(routine, name, asyncio.get_running_loop())
    _stops.add(task)
    task.add_done_callback(_stops.discard)


def now() -> float:
    return asyncio.get_running_loop().time()


@types.coroutine
def next_turn() -> Generator[None, None, None]:
    yield


async def wait(signal: Signal, deadline: float) -> None:
    if deadline == math.inf:
        await signal.wait()
        return
    timer = asyncio.get_running_loop().call_at(deadline, signal.set)
    try:
        await signal.wait()
    finally:
        timer.cancel()


async def wait_shielded(signal: Signal, deadline: float) -> None:
    with cancel_scope(shield=True):
        await wait(signal, deadline)


def waker(signal: Signal) -> Callable[[], None]:
    loop = asyncio.get_running_loop()

    def wake() -> None:
        with suppress(RuntimeError):  # The loop has closed, so nobody is waiting.
            loop.call_soon_threadsafe(signal.set)

    return wake


def coroutine_of(task: Any) -> Any:
    return task.get_coro() if isinstance(task, asyncio.Task) else None


def runs(task: Any) -> bool:
    return asyncio.isfuture(task) and task.get_loop() is asyncio.get_running_loop()


def has_ended(task: Any) -> bool:
    return bool(task.done())


def is_being_cancelled() -> bool:
    task: Any = current_task()
    return sys.version_info < (3, 11) or bool(task.cancelling()) or _in_cancelled_scope()


def cancel_again(cancellation: BaseException) -> None:
    if _in_cancelled_scope():
        return  # anyio repeats its own.
    task: Any = current_task()

    # A step later, so that an enclosing asyncio.timeout has had the chance to withdraw it.
    def cancel() -> None:
        if sys.version_info >= (3, 11):
            if task.done() or not task.cancelling():
                return
            task.uncancel()
        task.cancel(*cancellation.args[:1])

    task.get_loop().call_soon(cancel)


def _in_cancelled_scope() -> bool:
    return anyio.current_effective_deadline() == -math.inf
