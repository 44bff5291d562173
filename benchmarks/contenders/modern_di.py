"""modern-di's default container, validated, and asked by type."""

from collections.abc import AsyncIterator
from contextlib import asynccontextmanager, suppress
from functools import partial
from typing import Any

from modern_di import Container, Scope
from modern_di.providers import CacheSettings, Factory

from benchmarks.contenders import Application, Batch, Body, Jobs, Unsupported
from benchmarks.workloads import Graph, Node


def _container(graph: Graph, *, finalizers: bool = False) -> Container:
    if graph.has_resources and not finalizers:
        raise Unsupported("it cannot await a resource's set-up")
    container = Container()
    container.add_providers(*map(_provider, graph.nodes))
    container.validate()
    return container


def _provider(node: Node) -> Factory[Any]:
    scope = Scope.REQUEST if node.lifetime == "scoped" else Scope.APP
    if not node.is_resource:
        return Factory(node.cls, scope=scope, cache=node.lifetime != "factory")

    def create() -> Any:
        resource = node.cls()
        with suppress(StopIteration):  # A job's set-up never suspends, so it needs no loop.
            resource.initialize().send(None)
        return resource

    cache = CacheSettings(finalizer=node.cls.dispose)
    return Factory(create, scope=scope, bound_type=node.cls, cache=cache)


def resolver(graph: Graph) -> Batch:
    container = _container(graph)
    keys = graph.keys
    return lambda: [container.resolve(key) for key in keys]


@asynccontextmanager
async def jobs(graph: Graph, *, finalizers: bool = False) -> AsyncIterator[Jobs]:
    container = _container(graph, finalizers=finalizers)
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


# For `benchmarks.cancellation`. This form skips the await of the set-up, so it is not timed.
jobs_with_finalizers = partial(jobs, finalizers=True)


def application(graph: Graph) -> Application:
    return _container(graph)
