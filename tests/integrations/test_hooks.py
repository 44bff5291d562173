"""A host's own hooks, on each framework that has them: one that raises, and one that lasts."""

import asyncio
import inspect
from contextlib import AsyncExitStack, asynccontextmanager
from functools import partial

import pytest
from aiohttp import web
from faststream import FastStream
from faststream import TestApp as Running
from faststream.redis import RedisBroker
from starlette.applications import Starlette
from taskiq import InMemoryBroker, TaskiqEvents

from stanchion import Container, background, lifecycle
from stanchion.integrations import Inject, aiohttp, asgi, faststream, starlette, taskiq
from tests.integrations.ledger import Database, Log, Transaction, make_container, transaction
from tests.servers import PATIENCE


@pytest.fixture
def anyio_backend():
    return "asyncio"


async def fail(*_):
    raise LookupError


@pytest.mark.parametrize("signal", ["on_startup", "on_shutdown", "on_cleanup"])
async def test_aiohttp_stops_the_container_whichever_hook_raises(log, signal):
    app = web.Application()
    getattr(app, signal).append(fail)
    aiohttp.setup(app, make_container(log))
    runner = web.AppRunner(app)
    with pytest.raises(LookupError):
        await runner.setup()
        await runner.cleanup()
    assert log == ["start", "stop"]


@pytest.mark.parametrize("hook", ["on_startup", "after_startup", "on_shutdown", "after_shutdown"])
async def test_faststream_stops_the_container_whichever_hook_raises(log, redis_url, hook):
    app = FastStream(broker := RedisBroker(redis_url, logger=None), logger=None, **{hook: [fail]})
    faststream.setup(app, make_container(log))
    with pytest.raises(LookupError):
        await app.start()
        await app.stop()
    await broker.stop()
    assert log == ["start", "stop"]


@pytest.mark.parametrize("event", [TaskiqEvents.WORKER_STARTUP, TaskiqEvents.WORKER_SHUTDOWN])
async def test_taskiq_stops_the_container_whichever_hook_raises(log, event):
    broker = InMemoryBroker()
    broker.add_event_handler(event, fail)
    taskiq.setup(broker, make_container(log))
    with pytest.raises(LookupError):
        await broker.startup()
        await broker.shutdown()
    assert log == ["start", "stop"]


@asynccontextmanager
async def asgi_lifespan(app):
    to_app, from_app = asyncio.Queue(), asyncio.Queue()
    running = asyncio.create_task(app({"type": "lifespan"}, to_app.get, from_app.put))
    to_app.put_nowait({"type": "lifespan.startup"})
    assert await from_app.get() == {"type": "lifespan.startup.complete"}
    yield
    to_app.put_nowait({"type": "lifespan.shutdown"})
    await running


def on_starlette(container, key, redis_url):
    @asynccontextmanager
    @starlette.inject
    async def lifespan(app, value: Inject[key]):
        yield

    starlette.setup(app := Starlette(lifespan=lifespan), container)
    return asgi_lifespan(app)


def on_bare_asgi(container, key, redis_url):
    @asgi.inject
    async def app(scope, receive, send, value: Inject[key]):
        for _ in "startup", "shutdown":
            await send({"type": (await receive())["type"] + ".complete"})

    return asgi_lifespan(asgi.setup(app, container))


@asynccontextmanager
async def on_aiohttp(container, key, redis_url):
    @aiohttp.inject
    async def context(app, value: Inject[key]):
        yield

    app = web.Application()
    app.cleanup_ctx.append(context)
    aiohttp.setup(app, container)
    async with AsyncExitStack() as stack:
        await (runner := web.AppRunner(app)).setup()
        stack.push_async_callback(runner.cleanup)
        yield


def on_faststream(container, key, redis_url):
    @asynccontextmanager
    @faststream.inject
    async def lifespan(value: Inject[key]):
        yield

    app = FastStream(RedisBroker(redis_url, logger=None), lifespan=lifespan, logger=None)
    faststream.setup(app, container)
    return Running(app)


@pytest.mark.parametrize("key", [Database, Transaction])
@pytest.mark.parametrize("running", [on_starlette, on_bare_asgi, on_aiohttp, on_faststream])
async def test_a_lifespan_that_injects_does_not_hold_up_a_restart(log, redis_url, running, key):
    crash, starts = asyncio.Event(), asyncio.Semaphore(0)

    @lifecycle
    class Fragile:
        def __init__(self, database: Database): ...

        @background
        async def run(self):
            starts.release()
            await crash.wait()
            crash.clear()
            raise ConnectionError

    components = [Database, transaction, Fragile]
    container = Container(components=components, instances={Log: log}, stop_timeout=None)
    started = partial(asyncio.wait_for, timeout=PATIENCE)
    async with running(container, key, redis_url):
        await started(starts.acquire())
        crash.set()
        await started(starts.acquire())
    rollback = ["rollback []"] if key is Transaction else []
    assert log == ["start", *rollback, "stop", "start", "stop"]


def test_a_method_that_setup_has_overridden_is_still_async(log):
    """A framework awaits a hook such as ``broker.startup`` only if it looks async."""
    taskiq.setup(broker := InMemoryBroker(), make_container(log))
    assert inspect.iscoroutinefunction(broker.startup)
    assert inspect.iscoroutinefunction(broker.shutdown)
