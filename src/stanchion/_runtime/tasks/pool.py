"""A supervisor task that holds an anyio task group, and lends out its tasks."""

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

# Without reference counts there is no telling whether a task is free of its past.
_CAN_REUSE = hasattr(sys, "getrefcount")


class PoolMember(Protocol):
    """What has a task in the crew."""

    def loop_is_ending(self) -> None:
        """It must see to it that its task ends too."""


class Assignment(PoolMember, Protocol):
    """What a `PooledTask` is lent for."""

    async def run(self, pooled_task: PooledTask) -> bool:
        """Raises nothing. Returns whether it went without incident."""

    def finish(self, leak: Exception | None) -> None:
        """The hand is done with it. ``leak`` is the complaint about a scope that it left open."""

    def cancelled(self) -> None:
        """Its task is being cancelled."""


class TaskPool:
    """The tasks of a container and its scopes.

    The supervisor belongs to no task of the user's, because start and stop may come from
    different ones. Each task shields itself, and raises nothing.

    Attributes:
        shared: It serves a container and all of its scopes, and so keeps tasks for further use.
        token: The event loop that it runs on.
        winding_down: It keeps no idle tasks, and ends when the last has.
        ended: It starts no more tasks.
        was_cancelled: Somebody has cancelled all the tasks of the loop.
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
        """Whether it is open for work, and the task is known to be of its event loop."""
        return not self.winding_down and self.loop.token_of(task) is self.token

    def assign(
        self, assignment: Assignment, name: str, context: Context, reuse: bool
    ) -> PooledTask:
        """Run an errand in ``context``. With ``reuse``, in a task that runs others in turn."""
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
        """Start a member's task, whose last act must be to `leave`."""
        self._members[member] = None
        self._queued.append((coroutine, name, context))
        self.watchdog.wake()

    def leave(self, member: PoolMember) -> None:
        del self._members[member]
        if self.winding_down and not self._members:
            self.watchdog.wake()

    async def close(self, shield: Shield) -> None:
        """Wait until its tasks have ended, if they are on the caller's event loop."""
        if shield.loop is not self.loop or self.token is not self.loop.token():
            self._wind_down_soon()
            return
        self._wind_down()
        while not self._gone.is_set():
            with shield:
                await self._gone.wait()

    async def _hold_task_group(self) -> None:
        import anyio  # Not at the top, to keep it out of the time that importing stanchion takes.

        # All that can come out is a complaint about a scope left open, which has been reported.
        with suppress(Exception):
            async with anyio.create_task_group() as group:
                with self.loop.cancel_scope(shield=True):
                    while self._members or not self.winding_down:
                        if self._queued:
                            await self.loop.start_children(group, self._take_queued())
                        elif await self.watchdog.wait_and_check() and self._all_are_idle():
                            self._wind_down()  # No step has begun for a while.
                    self.ended = True

    def _all_are_idle(self) -> bool:
        return len(self.idle) == len(self._members)

    def _take_queued(self) -> list[Child]:
        queued, self._queued = self._queued, []
        return queued

    def _wind_down(self) -> None:
        """End as soon as no task has work."""
        self.winding_down = True
        self.watchdog.wake()
        for pooled_task in self.idle:
            pooled_task.wakeup.wake()

    def _on_cancel(self, loop_is_ending: bool) -> None:
        self.was_cancelled = True
        self._wind_down()
        for member in [*self._members] if loop_is_ending else ():
            member.loop_is_ending()


class PooledTask:
    """A task that runs errands, one after another, each on its `CancelHandle`.

    Making a task and its cancel scopes would be most of the cost of a job. So a hand stays for
    another errand, but only if nothing can have passed from the last: after any incident it ends.

    Attributes:
        wakeup: What it waits on. An errand may use it too.
        context: That of the errand, if the task is one that runs many.
        coroutine: What leads to the place where the errand waits.
        reply: For the errand to wake whoever is waiting for it.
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
        self._begin()
        try:
            assert self.assignment is not None
            self.coroutine = self.assignment.run(self)
            await self.coroutine
        finally:
            self._end()

    @uninterruptible
    async def run_many(self) -> None:
        loop = self.task_pool.loop
        if not loop.is_unmarked(loop.current_task()):
            self._require_retirement()
        self._begin()
        try:
            loop.watch_done_callbacks(self._require_retirement)
            self.coroutine = assignments = self._take_assignments()
            await loop.run_adopted(assignments, self)
        finally:
            del self.context  # It refers to the errand, which refers to this.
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
        task_pool, loop, cancel_handle = self.task_pool, self.task_pool.loop, self.cancel_handle
        reference_counts, blank = cancel_handle.reference_counts(), Context()
        while (assignment := self.assignment) is not None:
            if not await assignment.run(self) or self._must_retire:
                return
            # Whatever has taken hold of the task could reach into the next errand.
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
        """What woke the task last, such as the end of a sleep, holds it until its next step."""
        from anyio.lowlevel import cancel_shielded_checkpoint

        await cancel_shielded_checkpoint()
        return not self._must_retire and self.cancel_handle.reference_counts() == reference_counts

    def _end(self) -> None:
        assignment, leak, self.assignment, self.task = self.assignment, None, None, None
        try:
            self.cancel_handle.__exit__(None, None, None)
        except Exception as refusal:  # A scope refuses to close around one that is open.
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
