"""Moving the blame from a pool to the borrower that kept one of its connections.

No one run can show that. The runs together do: the pool closes well when nobody has used it, and
goes wrong each time that one of its users ends in a certain way.
"""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from dataclasses import replace
from typing import NamedTuple

from .faults import SCENARIO, Fault, StepEnding
from .report import Finding, identity
from .runner import RunResult


def control_runs(results: Iterable[RunResult]) -> list[Fault]:
    """The runs without which the findings of these cannot be placed."""
    labels = [
        label
        for result in results
        for lender_finding in result.record.lender_findings.values()
        for label in (lender_finding.lender, *result.record.users[lender_finding.lender])
    ]
    return [Fault(label, "initialize", "abort") for label in dict.fromkeys(labels)]


def blame_borrowers(finding: Finding, results: Sequence[RunResult]) -> list[Finding]:
    """The finding as it is, or one for each borrower that it follows from.

    Args:
        results: All the runs, beginning with the one without a fault.
    """
    key = identity(finding)
    bad = [result for result in results if key in result.identities]
    lender_finding = bad[0].record.lender_findings.get(key)
    always = bad[0] is results[0]
    if lender_finding is None or (always and lender_finding.on_demand):
        return [finding]
    users = {SCENARIO, *bad[0].record.users[lender_finding.lender]}
    endings = {
        result: {each for each in result.record.endings if each.label in users}
        for result in results
        if lender_finding.lender in result.record.started
    }
    good = [endings[result] for result in endings if key not in result.identities]
    if not good or not all(endings.get(result) for result in bad):
        return [finding]  # It happens also when nobody has used it.
    # What is cut short within the lender's own methods is for the lender to undo.
    unexplained = {
        result: {each for each in endings[result] if each.inside != lender_finding.lender}
        for result in bad
    }
    found = []
    while candidates := _likeliest(unexplained, good):
        found.append(_moved(finding, candidates, always))
        unexplained = {r: unexplained[r] for r in unexplained if r not in candidates[0].runs}
    return found or [finding]


class _Candidate(NamedTuple):
    """A user of the lender, and how it ended in each run that went wrong.

    Attributes:
        own: Those of the runs in which it was the one to be cut short.
        clean_runs: How often it ended in such a way, and all went well.
    """

    label: str
    runs: dict[RunResult, StepEnding]
    own: list[RunResult]
    clean_runs: int

    @property
    def weight(self) -> tuple[int, bool, int]:
        # The scenario is cut short with the resources of its scopes, so its own runs say less.
        return len(self.runs), bool(self.own) and self.label != SCENARIO, -self.clean_runs


def _likeliest(
    bad: dict[RunResult, set[StepEnding]], good: list[set[StepEnding]]
) -> list[_Candidate]:
    """The user that accounts for the most runs, or several that the runs cannot tell apart."""
    runs: dict[str, dict[RunResult, StepEnding]] = {}
    for result, endings in bad.items():
        for ending in sorted(endings, key=str):
            runs.setdefault(ending.label, {})[result] = ending
    candidates = []
    for label, its in runs.items():
        own = [r for r in its if r.fault.label == label and r.fault.action in ("abort", "cancel")]
        clean_runs = sum(not endings.isdisjoint(its.values()) for endings in good)
        if own or not clean_runs:
            candidates.append(_Candidate(label, its, own, clean_runs))
    most = max((candidate.weight for candidate in candidates), default=None)
    return [candidate for candidate in candidates if candidate.weight == most]


def _moved(finding: Finding, candidates: list[_Candidate], always: bool) -> Finding:
    label, runs, own, _ = candidates[0]
    result = next(iter(runs if always else own or runs))
    shown = replace(finding, trigger=str(result.fault), replay=result.fault.recipe, library=None)
    if len(candidates) > 1:
        names = " or ".join(result.subjects[candidate.label].name for candidate in candidates)
        return replace(shown, message=f"{finding.message} after {names} had used it")
    component, name, declared = result.subjects[label]
    filename, lineno = runs[result].site or declared
    kept = "seems to keep what it takes" if always else "kept what it took"
    message = f"{kept} from {finding.name}, which then {finding.message}"
    return replace(
        shown, component=component, name=name, message=message, filename=filename, lineno=lineno
    )
