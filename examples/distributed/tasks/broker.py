"""The tasks, and the queue that carries them."""

import logging
import multiprocessing
import os
import socket
import sys
import threading
from typing import Any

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
    """Index the file of one message. `Attachment` reads it from the arguments that `pack` made."""
    for file in folder.files():
        await indexer.add(file)


async def nudge() -> None:
    """Do nothing. Any message makes the broker look for the jobs of a worker that has died."""


def make_broker(run: Run, **connection_options: Any) -> AsyncBroker:
    # A stream keeps each message until a worker acknowledges it, which is after the commit.
    broker = RedisStreamBroker(
        run.redis,
        queue_name=run.queue,
        consumer_group_name=GROUP,
        consumer_name=f"{socket.gethostname()}:{os.getpid()}",
        idle_timeout=round(1000 * run.reclaim_after),
        xread_count=JOBS_PER_WORKER,
        # On asyncio's own loop, an idle worker notices a signal only when this wait (in ms) ends.
        xread_block=500,
        unacknowledged_batch_size=JOBS_PER_WORKER,
        **connection_options,
    ).with_result_backend(RedisAsyncResultBackend(run.redis, result_ex_time=24 * 60 * 60))
    broker.add_middlewares(SimpleRetryMiddleware(TRIES, types_of_exceptions=[Unavailable]))
    broker.register_task(index_file, "index_file", retry_on_error=True)
    broker.register_task(nudge, "nudge")
    setup(broker, worker_container(run.settings, run.postgres))
    return broker


def worker() -> AsyncBroker:
    """Make a worker process's broker, for ``taskiq worker tasks:worker``."""
    # The sender reports each failed job, in one line.
    logging.getLogger("taskiq.receiver.receiver").setLevel(logging.CRITICAL)
    threading.Thread(target=_exit_with_supervisor, daemon=True).start()
    run = Run.from_environment()
    if sys.version_info >= (3, 12):
        return make_broker(run)
    # Taskiq stops a worker by cancelling its read of the queue, once. With a socket timeout,
    # redis-py sends each command inside asyncio.wait_for, which before Python 3.12 drops a
    # cancellation that arrives as the command is sent. The worker would then read for ever.
    return make_broker(run, socket_timeout=None)


def _exit_with_supervisor() -> None:
    """End this worker if Taskiq's supervisor is killed, which would otherwise leave it running.

    The jobs in hand roll back, and Redis keeps their messages, as when a worker dies.
    """
    supervisor = multiprocessing.parent_process()
    if supervisor is not None:
        supervisor.join()
        os._exit(1)
