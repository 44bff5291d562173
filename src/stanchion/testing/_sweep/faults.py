"""The faults to try, chosen from what a run without any did."""

from __future__ import annotations

from collections import Counter
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field
from typing import Literal, NamedTuple

from ..._graph.model.node import Kind, Node
from .report import Identity
from .sites import Site

# Of the many times that one line may wait, the first few and the last stand for all.
_FIRST_WAITS = 4

SCENARIO = ""
"""The label of the scenario."""

AwaitPoint = tuple[Site, ...]
"""An await: the users' lines that lead to it, outermost first."""


def label_components(nodes: Iterable[Node]) -> dict[Node, str]:
    """A name for each component that is the same in every container that is made alike."""
    seen: Counter[str] = Counter()
    labels = {}
    for node in nodes:
        if node.kind is Kind.COMPONENT:
            seen[node.name] += 1
            labels[node] = node.name if seen[node.name] == 1 else f"{node.name}~{seen[node.name]}"
    return labels


@dataclass(frozen=True)
class Fault:
    """What one run does to one resource or to the scenario, once.

    Attributes:
        action: ``"abort"`` lets the resource start, and ends the start that it is part of.
        point: For ``"cancel"``, the await to cancel it at, the ``wait``-th time that it waits.
        ordinal: The place of that await among the resource's. Unlike a line, it survives a fix.
    """

    label: str = ""
    phase: str = ""
    action: Literal["none", "fail", "hang", "cancel", "abort"] = "none"
    point: AwaitPoint = ()
    ordinal: int = 0
    wait: int = 0

    @property
    def step(self) -> str:
        return self.phase if self.label == SCENARIO else f"{self.label}.{self.phase}"

    @property
    def recipe(self) -> str:
        if self.action == "none":
            return "no-fault"
        recipe = f"{self.step}:{self.action}"
        return f"{recipe}:{self.ordinal}.{self.wait}" if self.action == "cancel" else recipe

    def __str__(self) -> str:
        step = "the scenario" if self.label == SCENARIO else self.step
        if self.action == "cancel":
            return f"{step} is cancelled" + (f" at {self.point[-1]}" if self.point else "")
        return {
            "none": "no fault is injected",
            "fail": f"{step} fails",
            "hang": f"{step} hangs",
            "abort": f"the start is aborted just after {step}",
        }[self.action]


class StepEnding(NamedTuple):
    """How a resource or the scenario came to its end.

    Attributes:
        site: The line at which an exception cut it short, if one did.
        inside: The label of the component that this line belongs to.
        after_fault: The run's fault had struck by then.
    """

    label: str
    site: Site | None
    inside: str | None
    after_fault: bool


class LenderFinding(NamedTuple):
    """A finding about a resource that could follow from what its users did.

    Attributes:
        on_demand: What leaked was made after the resource had started.
    """

    lender: str
    on_demand: bool


@dataclass
class RunRecord:
    """What a run did.

    Attributes:
        seconds: The longest that each step took, by label and phase.
        awaited: The steps that were awaited, and so can hang.
        waits: For each label, the most times that one initialize waited at each point.
        started: The resources whose initialize returned.
        endings: Of the scenario and the resources, if their code ran.
        users: For each lender, the resources that are built directly on it.
    """

    seconds: dict[tuple[str, str], float] = field(default_factory=dict)
    awaited: set[tuple[str, str]] = field(default_factory=set)
    waits: dict[str, Counter[AwaitPoint]] = field(default_factory=dict)
    started: set[str] = field(default_factory=set)
    endings: set[StepEnding] = field(default_factory=set)
    lender_findings: dict[Identity, LenderFinding] = field(default_factory=dict)
    users: dict[str, list[str]] = field(default_factory=dict)

    def faults_for(self, label: str) -> Iterator[Fault]:
        for phase in ("construct", "initialize", "run", "dispose"):
            if (label, phase) in self.seconds:
                yield Fault(label, phase, "fail")
            if (label, phase) in self.awaited:
                yield Fault(label, phase, "hang")
        phase = "scenario" if label == SCENARIO else "initialize"
        for ordinal, (point, count) in enumerate(self.waits.get(label, {}).items(), 1):
            for wait in sorted({*range(1, min(count, _FIRST_WAITS) + 1), count}):
                yield Fault(label, phase, "cancel", point, ordinal, wait)
        if (label, "initialize") in self.awaited:
            yield Fault(label, "initialize", "abort")
