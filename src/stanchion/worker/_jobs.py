"""`run_jobs`: taking jobs, running each in a scope, and reporting each once."""

from __future__ import annotations

import inspect
import logging
import math
from collections.abc import (
    AsyncGenerator,
    AsyncIterable,
    AsyncIterator,
    Awaitable,
    Callable,
    Iterable,
    Iterator,
)
from dataclasses import dataclass
from typing import Any, TypeVar

import anyio
from anyio.abc import TaskGroup
from anyio.lowlevel import checkpoint, checkpoint_if_cancelled

from .._container.container import Container
from .._container.scope import ScopedContainer
from .._declare.lifecycle import check_timeout
from .._runtime.lines import describe_lines, interrupted_at
from .._runtime.loop import current_loop
from .._runtime.verdict import leaves, without_cancellation
from ..errors import Aborted, NotStartedError
from ._calls import Call
from ._hosts import root_of, stop_timeout_of, takes_jobs
from ._shutdown import Shutdown, shutdown_of

J = TypeVar("J")

logger = logging.getLogger("stanchion.worker")

_Jobs = Iterator[object] | AsyncIterator[object]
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

    Raises:
        TypeError: The handler has no single place for the job. No job has been taken.
        StanchionError: The container is not running, or cannot provide what the handler needs.
    """
    _check_settings(concurrency, timeout, on_done, grace)
    shutdown = shutdown_of(root_of(container))
    call = Call(handler, container, takes_job=True)
    container._require_open()
    if not container._runtime.running:
        raise NotStartedError(
            "run_jobs needs a container that has been started.\n"
            "  Call it inside `async with container:`, or from a main that is given to run()."
        )
    await checkpoint()
    loop = _JobLoop(container, call, shutdown, timeout, on_done)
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
        host: Container | ScopedContainer,
        call: Call,
        shutdown: Shutdown,
        timeout: float | None,
        on_done: Callable[[Any, BaseException | None], object] | None,
    ) -> None:
        self._host = host
        self._call = call
        self._shutdown = shutdown
        self._timeout = timeout
        self._on_done = on_done or _log_failure
        self._loop = current_loop()
        self._tasks: TaskGroup = anyio.create_task_group()
        self._intake = anyio.CancelScope()
        self._running = 0
        self._slot_freed = self._loop.signal()
        self._reports: set[anyio.CancelScope] = set()
        self._report_timeout = math.inf
        self._counts = {"succeeded": 0, "failed": 0, "cancelled": 0}
        self._error: BaseException | None = None

    async def run(self, jobs: _Jobs, concurrency: int, grace: float) -> JobCounts:
        try:
            async with self._tasks:
                self._tasks.start_soon(self._take_jobs, jobs, concurrency, name="stanchion intake")
                self._tasks.start_soon(self._await_shutdown, grace, name="stanchion grace")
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

    async def _take_jobs(self, jobs: _Jobs, concurrency: int) -> None:
        # The inner scope turns into a shield, because a generator may be holding scopes of its
        # own, which it has to close inside the ones that it opened them in.
        with self._intake, anyio.CancelScope() as closing:
            try:
                while await self._may_take(concurrency):
                    job = (
                        await anext(jobs, _END)
                        if isinstance(jobs, AsyncIterator)
                        else next(jobs, _END)
                    )
                    if job is _END:
                        break
                    self._running += 1
                    self._tasks.start_soon(self._run_job, job, name=self._call.name)
            except BaseException as caught:
                self._fail(self._blame(caught, _SOURCE))
            closing.shield = True
            # The jobs go first: their acknowledgements may need what the generator has open.
            await self._until_fewer_than(1)
            if isinstance(jobs, AsyncGenerator):
                closing.deadline = anyio.current_time() + stop_timeout_of(self._host)
                try:
                    await jobs.aclose()
                except BaseException as caught:
                    self._fail(self._blame(caught, _SOURCE) or _overran(caught, _SOURCE))
        self._tasks.cancel_scope.cancel()

    async def _may_take(self, concurrency: int) -> bool:
        await self._until_fewer_than(concurrency)
        await checkpoint_if_cancelled()
        return takes_jobs(self._host) and not self._shutdown._is_requested()

    async def _until_fewer_than(self, limit: int) -> None:
        while self._running >= limit:
            self._slot_freed = self._loop.signal()
            await self._slot_freed.wait()

    async def _await_shutdown(self, grace: float) -> None:
        try:
            await self._shutdown._until(self._shutdown._is_requested)
            self._intake.cancel()
            with anyio.move_on_after(grace):
                await self._shutdown._until(self._shutdown._is_urgent)
        finally:
            self._tasks.cancel_scope.cancel()
            self._report_timeout = stop_timeout_of(self._host)
            for report in self._reports:
                report.deadline = anyio.current_time() + self._report_timeout

    async def _run_job(self, job: object) -> None:
        try:
            ending, error = await self._attempt(job)
            self._counts[ending] += 1
            if not isinstance(error, Exception | None):
                self._fail(error)
            await self._report(job, error)
        finally:
            self._running -= 1
            self._slot_freed.set()

    async def _attempt(self, job: object) -> tuple[str, BaseException | None]:
        """The verdict follows what the scope did, so a job that has committed has succeeded."""
        if not takes_jobs(self._host):
            return "cancelled", Aborted("The job was not run: its container or scope has stopped.")
        returned = False
        with anyio.move_on_after(self._timeout) as limit:
            try:
                await checkpoint_if_cancelled()
                async with self._call.create_scope(job) as scope:
                    await scope.call(self._call.function)
                    returned = True
            except BaseException as caught:
                if returned and without_cancellation(caught, self._loop) is None:
                    return "succeeded", None
                error = self._blame(caught, self._call.name)
                if error is not None:
                    return "failed", error
                if not limit.cancel_called:
                    return "cancelled", Aborted("The job was cut off before it had finished.")
                where = describe_lines(interrupted_at(caught))
                message = f"did not finish within {self._timeout:g} s: it was waiting {where}"
                return "failed", TimeoutError(f"{self._call.name} {message}")
        return "succeeded", None

    async def _report(self, job: object, error: BaseException | None) -> None:
        try:
            result = self._on_done(job, error)
            if inspect.isawaitable(result):
                await self._await_report(result)
        except BaseException as caught:
            self._fail(without_cancellation(caught, self._loop) or _stray(caught, "on_done"))

    async def _await_report(self, report: Awaitable[object]) -> None:
        with anyio.move_on_after(self._report_timeout, shield=True) as scope:
            self._reports.add(scope)
            try:
                await report
            except BaseException as caught:
                raise self._blame(caught, "on_done") or _overran(caught, "on_done") from None
            finally:
                self._reports.remove(scope)

    def _blame(self, caught: BaseException, culprit: str) -> BaseException | None:
        """The error in what was caught, or None if it is only a scope's cancellation."""
        error = without_cancellation(caught, self._loop)
        if error is None and anyio.current_effective_deadline() != -math.inf:
            return _stray(caught, culprit)
        return error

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


def _stray(cancellation: BaseException, culprit: str) -> RuntimeError:
    where = describe_lines(interrupted_at(cancellation))
    error = RuntimeError(f"{culprit} was cancelled {where}, and not by run_jobs")
    error.__cause__ = cancellation
    return error


def _overran(cancellation: BaseException, culprit: str) -> TimeoutError:
    where = describe_lines(interrupted_at(cancellation))
    return TimeoutError(f"{culprit} passed the container's stop_timeout: it was waiting {where}")


def _log_failure(job: object, error: BaseException | None) -> None:
    if isinstance(error, Aborted):
        logger.warning("job %r: %s", job, error)
    elif error is not None:
        logger.error("job %r failed", job, exc_info=error)


def _iterate(jobs: Iterable[object] | AsyncIterable[object]) -> _Jobs:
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
