"""dishka, with two custom scopes: its stock scopes open an extra container for each job."""

import asyncio
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager

from dishka import BaseScope, Provider, make_async_container, make_container, new_scope

from benchmarks.checks import check_reports
from benchmarks.contenders import Application, Batch, Body, Jobs, Unsupported
from benchmarks.workloads import JOB_TIMEOUT, SLOTS, Graph, as_generator


class Scopes(BaseScope):
    APP = new_scope("APP")
    REQUEST = new_scope("REQUEST")


def _provider(graph: Graph) -> Provider:
    provider = Provider()
    for node in graph.nodes:
        provider.provide(
            as_generator(node) if node.is_resource else node.cls,
            scope=Scopes.REQUEST if node.lifetime == "scoped" else Scopes.APP,
            cache=node.lifetime != "factory",
        )
    return provider


def resolver(graph: Graph) -> Batch:
    container = make_container(_provider(graph), scopes=Scopes)
    keys = graph.keys
    return lambda: [container.get(key) for key in keys]


@asynccontextmanager
async def jobs(graph: Graph) -> AsyncIterator[Jobs]:
    container = make_async_container(_provider(graph), scopes=Scopes)
    (key,) = graph.keys
    awaits = graph.has_resources

    async def run(count: int, body: Body) -> None:
        for _ in range(count):
            async with container() as scope:
                handler = await scope.get(key) if awaits else scope.get_sync(key)
                if body:
                    await body(handler)

    async with container:
        yield run


@asynccontextmanager
async def worker(graph: Graph) -> AsyncIterator[Jobs]:
    """The loop that a user of dishka writes, from the backend's own parts. It takes no lock."""
    container = make_async_container(_provider(graph), scopes=Scopes, lock_factory=None)
    (key,) = graph.keys

    async def on_asyncio(count: int, body: Body) -> None:
        slots, reports = asyncio.Semaphore(SLOTS), []

        async def job() -> None:
            try:
                async with container() as scope, asyncio.timeout(JOB_TIMEOUT):
                    await body(await scope.get(key))
                reports.append(None)
            finally:
                slots.release()

        async with asyncio.TaskGroup() as tasks:
            for _ in range(count):
                await slots.acquire()
                tasks.create_task(job())
        check_reports(reports, count)

    async def on_trio(count: int, body: Body) -> None:
        import trio

        slots, reports = trio.Semaphore(SLOTS), []

        async def job() -> None:
            try:
                async with container() as scope:
                    with trio.fail_after(JOB_TIMEOUT):
                        await body(await scope.get(key))
                reports.append(None)
            finally:
                slots.release()

        async with trio.open_nursery() as nursery:
            for _ in range(count):
                await slots.acquire()
                nursery.start_soon(job)
        check_reports(reports, count)

    if graph.backend == "asyncio" and not hasattr(asyncio, "TaskGroup"):
        raise Unsupported("this worker is written for Python 3.11 or later")
    async with container:
        yield on_trio if graph.backend == "trio" else on_asyncio


def application(graph: Graph) -> Application:
    container = make_async_container(_provider(graph), scopes=Scopes)

    @asynccontextmanager
    async def running() -> AsyncIterator[None]:
        async with container:
            # There is no start, and the container's lock would queue concurrent calls.
            for key in graph.keys:
                await container.get(key)
            yield

    return running()
