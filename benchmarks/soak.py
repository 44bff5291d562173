"""Runs very many jobs, some of which fail in each way, and checks that nothing is lost or kept.

    python -m benchmarks.soak [--jobs N] [--restarts N] [--backend asyncio|trio]

Each job has a resource in a task of its own. Of every hundred jobs, one fails to start, one fails
in its body, one fails to dispose, and one is cancelled. Then a pool under a busy worker crashes and
is restarted, again and again. Exits with 1 if a check fails.
"""

import argparse
import gc
import logging
import sys
import time
from collections import Counter
from collections.abc import AsyncIterator
from dataclasses import dataclass

import anyio
import psutil
from anyio.lowlevel import checkpoint

from stanchion import (
    Aborted,
    Container,
    LifecycleError,
    Retry,
    Scope,
    Supplied,
    background,
    factory,
    lifecycle,
    service,
)
from stanchion.worker import JobCounts, run_jobs

MEMORY_LIMIT_MB = 5
FAULTS = {10: "failed start", 35: "failed body", 60: "failed dispose", 85: "cancelled"}


class Planted(Exception):
    """A failure that the soak causes on purpose."""


@dataclass
class Job:
    number: int

    @property
    def fault(self) -> str:
        return FAULTS.get(self.number % 100, "none")


class Ledger:
    """How often each job was started, disposed and reported.

    The counters are allocated beforehand, so that they do not count as growth of memory.
    """

    def __init__(self, jobs: int) -> None:
        self.started, self.disposed, self.reported = (bytearray(b"\0" * jobs) for _ in range(3))
        self.endings: Counter[str] = Counter()
        self.misreported = 0
        self.resident_mb: list[float] = []


@service(scope=Scope.REQUEST)
@lifecycle
class Connection:
    def __init__(self, job: Supplied[Job], ledger: Ledger) -> None:
        self.job = job
        self.ledger = ledger

    async def initialize(self) -> None:
        await checkpoint()
        if self.job.fault == "failed start":
            raise Planted
        self.ledger.started[self.job.number] += 1

    async def dispose(self, error: BaseException | None) -> None:
        await checkpoint()
        self.ledger.disposed[self.job.number] += 1
        expected = {"failed body": Planted, "cancelled": Aborted}.get(self.job.fault, type(None))
        self.ledger.misreported += not isinstance(error, expected)
        if self.job.fault == "failed dispose":
            raise Planted


async def handle(job: Supplied[Job], container: Container) -> None:
    # run_jobs has one timeout for all jobs, and under load that would also catch healthy jobs.
    # So each job opens a scope of its own for its resource, which it can cancel by itself.
    with anyio.CancelScope() as cancel_scope:
        async with container.create_scope(values={Job: job}):
            if job.fault == "cancelled":
                cancel_scope.cancel()
            await checkpoint()
            if job.fault == "failed body":
                raise Planted
    if cancel_scope.cancelled_caught:
        raise TimeoutError


def ending_of(error: BaseException | None) -> str:
    if isinstance(error, LifecycleError):
        phases = " and ".join(failure.phase for failure in error.failures)
        return {"initialize": "failed start", "dispose": "failed dispose"}.get(phases, "other")
    endings = {type(None): "none", Planted: "failed body", TimeoutError: "cancelled"}
    return endings.get(type(error), "other")


async def soak(jobs: int) -> Ledger:
    ledger, process = Ledger(jobs), psutil.Process()

    def on_done(job: Job, error: BaseException | None) -> None:
        ledger.reported[job.number] += 1
        ledger.endings[ending_of(error)] += 1
        ledger.misreported += ending_of(error) != job.fault
        if ledger.endings.total() % (jobs // 10) == 0:
            ledger.resident_mb.append(process.memory_info().rss / 1e6)

    async with Container(components=[Connection], instances={Ledger: ledger}) as container:
        await run_jobs(container, map(Job, range(jobs)), handle, concurrency=50, on_done=on_done)
    return ledger


class Outages:
    """Counts the resources that are up, and the steps that are taken out of order.

    Attributes:
        up: The number at each level: pools, clients and sessions.
    """

    def __init__(self, restarts: int) -> None:
        self.wanted, self.restarts, self.misordered = restarts, 0, 0
        self.up = [0, 0, 0]
        self.resident_mb: list[float] = []

    def change(self, level: int, by: int) -> None:
        """Count a start or a stop. All that the resource needs must be up, and no dependent."""
        self.up[level] += by
        has_dependents = any(self.up[level + 1 :])
        has_dependencies = self.up[:level] == [1] * level
        if has_dependents or not has_dependencies or self.up[level] < 0:
            self.misordered += 1


@lifecycle(retry=Retry(attempts=None, delay=0))
class Pool:
    def __init__(self, outages: Outages) -> None:
        self.outages = outages

    async def initialize(self) -> None:
        self.outages.change(0, 1)

    @background
    async def crash(self) -> None:
        outages = self.outages
        for _ in range(10 + outages.restarts % 20):  # So crashes hit each stage of a job.
            await checkpoint()
        if outages.restarts < outages.wanted:
            outages.restarts += 1
            if outages.restarts % (outages.wanted // 10) == 0:
                gc.collect()
                outages.resident_mb.append(psutil.Process().memory_info().rss / 1e6)
            raise Planted

    async def dispose(self) -> None:
        self.outages.change(0, -1)


@factory
async def client(pool: Pool) -> AsyncIterator[bytes]:
    pool.outages.change(1, 1)
    yield bytes(10_000)
    await checkpoint()
    pool.outages.change(1, -1)


@factory(scope=Scope.REQUEST)
async def session(client: bytes, outages: Outages) -> AsyncIterator[str]:
    outages.change(2, 1)
    try:
        yield ""
    finally:
        await checkpoint()
        outages.change(2, -1)


async def query(job: Supplied[bool], session: str) -> None:
    await checkpoint()


async def soak_restarts(restarts: int) -> tuple[Outages, JobCounts]:
    outages = Outages(restarts)
    jobs = iter(lambda: outages.restarts < restarts, False)
    async with Container(components=[Pool, client, session], instances={Outages: outages}) as c:
        return outages, await run_jobs(c, jobs, query, concurrency=5)


def report_restarts(backend: str, restarts: int) -> bool:
    logging.getLogger("stanchion").setLevel(logging.ERROR)  # Each restart is a warning.
    outages, counts = anyio.run(soak_restarts, restarts, backend=backend)
    growth = max(outages.resident_mb) - outages.resident_mb[0]
    print(f"{backend}: {outages.restarts:,} restarts under {counts.taken:,} jobs")
    return show(
        {
            "no job failed": counts.succeeded == counts.taken > 0,
            "every set-up had one tear-down, in order": not (outages.misordered or any(outages.up)),
            f"memory grew {growth:.2f} MB after the first tenth": growth <= MEMORY_LIMIT_MB,
        }
    )


def show(checks: dict[str, bool]) -> bool:
    for check, passed in checks.items():
        print(f"  {'ok' if passed else 'FAILED'}: {check}", flush=True)
    return all(checks.values())


def report(backend: str, jobs: int) -> bool:
    gc.collect()
    began = time.perf_counter()
    ledger = anyio.run(soak, jobs, backend=backend)
    seconds = time.perf_counter() - began
    should_start = bytes(Job(number).fault != "failed start" for number in range(jobs))
    growth = max(ledger.resident_mb) - ledger.resident_mb[0]
    checks = {
        "every job reported once": ledger.reported.count(1) == jobs,
        "every ending and outcome is the planted one": not ledger.misreported,
        "every started resource disposed once": ledger.started == ledger.disposed == should_start,
        f"memory grew {growth:.2f} MB after the first {jobs // 10:,}": growth <= MEMORY_LIMIT_MB,
    }
    print(f"{backend}: {jobs:,} jobs in {seconds:.0f} s; faults: {dict(ledger.endings)}")
    return show(checks)


def main() -> int:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.soak")
    parser.add_argument("--jobs", type=int, default=1_000_000)
    parser.add_argument("--restarts", type=int, default=10_000)
    parser.add_argument("--backend", choices=["asyncio", "trio"], help="default: both")
    arguments = parser.parse_args()
    if arguments.jobs < 100:
        parser.error("--jobs must be at least 100, so that each fault occurs")
    if arguments.restarts < 10:
        parser.error("--restarts must be at least 10")
    backends = [arguments.backend] if arguments.backend else ["asyncio", "trio"]
    results = [report(backend, arguments.jobs) for backend in backends]
    results += [report_restarts(backend, arguments.restarts) for backend in backends]
    return 0 if all(results) else 1


if __name__ == "__main__":
    sys.exit(main())
