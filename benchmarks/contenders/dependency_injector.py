"""dependency-injector: providers wired by position and called directly, with no hints or keys.

It has no scope object either. A job uses context-local providers and resets them at its end.
"""

from collections.abc import AsyncIterator
from contextlib import asynccontextmanager
from typing import Any

from dependency_injector import containers, providers

from benchmarks.contenders import Application, Batch, Body, Jobs, Unsupported
from benchmarks.workloads import Graph, as_generator

PLAIN = {
    "singleton": providers.ThreadSafeSingleton,
    "factory": providers.Factory,
    "scoped": providers.ContextLocalSingleton,
}
RESOURCES = {"singleton": providers.Resource, "scoped": providers.ContextLocalResource}


def _providers(graph: Graph) -> dict[type, Any]:
    wired: dict[type, Any] = {}
    for node in graph.nodes:
        needs = [wired[need] for need in node.needs]
        if node.is_resource:
            wired[node.cls] = RESOURCES[node.lifetime](as_generator(node), *needs)
        else:
            wired[node.cls] = PLAIN[node.lifetime](node.cls, *needs)
    return wired


def resolver(graph: Graph) -> Batch:
    wired = _providers(graph)
    calls = [wired[key] for key in graph.keys]
    return lambda: [call() for call in calls]


@asynccontextmanager
async def jobs(graph: Graph) -> AsyncIterator[Jobs]:
    awaits = graph.has_resources
    if awaits and graph.backend == "trio":
        raise Unsupported("its async resources need asyncio")
    session, users, orders, checkout, root = _providers(graph).values()

    async def run(count: int, body: Body) -> None:
        for _ in range(count):
            try:
                handler = await root() if awaits else root()
                if body:
                    await body(handler)
            finally:
                root.reset()
                checkout.reset()
                orders.reset()
                users.reset()
                if awaits:
                    await session.shutdown()
                else:
                    session.reset()

    yield run


def application(graph: Graph) -> Application:
    container = containers.DynamicContainer()
    container.set_providers(**{cls.__name__: made for cls, made in _providers(graph).items()})

    @asynccontextmanager
    async def running() -> AsyncIterator[None]:
        await container.init_resources()
        yield
        await container.shutdown_resources()

    return running()
