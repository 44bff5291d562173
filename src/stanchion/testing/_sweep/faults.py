"""The faults that a sweep tries, and the record of a run from which they are planned."""

from __future__ import annotations

from collections import Counter
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field
from typing import Literal, NamedTuple

from ..._graph.model.node import Kind, Node
from .report import Identity
from .sites import Site

# A line in a loop may wait many times. It is cancelled at this many first waits, and at the last.
_FIRST_WAITS = 4

SCENARIO = ""
"""The label of the scenario."""

AwaitPoint = tuple[Site, ...]
"""An await: the users' lines that lead to it, outermost first."""


def label_components(nodes: Iterable[Node]) -> dict[Node, str]:
    """Give each component a label that is the same in every container made by the same function."""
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
        label: The resource's label, or `SCENARIO`.
        action: ``"abort"`` lets the resource start, and then ends the start that it is part of.
        point: For ``"cancel"``, the await at which to cancel the step.
        ordinal: The number of that await among the step's awaits. A replay names the await by this
            number, since a line number would change when the user edits the file.
        wait: For ``"cancel"``, which of the waits at that await to cancel, counting from 1.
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
        """The text that names this fault in a finding's ``replay`` and in ``only=``."""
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
    """How a resource or the scenario came to its end in one run.

    Attributes:
        site: The line at which an exception interrupted the step, or None if the step returned.
        inside: The label of the component whose code that line is in.
        after_fault: The run's fault had been injected by then.
    """

    label: str
    site: Site | None
    inside: str | None
    after_fault: bool


class LenderFinding(NamedTuple):
    """Marks a finding about a resource that one of the resource's users may have caused.

    Attributes:
        lender: The resource's label.
        on_demand: The leaked thing was made for a user, after the resource had started.
    """

    lender: str
    on_demand: bool


@dataclass
class RunRecord:
    """What happened in one run. It holds labels and sites, and none of the run's objects.

    Attributes:
        seconds: The longest that each step took, by label and phase.
        awaited: The steps that were awaited, and so can hang.
        waits: For each label, the most times that one initialize waited at each point.
        started: The resources whose initialize returned.
        endings: How the scenario and each resource ended, if their code ran.
        lender_findings: The findings whose blame `blame_borrowers` may move.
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
        """Yield every fault that can be injected into the steps that this run took for a label."""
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
