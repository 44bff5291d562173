"""A program for test_signals.py: ``program.py MAIN BACKEND``. A line of input ends any wait."""

import itertools
import signal
import sys
import threading
import time

import anyio

from stanchion import Container, Supplied, lifecycle
from stanchion.worker import Shutdown, run, run_jobs

mode, backend = sys.argv[1:]


async def wait_for_input():
    await anyio.wait_readable(sys.stdin.fileno())


@lifecycle
class Pool:
    async def initialize(self): ...

    async def dispose(self):
        if mode == "slow_stop":
            print("closing")
            await wait_for_input()
        print("closed")


@lifecycle
class Cache:
    def __init__(self, pool: Pool): ...

    async def initialize(self):
        if mode == "slow_start":
            print("ready")
            await anyio.sleep_forever()

    async def dispose(self): ...


async def handle(job: Supplied[int], shutdown: Shutdown):
    print("ready")
    await shutdown.wait()
    print("draining")
    await wait_for_input()


def report(job, error):
    print("done", job, type(error).__name__)


async def jobs(container: Container, shutdown: Shutdown):
    await run_jobs(container, itertools.count(), handle, concurrency=1, on_done=report, grace=600)
    print("returned", shutdown.signal.name)


async def heedless():
    print("ready")
    await anyio.sleep_forever()


async def stubborn(shutdown: Shutdown):
    print("ready")
    await shutdown.wait()
    print("draining")
    await anyio.sleep_forever()


def blocking(shutdown: Shutdown):
    print("ready")
    while not shutdown.requested:
        time.sleep(0.01)
    print("draining")
    while True:
        time.sleep(0.01)


async def misdirected():
    def signal_self():
        sys.stdin.readline()
        signal.pthread_kill(threading.get_ident(), signal.SIGTERM)

    threading.Thread(target=signal_self, daemon=True).start()
    await anyio.wait_all_tasks_blocked()
    print("ready")
    await anyio.sleep_forever()


mains = {"jobs": jobs, "stubborn": stubborn, "blocking": blocking, "misdirected": misdirected}
run(
    mains.get(mode, heedless),
    Container(components=[Pool, Cache], stop_timeout=600),
    backend=backend,
)
