"""`run_jobs`: taking jobs, running each in a scope, and reporting each once."""

from __future__ import annotations

import inspect
import logging
from collections.abc import (
    AsyncGenerator,
    AsyncIterable,
    Callable,
    Coroutine,
    Iterable,
)
from dataclasses import dataclass
from operator import length_hint
from typing import Any, TypeVar

import anyio
from anyio.abc import TaskGroup
from anyio.lowlevel import checkpoint, checkpoint_if_cancelled

from .._container.container import Container
from .._container.scope import ScopedContainer, lifetime_of
from .._declare.lifecycle import check_timeout
from .._declare.retry import Retry, check_retry
from .._runtime.api import current_loop, leaves, without, without_cancellation
from ..errors import Aborted, NotStartedError
from ._calls import Call
from ._endings import Attempt, Ending, cut_off, error_in, overrun
from ._hosts import root_of, stop_timeout_of, takes_jobs
from ._recovery import Recovery, Tries
from ._shutdown import Shutdown, shutdown_of

J = TypeVar("J")

logger = logging.getLogger("stanchion.worker")

_SOURCE = "the source of jobs"
_END: Any = object()


@dataclass(frozen=True)
class JobCounts:
    """How the jobs of one `run_jobs` ended.

    Attributes:
        succeeded: The handler returned and the scope closed cleanly.
        failed: The handler or one of its resources raised, or the job timed out.
        cancelled: It was cut off by a shutdown.
    """

    succeeded: int = 0
    failed: int = 0
    cancelled: int = 0

    @property
    def taken(self) -> int:
        """All of them."""
        return self.succeeded + self.failed + self.cancelled


async def run_jobs(
    container: Container | ScopedContainer,
    jobs: Iterable[J] | AsyncIterable[J],
    handler: Callable[..., object],
    *,
    concurrency: int = 10,
    timeout: float | None = None,
    on_done: Callable[[J, BaseException | None], object] | None = None,
    grace: float = 30.0,
    retry: Retry | None = None,
) -> JobCounts:
    """Run each job in a scope of its own, until the jobs run out or `Shutdown` is requested.

    If ``jobs`` or ``on_done`` raises, no more jobs are taken, and the error is raised once those
    that are running have been reported.

    Args:
        container: A started container, or an open scope for the jobs' scopes to nest in.
        jobs: Asked for a job only when a slot is free. An async generator is closed at the end.
        handler: Its one ``Supplied[...]`` parameter gets the job, and the others are injected.
        concurrency: The number of slots. A job holds one until ``on_done`` has returned.
        timeout: Seconds for a job's resources to start and its handler to return.
        on_done: Called once for each job taken, after its scope has closed, with the job and
            None, its error, or `Aborted` if it was cut off. It may be async, and is shielded from
            cancellation for the container's ``stop_timeout``. Without it, failures are logged.
        grace: Seconds that running jobs have to finish after a shutdown is requested.
        retry: Run a job that fails again, in a new scope. It keeps its slot meanwhile, and
            ``on_done`` gets the last result. The job must be safe to repeat.

    Raises:
        TypeError: The handler has no single place for the job. No job has been taken.
        StanchionError: The container is not running, or cannot provide what the handler needs.
    """
    _check_settings(concurrency, timeout, on_done, grace)
    check_retry(retry)
    shutdown = shutdown_of(root_of(container))
    call = Call(handler, container, takes_job=True)
    lifetime_of(container).require_open()
    if not lifetime_of(container).runtime.running:
        raise NotStartedError(
            "run_jobs needs a container that has been started.\n"
            "  Call it inside `async with container:`, or from a main that is given to run()."
        )
    await checkpoint()
    loop = _JobLoop(call, shutdown, timeout, on_done, retry)
    with shutdown._job_loop(loop):
        return await loop.run(_iterate(jobs), concurrency, grace)


class _JobLoop:
    """One task takes jobs, one waits for a shutdown, and each job has its own.

    None of them raises: that would cancel the others, and on asyncio a SystemExit in a task ends
    the event loop. The caller's task only waits, so a ``Task.cancel()`` reaches the rest as the
    cancellation of a scope, which a shield can hold off.
    """

    def __init__(
        self,
        call: Call,
        shutdown: Shutdown,
        timeout: float | None,
        on_done: Callable[[Any, BaseException | None], object] | None,
        retry: Retry | None,
    ) -> None:
        self._call = call
        self._shutdown = shutdown
        self._timeout = timeout
        self._on_done = on_done or _log_failure
        self._loop = current_loop()
        self._retry = retry
        self._recovery = Recovery(call, self._loop)
        self._attempts: set[Attempt] = set()
        self._pauses: set[anyio.CancelScope] = set()
        self._tasks: TaskGroup = anyio.create_task_group()
        self._intake = anyio.CancelScope()
        self._running = 0
        self._unbegun: dict[object, Coroutine[Any, Any, None]] = {}
        self._slot_freed = self._loop.signal()
        self._reports: set[anyio.CancelScope] = set()
        self._patience = stop_timeout_of(call.host)
        self._cut_off = False
        self._counts = {"succeeded": 0, "failed": 0, "cancelled": 0}
        self._error: BaseException | None = None

    async def run(self, jobs: Any, concurrency: int, grace: float) -> JobCounts:
        intake, watch = self._take_jobs(jobs, concurrency), self._await_shutdown(grace)
        try:
            try:
                async with self._tasks:
                    self._tasks.create_task(intake, name="stanchion intake")
                    self._tasks.create_task(watch, name="stanchion grace")
            finally:
                # On asyncio, a task that is cancelled before its first step never runs at all.
                intake.close()
                watch.close()
                for job in list(self._unbegun.values()):
                    await job
        except BaseException as caught:
            interruption = without_cancellation(caught, self._loop)
            if interruption is not None:  # Ctrl-C under trio, which its nursery has wrapped.
                self._fail(next(leaves(interruption)))
            elif isinstance(self._error, Exception | None):
                if self._error is not None:
                    logger.error("run_jobs failed, and was cancelled", exc_info=self._error)
                raise
        if self._error is not None:
            raise self._error
        await checkpoint_if_cancelled()
        return JobCounts(**self._counts)

    async def _take_jobs(self, jobs: Any, concurrency: int) -> None:
        is_async = hasattr(jobs, "__anext__")
        # The inner scope turns into a shield, because a generator may be holding scopes of its
        # own, which it has to close inside the ones that it opened them in.
        with self._intake, anyio.CancelScope() as closing:
            try:
                while await self._may_take(jobs, concurrency):
                    job = await anext(jobs, _END) if is_async else next(jobs, _END)
                    if job is _END:
                        break
                    self._running += 1
                    ticket = object()
                    self._unbegun[ticket] = coroutine = self._run_job(job, ticket)
                    self._tasks.create_task(coroutine, name=self._call.name)
            except BaseException as caught:
                self._fail(await error_in(caught, _SOURCE))
            closing.shield = True
            # The jobs go first: their acknowledgements may need what the generator has open.
            with anyio.CancelScope(shield=True):
                for _ in range(2):  # By then, a job that has not begun never will.
                    await checkpoint()
                await self._until_fewer_than(1 + len(self._unbegun))
            if isinstance(jobs, AsyncGenerator):
                closing.deadline = anyio.current_time() + self._patience
                await self._close(jobs)
        self._tasks.cancel_scope.cancel()

    async def _close(self, jobs: AsyncGenerator[object, None]) -> None:
        try:
            await jobs.aclose()
        except BaseException as caught:
            error = await error_in(caught, _SOURCE) or overrun(caught, _SOURCE, self._patience)
            # A task group in the generator wraps the very request to close.
            self._fail(without(error, lambda leaf: isinstance(leaf, GeneratorExit)))

    async def _may_take(self, jobs: object, concurrency: int) -> bool:
        await self._until_fewer_than(concurrency)
        if not self._recovery.is_clear and length_hint(jobs, 1):
            await self._recovery.wait()
        await checkpoint_if_cancelled()
        return takes_jobs(self._call.host) and not self._shutdown._is_requested()

    async def _until_fewer_than(self, limit: int) -> None:
        while self._running >= limit:
            self._slot_freed = self._loop.signal()
            await self._slot_freed.wait()

    async def _await_shutdown(self, grace: float) -> None:
        try:
            await self._shutdown._until(self._shutdown._is_requested)
            self._intake.cancel()
            for pause in self._pauses:
                pause.cancel()
            with anyio.move_on_after(grace):
                await self._shutdown._until(self._shutdown._is_urgent)
        finally:
            self._tasks.cancel_scope.cancel()
            self._cut_off = True
            for attempt in self._attempts:
                attempt.cut_off()
            for report in self._reports:
                report.deadline = anyio.current_time() + self._patience

    async def _run_job(self, job: object, ticket: object) -> None:
        del self._unbegun[ticket]
        try:
            ending, error = await self._see_through(job)
            self._counts[ending] += 1
            if not isinstance(error, Exception | None):
                self._fail(error)
            await self._report(job, error)
        finally:
            self._running -= 1
            self._slot_freed.set()

    async def _see_through(self, job: object) -> tuple[Ending, BaseException | None]:
        """Try a job as often as it takes, and return how the last try ended. Raises nothing."""
        result: tuple[Ending, BaseException | None] = "cancelled", None
        tries: Tries | None = None
        try:
            if not self._recovery.is_clear and not await self._pause(0):
                return "cancelled", Aborted("The job was not run: what it needs is down.")
            while not self._tasks.cancel_scope.cancel_called:
                await checkpoint_if_cancelled()
                self._attempts.add(attempt := Attempt(self._call, job, self._timeout, self._loop))
                ending, error = result = await attempt.run()
                self._attempts.remove(attempt)
                if ending != "failed" or error is None:
                    return result
                self._recovery.note_failure()
                if self._retry is None:
                    return result
                tries = tries or Tries(self._call, job, self._retry)
                delay = None if self._shutdown._is_requested() else tries.after(error)
                if delay is None or not await self._pause(delay):
                    return result
        except self._loop.Cancelled:
            pass
        return result if tries else ("cancelled", cut_off())

    async def _pause(self, delay: float) -> bool:
        """Wait that long, and until all is well. False if a shutdown or a stop came first."""
        host = self._call.host
        if self._shutdown._is_requested():
            return False
        with anyio.CancelScope() as scope:
            self._pauses.add(scope)
            try:
                due = self._loop.now() + delay
                await checkpoint()
                await self._recovery.wait()
                changes = lifetime_of(host).runtime.changes
                await changes.until(self._loop, lambda: not takes_jobs(host), due)
                await self._recovery.wait()
            finally:
                self._pauses.remove(scope)
        return not scope.cancel_called and takes_jobs(host)

    async def _report(self, job: object, error: BaseException | None) -> None:
        try:
            report = self._on_done(job, error)
        except BaseException as caught:
            with anyio.CancelScope(shield=True):  # It cannot have been cancelled by a scope.
                self._fail(await error_in(caught, "on_done"))
            return
        if not inspect.isawaitable(report):
            return
        with anyio.move_on_after(self._patience if self._cut_off else None, shield=True) as scope:
            self._reports.add(scope)
            try:
                await report
            except BaseException as caught:
                self._fail(
                    await error_in(caught, "on_done") or overrun(caught, "on_done", self._patience)
                )
            self._reports.remove(scope)

    def _fail(self, error: BaseException | None) -> None:
        """Take no more jobs. The first error is kept to be raised, and later ones are logged."""
        if error is None or error is self._error:
            return
        self._intake.cancel()
        if not isinstance(error, Exception):
            self._tasks.cancel_scope.cancel()
        other: BaseException | None = error
        if self._error is None or (
            isinstance(self._error, Exception) and not isinstance(error, Exception)
        ):
            self._error, other = error, self._error
        if other is not None:
            logger.error("while run_jobs was stopping for %r", self._error, exc_info=other)


def _log_failure(job: object, error: BaseException | None) -> None:
    if isinstance(error, Aborted):
        logger.warning("job %r: %s", job, error)
    elif error is not None:
        logger.error("job %r failed", job, exc_info=error)


def _iterate(jobs: Iterable[object] | AsyncIterable[object]) -> object:
    if isinstance(jobs, AsyncIterable):
        return aiter(jobs)
    if callable(jobs) and not isinstance(jobs, Iterable):
        raise TypeError(f"jobs is an iterable or async iterable, not {jobs!r}. Call it first.")
    return iter(jobs)


def _check_settings(concurrency: int, timeout: float | None, on_done: object, grace: float) -> None:
    if not isinstance(concurrency, int) or isinstance(concurrency, bool):
        raise TypeError(f"concurrency= is a whole number, not {concurrency!r}")
    if concurrency < 1:
        raise ValueError(f"concurrency= is at least 1, not {concurrency}")
    check_timeout("timeout", timeout)
    if not isinstance(grace, int | float):
        raise TypeError(f"grace= is a number of seconds, or math.inf for no limit, not {grace!r}")
    if not grace >= 0:
        raise ValueError(f"grace= is 0 or more seconds, not {grace}")
    if on_done is not None and not callable(on_done):
        raise TypeError(f"on_done= is a function of a job and an error, not {on_done!r}")
