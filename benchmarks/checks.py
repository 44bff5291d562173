"""Proof that a contender did the work, before its figure counts."""

from collections.abc import Sequence
from typing import Any

import anyio

from benchmarks.contenders import Batch, Jobs
from benchmarks.workloads import Graph


class WrongResult(Exception):
    """The contender ran, but did not do what the workload asks."""


def _require(condition: bool, problem: str) -> None:
    if not condition:
        raise WrongResult(problem)


def _check_objects(graph: Graph, scopes: Sequence[Sequence[Any]]) -> None:
    """Check the type and lifetime of each object in several scopes, from the keys' results down."""
    nodes = {node.cls: node for node in graph.nodes}
    cached: dict[object, object] = {}
    seen: set[int] = set()
    for scope, results in enumerate(scopes):
        _require(len(results) == len(graph.keys), "the number of results is wrong")
        pending = list(zip(graph.keys, results, strict=True))
        while pending:
            cls, made = pending.pop()
            _require(type(made) is cls, f"got {made!r} for {cls.__name__}")
            node = nodes[cls]
            slot = {"singleton": cls, "scoped": (cls, scope), "factory": object()}[node.lifetime]
            if slot in cached:
                _require(cached[slot] is made, f"{cls.__name__} was built twice")
                continue
            _require(id(made) not in seen, f"{cls.__name__} was reused")
            cached[slot] = made
            seen.add(id(made))
            pending += [(need, getattr(made, f"d{i}")) for i, need in enumerate(node.needs)]


def check_batch(graph: Graph, batch: Batch) -> None:
    _check_objects(graph, [batch(), batch()])


async def check_jobs(graph: Graph, run: Jobs) -> None:
    """Run jobs one after another and side by side: each must have its own, open, session."""
    handlers, sessions, states = [], [], []

    async def body(handler: Any) -> None:
        await anyio.sleep(0)
        handlers.append([handler])
        if graph.has_resources:
            session = handler
            while hasattr(session, "d0"):
                session = session.d0
            sessions.append(session)
            states.append((session.opened, session.closed))

    await run(2, body)
    async with anyio.create_task_group() as group:
        for _ in range(3):
            group.start_soon(run, 2, body)
    _require(len(handlers) == 8, "jobs were skipped")
    _check_objects(graph, handlers)
    _require(all(opened == 1 for opened, _ in states), "the scoped resource was not initialized")
    _require(not any(closed for _, closed in states), "the scoped resource was disposed early")
    _require(all(one.closed == 1 for one in sessions), "the scoped resource was not disposed once")


def check_stored(rows: int, jobs: int) -> None:
    _require(rows == jobs, f"{jobs} jobs committed {rows} rows")


def check_reports(reports: Sequence[object], jobs: int) -> None:
    """Check that a worker reported each of its jobs once, and as a success."""
    _require(list(reports) == [None] * jobs, f"{jobs} jobs were reported as {set(reports)}")


def check_order(graph: Graph, log: Sequence[object]) -> None:
    """Check that `log` has each resource once, after all that it needs."""
    place = {type(resource): index for index, resource in enumerate(log)}
    _require(len(log) == len(place) == len(graph.nodes), "not every resource ran exactly once")
    _require(
        all(place[need] < place[node.cls] for node in graph.nodes for need in node.needs),
        "resources ran out of order",
    )
