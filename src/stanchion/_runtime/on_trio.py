"""`Loop` for trio."""

from __future__ import annotations

from collections.abc import Callable
from contextlib import suppress
from contextvars import Context, copy_context
from typing import Any

import trio

from .loop import CancelScope, Routine, Signal, Tasks, uninterruptible_functions

SHARES_TASKS = True
Cancelled = trio.Cancelled
current_task = trio.lowlevel.current_task
now = trio.current_time
signal = trio.Event
cancel_scope: Callable[..., CancelScope] = trio.CancelScope

for _function in uninterruptible_functions:
    trio.lowlevel.enable_ki_protection(_function)


class _Nursery:
    """A nursery held open by a system task.

    The routines are not system tasks themselves: one whose resource left a nursery open would
    then end the whole run with a TrioInternalError, and nothing would be disposed.
    """

    def __init__(self, on_shutdown: Callable[[], None]) -> None:
        self._on_shutdown = on_shutdown
        self._token = trio.lowlevel.current_trio_token()
        self._nursery: trio.Nursery | None = None
        self._queued: list[tuple[Routine, str, Context]] = []
        self._closing = trio.Event()
        self._closed = trio.Event()
        trio.lowlevel.spawn_system_task(self._watch, name="stanchion")

    def spawn(self, routine: Routine, name: str, context: Context | None = None) -> None:
        if self._nursery is None:
            self._queued.append((routine, name, context or copy_context()))
        elif context is None:
            self._nursery.start_soon(routine, name=name)
        else:
            context.run(self.spawn, routine, name)

    def is_here(self) -> bool:
        return trio.lowlevel.in_trio_run() and self._token is trio.lowlevel.current_trio_token()

    def close(self) -> Signal:
        self._closing.set()
        return self._closed

    async def _watch(self) -> None:
        try:
            async with trio.open_nursery() as nursery:
                nursery.start_soon(self._hold, name="stanchion")
                try:
                    await self._closing.wait()
                except trio.Cancelled:  # The main task has ended.
                    self._on_shutdown()
                    raise
        finally:
            self._closed.set()

    async def _hold(self) -> None:
        # All that can come out is trio's complaint about a nursery left open, and the routine
        # has reported that itself.
        with suppress(Exception), trio.CancelScope(shield=True):
            async with trio.open_nursery() as self._nursery:
                for queued in self._queued:
                    self.spawn(*queued)
                self._queued.clear()
                with trio.CancelScope(shield=True):
                    await self._closing.wait()


class _Borrowed:
    """A scope's tasks in its container's nursery, which outlives it."""

    def __init__(self, outer: Tasks) -> None:
        self.spawn = outer.spawn
        self.is_here = outer.is_here

    def close(self) -> None:
        return None


def tasks(opener: Any, on_shutdown: Callable[[], None], outer: Tasks | None) -> Tasks:
    if isinstance(outer, _Nursery) and outer.is_here():
        return _Borrowed(outer)
    return _Nursery(on_shutdown)


def spawn_alone(routine: Routine, name: str) -> None:
    trio.lowlevel.spawn_system_task(routine, name=name, context=copy_context())


next_turn = None  # Trio runs the tasks of a batch in no set order.


async def wait(signal: Signal, deadline: float) -> None:
    with trio.move_on_at(deadline):
        await signal.wait()


async def wait_shielded(signal: Signal, deadline: float) -> None:
    with trio.CancelScope(shield=True, deadline=deadline):
        await signal.wait()


def waker(signal: Signal) -> Callable[[], None]:
    token = trio.lowlevel.current_trio_token()

    def wake() -> None:
        with suppress(trio.RunFinishedError):
            token.run_sync_soon(signal.set)

    return wake


def coroutine_of(task: Any) -> Any:
    return task.coro if isinstance(task, trio.lowlevel.Task) else None


def runs(task: Any) -> bool:
    while getattr(task, "parent_nursery", None) is not None:
        task = task.parent_nursery.parent_task
    return task is trio.lowlevel.current_root_task()


def has_ended(task: Any) -> bool:
    return task.coro.cr_frame is None


def is_being_cancelled() -> bool:
    return True  # Nothing else can raise trio.Cancelled.


def cancel_again(cancellation: BaseException) -> None:
    """Nothing to do: a cancelled scope raises at every checkpoint."""
