"""Runs very many jobs, some of which fail in each way, and checks that nothing is lost or kept.

    python -m benchmarks.soak [--jobs N] [--backend asyncio|trio]

Each job has a resource in an owner task. Of every hundred jobs, one fails to start, one fails in
its body, one fails to dispose, and one is cancelled. Exits with 1 if a check fails.
"""

import argparse
import gc
import sys
import time
from collections import Counter
from dataclasses import dataclass

import anyio
import psutil
from anyio.lowlevel import checkpoint

from stanchion import Aborted, Container, LifecycleError, Scope, Supplied, lifecycle, service
from stanchion.worker import run_jobs

MEMORY_LIMIT_MB = 5
FAULTS = {10: "failed start", 35: "failed body", 60: "failed dispose", 85: "cancelled"}


class Planted(Exception):
    pass


@dataclass
class Job:
    number: int

    @property
    def fault(self) -> str:
        return FAULTS.get(self.number % 100, "none")


class Ledger:
    """One byte for each job and step, all allocated beforehand so as not to count as growth."""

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
    # run_jobs has one timeout for all jobs, and under load it would catch sound ones. So each
    # job holds its resource in a scope of its own making, which it can have cancelled.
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
    for check, passed in checks.items():
        print(f"  {'ok' if passed else 'FAILED'}: {check}", flush=True)
    return all(checks.values())


def main() -> int:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.soak")
    parser.add_argument("--jobs", type=int, default=1_000_000)
    parser.add_argument("--backend", choices=["asyncio", "trio"], help="default: both")
    arguments = parser.parse_args()
    if arguments.jobs < 100:
        parser.error("--jobs must be at least 100, so that each fault occurs")
    backends = [arguments.backend] if arguments.backend else ["asyncio", "trio"]
    results = [report(backend, arguments.jobs) for backend in backends]
    return 0 if all(results) else 1


if __name__ == "__main__":
    sys.exit(main())
