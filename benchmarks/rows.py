"""What is measured, and the target that stanchion is held to."""

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import partial
from typing import Literal

from benchmarks import workloads
from benchmarks.contenders import IMPORTS, NAMES
from benchmarks.workloads import Backend, Graph

Kind = Literal["resolve", "job", "memory", "build", "cycle", "start", "stop", "import"]


@dataclass(frozen=True)
class Target:
    """At most `factor` times the best of the entries `of`, in this row or the one named `row`.

    With no entries, `factor` is the limit itself.
    """

    text: str
    factor: float
    of: tuple[str, ...] = ("hand",)
    row: str | None = None


@dataclass(frozen=True)
class Row:
    """`entries` maps a label, "contender" or "contender, variant", to that module's function."""

    name: str
    title: str
    kind: Kind
    graph: Callable[[], Graph] | None
    entries: dict[str, str] = field(repr=False)
    targets: tuple[Target, ...] = ()


def contender_of(label: str) -> str:
    return label.partition(",")[0]


RESOLVERS = dict.fromkeys(NAMES, "resolver")
APPLICATIONS = dict.fromkeys(NAMES, "application")
JOBS = dict.fromkeys(NAMES, "jobs")
INLINE = JOBS | {"hand, shielded": "shielded_jobs", "stanchion, generator": "generator_jobs"}
OWNED = {"hand": "jobs", "hand, owner task": "owner_jobs", "stanchion": "owner_jobs"}


def _of_hand(factor: float) -> tuple[Target]:
    return (Target(f"{factor}x", factor),)


def _scales(small: str) -> Target:
    return Target("12x own time for 1,000", 12, ("stanchion",), small)


def _job_rows(backend: Backend) -> list[Row]:
    def row(name: str, title: str, cleanup: str | None, entries: dict[str, str], to: Target) -> Row:
        graph = partial(workloads.job, cleanup, backend)
        if backend == "trio":
            return Row(f"{name}-trio", f"{title} (trio)", "job", graph, entries)
        return Row(name, title, "job", graph, entries, (to,))

    peers = Target("wireup and dishka", 1, ("wireup", "dishka"))
    owner = Target("hand, owner task", 1, ("hand, owner task",))
    return [
        row("job", "Job: a scope of 5 classes", None, JOBS, *_of_hand(1.6)),
        row("job-inline", "Job, inline resource", "plain", INLINE, peers),
        row("job-inline-await", "Job, inline resource that awaits", "awaits", INLINE, peers),
        row("job-owner", "Job, owner-task resource", "plain", OWNED, owner),
    ]


_LEVELS = (Target("1.1x of 150 ms", 1.1 * 3 * workloads.LEVEL_DELAY, of=()),)

ROWS = [
    Row(
        "singleton",
        "Cached singleton, 100 keys in turn",
        "resolve",
        workloads.singletons,
        RESOLVERS,
        _of_hand(1.3),
    ),
    Row("chain", "Chain of 5 factories", "resolve", workloads.chain, RESOLVERS, _of_hand(1.15)),
    Row("wide", "Root on 10 factories", "resolve", workloads.wide, RESOLVERS, _of_hand(1.15)),
    *_job_rows("asyncio"),
    *_job_rows("trio"),
    Row("build-1k", "Build 1,000 singletons", "build", partial(workloads.layers, 1000), RESOLVERS),
    Row(
        "build",
        "Build 10,000 singletons",
        "build",
        partial(workloads.layers, 10_000),
        RESOLVERS,
        (Target("half of modern-di", 0.5, ("modern-di",)), _scales("build-1k")),
    ),
    Row(
        "start-stop-1k",
        "Start and stop 1,000 resources",
        "cycle",
        partial(workloads.resources, 1000),
        APPLICATIONS,
    ),
    Row(
        "start-stop",
        "Start and stop 10,000 resources",
        "cycle",
        partial(workloads.resources, 10_000),
        APPLICATIONS,
        (_scales("start-stop-1k"),),
    ),
    *[
        Row(
            f"levels-{phase}",
            f"{phase.title()} 3 levels of 10 resources at 50 ms",
            phase,
            partial(workloads.levels, phase),
            APPLICATIONS,
            _LEVELS,
        )
        for phase in ("start", "stop")
    ],
    Row(
        "import",
        "Import, with asyncio loaded",
        "import",
        None,
        IMPORTS | {"stanchion, with Container": "from stanchion import Container"},
        (Target("dependency-injector", 1, ("dependency-injector",)),),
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
        "Memory per scope, owner-task resource",
        "memory",
        partial(workloads.job, "plain"),
        OWNED,
    ),
]
