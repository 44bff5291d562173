"""The tasks, and the queue that carries them."""

import logging
import os
import socket

from indexer.ports import Folder
from indexer.services import Indexer
from taskiq import AsyncBroker, SimpleRetryMiddleware
from taskiq_redis import RedisAsyncResultBackend, RedisStreamBroker

from stanchion.integrations.taskiq import Inject, setup

from .run import JOBS_PER_WORKER, Run, Unavailable
from .wiring import worker_container

GROUP = "taskiq"
TRIES = 5


async def index_file(*packed: str, folder: Inject[Folder], indexer: Inject[Indexer]) -> None:
    """The arguments come from `pack`, and `Attachment` makes a folder of them."""
    for file in folder.files():
        await indexer.add(file)


async def nudge() -> None:
    """The broker looks for a dead worker's jobs only after it has received a message."""


def make_broker(run: Run) -> AsyncBroker:
    # A stream keeps each message until a worker acknowledges it, which is after the commit.
    broker = RedisStreamBroker(
        run.redis,
        queue_name=run.queue,
        consumer_group_name=GROUP,
        consumer_name=f"{socket.gethostname()}:{os.getpid()}",
        idle_timeout=round(1000 * run.reclaim_after),
        xread_count=JOBS_PER_WORKER,
        unacknowledged_batch_size=JOBS_PER_WORKER,
    ).with_result_backend(RedisAsyncResultBackend(run.redis, result_ex_time=24 * 60 * 60))
    broker.add_middlewares(SimpleRetryMiddleware(TRIES, types_of_exceptions=[Unavailable]))
    broker.register_task(index_file, "index_file", retry_on_error=True)
    broker.register_task(nudge, "nudge")
    setup(broker, worker_container(run.settings, run.postgres))
    return broker


def worker() -> AsyncBroker:
    """For ``taskiq worker tasks:worker``."""
    # The sender reports each failed job, in one line.
    logging.getLogger("taskiq.receiver.receiver").setLevel(logging.CRITICAL)
    return make_broker(Run.from_environment())
