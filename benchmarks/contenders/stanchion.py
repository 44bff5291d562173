"""stanchion's default container, with no option set."""

from collections.abc import AsyncIterator
from contextlib import asynccontextmanager
from functools import partial
from typing import Any

from benchmarks.checks import check_reports
from benchmarks.contenders import Application, Batch, Body, Jobs
from benchmarks.workloads import JOB_TIMEOUT, SLOTS, Graph, Node, as_generator
from stanchion import Container, Scope, Supplied, factory, lifecycle, service
from stanchion.worker import run_jobs

SCOPES = {"singleton": Scope.SINGLETON, "factory": Scope.FACTORY, "scoped": Scope.REQUEST}


def _declare(node: Node, inline: bool, generator: bool) -> Any:
    scope = SCOPES[node.lifetime]
    if not node.is_resource:
        return service(scope=scope)(node.cls)
    if generator:
        return factory(scope=scope, inline=inline)(as_generator(node))
    return service(scope=scope)(lifecycle(inline=inline)(node.cls))


def _container(graph: Graph, inline: bool = False, generator: bool = False) -> Container:
    return Container(components=[_declare(node, inline, generator) for node in graph.nodes])


def resolver(graph: Graph) -> Batch:
    container = _container(graph)
    keys = graph.keys
    return lambda: [container.resolve(key) for key in keys]


@asynccontextmanager
async def jobs(graph: Graph, inline: bool = True, generator: bool = False) -> AsyncIterator[Jobs]:
    container = _container(graph, inline, generator)
    (key,) = graph.keys

    async def run(count: int, body: Body) -> None:
        for _ in range(count):
            async with container.create_scope() as scope:
                handler = scope.resolve(key)
                if body:
                    await body(handler)

    async with container:
        yield run


generator_jobs = partial(jobs, generator=True)
owner_generator_jobs = partial(jobs, inline=False, generator=True)
owner_jobs = partial(jobs, inline=False)


@asynccontextmanager
async def worker(graph: Graph, inline: bool = False) -> AsyncIterator[Jobs]:
    container = _container(graph, inline, generator=True)
    (key,) = graph.keys

    async def run(count: int, body: Body) -> None:
        reports = []

        async def handle(job: Supplied[int], orders: key) -> None:
            await body(orders)

        await run_jobs(
            container,
            range(count),
            handle,
            concurrency=SLOTS,
            timeout=JOB_TIMEOUT,
            on_done=lambda job, error: reports.append(error),
        )
        check_reports(reports, count)

    async with container:
        yield run


inline_worker = partial(worker, inline=True)


def application(graph: Graph) -> Application:
    return _container(graph)
