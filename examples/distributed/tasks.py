"""The indexer of examples/worker as a Taskiq task. Each worker process imports this."""

import json
import logging
import os
import socket
import sys
from dataclasses import asdict, dataclass
from pathlib import Path
from urllib.parse import unquote_to_bytes

sys.path.insert(0, str(Path(__file__).resolve().parent.parent / "worker"))

from indexer.adapters.sqlite import SqliteUnitOfWork
from indexer.model import Entry, File, Settings
from indexer.ports import UnitOfWork
from indexer.services import Indexer
from taskiq import AsyncBroker
from taskiq_redis import RedisAsyncResultBackend, RedisStreamBroker

from stanchion import Container, Profile, Scope, adapter, lifecycle
from stanchion.integrations.taskiq import Inject, setup

JOBS_PER_WORKER = 4


@dataclass(frozen=True)
class Run:
    """What the main process tells its workers, through the environment."""

    redis: str
    queue: str
    folder: str | None
    db: str
    reclaim_after: float

    def to_environment(self) -> dict[str, str]:
        return {"INDEXER_RUN": json.dumps(asdict(self))}

    @classmethod
    def from_environment(cls) -> "Run":
        return cls(**json.loads(os.environ["INDEXER_RUN"]))

    @property
    def settings(self) -> Settings:
        return Settings(None if self.folder is None else Path(self.folder), Path(self.db))


@adapter.for_(UnitOfWork, profile=Profile.PRODUCTION, scope=Scope.REQUEST)
@lifecycle
class OnceOnly(SqliteUnitOfWork):
    """A queue delivers at least once. This drops a job that has been committed before."""

    async def save(self, entry: Entry) -> None:
        # Inside the write transaction, or two workers could both find nothing.
        connection = await self._begin()
        query = "SELECT 1 FROM files WHERE name IN (:name, CAST(:name AS TEXT)) AND stamp = :stamp"
        job = {"name": os.fsencode(entry.file.name), "stamp": entry.file.stamp}
        if not await connection.run(lambda db: db.execute(query, job).fetchall()):
            await super().save(entry)


async def index_file(quoted_name: str, stamp: str, indexer: Inject[Indexer]) -> None:
    """The name is percent-encoded, because a path need not be valid in JSON."""
    await indexer.add(File(os.fsdecode(unquote_to_bytes(quoted_name)), stamp))


async def nudge() -> None:
    """The broker looks for a dead worker's jobs only after it has received a message."""


def make_container(settings: Settings | None = None) -> Container:
    instances = {Settings: settings or Settings()}
    container = Container(Profile.PRODUCTION, packages="indexer", instances=instances)
    container.register(OnceOnly, replace=True)
    return container


def make_broker(run: Run) -> AsyncBroker:
    # A stream keeps each message until a worker acknowledges it, which is after the commit.
    broker = RedisStreamBroker(
        run.redis,
        queue_name=run.queue,
        consumer_name=f"{socket.gethostname()}:{os.getpid()}",
        idle_timeout=round(1000 * run.reclaim_after),
        xread_count=JOBS_PER_WORKER,
        unacknowledged_batch_size=JOBS_PER_WORKER,
    ).with_result_backend(RedisAsyncResultBackend(run.redis, result_ex_time=24 * 60 * 60))
    broker.register_task(index_file, "index_file")
    broker.register_task(nudge, "nudge")
    setup(broker, make_container(run.settings))
    return broker


def worker() -> AsyncBroker:
    """For ``taskiq worker tasks:worker``."""
    # The main process reports each failed job, in one line.
    logging.getLogger("taskiq.receiver.receiver").setLevel(logging.CRITICAL)
    return make_broker(Run.from_environment())
