"""Workers beside a real PostgreSQL and a real Redis, which crash and come back."""

from collections.abc import AsyncIterator, Iterator
from contextlib import asynccontextmanager
from functools import partial
from itertools import count, takewhile
from typing import NewType

import anyio
import asyncpg
import psycopg
import pytest
import redis.asyncio
from anyio import to_thread
from psycopg_pool import AsyncConnectionPool
from sqlalchemy.ext.asyncio import create_async_engine

from stanchion import Container, Retry, Supplied, background, component, lifecycle
from stanchion.worker import JobCounts, Shutdown, run_jobs
from tests.servers import eventually

pytestmark = pytest.mark.slow

Url = NewType("Url", str)
Pool = NewType("Pool", object)
Execute = NewType("Execute", object)
OUTAGE = 3


@pytest.fixture
def anyio_backend():
    return "asyncio"


class WithAsyncpg:
    @staticmethod
    async def pool(url: Url) -> AsyncIterator[Pool]:
        async with asyncpg.create_pool(url, min_size=1, max_size=9) as pool:
            yield pool

    @staticmethod
    async def transaction(pool: Pool) -> AsyncIterator[Execute]:
        async with pool.acquire() as connection, connection.transaction():
            yield connection.execute


class WithPsycopg:
    @staticmethod
    async def pool(url: Url) -> AsyncIterator[Pool]:
        async with AsyncConnectionPool(url, min_size=1, max_size=9, timeout=1, open=False) as pool:
            await pool.wait(1)
            yield pool

    @staticmethod
    async def transaction(pool: Pool) -> AsyncIterator[Execute]:
        async with pool.connection() as connection:
            yield connection.execute


class WithSQLAlchemy:
    @staticmethod
    async def pool(url: Url) -> AsyncIterator[Pool]:
        engine = create_async_engine(url.replace("postgresql:", "postgresql+asyncpg:"), pool_size=9)
        try:
            async with engine.connect():
                pass
            yield engine
        finally:
            await engine.dispose()

    @staticmethod
    async def transaction(pool: Pool) -> AsyncIterator[Execute]:
        async with pool.begin() as connection:
            yield connection.exec_driver_sql


class WithThreads:
    """psycopg's blocking connections, which also serve trio."""

    @staticmethod
    def pool(url: Url) -> Pool:
        psycopg.connect(url).close()
        return partial(psycopg.connect, url)

    @staticmethod
    def transaction(pool: Pool) -> Iterator[Execute]:
        connection = pool()
        try:
            with connection:
                yield partial(to_thread.run_sync, connection.execute)
        finally:
            connection.close()


def wired(driver, url, *more):
    in_thread = driver is WithThreads

    async def ping(pool):
        if in_thread:
            return await to_thread.run_sync(lambda: pool().close())
        async with asynccontextmanager(driver.transaction)(pool) as execute:
            return await execute("select 1")

    retry = Retry(attempts=None, max_delay=0.5)
    pool = component(driver.pool, retry=retry, health_check=ping, in_thread=in_thread)
    transaction = component(driver.transaction, scope="request", in_thread=in_thread)
    return Container(components=[pool, transaction, Shutdown, *more], instances={Url: url})


def ask(url, query):
    with psycopg.connect(url, autocommit=True) as connection:
        cursor = connection.execute(query)
        return [row[0] for row in cursor] if cursor.description else None


OTHERS = """select query from pg_stat_activity
    where pid <> pg_backend_pid() and backend_type = 'client backend'
    and datname = current_database()"""
LOCKS = """select mode from pg_locks where pid <> pg_backend_pid()
    and (locktype = 'advisory' or relation = to_regclass('done'))
    and database = (select oid from pg_database where datname = current_database())"""


@lifecycle
class Bystander:
    starts = beats = 0

    async def initialize(self):
        self.starts += 1

    @background(every=0.05)
    async def beat(self):
        self.beats += 1


async def work_through_an_outage(container, server, handler):
    """Returns the jobs that were acknowledged. The server is killed under full load."""
    acknowledged, events, back = [], [], []

    async def outage():
        await to_thread.run_sync(eventually, lambda: len(acknowledged) > 50)
        await to_thread.run_sync(server.kill)
        beats = container[Bystander].beats
        await anyio.sleep(OUTAGE)
        assert container[Bystander].beats > beats
        await to_thread.run_sync(server.start)
        back.append(len(acknowledged))

    def on_done(job, error):
        assert error is None
        acknowledged.append(job)

    jobs = takewhile(lambda _: not back or len(acknowledged) < back[0] + 50, count())
    with container.listen(events.append), anyio.fail_after(120):
        async with container, anyio.create_task_group() as group:
            group.start_soon(outage)
            counts = await run_jobs(
                container, jobs, handler, concurrency=8, on_done=on_done, retry=Retry(attempts=3)
            )
    assert counts == JobCounts(succeeded=len(acknowledged))
    assert sorted(acknowledged) == list(range(counts.taken))
    assert any(event.kind == "restarting" for event in events)
    assert container[Bystander].starts == 1
    return sorted(acknowledged)


@pytest.mark.parametrize(
    ("driver", "anyio_backend"),
    [*((d, "asyncio") for d in (WithAsyncpg, WithPsycopg, WithSQLAlchemy)), (WithThreads, "trio")],
)
async def test_no_job_is_lost_when_postgresql_is_killed(driver, own_postgres):
    url = own_postgres.url
    ask(url, "create table done (job int primary key)")

    async def handler(job: Supplied[int], execute: Execute):
        # A commit whose answer was lost may have happened, so the job has to be safe to repeat.
        await execute(f"insert into done values ({job}) on conflict do nothing")

    container = wired(driver, url, Bystander)
    acknowledged = await work_through_an_outage(container, own_postgres, handler)
    assert ask(url, "select job from done order by job") == acknowledged
    eventually(lambda: ask(url, OTHERS) == ask(url, LOCKS) == [], lambda: ask(url, OTHERS))


async def test_no_job_is_lost_when_redis_is_killed(own_redis):
    async def client() -> AsyncIterator[redis.asyncio.Redis]:
        async with redis.asyncio.from_url(own_redis.url, retry=None) as client:
            await client.ping()
            yield client

    async def handler(job: Supplied[int], client: redis.asyncio.Redis):
        await client.sadd("done", job)

    async def ping(client):
        return await client.ping()

    restartable = component(client, retry=Retry(None, max_delay=0.5), health_check=ping)
    container = Container(components=[restartable, Bystander])
    acknowledged = await work_through_an_outage(container, own_redis, handler)
    with redis.from_url(own_redis.url) as observer:
        assert sorted(map(int, observer.smembers("done"))) == acknowledged


@pytest.mark.parametrize("driver", [WithAsyncpg, WithPsycopg, WithSQLAlchemy])
@pytest.mark.parametrize("cause", ["timeout", "shutdown"])
async def test_a_cancelled_job_leaves_no_query_or_lock_on_the_server(driver, cause, postgres_url):
    container, asleep = wired(driver, postgres_url), f"{OTHERS} and wait_event = 'PgSleep'"
    locks_held = []

    async def handler(job: Supplied[int], execute: Execute):
        await execute(f"select pg_advisory_xact_lock({job})")
        await execute("select pg_sleep(600)")

    async def shut_down_when_asleep():
        await to_thread.run_sync(eventually, lambda: len(ask(postgres_url, asleep)) == 4)
        locks_held.extend(ask(postgres_url, LOCKS))
        container[Shutdown].request()

    async with container, anyio.create_task_group() as group:
        if cause == "shutdown":
            group.start_soon(shut_down_when_asleep)
        timeout = 1 if cause == "timeout" else None
        counts = await run_jobs(container, range(4), handler, timeout=timeout, grace=0)
        await to_thread.run_sync(
            eventually, lambda: ask(postgres_url, asleep) == ask(postgres_url, LOCKS) == []
        )
    assert counts == (JobCounts(failed=4) if cause == "timeout" else JobCounts(cancelled=4))
    assert len(locks_held) == (4 if cause == "shutdown" else 0)
