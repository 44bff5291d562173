"""Whose awaiting clean-up finishes when a job is cancelled: ``python -m benchmarks.cancellation``.

Each contender runs the job of the speed table, with a scoped resource whose ``dispose`` awaits.
The job's body has the job cancelled, in one of three ways.
"""

import asyncio
import logging
from collections.abc import AsyncIterator, Callable
from contextlib import AbstractAsyncContextManager, asynccontextmanager
from typing import Any, Literal

import anyio

from benchmarks import workloads
from benchmarks.checks import WrongResult, check_jobs
from benchmarks.contenders import PEERS, Body, Jobs, Unsupported, load
from benchmarks.workloads import Backend, Graph

How = Literal["scope", "task", "task, late"]
Contender = Callable[[Graph], AbstractAsyncContextManager[Jobs]]

COLUMNS: dict[str, tuple[How, Backend]] = {
    "Cancel scope, asyncio": ("scope", "asyncio"),
    "Cancel scope, trio": ("scope", "trio"),
    "Task.cancel() in the body": ("task", "asyncio"),
    "Task.cancel() in the clean-up": ("task, late", "asyncio"),
}


def build_on(graph: Graph, session: object) -> Any:
    """The job's handler, wired by hand, for libraries in which only the resource is of interest."""
    made = {graph.nodes[0].cls: session}
    for node in graph.nodes[1:]:
        made[node.cls] = node.cls(*[made[need] for need in node.needs])
    return made[graph.keys[0]]


@asynccontextmanager
async def svcs_jobs(graph: Graph) -> AsyncIterator[Jobs]:
    import svcs

    session = graph.nodes[0]

    async def run(count: int, body: Body) -> None:
        for _ in range(count):
            async with svcs.Container(registry) as services:
                await body(build_on(graph, await services.aget(session.cls)))

    async with svcs.Registry() as registry:
        registry.register_factory(session.cls, workloads.as_generator(session))
        yield run


@asynccontextmanager
async def asphalt_jobs(graph: Graph) -> AsyncIterator[Jobs]:
    from asphalt.core import Context

    if graph.backend == "trio":
        raise Unsupported("it is written for asyncio")

    async def run(count: int, body: Body) -> None:
        for _ in range(count):
            async with Context() as context:
                session = graph.nodes[0].cls()
                await session.initialize()
                context.add_teardown_callback(session.dispose)
                await body(build_on(graph, session))

    async with Context():
        yield run


def contenders() -> dict[str, Contender]:
    return {
        "stanchion": load("stanchion").owner_jobs,
        "stanchion, inline": load("stanchion").jobs,
        "hand, in an anyio shield": load("hand").shielded_jobs,
        **{name: load(name).jobs for name in PEERS},
        "modern-di": load("modern-di").jobs_with_finalizers,
        "svcs": svcs_jobs,
        "asphalt": asphalt_jobs,
    }


async def cleans_up(jobs: Contender, how: How, backend: Backend) -> bool:
    graph, sessions = workloads.job("awaits", backend), []

    async def body(handler: Any) -> None:
        sessions.append(handler.d0.d0.d0)
        if how == "scope":
            scope.cancel()
        else:
            # The cancellation comes at the task's next wait: in the clean-up, if the body returns.
            asyncio.get_running_loop().call_soon(asyncio.current_task().cancel)
        if how != "task, late":
            await anyio.sleep_forever()

    async with jobs(graph) as run:
        await check_jobs(graph, run)
        if how == "scope":
            with anyio.CancelScope() as scope:
                await run(1, body)
        else:
            await asyncio.gather(run(1, body), return_exceptions=True)
        await anyio.sleep(0.05)  # A clean-up that was left to another task counts too.
        return bool(sessions[0].closed == 1)


def describe(jobs: Contender, how: How, backend: Backend) -> str:
    try:
        finished = anyio.run(cleans_up, jobs, how, backend, backend=backend)
    except (Unsupported, WrongResult) as reason:
        return f"n/a: {reason}"
    return "finishes" if finished else "cut short"


def main() -> None:
    logging.disable()  # The table says what was cut short.
    print(f"| Contender | {' | '.join(COLUMNS)} |\n|{'---|' * (len(COLUMNS) + 1)}")
    for name, jobs in contenders().items():
        print(f"| {name} | {' | '.join(describe(jobs, *case) for case in COLUMNS.values())} |")


if __name__ == "__main__":
    main()
