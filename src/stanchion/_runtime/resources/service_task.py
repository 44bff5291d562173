"""`ServiceTask`: a task in the pool for a background method, a health check or a restart."""

from __future__ import annotations

import math
from collections.abc import Coroutine, Sequence
from contextvars import Context
from typing import Any

from ..backend.interface import Routine, uninterruptible
from ..reporting.reporter import logger
from ..reporting.user_frames import describe_lines, suspended_at
from ..state.run_state import RunState
from ..tasks.waiting import Changes, Shield
from ..tasks.watchdog import SLOW_AFTER
from .resource import Resource


class ServiceTask:
    """A task that runs a routine until the routine returns or `cancel` is called.

    Creating the object starts the task. The routine must raise nothing but its cancellation.

    Args:
        ends_first: When the run closes, end this task before any resource is disposed.

    Attributes:
        coroutine: The routine's coroutine, from its first step until it has ended.
    """

    def __init__(
        self,
        routine: Routine,
        name: str,
        run_state: RunState[Resource],
        context: Context,
        *,
        ends_first: bool,
    ) -> None:
        self._task_pool = task_pool = run_state.get_task_pool()
        self.name = name
        self.coroutine: Coroutine[Any, Any, None] | None = None
        self._routine: Routine | None = routine
        self._run_state = run_state
        self._loop = task_pool.loop
        self._scope = task_pool.loop.cancel_scope(shield=True)
        self._changes = Changes()
        if ends_first:
            run_state.service_tasks += (self,)
        task_pool.spawn(self, self._run(), name, context)

    @property
    def cancelled(self) -> bool:
        return self._scope.cancel_called

    @property
    def ended(self) -> bool:
        return self._routine is None

    async def wait(self) -> None:
        """Wait until the task has ended. Unlike `join`, this wait can be cancelled."""
        await self._changes.until(self._loop, lambda: self.ended)

    def cancel(self) -> None:
        self._scope.cancel()

    async def join(self, shield: Shield, deadline: float = math.inf) -> bool:
        """Wait for the task to end, whatever cancels the caller. Returns False at the deadline."""
        await shield.until(self._changes, lambda: self._routine is None, deadline)
        return self._routine is None

    def loop_is_ending(self) -> None:
        self._run_state.home.loop_is_ending()

    @uninterruptible
    async def _run(self) -> None:
        assert self._routine is not None
        self._loop.watch_cancellations(None)
        try:
            with self._scope:
                self.coroutine = self._routine()
                await self.coroutine
        except self._loop.Cancelled:
            pass
        finally:
            self.coroutine = self._routine = None
            self._run_state.service_tasks = tuple(
                c for c in self._run_state.service_tasks if c is not self
            )
            self._task_pool.leave(self)
            self._changes.announce()


def spawn_for_container(routine: Routine, name: str, run_state: RunState[Resource]) -> ServiceTask:
    """Begin a task of the container's own, in the context that the container was started in."""
    context = (run_state.context or Context()).copy()
    return ServiceTask(routine, name, run_state, context, ends_first=True)


async def end_service_tasks(service_tasks: Sequence[ServiceTask], shield: Shield) -> None:
    """Cancel the tasks, and wait for them however long that takes. A slow one is logged."""
    slow = shield.clock.now() + SLOW_AFTER
    for service_task in service_tasks:
        service_task.cancel()
    for service_task in service_tasks:
        if not await service_task.join(shield, slow):
            where = describe_lines(suspended_at(service_task.coroutine))
            logger.warning(
                "still stopping after %g s, waiting for:\n  %s: background task %s",
                *(SLOW_AFTER, service_task.name, where),
            )
            await service_task.join(shield)
