"""Default locks, and two custom scopes: the stock ones open an extra container for each job."""

from collections.abc import AsyncIterator
from contextlib import asynccontextmanager

from dishka import BaseScope, Provider, make_async_container, make_container, new_scope

from benchmarks.contenders import Application, Batch, Body, Jobs
from benchmarks.workloads import Graph, as_generator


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
