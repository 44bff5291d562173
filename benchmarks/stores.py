"""What the jobs of the job-loop rows write to: nothing but a counter, or a real PostgreSQL.

asyncio gets asyncpg, the driver that most workers use. No such driver runs on trio, so there the
jobs send the same three statements through libpq's non-blocking calls.
"""

from collections.abc import AsyncIterator, Iterator
from contextlib import ExitStack, asynccontextmanager, contextmanager
from importlib import import_module
from typing import Any, Protocol

from benchmarks.contenders import Unsupported
from benchmarks.workloads import SLOTS, Backend

# Neither contender should be timed waiting for the disk.
_SETTING = "synchronous_commit", "off"
_NEW_TABLE = "drop table if exists orders; create table orders (number int)"
_INSERT = "insert into orders values ($1)"
_COUNT = "select count(*) from orders"


class Store(Protocol):
    async def begin(self) -> Any:
        """Take a connection, and begin a transaction on it. The other methods take the result."""

    async def insert(self, transaction: Any) -> None: ...

    async def commit(self, transaction: Any) -> None:
        """Commit, and give the connection back."""

    async def count(self) -> int:
        """The number of rows that have been committed."""


@contextmanager
def postgres_server() -> Iterator[str]:
    """Run a server in a temporary folder and on a free loopback port. Gives its URL."""
    import pytest

    from tests.servers import Postgres

    try:
        server = Postgres()
    except pytest.skip.Exception as missing:
        raise Unsupported(f"it needs PostgreSQL, and {missing}") from None
    with server:
        yield server.url


@asynccontextmanager
async def open_store(backend: Backend, url: str | None) -> AsyncIterator[Store]:
    """An empty store: in memory, or on the server at `url`, with a connection for each slot."""
    if url is None:
        yield _InMemory(backend)
    elif backend == "asyncio":
        import asyncpg

        options = {"min_size": SLOTS, "max_size": SLOTS, "server_settings": dict([_SETTING])}
        async with asyncpg.create_pool(url, **options) as pool:
            await pool.execute(_NEW_TABLE)
            yield _OnAsyncpg(pool)
    else:
        import psycopg

        options = {"autocommit": True, "options": f"-c {'='.join(_SETTING)}"}
        with ExitStack() as stack:
            pool = [stack.enter_context(psycopg.connect(url, **options)) for _ in range(SLOTS)]
            pool[0].execute(_NEW_TABLE)
            yield _OnLibpq([connection.pgconn for connection in pool])


class _InMemory:
    """Each step only lets other tasks run, so that the loop and the container are all the cost."""

    def __init__(self, backend: Backend) -> None:
        self._sleep = import_module(backend).sleep
        self._rows = 0

    async def begin(self) -> list[None]:
        await self._sleep(0)
        return []

    async def insert(self, transaction: list[None]) -> None:
        await self._sleep(0)
        transaction.append(None)

    async def commit(self, transaction: list[None]) -> None:
        await self._sleep(0)
        self._rows += len(transaction)

    async def count(self) -> int:
        return self._rows


class _OnAsyncpg:
    def __init__(self, pool: Any) -> None:
        self._pool = pool

    async def begin(self) -> tuple[Any, Any]:
        connection = await self._pool.acquire()
        transaction = connection.transaction()
        await transaction.start()
        return connection, transaction

    async def insert(self, transaction: tuple[Any, Any]) -> None:
        await transaction[0].execute(_INSERT, 1)

    async def commit(self, transaction: tuple[Any, Any]) -> None:
        await transaction[1].commit()
        await self._pool.release(transaction[0])

    async def count(self) -> int:
        return await self._pool.fetchval(_COUNT)


class _OnLibpq:
    """A job never waits for a connection, since there are as many as there are slots."""

    def __init__(self, connections: list[Any]) -> None:
        self._idle = connections
        self._wait_readable = import_module("trio.lowlevel").wait_readable

    async def begin(self) -> Any:
        connection = self._idle.pop()
        await self._execute(connection, "begin")
        return connection

    async def insert(self, transaction: Any) -> None:
        await self._execute(transaction, _INSERT, b"1")

    async def commit(self, transaction: Any) -> None:
        await self._execute(transaction, "commit")
        self._idle.append(transaction)

    async def count(self) -> int:
        return int((await self._execute(self._idle[0], _COUNT)).get_value(0, 0))

    async def _execute(self, connection: Any, statement: str, *values: bytes) -> Any:
        connection.send_query_params(statement.encode(), values)
        last = None
        while True:
            while connection.is_busy():
                await self._wait_readable(connection.socket)
                connection.consume_input()
            if (result := connection.get_result()) is None:
                return last
            if result.error_message:
                raise RuntimeError(result.error_message.decode())
            last = result
