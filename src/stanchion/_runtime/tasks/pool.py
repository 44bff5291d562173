"""The tasks in which resources, background methods and jobs run.

The problem: a resource's task must outlive the call that started it, because ``start()`` and
``stop()`` may come from different tasks. So it cannot be in a task group of the caller's. And
making a task and its cancel scopes for each scoped resource would be most of the cost of a job.

The idea: a root task, which belongs to no caller, holds one anyio task group, and all other tasks
are children of that group. A `PooledTask` that has finished an assignment stays in the group with
its cancel scopes open, and waits for the next assignment.

The invariants:

- Each child runs in a shielded cancel scope and raises nothing, so one child can never cancel
  another through the group.
- Nothing passes from one assignment to the next. Each runs in its own copy of the context
  variables. A task is retired, which means that it ends instead of becoming idle, if:

  - the assignment asks for that, as a resource does after an error or a timeout;
  - somebody has cancelled the task;
  - anything still refers to the task or to its ``cancel`` method. So a leftover
    ``call_later(60, task.cancel)`` finds a finished task, and cannot hit a later assignment;
  - a task factory, a tracer or the like may keep state for the task.

  The last two checks err towards retiring, which costs only the time to make another task.
- The root task ends only after its last child. It winds down when `close` is called, when it is
  cancelled, or when all tasks have been idle for some seconds. A `RunState` that finds its pool
  ended makes another.

When the event loop ends while resources are still up, their tasks are not cancelled (`on_asyncio`
says how). The backend tells the pool instead, which calls `PoolMember.loop_is_ending` on every
member. A resource passes that on to its container or scope, which lets the task that opened it
unwind. If it is still open then, it logs a warning and stops its resources as usual, dependents
first. ``asyncio.run`` or ``trio.run`` waits for the root task, and so for the whole stop.
"""

from __future__ import annotations

import sys
from collections.abc import Coroutine
from contextlib import suppress
from contextvars import Context
from typing import Any, Protocol

from ..backend.interface import CancelHandle, Child, Loop, uninterruptible
from .waiting import Shield
from .watchdog import Watchdog

_MOST_IDLE = 256
_IDLE = "stanchion idle"

# Without reference counts, nothing shows whether an assignment has kept hold of its task.
_CAN_REUSE = hasattr(sys, "getrefcount")


class PoolMember(Protocol):
    """The owner of one task in the pool."""

    def loop_is_ending(self) -> None:
        """Called as the event loop ends. The member must see to it that its task ends.

        The loop does not cancel the task, and would wait for it for ever.
        """


class Assignment(PoolMember, Protocol):
    """One piece of work for a `PooledTask`: the life of a resource, or a job."""

    async def run(self, pooled_task: PooledTask) -> bool:
        """Do the work, and raise nothing. Return False if the task must not be used again."""

    def finish(self, leak: Exception | None) -> None:
        """Called last, when the task is idle again or is ending.

        Args:
            leak: The library's error, if the work left a task group or cancel scope open.
        """

    def cancelled(self) -> None:
        """Called when the work's asyncio task is cancelled, just before the work can notice."""


class TaskPool:
    """One task group on one event loop, and the idle tasks in it.

    Attributes:
        shared: The pool serves a container and all of its scopes, and so keeps idle tasks. A scope
            that cannot use the container's pool has one of its own, which is not shared.
        token: Identifies the event loop that the pool runs on.
        idle: The tasks that are waiting for an assignment.
        winding_down: The pool keeps no idle tasks, and ends when its last task has.
        ended: The task group has closed, so the pool can start no more tasks.
        was_cancelled: Somebody has tried to cancel the root task, most likely along with all the
            tasks of the loop.
    """

    __slots__ = (
        "_gone",
        "_members",
        "_queued",
        "_wind_down_soon",
        "ended",
        "idle",
        "loop",
        "shared",
        "token",
        "was_cancelled",
        "watchdog",
        "winding_down",
    )

    def __init__(self, loop: Loop, *, shared: bool) -> None:
        self.loop = loop
        self.shared = shared
        self.token = loop.token()
        self.watchdog = Watchdog(loop)
        self.idle: list[PooledTask] = []
        self.ended = self.was_cancelled = False
        self.winding_down = False
        self._queued: list[Child] = []
        self._members: dict[PoolMember, None] = {}
        self._gone = loop.signal()
        self._wind_down_soon = loop.threadsafe(self._wind_down)
        loop.spawn_root_task(self._hold_task_group, self._on_cancel, self._gone.set)

    def serves(self, task: object) -> bool:
        """Whether the pool takes new work, and ``task`` is known to be on the same event loop."""
        return not self.winding_down and self.loop.token_of(task) is self.token

    def assign(
        self, assignment: Assignment, name: str, context: Context, reuse: bool
    ) -> PooledTask:
        """Have a task run the assignment in ``context``, and return that task.

        With ``reuse``, the task may have run other assignments before, and may run more afterwards.
        """
        if reuse and self.loop.has_task_factory(self.token):
            reuse = False
        if reuse and self.idle:
            pooled_task = self.idle.pop()
            pooled_task.assignment, pooled_task.context = assignment, context
            self.loop.adopt(pooled_task.task, name, context)
            pooled_task.wakeup.wake()
            return pooled_task
        pooled_task = PooledTask(self, assignment)
        if reuse and self.shared and _CAN_REUSE:
            pooled_task.context = context
            self.spawn(
                pooled_task, pooled_task.run_many(), name, self.loop.context_to_adopt(context)
            )
        else:
            self.spawn(pooled_task, pooled_task.run_one(), name, context)
        return pooled_task

    def spawn(
        self, member: PoolMember, coroutine: Coroutine[Any, Any, None], name: str, context: Context
    ) -> None:
        """Queue a task for the member. The coroutine must end by calling `leave`."""
        self._members[member] = None
        self._queued.append((coroutine, name, context))
        self.watchdog.wake()

    def leave(self, member: PoolMember) -> None:
        """Note that the member's task is ending."""
        del self._members[member]
        if self.winding_down and not self._members:
            self.watchdog.wake()

    async def close(self, shield: Shield) -> None:
        """Wind down, and wait for all tasks to end, unless the caller is on another event loop."""
        if shield.loop is not self.loop or self.token is not self.loop.token():
            self._wind_down_soon()
            return
        self._wind_down()
        while not self._gone.is_set():
            with shield:
                await self._gone.wait()

    async def _hold_task_group(self) -> None:
        """The root task: start the children that are queued, and otherwise run the watchdog."""
        import anyio  # Not at the top, to keep it out of the time that importing stanchion takes.

        # The group can raise only about a cancel scope that a child left open, and the child has
        # reported that already.
        with suppress(Exception):
            async with anyio.create_task_group() as group:
                with self.loop.cancel_scope(shield=True):
                    while self._members or not self.winding_down:
                        if self._queued:
                            await self.loop.start_children(group, self._take_queued())
                        elif await self.watchdog.wait_and_check() and self._all_are_idle():
                            # The watchdog's timer doubles as the idle timer. It was set for a
                            # set-up or tear-down that has ended since.
                            self._wind_down()
                    self.ended = True

    def _all_are_idle(self) -> bool:
        return len(self.idle) == len(self._members)

    def _take_queued(self) -> list[Child]:
        queued, self._queued = self._queued, []
        return queued

    def _wind_down(self) -> None:
        """End the idle tasks now, and the root task as soon as the other tasks have ended."""
        self.winding_down = True
        self.watchdog.wake()
        for pooled_task in self.idle:
            pooled_task.wakeup.wake()

    def _on_cancel(self, loop_is_ending: bool) -> None:
        """Called by the backend in place of cancelling the root task. Work under way goes on."""
        self.was_cancelled = True
        self._wind_down()
        for member in [*self._members] if loop_is_ending else ():
            member.loop_is_ending()


class PooledTask:
    """A task that runs assignments one after another, all inside one `CancelHandle`.

    Attributes:
        wakeup: What the task waits on while it is idle. An assignment may wait on it too.
        reply: What the task that starts or stops a resource waits on. The assignment wakes it
            when the resource is up, and again when the resource is gone.
        context: The context variables of the current assignment, if the task runs many.
        coroutine: Leads to the line on which the assignment is waiting, for the slow warning.
    """

    __slots__ = (
        "_must_retire",
        "assignment",
        "cancel_handle",
        "context",
        "coroutine",
        "reply",
        "task",
        "task_pool",
        "wakeup",
    )

    cancel_handle: CancelHandle
    context: Context
    coroutine: Coroutine[Any, Any, object]

    def __init__(self, task_pool: TaskPool, assignment: Assignment) -> None:
        self.task_pool = task_pool
        self.wakeup = task_pool.loop.wakeup()
        self.reply = task_pool.loop.wakeup()
        self.task: Any = None
        self.assignment: Assignment | None = assignment
        self._must_retire = False

    @uninterruptible
    async def run_one(self) -> None:
        """The coroutine of a task that ends with its first assignment."""
        self._begin()
        try:
            assert self.assignment is not None
            self.coroutine = self.assignment.run(self)
            await self.coroutine
        finally:
            self._end()

    @uninterruptible
    async def run_many(self) -> None:
        """The coroutine of a task that may be used again."""
        loop = self.task_pool.loop
        if not loop.is_unmarked(loop.current_task()):
            self._require_retirement()
        self._begin()
        try:
            loop.watch_done_callbacks(self._require_retirement)
            self.coroutine = assignments = self._take_assignments()
            await loop.run_adopted(assignments, self)
        finally:
            # The context refers to the assignment, which refers back to this object.
            del self.context
            self._end()

    def loop_is_ending(self) -> None:
        if self.assignment is not None:
            self.assignment.loop_is_ending()

    def renew_cancel_handle(self) -> CancelHandle:
        """Replace a handle that has been cancelled, so that the assignment can go on undisturbed.

        The task ends with this assignment. Raises if the assignment has left a cancel scope open.
        """
        self._must_retire = True
        try:
            self.cancel_handle.__exit__(None, None, None)
        finally:
            self.cancel_handle = self.task_pool.loop.cancel_handle().__enter__()
        return self.cancel_handle

    def _begin(self) -> None:
        loop = self.task_pool.loop
        self.task = loop.current_task()
        loop.watch_cancellations(self._cancelled)
        self.cancel_handle = loop.cancel_handle().__enter__()

    async def _take_assignments(self) -> None:
        """Run assignments until the task must retire, or the pool has no more use for it."""
        task_pool, loop, cancel_handle = self.task_pool, self.task_pool.loop, self.cancel_handle
        reference_counts, blank = cancel_handle.reference_counts(), Context()
        while (assignment := self.assignment) is not None:
            if not await assignment.run(self) or self._must_retire:
                return
            # Whatever has kept a reference to the task could reach into the next assignment.
            if (
                cancel_handle.reference_counts() != reference_counts
                and not await self._references_return_to(reference_counts)
            ):
                return
            if task_pool.winding_down or len(task_pool.idle) >= _MOST_IDLE:
                return
            self.assignment, self.context = None, blank
            loop.adopt(self.task, _IDLE, blank)
            assignment.finish(None)
            del assignment
            task_pool.idle.append(self)
            try:  # noqa: SIM105, since suppress() is slow.
                await self.wakeup.wait()
            except loop.Cancelled:
                pass
        task_pool.idle.remove(self)

    async def _references_return_to(self, reference_counts: object) -> bool:
        """Yield to the event loop once, and return whether the counts are then as given.

        Whatever woke the task last, such as the end of a sleep, refers to the task until it next
        yields. Such a reference is harmless, and should not retire the task.
        """
        from anyio.lowlevel import cancel_shielded_checkpoint

        await cancel_shielded_checkpoint()
        return not self._must_retire and self.cancel_handle.reference_counts() == reference_counts

    def _end(self) -> None:
        """Close the cancel scopes, leave the pool, and finish the last assignment."""
        assignment, leak = self.assignment, None
        self.assignment = self.task = None
        try:
            self.cancel_handle.__exit__(None, None, None)
        # A cancel scope refuses to close around one that is still open.
        except Exception as refusal:
            self.cancel_handle.inner.cancel()
            leak = refusal
        self.task_pool.leave(self)
        if assignment is not None:
            assignment.finish(leak)

    def _require_retirement(self) -> None:
        self._must_retire = True

    def _cancelled(self) -> None:
        self._require_retirement()
        if self.assignment is not None:
            self.assignment.cancelled()
