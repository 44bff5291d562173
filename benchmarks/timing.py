"""Measurement that holds up on a busy machine.

A hot row (resolves, scopes and workers) runs all its entries in one process, in many short shuffled
rounds. An entry's figure is the median of its ratios to the first entry, round by round, so a slow
spell cancels out. A cold row takes each sample in a new process, entries in turn, and keeps the
best. The garbage collector stays on throughout, but does not walk what existed before the timing
began.
"""

import gc
import multiprocessing
import os
import random
import subprocess
import sys
import tracemalloc
from collections.abc import Awaitable, Callable, Sequence
from contextlib import AsyncExitStack, nullcontext
from dataclasses import dataclass, field
from importlib import import_module
from multiprocessing.connection import Connection
from statistics import median
from time import perf_counter, process_time
from typing import Any

import anyio

from benchmarks.checks import WrongResult, check_batch, check_jobs, check_order, check_stored
from benchmarks.contenders import PEERS, Body, Jobs, Unsupported, load
from benchmarks.rows import Row, contender_of
from benchmarks.stores import open_store, postgres_server
from benchmarks.workloads import JOBS_AT_A_TIME, Graph

HOT_SAMPLE_SECONDS = 0.002
HOT_ROW_LIMIT = 120
OPEN_SCOPES = 500
JOBS_PER_TASK = 40
JOBS_PER_WORKER = 600

IMPORT_SCRIPT = """
import asyncio, sys, time
from importlib.machinery import PathFinder

# Some peers import these if they are installed. Hiding them gives the time of a bare install.
OPTIONAL = "fastapi pydantic pydantic_settings pytest starlette werkzeug yaml".split()

class Bare(PathFinder):
    @classmethod
    def find_spec(cls, name, path=None, target=None):
        return None if name in OPTIONAL else super().find_spec(name, path, target)

    @staticmethod
    def find_distributions(context):
        return () if context.name in OPTIONAL else PathFinder.find_distributions(context)

sys.meta_path[sys.meta_path.index(PathFinder)] = Bare
began = time.perf_counter()
{statement}
print(time.perf_counter() - began)
"""


@dataclass(frozen=True)
class Effort:
    hot_rounds: int
    cold_rounds: int
    budget: float  # Seconds after which a peer gets no more cold rounds.
    limit: float  # Seconds for one cold sample, with its set-up and check.


FULL = Effort(hot_rounds=150, cold_rounds=5, budget=2.5, limit=8)
QUICK = Effort(hot_rounds=25, cold_rounds=2, budget=1, limit=3)


@dataclass
class Result:
    """Seconds (or bytes) per operation, or else a short `status` and the `reason` for it."""

    value: float | None = None
    samples: list[float] = field(default_factory=list)
    status: str = "ok"
    reason: str = ""


Results = dict[str, dict[str, Result]]  # By row name, then by label.


def _failure(error: Exception) -> Result:
    if isinstance(error, Unsupported):
        return Result(status="n/a", reason=str(error))
    if isinstance(error, WrongResult):
        return Result(status="wrong", reason=str(error))
    return Result(status="error", reason=repr(error))


def _answer(pipe: Connection, function: Callable[..., Any], args: tuple[Any, ...]) -> None:
    try:
        pipe.send(function(*args))
    except Exception as error:
        pipe.send(_failure(error))


def _isolated(limit: float, function: Callable[..., Any], *args: Any) -> Any:
    """Call `function` in a new process, out of reach of earlier registries, caches and garbage.

    If the function raises or passes the limit, the answer is a `Result` that says so.
    """
    context = multiprocessing.get_context("fork" if sys.platform == "linux" else "spawn")
    reader, writer = context.Pipe(duplex=False)
    process = context.Process(target=_answer, args=(writer, function, args))
    process.start()
    writer.close()
    try:
        if reader.poll(limit):
            return reader.recv()
        return Result(status=f"> {limit:g} s", reason="stopped at the time limit, set-up included")
    except EOFError:
        return Result(status="error", reason="its process died")
    finally:
        process.kill()
        process.join()
        reader.close()


def _function(row: Row, label: str) -> Callable[[Graph], Any]:
    return getattr(load(contender_of(label)), row.entries[label])


def _settle() -> None:
    """Keep the garbage collector from walking, in somebody's sample, what exists so far."""
    gc.collect()
    gc.freeze()


async def _timer(
    row: Row, label: str, graph: Graph, stack: AsyncExitStack
) -> Callable[[], Awaitable[float]]:
    """Set up, check and warm one entry. The returned function takes one sample, in seconds."""
    if row.kind in ("job", "load", "worker"):
        run = await stack.enter_async_context(_function(row, label)(graph))
        await check_jobs(graph, run)
        if row.kind == "load":
            return await _load_timer(graph, run)
        if row.kind == "worker":
            return await _worker_timer(graph, run)
    else:
        batch = _function(row, label)(graph)
        check_batch(graph, batch)

        async def run(count: int, body: Body) -> None:
            for _ in range(count):
                batch()

    async def sample() -> float:
        began = perf_counter()
        await run(count, None)
        return (perf_counter() - began) / (count * len(graph.keys))

    count = 1
    for _ in range(3):
        fastest = min([await sample() for _ in range(3)])
        count = max(1, round(HOT_SAMPLE_SECONDS / (fastest * len(graph.keys))))
    return sample


async def _load_timer(graph: Graph, run: Jobs) -> Callable[[], Awaitable[float]]:
    """As `_timer`, in processor time, for many tasks that each run jobs whose body awaits."""
    sleep = import_module(graph.backend).sleep

    async def body(handler: object) -> None:
        await sleep(0)

    async def sample() -> float:
        async with anyio.create_task_group() as group:
            for _ in range(JOBS_AT_A_TIME):
                group.start_soon(run, JOBS_PER_TASK, body)
            began = process_time()
        return (process_time() - began) / (JOBS_AT_A_TIME * JOBS_PER_TASK)

    await sample()
    return sample


async def _worker_timer(graph: Graph, run: Jobs) -> Callable[[], Awaitable[float]]:
    """As `_timer`, in processor time, for a worker whose jobs each insert a row."""
    store = graph.store

    async def body(orders: Any) -> None:
        await store.insert(orders.d0.transaction)

    async def sample() -> float:
        rows_before = await store.count()
        began = process_time()
        await run(JOBS_PER_WORKER, body)
        elapsed = process_time() - began
        check_stored(await store.count() - rows_before, JOBS_PER_WORKER)
        return elapsed / JOBS_PER_WORKER

    await sample()
    return sample


async def _interleave(
    row: Row, labels: Sequence[str], rounds: int, database_url: str | None
) -> dict[str, Result]:
    results, timers = {}, {}
    async with AsyncExitStack() as stack:
        store = await stack.enter_async_context(open_store(row.graph().backend, database_url))
        for label in labels:
            try:
                # Each entry gets classes of its own, since decorators leave marks on them.
                graph = row.graph()
                graph.store = store
                timers[label] = await _timer(row, label, graph, stack)
                results[label] = Result()
            except Exception as error:
                results[label] = _failure(error)
        _settle()
        order, shuffle = list(timers), random.Random(0).shuffle
        for _ in range(rounds):
            shuffle(order)
            for label in order:
                results[label].samples.append(await timers[label]())
                await anyio.sleep(0)  # Lets the loop clear away cancelled timers and the like.
    timed = [results[label] for label in timers]
    for result in timed:
        pairs = zip(result.samples, timed[0].samples, strict=True)
        result.value = median(own / first for own, first in pairs) * median(timed[0].samples)
    return results


def _run_interleaved(row: Row, *arguments: Any) -> dict[str, Result]:
    return anyio.run(_interleave, row, *arguments, backend=row.graph().backend)


def _hot_row(row: Row, labels: Sequence[str], effort: Effort) -> dict[str, Result]:
    # A sample of many concurrent jobs is long, so fewer rounds are enough.
    rounds = effort.hot_rounds // (5 if row.kind in ("load", "worker") else 1)
    try:
        # The server belongs to this process, since the measuring one may have to be killed.
        with postgres_server() if row.on_postgres and labels else nullcontext() as url:
            answer = _isolated(HOT_ROW_LIMIT, _run_interleaved, row, labels, rounds, url)
    except Unsupported as error:
        answer = _failure(error)
    return dict.fromkeys(labels, answer) if isinstance(answer, Result) else answer


def _build(row: Row, label: str) -> float:
    graph, resolver = row.graph(), _function(row, label)
    _settle()
    began = process_time()  # A sample this long would otherwise count other programs' turns.
    batch = resolver(graph)
    batch()
    elapsed = process_time() - began
    check_batch(graph, batch)
    return elapsed


async def _lifecycle(row: Row, label: str) -> float:
    graph = row.graph()
    application = _function(row, label)(graph)
    clock = process_time if row.kind == "cycle" else perf_counter
    _settle()
    began = clock()
    async with application:
        start = clock() - began
        check_order(graph, graph.started)
        began = clock()
    stop = clock() - began
    check_order(graph, graph.stopped[::-1])
    return {"start": start, "stop": stop, "cycle": start + stop}[row.kind]


async def _held_bytes(run: Jobs) -> int:
    """What is allocated while many tasks each wait in the body of a job."""
    release, waiting = anyio.Event(), 0

    async def body(handler: object) -> None:
        nonlocal waiting
        waiting += 1
        await release.wait()

    tracemalloc.start()
    async with anyio.create_task_group() as group:
        for _ in range(OPEN_SCOPES):
            group.start_soon(run, 1, body)
        while waiting < OPEN_SCOPES:
            await anyio.sleep(0)
        gc.collect()
        held, _ = tracemalloc.get_traced_memory()
        tracemalloc.stop()
        release.set()
    return held


async def _memory(row: Row, label: str) -> float:
    async def no_scope(count: int, body: Any) -> None:
        await body(None)

    graph = row.graph()
    async with _function(row, label)(graph) as run:
        await check_jobs(graph, run)
        # The least of several tries, since in some the event loop resizes its own tables.
        held = min([await _held_bytes(run) for _ in range(3)])
        idle = min([await _held_bytes(no_scope) for _ in range(3)])
        return (held - idle) / OPEN_SCOPES


def _import(row: Row, label: str) -> float:
    script = IMPORT_SCRIPT.format(statement=row.entries[label])
    # The first round must be free to cache bytecode, or all of them would time the compiler.
    env = os.environ | {"PYTHONDONTWRITEBYTECODE": ""}
    return float(subprocess.check_output([sys.executable, "-"], input=script, text=True, env=env))


def _cold_sample(row: Row, label: str) -> float:
    if row.kind == "import":
        return _import(row, label)
    if row.kind == "build":
        return _build(row, label)
    return anyio.run(_memory if row.kind == "memory" else _lifecycle, row, label)


def measure(rows: Sequence[Row], contenders: Sequence[str], effort: Effort) -> Results:
    """Measure the rows, with progress on standard error."""
    anyio.run(anyio.sleep, 0)  # Imports anyio's backend here, not in somebody's sample.
    results: Results = {}
    spent: dict[tuple[str, str], float] = {}
    for row in rows:
        labels = [label for label in row.entries if contender_of(label) in contenders]
        if row.kind in ("resolve", "job", "load", "worker"):
            print(row.name, file=sys.stderr)
            results[row.name] = _hot_row(row, labels, effort)
        else:
            results[row.name] = {label: Result() for label in labels}
            spent |= {(row.name, label): 0 for label in labels}

    # Cold rows take turns with each other too, so that two sizes can be compared.
    by_name = {row.name: row for row in rows}
    for turn in range(effort.cold_rounds if spent else 0):
        print(f"cold rows, round {turn + 1} of {effort.cold_rounds}", file=sys.stderr)
        for name, label in spent:
            row, result = by_name[name], results[name][label]
            if result.status != "ok" or (turn and row.kind == "memory"):
                continue
            if label in PEERS and spent[name, label] > effort.budget:
                continue
            began = perf_counter()
            answer = _isolated(effort.limit, _cold_sample, row, label)
            spent[name, label] += perf_counter() - began
            if not isinstance(answer, Result):
                result.samples.append(answer)
                result.value = min(result.samples)
            elif not (result.samples and answer.status.startswith(">")):
                results[name][label] = answer
    return results
