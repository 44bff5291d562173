"""What a sweep gives back."""

from __future__ import annotations

from dataclasses import dataclass, fields
from typing import Any, Literal

from ...errors import StanchionError

FindingKind = Literal[
    "file-descriptor", "thread", "task", "swallowed-cancellation", "dispose-failed", "hang"
]


class SweepError(StanchionError):
    """A sweep cannot be made: the container or the scenario fails even without a fault."""


@dataclass(frozen=True)
class Finding:
    """One thing that went wrong in users' code. It prints as a few lines.

    Attributes:
        component: The class or function at fault, or None for the scenario's own code.
        name: Its name, for display.
        message: What it did, to follow its name.
        filename: With ``lineno``, where the leaked thing was made, or else where the component
            caught, raised or waited.
        trigger: The fault that brought it out, in words.
        replay: Pass this to `sweep` as ``only=`` to make that one run again.
    """

    kind: FindingKind
    component: Any
    name: str
    message: str
    filename: str
    lineno: int
    trigger: str
    replay: str

    def __str__(self) -> str:
        return (
            f"{self.filename}:{self.lineno}: {self.name} {self.message}\n"
            f"  when: {self.trigger}\n"
            f"  replay: only={self.replay!r}"
        )

    def as_dict(self) -> dict[str, Any]:
        """Its attributes as JSON can hold them, with the name as ``component``."""
        values = {field.name: getattr(self, field.name) for field in fields(self)}
        values["component"] = values.pop("name")
        return values


@dataclass(frozen=True)
class SweepReport:
    """The result of a sweep. It prints as its findings and a summary.

    Attributes:
        findings: One for each kind, component and line, however many runs showed it.
        runs: How many runs were made, counting the one without a fault.
        skipped: A sentence for each part of the container that could not be tried.
    """

    findings: list[Finding]
    runs: int
    skipped: list[str]

    def __str__(self) -> str:
        summary = f"{_count(len(self.findings), 'finding')} in {_count(self.runs, 'run')}"
        notes = [f"skipped: {reason}" for reason in self.skipped]
        return "\n".join([*map(str, self.findings), *notes, summary])

    def as_dict(self) -> dict[str, Any]:
        """Its attributes as JSON can hold them."""
        findings = [finding.as_dict() for finding in self.findings]
        return {"findings": findings, "runs": self.runs, "skipped": list(self.skipped)}


def _count(number: int, noun: str) -> str:
    return f"{number} {noun}{'' if number == 1 else 's'}"
