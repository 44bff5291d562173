"""Sends jobs and collects their results."""

import asyncio
from collections import deque
from collections.abc import AsyncIterator, Callable
from contextlib import asynccontextmanager

from indexer.model import File, IndexerError
from indexer.ports import Folder
from redis.asyncio import Redis
from taskiq import AsyncBroker, AsyncTaskiqTask

from .attachment import pack
from .broker import GROUP, make_broker
from .run import Run, Unavailable

# Redis holds a file's content until its job is done, so only this much is sent ahead.
MAX_JOBS, MAX_BYTES = 64, 64_000_000
POLL_SECONDS = 0.1


async def distribute(
    run: Run,
    folder: Folder,
    jobs: list[File],
    on_done: Callable[[File, BaseException | None], None],
    go_on: Callable[[], bool],
) -> None:
    """Send every job, and report each result once, for as long as ``go_on()`` is true.

    Raises:
        Unavailable: The workers gave up on the database.
    """
    unsent = deque(jobs)
    sent: dict[File, AsyncTaskiqTask[None]] = {}
    sizes: dict[File, int] = {}
    async with _started(make_broker(run)) as broker, Redis.from_url(run.redis) as redis:
        tasks = broker.get_all_tasks()
        while (unsent or sent) and go_on():
            while unsent and len(sent) < MAX_JOBS and sum(sizes.values()) < MAX_BYTES:
                file = unsent.popleft()
                try:
                    data = await folder.read(file.name)
                except IndexerError as unreadable:
                    on_done(file, unreadable)
                else:
                    sent[file] = await tasks["index_file"].kiq(*pack(file, data))
                    sizes[file] = len(data)

            await asyncio.sleep(POLL_SECONDS)
            for file in [file for file, task in sent.items() if await task.is_ready()]:
                del sizes[file]
                error = (await sent.pop(file).get_result()).error
                if isinstance(error, Unavailable):
                    raise error
                on_done(file, error)

            if await _trim(redis, run.queue) and sent:
                await tasks["nudge"].kiq()


async def _trim(redis: Redis, queue: str) -> bool:
    """Drop the messages that are done with. Returns whether a worker holds any."""
    # In this order, a message that is delivered in between is kept either way.
    (group,) = await redis.xinfo_groups(queue)
    oldest_held = (await redis.xpending(queue, GROUP))["min"]
    await redis.xtrim(queue, minid=oldest_held or group["last-delivered-id"], approximate=False)
    return oldest_held is not None


@asynccontextmanager
async def _started(broker: AsyncBroker) -> AsyncIterator[AsyncBroker]:
    await broker.startup()
    try:
        yield broker
    finally:
        await broker.shutdown()
