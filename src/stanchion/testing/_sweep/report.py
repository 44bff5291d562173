"""What a sweep gives back."""

from __future__ import annotations

from dataclasses import dataclass, field, fields
from typing import Any, Literal

from ..._text import count, printable
from ...errors import StanchionError

FindingKind = Literal[
    "file-descriptor",
    "thread",
    "task",
    "swallowed-cancellation",
    "dispose-failed",
    "hang",
    "unhandled-error",
]
Identity = tuple[str, str, str, int, str | None]


class SweepError(StanchionError):
    """A sweep cannot be made: the container or the scenario fails even without a fault."""


@dataclass(frozen=True)
class Finding:
    """One thing that went wrong in your code, or in a library. It prints as a few lines.

    Attributes:
        kind: What sort of thing went wrong, such as ``"file-descriptor"`` or ``"hang"``.
        component: The class or function at fault. None for the scenario's own code, and for an
            unhandled error that leads to no component.
        name: The component's name, for display.
        message: What the component did, worded to follow its name.
        filename: With ``lineno``, where the leaked thing was made, or else where the component
            caught, raised or waited.
        trigger: The fault that showed the finding, in words.
        replay: Pass this to `sweep` as ``only=`` to make that one run again.
        library: None if the fault is in your own code. Otherwise the installed package that your
            line calls, inside which the fault lies.
    """

    kind: FindingKind
    component: Any
    name: str
    message: str
    filename: str
    lineno: int
    trigger: str
    replay: str
    library: str | None = None

    @property
    def excuse(self) -> str:
        """The key that accepts this finding in ``excuses=``. It has no line number in it."""
        return ":".join(filter(None, [self.name, self.kind, self.library]))

    def __str__(self) -> str:
        lines = [
            f"{self.filename}:{self.lineno}: {self.name} {self.message}",
            f"  when: {self.trigger}",
            f"  replay: only={self.replay!r}",
        ]
        if self.library:
            lines += [f"  inside: {self.library}. To accept it, excuse {self.excuse!r}."]
        return "\n".join(map(printable, lines))

    def as_dict(self) -> dict[str, Any]:
        """Return the attributes in a form that JSON can hold, with the name as ``component``."""
        values = {each.name: getattr(self, each.name) for each in fields(self)}
        values["component"] = values.pop("name")
        return {**values, "excuse": self.excuse}


def identity(finding: Finding) -> Identity:
    """Return the fields by which two runs' findings count as the same finding."""
    return finding.kind, finding.name, finding.filename, finding.lineno, finding.library


@dataclass(frozen=True)
class SweepReport:
    """The result of a sweep. It prints as its findings and a summary.

    Attributes:
        findings: One for each kind, component and line, however many runs showed it.
        runs: How many runs were made, counting the one without a fault.
        skipped: A sentence for each part of the container that could not be tried.
        excused: The findings that ``excuses=`` accepts. They are not in ``findings``.
        stale_excuses: The keys of ``excuses=`` that matched no finding. Always empty with
            ``only=``, since a run that was skipped might have matched them.
    """

    findings: list[Finding]
    runs: int
    skipped: list[str]
    excused: list[Finding] = field(default_factory=list)
    stale_excuses: list[str] = field(default_factory=list)

    @property
    def ok(self) -> bool:
        """Whether there is no finding and no stale excuse."""
        return not self.findings and not self.stale_excuses

    def __str__(self) -> str:
        notes = [f"skipped: {reason}" for reason in self.skipped]
        notes += [f"stale excuse: nothing matches {key!r}" for key in self.stale_excuses]
        return "\n".join([*map(str, self.findings), *map(printable, notes), summary_of(self)])

    def as_dict(self) -> dict[str, Any]:
        """Return the attributes in a form that JSON can hold."""
        return {
            "findings": [finding.as_dict() for finding in self.findings],
            "runs": self.runs,
            "skipped": list(self.skipped),
            "excused": [finding.as_dict() for finding in self.excused],
            "stale_excuses": list(self.stale_excuses),
        }


def summary_of(report: SweepReport) -> str:
    """Return a report's last line, such as ``1 finding in 9 runs``."""
    parts = [f"{count(len(report.findings), 'finding')} in {count(report.runs, 'run')}"]
    if report.excused:
        parts.append(f"{len(report.excused)} excused")
    if report.stale_excuses:
        parts.append(count(len(report.stale_excuses), "stale excuse"))
    return ", ".join(parts)
