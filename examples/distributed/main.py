"""Count the words of a folder's files into a SQLite database, in several worker processes.

Exit codes: 0 all is indexed, 1 some files failed, 2 the run could not go on, 130 stopped early.
"""

import argparse
import asyncio
import os
import signal
import subprocess
import sys
import tempfile
import time
import uuid
from contextlib import ExitStack
from urllib.parse import quote

from processes import redis_server, workers
from redis import Redis, RedisError
from taskiq import AsyncTaskiqTask
from taskiq.exceptions import TaskiqError
from tasks import Run, make_broker, make_container

from stanchion import LifecycleError

# isort: split
from indexer.console import Progress, reason, say
from indexer.model import File, IndexerError, Totals
from indexer.ports import Index
from indexer.services import Plan, Planner


async def make_plan(run: Run) -> Plan:
    async with make_container(run.settings) as container, container.create_scope() as scope:
        return await scope.resolve(Planner).plan()


async def read_totals(run: Run) -> Totals:
    async with make_container(run.settings) as container:
        return await container.resolve(Index).totals()


async def distribute(run: Run, jobs: list[File], supervisor: "subprocess.Popen[bytes]") -> int:
    """Send every job, and wait for every result. Returns how many failed."""
    broker = make_broker(run)
    tasks = broker.get_all_tasks()

    async def error_of(sent: AsyncTaskiqTask[None]) -> BaseException | None:
        while not await sent.is_ready():
            if supervisor.poll() is not None:
                raise IndexerError("the workers have stopped")
            await tasks["nudge"].kiq()
            await asyncio.sleep(0.2)
        return (await sent.get_result()).error

    progress, failed = Progress(len(jobs)), 0
    await broker.startup()
    try:
        send = tasks["index_file"].kiq
        sent = [await send(quote(os.fsencode(file.name)), file.stamp) for file in jobs]
        for file, task in zip(jobs, sent, strict=True):
            error = await error_of(task)
            failed += error is not None
            progress.job_done(file, error)
    finally:
        progress.clear()
        await broker.shutdown()
    return failed


def main(arguments: argparse.Namespace) -> int:
    began = time.monotonic()
    with ExitStack() as stack:
        scratch = stack.enter_context(tempfile.TemporaryDirectory(prefix="indexer-"))
        run = Run(
            redis=arguments.redis or stack.enter_context(redis_server(scratch)),
            queue=f"indexer:{uuid.uuid4().hex}",
            folder=arguments.folder,
            db=arguments.db or os.path.join(scratch, "index.db"),
            reclaim_after=arguments.reclaim_after,
        )
        redis = stack.enter_context(Redis.from_url(run.redis))
        redis.ping()
        stack.callback(redis.delete, run.queue)
        plan, failed = asyncio.run(make_plan(run)), 0
        if plan.jobs:
            with workers(run, arguments.workers) as supervisor:
                failed = asyncio.run(distribute(run, plan.jobs, supervisor))
        totals = asyncio.run(read_totals(run))
    print(
        f"{len(plan.jobs) - failed:,} indexed, {failed:,} failed, {plan.unchanged:,} unchanged, "
        f"in {time.monotonic() - began:.1f} s.\n"
        f"Files: {totals.files:,}. Lines: {totals.lines:,}. Words: {totals.words:,}."
    )
    return 1 if failed else 0


def parse_arguments() -> argparse.Namespace:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    add = parser.add_argument
    add("folder", nargs="?", type=os.path.abspath, help="(default: the standard library's modules)")
    add("--db", type=os.path.abspath, help="the database to keep (default: a temporary one)")
    add("--workers", type=int, default=3, help="how many processes (default: 3)")
    add("--redis", metavar="URL", help="(default: start a redis-server for this run)")
    add(
        "--reclaim-after",
        type=float,
        default=5,
        metavar="SECONDS",
        help="give an unfinished job to another worker after this long (default: 5)",
    )
    arguments = parser.parse_args()
    if arguments.workers < 1 or not 0 < arguments.reclaim_after < float("inf"):
        parser.error("--workers and --reclaim-after must be positive")
    if arguments.redis and not arguments.redis.startswith(("redis://", "rediss://", "unix://")):
        parser.error("--redis takes a URL that begins with redis://, rediss:// or unix://")
    return arguments


if __name__ == "__main__":
    signal.signal(signal.SIGTERM, signal.default_int_handler)
    try:
        sys.exit(main(parse_arguments()))
    except (IndexerError, LifecycleError, RedisError, TaskiqError) as error:
        say(f"error: {reason(error)}")
        sys.exit(2)
    except KeyboardInterrupt:
        say("Stopped early. With --db, the same command does the rest.")
        sys.exit(130)
