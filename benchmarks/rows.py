"""What is measured: the rows of the tables, each with its workload and its entries."""

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import partial
from typing import Literal

from benchmarks import workloads
from benchmarks.contenders import IMPORTS, NAMES
from benchmarks.workloads import Backend, Graph

Kind = Literal[
    "worker", "resolve", "job", "load", "memory", "build", "cycle", "start", "stop", "import"
]


@dataclass(frozen=True)
class Row:
    """One workload, and the contenders that run it.

    Attributes:
        name: What ``--only`` takes.
        kind: Chooses how `benchmarks.timing` measures the row.
        graph: Makes the workload's classes anew. None for the import row.
        entries: Maps a label, "contender" or "contender, variant", to the name of a function in
            the contender's module. In the import row, it maps to the statement to time.
        baseline: The label of the entry that ratios are to.
        on_postgres: The jobs write to a server that is started for this row.
    """

    name: str
    title: str
    kind: Kind
    graph: Callable[[], Graph] | None
    entries: dict[str, str] = field(repr=False)
    baseline: str = "hand"
    on_postgres: bool = False


def contender_of(label: str) -> str:
    return label.partition(",")[0]


RESOLVERS = dict.fromkeys(NAMES, "resolver")
APPLICATIONS = dict.fromkeys(NAMES, "application")
JOBS = dict.fromkeys(NAMES, "jobs")
INLINE = JOBS | {"hand, shielded": "shielded_jobs", "stanchion, generator": "generator_jobs"}
OWNED = {"hand": "jobs", "hand, owner task": "owner_jobs", "stanchion": "owner_jobs"}


REAL = {
    "hand": "jobs",
    "hand, shielded": "shielded_jobs",
    "stanchion": "owner_generator_jobs",
    "stanchion, inline": "generator_jobs",
    "dishka": "jobs",
    "wireup": "jobs",
}


WORKERS = {"dishka": "worker", "stanchion": "worker", "stanchion, inline": "inline_worker"}


def _worker_row(backend: Backend, *, on_postgres: bool) -> Row:
    name, title = "worker", "run_jobs, without a database"
    if on_postgres:
        name, title = "worker-postgres", "run_jobs, on PostgreSQL"
    if backend == "trio":
        name, title = f"{name}-trio", f"{title} (trio)"
    graph = partial(workloads.stored_job, backend)
    return Row(name, title, "worker", graph, WORKERS, "dishka", on_postgres)


def _job_rows(backend: Backend) -> list[Row]:
    def row(name: str, title: str, kind: Kind, cleanup: str | None, entries: dict[str, str]) -> Row:
        graph = partial(workloads.job, cleanup, backend)
        if backend == "trio":
            name, title = f"{name}-trio", f"{title} (trio)"
        return Row(name, title, kind, graph, entries, "dishka" if kind == "load" else "hand")

    return [
        row("real-job", "Scope that awaits thrice, 50 at a time", "load", "both await", REAL),
        row("job", "Scope of 5 classes", "job", None, JOBS),
        row("job-inline", "Scope with an inline resource", "job", "plain", INLINE),
        row("job-owner", "Scope with a resource in a task", "job", "plain", OWNED),
    ]


ROWS = [
    _worker_row("asyncio", on_postgres=True),
    _worker_row("asyncio", on_postgres=False),
    _worker_row("trio", on_postgres=True),
    _worker_row("trio", on_postgres=False),
    *_job_rows("asyncio"),
    *_job_rows("trio"),
    Row(
        "singleton",
        "Cached singleton, 100 keys in turn",
        "resolve",
        workloads.singletons,
        RESOLVERS,
    ),
    Row("chain", "Chain of 5 factories", "resolve", workloads.chain, RESOLVERS),
    Row("wide", "Root on 10 factories", "resolve", workloads.wide, RESOLVERS),
    Row("build-1k", "Build 1,000 singletons", "build", partial(workloads.layers, 1000), RESOLVERS),
    Row("build", "Build 10,000 singletons", "build", partial(workloads.layers, 10_000), RESOLVERS),
    *[
        Row(
            name,
            f"Start and stop {size:,} resources",
            "cycle",
            partial(workloads.resources, size),
            APPLICATIONS,
        )
        for name, size in (("start-stop-1k", 1000), ("start-stop", 10_000))
    ],
    *[
        Row(
            f"levels-{phase}",
            f"{phase.title()} 3 levels of 10 resources at 50 ms",
            phase,
            partial(workloads.levels, phase),
            APPLICATIONS,
        )
        for phase in ("start", "stop")
    ],
    Row(
        "import",
        "Import, with asyncio loaded",
        "import",
        None,
        IMPORTS | {"stanchion, with Container": "from stanchion import Container"},
    ),
    Row("memory", "Memory per open scope", "memory", workloads.job, JOBS),
    Row(
        "memory-inline",
        "Memory per scope, inline resource",
        "memory",
        partial(workloads.job, "plain"),
        INLINE,
    ),
    Row(
        "memory-owner",
        "Memory per scope, resource in a task",
        "memory",
        partial(workloads.job, "plain"),
        OWNED,
    ),
]
