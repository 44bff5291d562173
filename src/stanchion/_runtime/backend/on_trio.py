"""The `Loop` for trio. Only a cancel scope can cancel a trio task, so little is needed here."""

from __future__ import annotations

import gc
import math
import sys
from collections.abc import Awaitable, Callable, Coroutine
from contextlib import suppress
from contextvars import Context, copy_context
from typing import TYPE_CHECKING, Any, TypeVar
from weakref import getweakrefcount

import trio
from trio.lowlevel import Abort, Task, reschedule, spawn_system_task, wait_task_rescheduled

from .interface import Callback, CancelScope, Child, HasContext, Routine, Signal, ctrl_c_rules

if TYPE_CHECKING:
    from anyio.abc import TaskGroup

T = TypeVar("T")

Cancelled = trio.Cancelled
cancellations_recur = True
current_task = trio.lowlevel.current_task
token = trio.lowlevel.current_trio_token
now = trio.current_time
signal = trio.Event
cancel_scope: Callable[..., CancelScope] = trio.CancelScope


def _apply_ctrl_c_rules() -> None:
    """Hand trio the rules of the modules that have been imported so far."""
    for function, allowed in [*ctrl_c_rules.items()]:
        if allowed:
            trio.lowlevel.disable_ki_protection(function)
        else:
            trio.lowlevel.enable_ki_protection(function)
        ctrl_c_rules.pop(function, None)


_apply_ctrl_c_rules()


class _Wakeup:
    __slots__ = ("_task",)

    def __init__(self) -> None:
        self._task: Task | None = None

    def wait(self) -> Awaitable[object]:
        self._task = current_task()
        return wait_task_rescheduled(self._abort)

    def wake(self) -> None:
        task = self._task
        if task is not None:
            self._task = None
            reschedule(task)

    def _abort(self, raise_cancel: object) -> Abort:
        self._task = None
        return Abort.SUCCEEDED


class _CancelHandle:
    """A shielded cancel scope, with the ``inner`` one inside it.

    ``_cancelled`` and ``_timed`` spare the usual case the scope's ``cancel_called``, which reads
    the clock and shows in the cost of a job.
    """

    __slots__ = ("_cancelled", "_outer", "_record", "_task", "_timed", "inner")

    def __init__(self) -> None:
        self._outer = trio.CancelScope(shield=True)
        self.inner = trio.CancelScope()
        self._timed = self._cancelled = False
        self._task: Task | None = None
        self._record: object = None

    @property
    def cancel_called(self) -> bool:
        return self._cancelled or (self._timed and self._outer.cancel_called)

    def cancel(self) -> None:
        self._cancelled = True
        self._outer.cancel()

    def cancel_at(self, deadline: float) -> None:
        self._outer.deadline, self._timed = deadline, True

    def release(self) -> bool:
        if self._cancelled or (self._timed and self._outer.cancel_called):
            self.inner.shield = True
            return True
        if self._timed:
            self._outer.deadline, self._timed = math.inf, False
        return False

    def reference_counts(self) -> object:
        # Trio reports a cancel scope that was left open only when the enclosing one is left, and to
        # leave and enter ours for each job would be a third of the job's cost. But a task refers to
        # the same record as its innermost cancel scope. If the task no longer refers to the record
        # of ``inner``, another scope is open. Should trio stop keeping such records, every value
        # differs from every other, and no task is used again.
        if self._record is None:
            self._record = _record_of(self.inner)
        if self._record is None or self._record not in gc.get_referents(self._task):
            return object()
        return sys.getrefcount(self._task), getweakrefcount(self._task)

    def __enter__(self) -> _CancelHandle:
        self._task = current_task()
        self._outer.__enter__()
        self.inner.__enter__()
        return self

    def __exit__(self, *exc_info: object) -> None:
        self._task = self._record = None
        try:
            self.inner.__exit__(None, None, None)
        finally:
            self._outer.__exit__(None, None, None)


def _record_of(scope: trio.CancelScope) -> object:
    """Trio's internal record of the scope's cancellation state, or None if it keeps none."""
    held = gc.get_referents(scope)
    return next((each for each in held if type(each).__module__.startswith("trio")), None)


wakeup = _Wakeup
cancel_handle = _CancelHandle


def clock() -> Callable[[], float]:
    return trio.lowlevel.current_clock().current_time


def task_finder() -> Callable[[], Any]:
    return current_task


async def wait(signal: Signal, deadline: float) -> None:
    with trio.move_on_at(deadline):
        await signal.wait()


def threadsafe(callback: Callback) -> Callback:
    run_sync_soon = token().run_sync_soon

    def wake() -> None:
        with suppress(trio.RunFinishedError):
            run_sync_soon(callback)

    return wake


def token_of(task: Any) -> object:
    return token() if type(task) is Task else None


def runs(task: Any) -> bool:
    while getattr(task, "parent_nursery", None) is not None:
        task = task.parent_nursery.parent_task
    return task is trio.lowlevel.current_root_task()


def has_ended(task: Any) -> bool:
    return task.coro.cr_frame is None


def coroutine_of(task: Any) -> Any:
    return task.coro if isinstance(task, Task) else None


def spawn_alone(routine: Routine, name: str) -> None:
    spawn_system_task(routine, name=name, context=copy_context())


def spawn_root_task(routine: Routine, on_cancel: Callable[[bool], None], on_done: Callback) -> None:
    _apply_ctrl_c_rules()  # stanchion.worker may have been imported after this module.
    over = trio.Event()

    async def await_end_of_loop() -> None:
        try:
            await over.wait()
        except trio.Cancelled:  # System tasks are cancelled when the main task has ended.
            on_cancel(True)
            raise

    async def run() -> None:
        try:
            async with trio.open_nursery() as nursery:
                nursery.start_soon(await_end_of_loop, name="stanchion")
                with trio.CancelScope(shield=True):
                    await routine()
                over.set()
        finally:
            on_done()

    spawn_system_task(run, name="stanchion")


async def start_children(group: TaskGroup, children: list[Child]) -> None:
    for coroutine, name, context in children:
        group.create_task(coroutine, name=name, context=context)


async def run_in_own_thread(function: Callable[[], T], name: str) -> T:
    import anyio.to_thread

    # Trio's threads are daemons already, so only the shared limiter has to be avoided.
    limiter = anyio.CapacityLimiter(1)
    return await anyio.to_thread.run_sync(function, abandon_on_cancel=True, limiter=limiter)


def watch_cancellations(callback: Callback | None) -> None:
    """Nothing to do: only a cancel scope can cancel a trio task, and ours are shielded."""


def has_task_factory(token: object) -> bool:
    return False


def is_unmarked(task: Task) -> bool:
    # An instrument hears of each new task, and would file its state in a WeakKeyDictionary.
    return not getweakrefcount(task)


def watch_done_callbacks(callback: Callback) -> None:
    """Nothing to do: only a trio task's nursery can wait for the task."""


def context_to_adopt(first: Context) -> Context:
    return first


def adopt(task: Task, name: str, context: Context) -> None:
    task.name, task.context = name, context


def run_adopted(coroutine: Coroutine[Any, Any, None], host: HasContext) -> Awaitable[None]:
    return coroutine


def when_unwound(task: Any, callback: Callback) -> None:
    callback()  # The main task has ended, and all of its children before it.


def is_being_cancelled() -> bool:
    return True  # Nothing else can raise trio.Cancelled.


def cancellation_behind(error: BaseException) -> BaseException | None:
    return None


def cancel_again(cancellation: BaseException) -> None:
    """Nothing to do: a cancelled scope raises at every checkpoint."""
