"""`run_jobs`, the public way into the job loop: it checks its arguments, and runs a `JobLoop`."""

from __future__ import annotations

import logging
from collections.abc import AsyncIterable, Callable, Iterable
from dataclasses import dataclass
from functools import partial
from typing import TypeVar

from anyio.lowlevel import checkpoint

from .._container.container import Container
from .._container.scope import ScopedContainer, lifetime_of
from .._declare.lifecycle import check_timeout
from .._declare.retry import Retry, check_retry
from ..errors import Aborted, NotStartedError
from ._functions import CheckedFunction
from ._job_loop import JobLoop
from ._parents import root_of
from ._shutdown import shutdown_of
from ._slots import JobSettings

J = TypeVar("J")

logger = logging.getLogger("stanchion.worker")


@dataclass(frozen=True)
class JobCounts:
    """How the jobs of one `run_jobs` ended.

    Attributes:
        succeeded: The handler returned and the scope closed cleanly.
        failed: The handler or one of its resources raised, or the job timed out.
        cancelled: The job was cut off, or the worker stopped before the job's next try.
            Requeue the job.
    """

    succeeded: int = 0
    failed: int = 0
    cancelled: int = 0

    @property
    def taken(self) -> int:
        """The number of jobs that were taken from the source, however they ended."""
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

    After a shutdown request, no job or try begins. A job that is waiting for its next try goes to
    ``on_done`` at once, with `Aborted`. Running jobs have ``grace`` seconds, and are then cut off.

    If ``jobs`` or ``on_done`` raises, no more jobs are taken. The jobs already taken carry on,
    retries included, and the first error is raised once each has been passed to ``on_done``. Later
    errors are logged. An exit, such as ``SystemExit``, cuts those jobs off instead.

    Example:
        ```python
        async def pay(invoice: Supplied[Invoice], ledger: Ledger) -> None:
            await ledger.add(invoice)

        async with container:
            counts = await run_jobs(container, invoices, pay, concurrency=20, timeout=30)
        ```

    Args:
        container: A started container, or an open scope for the jobs' scopes to nest in.
        jobs: The source, which is asked for a job only when a slot is free. An async generator is
            closed at the end.
        handler: Its one ``Supplied[...]`` parameter gets the job, and the others are injected.
        concurrency: The number of slots. A job holds one until ``on_done`` has returned.
        timeout: Seconds, in each try, for the job's resources to start and its handler to return.
            Neither this timeout nor a cut-off interrupts a scope that is closing, so a job that
            commits late still succeeds. A tear-down that passes its own time limit, by default the
            container's ``stop_timeout``, fails the job.
        on_done: Called once for each job taken, after its scope has closed, with the job and
            None, its error, or `Aborted` if it was cut off. ``on_done`` may be async. It has no
            time limit until the jobs are cut off, and then has the container's ``stop_timeout``.
            Without ``on_done``, failures are logged.
        grace: Seconds that running jobs have to finish after a shutdown is requested.
        retry: Run a job that fails again, in a new scope. It keeps its slot meanwhile, and
            ``on_done`` gets the last result. If the worker stops while the job still has tries,
            ``on_done`` gets `Aborted`, with the last error as its cause. The job must be safe to
            repeat.

    Raises:
        TypeError: The handler has no single place for the job. No job has been taken.
        StanchionError: The container is not running, or cannot provide what the handler needs.
    """
    _check_settings(concurrency, timeout, on_done, grace)
    check_retry(retry)
    shutdown = shutdown_of(root_of(container))
    checked = CheckedFunction(handler, container, takes_job=True)
    lifetime_of(container).require_open()
    if not lifetime_of(container).runtime.running:
        raise NotStartedError(
            "run_jobs needs a container that has been started.\n"
            "  Call it inside `async with container:`, or from a main that is given to run()."
        )
    await checkpoint()
    settings = JobSettings(checked, timeout, on_done or partial(_log_failure, checked), retry)
    job_loop = JobLoop(settings, shutdown, concurrency, grace)
    with shutdown._job_loop(job_loop):
        return JobCounts(**await job_loop.run(_iterate(jobs)))


def _log_failure(handler: CheckedFunction, job: object, error: BaseException | None) -> None:
    """The ``on_done`` of a caller who gives none. An error that repeats gets one traceback."""
    if error is None:
        return
    error_log = lifetime_of(handler.parent).runtime.error_log
    # The error log prints one traceback for each subject and error. Retries are logged under the
    # handler's name, so a different subject gives the first final failure its own traceback.
    subject = f"jobs of {handler.name}"
    if not isinstance(error, Aborted):
        error_log.error(logger, subject, error, "job %r failed", job)
    elif error.__cause__ is not None:
        error_log.warning(logger, subject, error.__cause__, "job %r: %s", job, error)
    else:
        logger.warning("job %r: %s", job, error)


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
