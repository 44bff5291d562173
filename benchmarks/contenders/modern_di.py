"""The default container, validated, and asked by type."""

from collections.abc import AsyncIterator
from contextlib import asynccontextmanager

from modern_di import Container, Scope
from modern_di.providers import Factory

from benchmarks.contenders import Application, Batch, Body, Jobs, Unsupported
from benchmarks.workloads import Graph


def _container(graph: Graph) -> Container:
    if graph.has_resources:
        raise Unsupported("it cannot await a resource's set-up")
    container = Container()
    container.add_providers(
        *[
            Factory(
                node.cls,
                scope=Scope.REQUEST if node.lifetime == "scoped" else Scope.APP,
                cache=node.lifetime != "factory",
            )
            for node in graph.nodes
        ]
    )
    container.validate()
    return container


def resolver(graph: Graph) -> Batch:
    container = _container(graph)
    keys = graph.keys
    return lambda: [container.resolve(key) for key in keys]


@asynccontextmanager
async def jobs(graph: Graph) -> AsyncIterator[Jobs]:
    container = _container(graph)
    (key,) = graph.keys
    request = Scope.REQUEST

    async def run(count: int, body: Body) -> None:
        for _ in range(count):
            async with container.build_child_container(scope=request) as scope:
                handler = scope.resolve(key)
                if body:
                    await body(handler)

    async with container:
        yield run


def application(graph: Graph) -> Application:
    return _container(graph)
