"""wireup's default containers: singletons are locked, scopes are not."""

from collections.abc import AsyncIterator
from contextlib import asynccontextmanager
from typing import Any

from wireup import create_async_container, create_sync_container, injectable

from benchmarks.contenders import Application, Batch, Body, Jobs
from benchmarks.workloads import Graph, as_generator

LIFETIMES = {"singleton": "singleton", "factory": "transient", "scoped": "scoped"}


def _injectables(graph: Graph) -> list[Any]:
    return [
        injectable(
            as_generator(node) if node.is_resource else node.cls, lifetime=LIFETIMES[node.lifetime]
        )
        for node in graph.nodes
    ]


def resolver(graph: Graph) -> Batch:
    container = create_sync_container(injectables=_injectables(graph))
    if graph.nodes[-1].lifetime == "factory":
        # Only a scope gives out transients. One scope serves the whole run, and is not timed.
        container = container.enter_scope()
    keys = graph.keys
    return lambda: [container.get(key) for key in keys]


@asynccontextmanager
async def jobs(graph: Graph) -> AsyncIterator[Jobs]:
    container = create_async_container(injectables=_injectables(graph))
    (key,) = graph.keys

    async def run(count: int, body: Body) -> None:
        for _ in range(count):
            async with container.enter_scope() as scope:
                handler = await scope.get(key)
                if body:
                    await body(handler)

    yield run
    await container.close()


def application(graph: Graph) -> Application:
    container = create_async_container(injectables=_injectables(graph))

    @asynccontextmanager
    async def running() -> AsyncIterator[None]:
        for key in graph.keys:  # There is no start: a resource opens when it is first asked for.
            await container.get(key)
        yield
        await container.close()

    return running()
