"""Sound graphs of real clients have no findings of their own, and a leak in each is found."""

import logging
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager, suppress

import anyio
import asyncpg
import httpx
import pytest
import redis.asyncio as redis
import trio
import trio_websocket
from anyio.abc import SocketAttribute
from sqlalchemy import text
from sqlalchemy.ext.asyncio import AsyncConnection, AsyncEngine, AsyncSession, create_async_engine

from stanchion import Scope, factory
from tests.testing.sweep.sweeping import blamed, sweep_of

pytestmark = pytest.mark.slow


@pytest.fixture
def anyio_backend():
    return "asyncio"


async def findings(library, *components, **options):
    """All but those inside the library, which depend on its version and on timing."""
    names = ["the scenario", *(component.__name__ for component in components)]
    kinds = "file-descriptor", "task", "unhandled-error"
    keys = [f"{name}:{kind}:{library}" for name in names for kind in kinds]
    excuses = dict.fromkeys(keys, "it is not safe to cancel while it connects")
    report = await sweep_of(*components, excuses=excuses, **options)
    assert not report.skipped
    return blamed(report)


@pytest.mark.filterwarnings("ignore:The garbage collector is trying to clean up")
async def test_sqlalchemy(postgres_url, caplog):
    caplog.set_level(logging.CRITICAL, "sqlalchemy")

    @factory
    async def engine() -> AsyncIterator[AsyncEngine]:
        engine = create_async_engine(postgres_url.replace("://", "+asyncpg://"))
        try:
            async with engine.connect() as connection:
                await connection.execute(text("select 1"))
            yield engine
        finally:
            with anyio.CancelScope(shield=True):
                await engine.dispose()

    @factory(scope=Scope.REQUEST)
    async def session(engine: AsyncEngine) -> AsyncIterator[AsyncSession]:
        async with AsyncSession(engine) as session, session.begin():
            yield session

    @factory(scope=Scope.REQUEST)
    async def keeper(engine: AsyncEngine) -> AsyncIterator[AsyncConnection]:
        connection = await engine.connect()
        yield connection  # kept
        await connection.close()

    def query(key):
        async def scenario(container):
            async with container.create_scope() as scope:
                await scope[key].execute(text("select 1"))

        return scenario

    assert await findings("sqlalchemy", engine, session, scenario=query(AsyncSession)) == []
    leaks = await findings("sqlalchemy", engine, keeper, scenario=query(AsyncConnection))
    assert leaks == [("file-descriptor", "keeper", "kept")]


async def test_asyncpg(postgres_url):
    @factory
    async def pool() -> AsyncIterator[asyncpg.Pool]:
        async with asyncpg.create_pool(postgres_url, min_size=1, max_size=2) as pool:
            yield pool

    @factory(scope=Scope.REQUEST)
    async def transaction(pool: asyncpg.Pool) -> AsyncIterator[asyncpg.Connection]:
        async with pool.acquire() as connection, connection.transaction():
            yield connection

    async def sound(container):
        async with container.create_scope() as scope:
            await scope[asyncpg.Connection].execute("select 1")

    async def keeper(container):
        connection = await container[asyncpg.Pool].acquire()
        await connection.execute("select 1")  # kept
        await container[asyncpg.Pool].release(connection)

    assert await findings("asyncpg", pool, transaction, scenario=sound) == []
    assert await findings("asyncpg", pool, scenario=keeper) == [("hang", "the scenario", "kept")]


async def test_the_error_that_a_cancelled_asyncpg_leaves_in_a_future_is_blamed_on_it(postgres_url):
    @factory
    async def pool() -> AsyncIterator[asyncpg.Pool]:
        async with asyncpg.create_pool(postgres_url, min_size=1, max_size=10) as pool:
            yield pool

    report = await sweep_of(pool)
    excuses = {finding.excuse for finding in report.findings if finding.kind == "unhandled-error"}
    assert excuses == {"pool:unhandled-error:asyncpg"}


async def test_redis(redis_url):
    @factory
    async def client() -> AsyncIterator[redis.Redis]:
        client = redis.from_url(redis_url)
        try:
            await client.ping()
            yield client
        finally:
            with anyio.CancelScope(shield=True):
                await client.aclose()

    @factory
    async def careless() -> AsyncIterator[redis.Redis]:
        client = redis.from_url(redis_url)
        await client.ping()  # connected
        await anyio.sleep(0.03)
        yield client
        await client.aclose()

    async def scenario(container):
        await container[redis.Redis].incr("visits")

    assert await findings("redis", client, scenario=scenario) == []
    assert await findings("redis", careless) == [("file-descriptor", "careless", "connected")]


@asynccontextmanager
async def http_server():
    async def answer(stream):
        async with stream:
            with suppress(anyio.BrokenResourceError):
                async for _ in stream:
                    await stream.send(b"HTTP/1.1 200 OK\r\ncontent-length: 2\r\n\r\nok")

    listener = await anyio.create_tcp_listener(local_host="127.0.0.1")
    async with listener, anyio.create_task_group() as tasks:
        tasks.start_soon(listener.serve, answer)
        yield f"http://127.0.0.1:{listener.extra(SocketAttribute.local_port)}"
        tasks.cancel_scope.cancel()


@pytest.mark.parametrize("anyio_backend", ["asyncio", "trio"])
async def test_httpx(anyio_backend):
    def new_client():
        return httpx.AsyncClient(base_url=url, trust_env=False, verify=False)

    @factory
    async def client() -> AsyncIterator[httpx.AsyncClient]:
        async with new_client() as client:
            yield client

    @factory
    async def unclosed() -> httpx.AsyncClient:
        return new_client()

    async def sound(container):
        await container[httpx.AsyncClient].get("/")  # used

    async def careless(container):
        client = new_client()
        await client.get("/")  # connected
        await anyio.sleep(0.03)
        await client.aclose()

    async with http_server() as url:
        assert await findings("httpx", client, scenario=sound) == []
        leaks = await findings("httpx", scenario=careless)
        forgotten = await findings("httpx", unclosed, scenario=sound, only="no-fault")
    assert forgotten == [("file-descriptor", "unclosed", "used")]
    assert leaks == [("file-descriptor", "the scenario", "connected")]


@pytest.mark.parametrize("anyio_backend", ["trio"])
async def test_trio_websocket(anyio_backend, caplog):
    caplog.set_level(logging.CRITICAL, "trio-websocket")
    leaked = []

    async def echo(request):
        with suppress(trio_websocket.ConnectionClosed):
            connection = await request.accept()
            while True:
                await connection.send_message(await connection.get_message())

    @factory
    async def client() -> AsyncIterator[trio_websocket.WebSocketConnection]:
        async with trio_websocket.open_websocket(*address, use_ssl=False) as connection:
            yield connection

    @factory
    async def careless() -> trio_websocket.WebSocketConnection:
        made = await trio_websocket.connect_websocket(nursery, *address, use_ssl=False)  # opened
        leaked.append(made)
        return made

    async def scenario(container):
        await container[trio_websocket.WebSocketConnection].send_message("hello")
        await container[trio_websocket.WebSocketConnection].get_message()

    async with trio.open_nursery() as nursery:
        server = await nursery.start(trio_websocket.serve_websocket, echo, "127.0.0.1", 0, None)
        address = "127.0.0.1", server.port, "/"
        sound = await findings("trio_websocket", client, scenario=scenario)
        leaks = await findings("trio_websocket", careless, only="no-fault")
        for connection in leaked:
            await connection.aclose()
        nursery.cancel_scope.cancel()
    assert sound == []
    assert leaks == [("file-descriptor", "careless", "opened"), ("task", "careless", "opened")]
