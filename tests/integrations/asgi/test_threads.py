"""Plain handlers, and the plain generators that they need, run in a thread of the request's own."""

import asyncio
import queue
import re
import sqlite3
import threading
from collections.abc import AsyncIterator, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing
from contextvars import ContextVar
from functools import partial
from typing import Annotated

import anyio
import fastapi
import httpx
import litestar
import pytest
from litestar.di import Provide
from litestar.response import ServerSentEvent, Stream
from starlette.applications import Starlette
from starlette.responses import PlainTextResponse, StreamingResponse
from starlette.routing import Route
from starlette.testclient import TestClient

from stanchion import (
    Aborted,
    Container,
    Provider,
    Retry,
    Scope,
    Supplied,
    background,
    component,
    factory,
    lifecycle,
    service,
)
from stanchion.integrations import Inject, asgi
from stanchion.integrations import fastapi as on_fastapi
from stanchion.integrations import litestar as on_litestar
from stanchion.integrations import starlette as on_starlette
from stanchion.integrations._handlers.function import InjectedFunction
from stanchion.integrations._work.on_loop import LoopWork
from tests.integrations.asgi import shop
from tests.integrations.asgi.plain_app import respond
from tests.integrations.asgi.servers import PATIENCE
from tests.integrations.asgi.versions import NamedDependency, needs_generator_endpoints

tenant = ContextVar("tenant", default=None)


class Pool:
    """Blocks until a connection is free, as SQLAlchemy's does."""

    def __init__(self, size=2):
        self.free = queue.Queue()
        self.asked = threading.Semaphore(0)
        self.outcomes = []
        for _ in range(size):
            self.free.put(None)


@factory(scope=Scope.REQUEST)
def connection(pool: Pool) -> Iterator[sqlite3.Connection]:
    """sqlite3 raises if it is used or closed in another thread."""
    pool.asked.release()
    pool.free.get(timeout=PATIENCE)
    token = tenant.set("acme")
    try:
        with closing(sqlite3.connect(":memory:")) as opened:
            yield opened
        pool.outcomes.append("commit")
    finally:
        pool.free.put(None)
        tenant.reset(token)


@service(scope=Scope.REQUEST)
class Orders:
    def __init__(self, db: sqlite3.Connection):
        db.execute("create table orders (id)")
        self.db = db

    def count(self):
        return f"{self.db.execute('select count(*) from orders').fetchone()[0]} of {tenant.get()}"


def make_container(pool, *more):
    return Container(components=[connection, Orders, *more], instances={Pool: pool})


def fastapi_app(container):
    app = fastapi.FastAPI()
    on_fastapi.setup(app, container)

    def clerk(orders: on_fastapi.Inject[Orders]):
        orders.count()
        yield orders
        orders.count()

    def counted(orders: Annotated[Orders, fastapi.Depends(clerk)]):
        return orders.count()

    # FastAPI checks the result in another worker thread, while the connection is held.
    @app.get("/", response_class=PlainTextResponse)
    def count(
        text: Annotated[str, fastapi.Depends(counted)], orders: on_fastapi.Inject[Orders]
    ) -> str:
        assert text == orders.count()
        return text

    return app


def starlette_app(container):
    @on_starlette.inject
    def count(request, orders: Inject[Orders]):
        return PlainTextResponse(orders.count())

    app = Starlette(routes=[Route("/", count)])
    on_starlette.setup(app, container)
    return app


def litestar_app(container):
    @on_litestar.inject
    async def clerk(db: Inject[sqlite3.Connection]) -> int:
        return id(db)

    @litestar.get("/", dependencies={"one": Provide(clerk)})
    @on_litestar.inject
    def count(one: NamedDependency[int], orders: Inject[Orders]) -> str:
        assert one == id(orders.db)
        return orders.count()

    app = litestar.Litestar([count], logging_config=None)
    on_litestar.setup(app, container)
    return app


def plain_app(container):
    @asgi.inject
    def count(orders: Inject[Provider[Orders]]):
        return orders.get().count()

    async def app(scope, receive, send):
        if scope["type"] == "http":
            await respond(send, await count())

    return asgi.setup(app, container)


def with_threads(app, threads):
    async def limited(scope, receive, send):
        anyio.to_thread.current_default_thread_limiter().total_tokens = threads
        await app(scope, receive, send)

    return limited


@pytest.mark.parametrize("make_app", [fastapi_app, starlette_app, litestar_app, plain_app])
def test_waiting_for_a_connection_keeps_no_holder_from_giving_it_back(serve, make_app):
    pool = Pool(size=0)
    app = with_threads(make_app(make_container(pool)), 3)
    with serve(app) as server, ThreadPoolExecutor(8) as clients:
        responses = clients.map(server.client.get, ["/"] * 8)
        for _ in range(3):  # Every thread is now waiting.
            assert pool.asked.acquire(timeout=PATIENCE)
        assert not pool.asked.acquire(blocking=False)
        pool.free.put(None)
        assert [response.text for response in responses] == ["0 of acme"] * 8
    assert pool.outcomes == ["commit"] * 8


@pytest.mark.parametrize("make_app", [fastapi_app, starlette_app, litestar_app])
def test_a_plain_handler_waits_out_an_outage_without_a_thread(serve, make_app):
    outage, failed, arrived = threading.Event(), threading.Event(), threading.Semaphore(0)

    @lifecycle(retry=Retry(attempts=None, delay=0.01, max_delay=0.02))
    class Flaky(Pool):
        def __init__(self):
            super().__init__()

        async def initialize(self):
            await anyio.to_thread.run_sync(self.connect)

        def connect(self):
            if outage.is_set():
                failed.set()
                raise ConnectionError("no route to the database")

        async def dispose(self): ...

        @background(every=0.01)
        async def watch(self):
            if outage.is_set():
                raise ConnectionError("the pool broke")

    @asgi.inject
    def unaffected(container: Inject[Container]):
        return "served"

    async def other(scope, receive, send):
        await respond(send, await unaffected())

    async def app(scope, receive, send):
        if scope["type"] == "http":
            arrived.release()
        await apps[scope.get("path", "/")](scope, receive, send)

    container = Container(components=[component(Flaky, provides=Pool), connection, Orders])
    apps = {"/": make_app(container), "/other": asgi.setup(other, container)}
    # The test's server keeps one of anyio's two threads.
    with serve(with_threads(app, 2)) as server, ThreadPoolExecutor(3) as clients:
        outage.set()
        try:
            assert failed.wait(PATIENCE)
            waiting = [clients.submit(server.client.get, "/") for _ in range(3)]
            assert all(arrived.acquire(timeout=PATIENCE) for _ in waiting)
            for _ in range(2):  # The restart goes on trying, and has given them time to settle.
                failed.clear()
                assert failed.wait(PATIENCE)
            assert server.client.get("/other").text == "served"
            assert not any(response.done() for response in waiting)
        finally:
            outage.clear()
        assert [response.result().text for response in waiting] == ["0 of acme"] * 3


def test_a_plain_dependency_of_an_async_endpoint_gets_its_generator_off_the_loop():
    app = fastapi.FastAPI()
    on_fastapi.setup(app, make_container(Pool()))

    class Counted:
        def __init__(self, orders: on_fastapi.Inject[Orders]):
            self.text = orders.count()

    @app.get("/")
    async def count(one: Annotated[Counted, fastapi.Depends()], two: Counted = fastapi.Depends()):  # noqa: B008
        assert one is two
        return [one.text, tenant.get()]

    with TestClient(app) as client:
        assert client.get("/").json() == ["0 of acme", "acme"]
        app.dependency_overrides[Counted] = lambda: type("Fake", (), {"text": "fake"})
        assert client.get("/").json() == ["fake", None]


@needs_generator_endpoints
def test_a_generator_endpoint_runs_beside_its_connection():
    pool, app = Pool(), fastapi.FastAPI()
    on_fastapi.setup(app, make_container(pool))

    @app.get("/", response_class=fastapi.responses.StreamingResponse)
    def export(orders: on_fastapi.Inject[Orders]):
        yield orders.count()
        yield orders.count()

    with TestClient(app) as client:
        assert client.get("/").text == "0 of acme" * 2
    assert pool.outcomes == ["commit"]


def fastapi_stream(container, chunks):
    app = fastapi.FastAPI()
    on_fastapi.setup(app, container)

    @app.get("/")
    def export(orders: on_fastapi.Inject[Orders]):
        return StreamingResponse(chunks(orders))

    return app


def starlette_stream(container, chunks):
    @on_starlette.inject
    def export(request, orders: Inject[Orders]):
        return StreamingResponse(content=chunks(orders))

    app = Starlette(routes=[Route("/", export)])
    on_starlette.setup(app, container)
    return app


def litestar_stream(container, chunks, kind=Stream):
    @litestar.get("/")
    @on_litestar.inject
    def export(orders: Inject[Orders]) -> Stream:
        return kind(chunks(orders))

    app = litestar.Litestar([export], logging_config=None)
    on_litestar.setup(app, container)
    return app


def litestar_events(container, chunks):
    return litestar_stream(container, chunks, ServerSentEvent)


streams = pytest.mark.parametrize(
    "make_app", [fastapi_stream, starlette_stream, litestar_stream, litestar_events]
)


@streams
def test_a_plain_iterator_is_stepped_beside_its_connection(serve, make_app):
    class Export:
        def __init__(self, orders):
            self.orders = orders

        def __iter__(self):
            rows = self.orders.db.execute("select 'a' union all select 'b'")
            return (f"{row}: {self.orders.count()}" for (row,) in rows)

    pool = Pool()
    with serve(make_app(make_container(pool), Export)) as server:
        assert re.findall(r"\w: 0 of acme", server.client.get("/").text) == [
            "a: 0 of acme",
            "b: 0 of acme",
        ]
        assert pool.outcomes == ["commit"]


@streams
def test_a_generator_whose_client_leaves_is_closed_beside_its_connection(serve, make_app):
    pool, last_words = Pool(size=1), queue.SimpleQueue()

    def endless(orders):
        try:
            while True:
                yield orders.count()
        finally:
            last_words.put(orders.count())

    with serve(make_app(make_container(pool), endless)) as server:
        with server.client.stream("GET", "/") as response:
            assert b"0 of acme" in next(response.iter_raw())
        pool.free.get(timeout=PATIENCE)
        assert (last_words.get_nowait(), pool.outcomes) == ("0 of acme", [])


@streams
def test_a_plain_iterator_that_raises_rolls_back(serve, make_app):
    def faulty(orders):
        yield orders.count()
        raise ValueError  # Litestar by itself takes this one for the end.

    pool = Pool()
    app = make_app(make_container(pool), faulty)
    with serve(app) as server, pytest.raises(httpx.RemoteProtocolError):
        server.client.get("/")
    assert (pool.free.qsize(), pool.outcomes) == (2, [])


@streams
def test_a_restart_does_not_wait_for_a_blocked_iterator(serve, make_app):
    journal = shop.Journal()

    @factory(scope=Scope.REQUEST)
    def subscription(heartbeat: shop.Heartbeat) -> Iterator[Orders]:
        try:
            yield None
        except Aborted:
            journal.add("rollback")

    def silent(orders):
        yield "first"
        journal.add("blocked")
        journal.gate.wait()

    components = [shop.Pool, shop.Heartbeat, subscription]
    container = Container(components=components, instances={shop.Journal: journal})
    with serve(make_app(container, silent)) as server:
        try:
            with server.client.stream("GET", "/", timeout=PATIENCE / 2) as response:
                journal.until("blocked")
                journal.broker_is_down = True
                with pytest.raises(httpx.RemoteProtocolError):
                    response.read()
            assert journal.until("no broker")[:4] == ["pool up", "blocked", "rollback", "pool down"]
        finally:
            journal.gate.set()


async def call(work, function):
    return await work.call(InjectedFunction(function), (), {})


def count(orders: Inject[Orders]):
    return orders.count()


async def test_an_async_handler_keeps_its_generator_on_the_loop():
    async def acount(orders: Inject[Orders]):
        return orders.count()

    async with LoopWork(make_container(Pool())) as work:
        assert await call(work, acount) == "0 of acme"
    assert tenant.get() is None


async def test_each_generator_ends_where_it_began():
    async def acount(orders: Inject[Orders]):
        return orders.count()

    def helper(pool: Inject[Pool]):
        return threading.get_ident()

    pool = Pool()
    async with LoopWork(make_container(pool)) as work:
        await call(work, acount)
        assert await call(work, helper) != threading.get_ident()
    assert pool.outcomes == ["commit"]


async def test_a_generator_between_async_resources_runs_in_the_thread():
    class Audit: ...

    @factory(scope=Scope.REQUEST)
    async def audit(db: sqlite3.Connection) -> AsyncIterator[Audit]:
        yield Audit()

    def audited(audit: Inject[Audit], orders: Inject[Orders]):
        return orders.count()

    pool = Pool()
    async with LoopWork(make_container(pool, audit)) as work:
        assert await call(work, audited) == "0 of acme"
    assert pool.outcomes == ["commit"]
    assert tenant.get() is None


async def test_an_optional_parameter_is_built_in_the_thread_or_keeps_its_default():
    def maybe(
        orders: Inject[Orders | None] = None,
        unsupplied: Inject[Supplied[int]] = 1,
        none: Inject[list[Exception]] = (),
    ):
        return orders.count(), unsupplied, none

    @service(scope=Scope.REQUEST)
    class Numbered:
        def __init__(self, number: Supplied[int]): ...

    async with LoopWork(make_container(Pool(), Numbered)) as work:
        assert await call(work, maybe) == ("0 of acme", 1, ())


async def test_a_handler_may_call_back_to_the_loop_and_on_to_another_handler():
    def inner(pool: Inject[Pool]):
        return "inner"

    def outer(orders: Inject[Orders]):
        return anyio.from_thread.run(call, work, inner), anyio.run(anyio.sleep, 0)

    async with LoopWork(make_container(Pool())) as work:
        assert await call(work, outer) == ("inner", None)


async def test_handlers_that_hold_no_generator_may_run_at_once():
    barrier = threading.Barrier(2, timeout=PATIENCE)

    def meet(pool: Inject[Pool]):
        barrier.wait()

    async with (
        LoopWork(make_container(Pool())) as work,
        anyio.create_task_group() as group,
    ):
        for _ in range(2):
            group.start_soon(call, work, meet)
    assert not barrier.broken


async def test_a_stream_leaves_its_place_to_other_requests():
    anyio.to_thread.current_default_thread_limiter().total_tokens = 1
    container = make_container(Pool())
    try:
        async with LoopWork(container) as stream, LoopWork(container) as other:
            await call(stream, count)
            stream.begin_stream()
            assert await call(other, count) == "0 of acme"
    finally:
        anyio.to_thread.current_default_thread_limiter().total_tokens = 40


def test_task_cancel_during_a_set_up_still_gives_the_connection_back():
    pool = Pool(size=0)

    async def request():
        async with LoopWork(make_container(pool)) as work:
            await call(work, count)

    async def main():
        task = asyncio.ensure_future(request())
        await asyncio.to_thread(partial(pool.asked.acquire, timeout=PATIENCE))
        task.cancel()
        await asyncio.sleep(0)
        pool.free.put(None)
        await asyncio.wait([task])
        return task

    assert asyncio.run(main()).cancelled()
    assert (pool.free.qsize(), pool.outcomes) == (1, [])
