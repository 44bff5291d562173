"""The job loop: it takes jobs from their source, and decides when the running jobs must end.

The problem: the loop can end for many reasons at any moment, and each job that was taken must
still be reported once, before the source is closed.

The idea: the caller's task only waits for a task group. So even ``Task.cancel()`` reaches the
work as the cancellation of a scope, which a shield can hold off. The group holds:

- the *intake*, the only task that touches the source. A generator may hold cancel scopes open
  between jobs, so one task has to take all of its steps;
- the *shutdown watcher*, which stops the intake when `Shutdown` is requested, ends the pauses
  between tries, and cuts the jobs off when the grace has passed or the group is cancelled;
- the *timer*, which cancels each try that passes its timeout.

The jobs themselves run in `Slots`, where no cancellation of the group reaches them.

Invariants: none of these tasks raises, since that would cancel the others, and on asyncio a
``SystemExit`` in a task ends the event loop. Errors go to `JobLoop._fail` instead. `JobLoop.run`
does not return or raise until every job has been reported.
"""

from __future__ import annotations

import logging
from collections.abc import AsyncGenerator
from operator import length_hint
from typing import Any

import anyio
from anyio.lowlevel import checkpoint_if_cancelled

from .._runtime.api import Ending, current_loop, leaves, without, without_cancellation
from ._endings import error_in, overrun
from ._parents import stop_timeout_of
from ._shutdown import Shutdown
from ._slots import JobSettings, Slots

logger = logging.getLogger("stanchion.worker")

_SOURCE = "the source of jobs"
_END: Any = object()


class JobLoop:
    """One call of `run_jobs`."""

    _slots: Slots  # Made later, since on trio a task group has no cancel scope until it is entered.

    def __init__(
        self, settings: JobSettings, shutdown: Shutdown, concurrency: int, grace: float
    ) -> None:
        self._settings = settings
        self._shutdown = shutdown
        self._concurrency = concurrency
        self._grace = grace
        self._stop_timeout = stop_timeout_of(settings.handler.parent)
        self._loop = current_loop()
        self._tasks = anyio.create_task_group()
        self._intake = anyio.CancelScope()
        self._error: BaseException | None = None

    async def run(self, jobs: Any) -> dict[Ending, int]:
        """Run the jobs of an iterator or async iterator, and return the count of each ending."""
        try:
            await self._run_tasks(jobs)
        except BaseException as caught:
            interruption = without_cancellation(caught, self._loop)
            if interruption is not None:  # Ctrl-C under trio, which its nursery has wrapped.
                self._fail(next(leaves(interruption)))
            elif isinstance(self._error, Exception | None):
                # The caller was cancelled. The cancellation must propagate, so a stored exception
                # can only be logged. A stored exit skips this branch, and is raised below.
                if self._error is not None:
                    logger.error("run_jobs failed, and was cancelled", exc_info=self._error)
                raise
        if self._error is not None:
            raise self._error
        await checkpoint_if_cancelled()
        return self._slots.counts

    async def _run_tasks(self, jobs: Any) -> None:
        routines = {}
        try:
            async with self._tasks as tasks:
                self._slots = Slots(self._settings, self._shutdown, tasks.cancel_scope, self._fail)
                # The intake is last, so that on asyncio it never begins without the others.
                routines = {
                    "stanchion grace": self._watch_for_shutdown(),
                    "stanchion timeouts": self._slots.enforce_timeouts(),
                    "stanchion intake": self._take_jobs(jobs),
                }
                for name, routine in routines.items():
                    tasks.create_task(routine, name=name)
        finally:
            # On asyncio, a task that is cancelled before its first step never runs at all.
            for routine in routines.values():
                routine.close()
            if routines:
                await self._slots.close()

    async def _take_jobs(self, jobs: Any) -> None:
        """The intake: fill the slots, wait for the last report, close the source, end the group."""
        # `closing` is entered now and becomes a shield later. A generator may hold cancel scopes
        # of its own, and has to close them inside the same scopes that it opened them in.
        with self._intake, anyio.CancelScope() as closing:
            try:
                await self._fill_slots(jobs)
            except BaseException as caught:
                self._fail(await error_in(caught, _SOURCE))
            closing.shield = True
            # The jobs end first, since their reports may need what the generator has open.
            with anyio.CancelScope(shield=True):
                await self._slots.until_fewer_than(1)
            if isinstance(jobs, AsyncGenerator):
                closing.deadline = anyio.current_time() + self._stop_timeout
                await self._close_source(jobs)
        self._tasks.cancel_scope.cancel()

    async def _fill_slots(self, jobs: Any) -> None:
        """Take a job whenever a slot is free, until the source runs out or the loop must stop."""
        slots, is_async = self._slots, hasattr(jobs, "__anext__")
        while True:
            await slots.until_fewer_than(self._concurrency)
            # A source that is known to be empty is no reason to wait for the end of an outage.
            if not slots.recovery.is_clear and length_hint(jobs, 1):
                await slots.recovery.wait()
            await checkpoint_if_cancelled()
            # No other task runs while a plain iterator fills the free slots, so the waits above
            # are needed only once for all of them.
            for _ in range(1 if is_async else self._concurrency - slots.busy):
                if not slots.may_begin_work():
                    return
                job = await anext(jobs, _END) if is_async else next(jobs, _END)
                if job is _END:
                    return
                slots.start(job)

    async def _close_source(self, jobs: AsyncGenerator[object, None]) -> None:
        try:
            await jobs.aclose()
        except BaseException as caught:
            error = await error_in(caught, _SOURCE) or overrun(caught, _SOURCE, self._stop_timeout)
            # A task group in the generator wraps the GeneratorExit that asked it to close.
            self._fail(without(error, lambda leaf: isinstance(leaf, GeneratorExit)))

    async def _watch_for_shutdown(self) -> None:
        """Give the jobs their grace after a request. However this task ends, cut the jobs off."""
        try:
            await self._shutdown._until(self._shutdown._is_requested)
            self._intake.cancel()
            self._slots.end_pauses()
            with anyio.move_on_after(self._grace):
                await self._shutdown._until(self._shutdown._is_urgent)
        finally:
            self._slots.cut_off()

    def _fail(self, error: BaseException | None) -> None:
        """Take no more jobs. The first error is kept to be raised, and later ones are logged.

        An exit, such as ``SystemExit``, also cuts the jobs off, and is raised in preference to an
        ordinary exception that came before it.
        """
        if error is None or error is self._error:
            return
        self._intake.cancel()
        is_exit = not isinstance(error, Exception)
        if is_exit:
            self._tasks.cancel_scope.cancel()
        if self._error is None:
            self._error = error
            return
        displaced = error
        if is_exit and isinstance(self._error, Exception):
            displaced, self._error = self._error, error
        logger.error("while run_jobs was stopping for %r", self._error, exc_info=displaced)
