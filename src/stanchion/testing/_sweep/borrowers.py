"""Moving the blame from a pool to the borrower that kept one of its connections.

A pool (the *lender*) may leak or hang in its dispose only because a resource that is built on it,
or the scenario, never gave a connection back. No single run can show that, but the runs together
can: the pool closes well when nobody has used it, and goes wrong each time that one of its users
ends in a certain way.

So the runs in which the lender started are split into bad ones, which show the finding, and good
ones. The user whose way of ending accounts for the most bad runs is blamed, and the search repeats
on the bad runs that are left. If the evidence fits no user, the finding stays with the lender.
"""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from dataclasses import replace
from typing import NamedTuple

from .faults import SCENARIO, Fault, StepEnding
from .report import Finding, identity
from .runner import RunResult


def control_runs(results: Iterable[RunResult]) -> list[Fault]:
    """Return the further runs that `blame_borrowers` needs for the findings of these results.

    Each stops the container just after a lender or one of its users has started, which shows how
    the lender closes when it has had no use, or just that use.
    """
    labels = [
        label
        for result in results
        for lender_finding in result.record.lender_findings.values()
        for label in (lender_finding.lender, *result.record.users[lender_finding.lender])
    ]
    return [Fault(label, "initialize", "abort") for label in dict.fromkeys(labels)]


def blame_borrowers(finding: Finding, results: Sequence[RunResult]) -> list[Finding]:
    """Return the finding unchanged, or else one finding for each borrower that caused it.

    Args:
        results: All the runs, beginning with the baseline.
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
        return [finding]  # The lender also goes wrong when nobody has used it.
    # If a user was interrupted inside the lender's own method, the lender had to clean up.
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
    """A user of the lender that may have kept a connection.

    Attributes:
        runs: How the user ended in each bad run.
        own: The bad runs whose fault interrupted this very user.
        clean_runs: The number of good runs in which the user ended in one of the same ways.
    """

    label: str
    runs: dict[RunResult, StepEnding]
    own: list[RunResult]
    clean_runs: int

    @property
    def weight(self) -> tuple[int, bool, int]:
        # Cancelling the scenario also interrupts the resources of its scopes, so a bad run with
        # that fault is weaker evidence against the scenario itself.
        return len(self.runs), bool(self.own) and self.label != SCENARIO, -self.clean_runs


def _likeliest(
    bad: dict[RunResult, set[StepEnding]], good: list[set[StepEnding]]
) -> list[_Candidate]:
    """Return the user that accounts for the most bad runs, or all that tie for that."""
    runs: dict[str, dict[RunResult, StepEnding]] = {}
    for result, endings in bad.items():
        for ending in sorted(endings, key=str):
            runs.setdefault(ending.label, {})[result] = ending
    candidates = []
    for label, bad_runs in runs.items():
        own = [
            r for r in bad_runs if r.fault.label == label and r.fault.action in ("abort", "cancel")
        ]
        clean_runs = sum(not endings.isdisjoint(bad_runs.values()) for endings in good)
        if own or not clean_runs:
            candidates.append(_Candidate(label, bad_runs, own, clean_runs))
    most = max((candidate.weight for candidate in candidates), default=None)
    return [candidate for candidate in candidates if candidate.weight == most]


def _moved(finding: Finding, candidates: list[_Candidate], always: bool) -> Finding:
    """Reword the lender's finding to blame the candidate, or to name several that tie.

    Args:
        always: The finding appears even in the baseline, so no fault is needed to show it.
    """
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
