"""The manual's own code, in the outages that it claims to survive."""

import asyncio
import re
from contextlib import asynccontextmanager, suppress
from urllib.parse import urlsplit

import anyio
import asyncpg
import pytest
from anyio import to_thread
from redis.asyncio import Redis

from stanchion import Container
from stanchion.testing import isolated_registry
from tests.test_docs import ROOT, blocks

pytestmark = pytest.mark.slow


@pytest.fixture
def anyio_backend():
    return "asyncio"


def first_example(page):
    return next(text for language, _, text in blocks(ROOT / "docs" / page) if language == "python")


def execute(code):
    names = {"__name__": __name__}
    with isolated_registry():
        exec(code, names)
    return names


async def until(condition):
    with anyio.fail_after(30):
        while not await condition():
            await anyio.sleep(0.02)


@asynccontextmanager
async def lossy_line(port, after, is_mended):
    """A proxy that goes silent once it has carried ``after`` messages about commits.

    The connections that are open then stay silent for good, as do new ones until ``is_mended()``.
    """
    commits, writers = 0, []

    async def carry(reader, writer, is_dead):
        nonlocal commits
        with suppress(ConnectionError):
            while data := await reader.read(65536):
                commits += data.count(b"COMMIT")
                if not is_dead():
                    writer.write(data)

    async def connect(reader, writer):
        is_late = commits >= after
        is_refused = is_late and not is_mended()

        def is_dead():
            return is_refused or (not is_late and commits >= after)

        writers.append(writer)
        server_reader, server_writer = await asyncio.open_connection("127.0.0.1", port)
        writers.append(server_writer)
        async with anyio.create_task_group() as directions:
            directions.start_soon(carry, server_reader, writer, is_dead)
            await carry(reader, server_writer, is_dead)
            server_writer.close()
        writer.close()

    async with anyio.create_task_group() as group:
        server = await asyncio.start_server(
            lambda *ends: group.start_soon(connect, *ends) and None, "127.0.0.1", 0
        )
        try:
            yield server.sockets[0].getsockname()[1]
        finally:
            server.close()
            for writer in writers:
                writer.close()
            group.cancel_scope.cancel()


async def test_the_outage_example_gets_past_a_line_that_swallows_packets(
    postgres_url, monkeypatch, caplog
):
    code = first_example("outages.md").partition("assert anyio.run")[0]
    # The same limits in the same proportions, for a test that ends in seconds.
    code = re.sub(r"(timeout|every|max_delay)=(\d+)", r"\1=\2 / 15", code)
    port = urlsplit(postgres_url).port
    # asyncpg releases a connection in a task of its own, whose error nobody collects if the job has
    # timed out. A program logs that, where the test runner's handler would raise it.
    asyncio.get_running_loop().set_exception_handler(None)
    async with lossy_line(port, 40, lambda: "pool failed to initialize" in caplog.text) as proxy:
        monkeypatch.setenv("DATABASE_URL", postgres_url.replace(f":{port}", f":{proxy}"))
        with anyio.fail_after(60):
            counts = await execute(code)["main"]()
    assert "pool is restarted" in caplog.text
    assert counts.succeeded == 100
    connection = await asyncpg.connect(postgres_url)
    try:
        assert await connection.fetchval("select count(*) from paid") == 100
    finally:
        await connection.close()


async def test_the_consumer_recipe_survives_a_redis_that_comes_back_empty(own_redis, monkeypatch):
    monkeypatch.setenv("REDIS_URL", own_redis.url)
    recipe = execute(first_example("recipes/background.md"))
    parts = [recipe[name] for name in ("redis_client", "Warehouse", "Consumer")]

    async def order(item):
        async def is_shipped():
            return item in container[recipe["Warehouse"]].shipped

        async with Redis.from_url(own_redis.url) as client:
            await client.xadd("orders", {"item": item})
        await until(is_shipped)

    async with Container(components=parts) as container:
        await order("lamp")
        await to_thread.run_sync(own_redis.kill)
        own_redis.lose_data()
        await to_thread.run_sync(own_redis.start)
        await order("desk")
        async with Redis.from_url(own_redis.url) as client:
            assert await client.xlen("orders") == 1
            await client.flushall()  # This time the connection stays, and only the group goes.
        await order("chair")
