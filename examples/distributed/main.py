"""Count the words of a folder's files into SQLite or PostgreSQL, in several worker processes.

Exit codes: 0 all is indexed, 1 some files failed, 2 the run could not go on, 130 stopped early.
"""

import argparse
import asyncio
import os
import signal
import sys
import tempfile
import time
import uuid
from contextlib import ExitStack

import options
from processes import redis_server, workers
from redis import Redis, RedisError
from taskiq.exceptions import TaskiqError
from tasks import Run, make_container
from tasks.run import is_postgres
from tasks.sender import distribute
from tasks.wiring import queue_of

from stanchion import Container, LifecycleError
from stanchion.worker import Shutdown
from stanchion.worker import run as run_program

# isort: split
from indexer.console import Progress, reason, say
from indexer.model import File, IndexerError
from indexer.ports import Folder, Index
from indexer.services import Planner


async def index(
    run: Run, worker_count: int, grace: float, container: Container, shutdown: Shutdown
) -> int:
    began, failed = time.monotonic(), 0

    def on_done(file: File, error: BaseException | None) -> None:
        nonlocal failed
        failed += error is not None
        progress.job_done(file, error)

    def go_on() -> bool:
        # Ctrl-C reaches the workers too, and then their stopping is no error.
        if not shutdown.requested and not workers_are_up():
            raise IndexerError("the workers have stopped")
        return not shutdown.requested

    async with container.create_scope() as scope:
        plan = await scope.resolve(Planner).plan()
    progress = Progress(len(plan.jobs))
    if plan.jobs:
        if worker_count == 0:
            say(f"Sending to {run.queue}, for the workers that worker.py starts")
        with workers(run, worker_count, grace) as workers_are_up:
            try:
                await distribute(run, container[Folder], plan.jobs, on_done, go_on)
            finally:
                progress.clear()
    if shutdown.requested:
        return 128 + signal.SIGINT
    totals = await container[Index].totals()
    print(
        f"{len(plan.jobs) - failed:,} indexed, {failed:,} failed, {plan.unchanged:,} unchanged, "
        f"in {time.monotonic() - began:.1f} s.\n"
        f"Files: {totals.files:,}. Lines: {totals.lines:,}. Words: {totals.words:,}."
    )
    return 1 if failed else 0


def main(arguments: argparse.Namespace) -> None:
    with ExitStack() as stack:
        scratch = stack.enter_context(tempfile.TemporaryDirectory(prefix="indexer-"))
        db = arguments.db or os.path.join(scratch, "index.db")
        url = arguments.redis or stack.enter_context(redis_server(scratch))
        redis = stack.enter_context(Redis.from_url(url))
        redis.ping()
        if is_postgres(db):
            queue = asyncio.run(queue_of(db))  # It stays, for workers that outlast this run.
        else:
            queue = f"indexer:{uuid.uuid4().hex}"
            stack.callback(redis.delete, queue)
        run = Run(url, queue, arguments.folder, db, arguments.reclaim_after)

        async def index_all(container: Container, shutdown: Shutdown) -> int:
            return await index(run, arguments.workers, arguments.grace, container, shutdown)

        try:
            run_program(index_all, make_container(run.settings, run.postgres))
        except SystemExit as ending:
            if ending.code in (128 + signal.SIGINT, 128 + signal.SIGTERM):
                raise KeyboardInterrupt from None
            raise


def parse_arguments() -> argparse.Namespace:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    add = parser.add_argument
    add("folder", nargs="?", type=os.path.abspath, help="(default: the standard library's modules)")
    add(
        "--db",
        type=options.file_or_postgres_url,
        help="a SQLite file or a postgresql:// URL (default: a temporary file)",
    )
    add("--workers", type=int, default=3, help="how many processes to start here (default: 3)")
    add(
        "--redis",
        type=options.redis_url,
        metavar="URL",
        help="(default: start a redis-server for this run)",
    )
    add(
        "--grace",
        type=options.seconds,
        default=10,
        metavar="SECONDS",
        help="kill the workers if they have not stopped this long after the run (default: 10)",
    )
    options.add_reclaim_after(parser)
    arguments = parser.parse_args()
    others_can_help = arguments.redis and is_postgres(arguments.db or "")
    if arguments.workers < (0 if others_can_help else 1):
        parser.error("--workers must be positive, or 0 with --redis and a postgresql:// --db")
    return arguments


if __name__ == "__main__":
    signal.signal(signal.SIGTERM, signal.default_int_handler)
    try:
        main(parse_arguments())
    except (IndexerError, LifecycleError, RedisError, TaskiqError) as error:
        say(f"error: {reason(error)}")
        sys.exit(2)
    except KeyboardInterrupt:
        say("Stopped early. With --db, the same command does the rest.")
        sys.exit(130)
