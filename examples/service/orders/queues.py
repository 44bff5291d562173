"""The queue: a Redis stream if there is a URL for one, and otherwise a table in the database."""

import time
import uuid
from collections.abc import AsyncIterator
from dataclasses import dataclass, field
from typing import Any, Protocol

import anyio
from redis.asyncio import Redis
from redis.asyncio.retry import Retry as RedisRetry
from redis.backoff import NoBackoff
from redis.exceptions import AuthenticationError, ResponseError
from redis.exceptions import ConnectionError as RedisConnectionError
from sqlalchemy import text
from sqlalchemy.ext.asyncio import AsyncEngine
from stanchion import Retry, adapter, factory, health_check

from orders.settings import Settings


@dataclass
class Message:
    id: str
    body: str = field(repr=False)  # A job that fails is logged.


class Queue(Protocol):
    """A message that is taken and not removed comes again after ``redeliver_after`` seconds."""

    async def put(self, body: str) -> None: ...

    def take(self) -> AsyncIterator[Message]: ...

    async def remove(self, message: Message) -> None: ...


@adapter.for_(Queue, fallback=True)
@dataclass
class TableQueue:
    engine: AsyncEngine
    settings: Settings

    async def put(self, body: str) -> None:
        values = {"id": uuid.uuid4().hex, "body": body, "now": time.time()}
        async with self.engine.begin() as connection:
            await connection.execute(text("insert into queue values (:id, :body, :now)"), values)

    async def take(self) -> AsyncIterator[Message]:
        claim = """update queue set due = :later
            where due <= :now and id = (select id from queue order by due limit 1)
            returning id, body"""
        while True:
            values = {"now": time.time(), "later": time.time() + self.settings.redeliver_after}
            async with self.engine.begin() as connection:
                row = (await connection.execute(text(claim), values)).first()
            if row is None:
                await anyio.sleep(0.2)
            else:
                yield Message(row.id, row.body)

    async def remove(self, message: Message) -> None:
        async with self.engine.begin() as connection:
            await connection.execute(text("delete from queue where id = :id"), {"id": message.id})


def has_redis(settings: Settings) -> bool:
    return settings.redis_url is not None


def is_temporary(error: Exception) -> bool:
    return not isinstance(error, AuthenticationError)


@health_check(timeout=2, every=2, failures=3)
async def ping(client: Redis) -> None:
    await client.ping()


@factory(
    when=has_redis, retry=Retry(attempts=None, max_delay=5, on=is_temporary), health_check=ping
)
async def redis(settings: Settings) -> AsyncIterator[Redis]:
    client = Redis.from_url(
        str(settings.redis_url),
        decode_responses=True,
        socket_timeout=3,  # Ends a wait on a dead connection. Keep it above `block=`, below.
        # After a restart of Redis that no check noticed, each pooled connection would fail once.
        retry=RedisRetry(NoBackoff(), 1, (RedisConnectionError,)),
    )
    async with client:
        await client.ping()
        yield client


@adapter.for_(Queue, when=has_redis)
@dataclass
class RedisQueue:
    client: Redis
    settings: Settings

    async def put(self, body: str) -> None:
        await self.client.xadd("orders", {"body": body})

    async def take(self) -> AsyncIterator[Message]:
        try:  # At each call, because Redis may have come back empty.
            await self.client.xgroup_create("orders", "book", id="0", mkstream=True)
        except ResponseError as error:
            if "BUSYGROUP" not in str(error):  # The group is there already.
                raise
        # Messages are claimed by their age, so all processes can share one consumer name.
        cursor, age = "0", round(self.settings.redeliver_after * 1000)
        while True:
            cursor, entries, *_ = await self.client.xautoclaim(
                "orders", "book", "any", age, cursor, count=1
            )
            if not entries:
                reply: Any = await self.client.xreadgroup(
                    "book", "any", {"orders": ">"}, count=1, block=1000
                )
                entries = reply[0][1] if reply else []
            for entry_id, fields in entries:
                yield Message(entry_id, fields["body"])

    async def remove(self, message: Message) -> None:
        async with self.client.pipeline() as both:
            both.xack("orders", "book", message.id)
            both.xdel("orders", message.id)
            await both.execute()
