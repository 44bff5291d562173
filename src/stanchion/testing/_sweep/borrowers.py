"""Moving the blame from a pool to the borrower that kept one of its connections.

No one run can show that. The runs together do: the pool closes well when nobody has used it, and
goes wrong each time that one of its users ends in a certain way.
"""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from dataclasses import replace
from typing import NamedTuple

from .faults import SCENARIO, Ending, Fault
from .report import Finding, identity
from .runner import Result


def control_runs(results: Iterable[Result]) -> list[Fault]:
    """The runs without which the findings of these cannot be placed."""
    labels = [
        label
        for result in results
        for loan in result.survey.loans.values()
        for label in (loan.lender, *result.survey.users[loan.lender])
    ]
    return [Fault(label, "initialize", "abort") for label in dict.fromkeys(labels)]


def blame_borrowers(finding: Finding, results: Sequence[Result]) -> list[Finding]:
    """The finding as it is, or one for each borrower that it follows from.

    Args:
        results: All the runs, beginning with the one without a fault.
    """
    key = identity(finding)
    bad = [result for result in results if key in result.identities]
    loan = bad[0].survey.loans.get(key)
    always = bad[0] is results[0]
    if loan is None or (always and loan.on_demand):
        return [finding]
    users = {SCENARIO, *bad[0].survey.users[loan.lender]}
    endings = {
        result: {each for each in result.survey.endings if each.label in users}
        for result in results
        if loan.lender in result.survey.started
    }
    good = [endings[result] for result in endings if key not in result.identities]
    if not good or not all(endings.get(result) for result in bad):
        return [finding]  # It happens also when nobody has used it.
    # What is cut short within the lender's own methods is for the lender to undo.
    unexplained = {
        result: {each for each in endings[result] if each.inside != loan.lender} for result in bad
    }
    found = []
    while suspects := _likeliest(unexplained, good):
        found.append(_moved(finding, suspects, always))
        unexplained = {r: unexplained[r] for r in unexplained if r not in suspects[0].runs}
    return found or [finding]


class _Suspect(NamedTuple):
    """A user of the lender, and how it ended in each run that went wrong.

    Attributes:
        own: Those of the runs in which it was the one to be cut short.
        alibis: How often it ended in such a way, and all went well.
    """

    label: str
    runs: dict[Result, Ending]
    own: list[Result]
    alibis: int

    @property
    def weight(self) -> tuple[int, bool, int]:
        # The scenario is cut short with the resources of its scopes, so its own runs say less.
        return len(self.runs), bool(self.own) and self.label != SCENARIO, -self.alibis


def _likeliest(bad: dict[Result, set[Ending]], good: list[set[Ending]]) -> list[_Suspect]:
    """The user that accounts for the most runs, or several that the runs cannot tell apart."""
    runs: dict[str, dict[Result, Ending]] = {}
    for result, endings in bad.items():
        for ending in sorted(endings, key=str):
            runs.setdefault(ending.label, {})[result] = ending
    suspects = []
    for label, its in runs.items():
        own = [r for r in its if r.fault.label == label and r.fault.action in ("abort", "cancel")]
        alibis = sum(not endings.isdisjoint(its.values()) for endings in good)
        if own or not alibis:
            suspects.append(_Suspect(label, its, own, alibis))
    most = max((suspect.weight for suspect in suspects), default=None)
    return [suspect for suspect in suspects if suspect.weight == most]


def _moved(finding: Finding, suspects: list[_Suspect], always: bool) -> Finding:
    label, runs, own, _ = suspects[0]
    result = next(iter(runs if always else own or runs))
    shown = replace(finding, trigger=str(result.fault), replay=result.fault.recipe, library=None)
    if len(suspects) > 1:
        names = " or ".join(result.culprits[suspect.label].name for suspect in suspects)
        return replace(shown, message=f"{finding.message} after {names} had used it")
    component, name, declared = result.culprits[label]
    filename, lineno = runs[result].site or declared
    kept = "seems to keep what it takes" if always else "kept what it took"
    message = f"{kept} from {finding.name}, which then {finding.message}"
    return replace(
        shown, component=component, name=name, message=message, filename=filename, lineno=lineno
    )
