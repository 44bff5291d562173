"""dioxide, with decorators and a scan, which is its only form that reads hints.

Its registry is global, and each resolve searches it, so a process should declare only one graph.
"""

from collections.abc import AsyncIterator
from contextlib import asynccontextmanager

from dioxide import Container, Scope, lifecycle, service

from benchmarks.contenders import Application, Batch, Body, Jobs
from benchmarks.workloads import Graph

SCOPES = {"singleton": Scope.SINGLETON, "factory": Scope.FACTORY, "scoped": Scope.REQUEST}


def _container(graph: Graph) -> Container:
    for node in graph.nodes:
        service(scope=SCOPES[node.lifetime])(lifecycle(node.cls) if node.is_resource else node.cls)
    container = Container()
    container.scan()
    return container


def resolver(graph: Graph) -> Batch:
    container = _container(graph)
    keys = graph.keys
    return lambda: [container.resolve(key) for key in keys]


@asynccontextmanager
async def jobs(graph: Graph) -> AsyncIterator[Jobs]:
    container = _container(graph)
    (key,) = graph.keys

    async def run(count: int, body: Body) -> None:
        for _ in range(count):
            async with container.create_scope() as scope:
                handler = scope.resolve(key)
                if body:
                    await body(handler)

    async with container:
        yield run


def application(graph: Graph) -> Application:
    return _container(graph)
