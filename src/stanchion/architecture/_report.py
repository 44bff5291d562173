"""The result of a check, as text, JSON or a diagram."""

import json
from collections.abc import Iterator, Sequence
from dataclasses import asdict
from typing import Any

from .._text import count, printable
from ._model import Import, StaleExcuse, Violation
from ._project import Project
from ._rules import find_stale_excuses, find_violations

_MOST_CUTS = 20


class Report:
    """What `analyze` found. `str(report)` is the text that `stanchion arch` prints.

    Attributes:
        violations: The imports and cycles that break a rule.
        stale_excuses: The entries of ``excuses`` that excuse nothing.
    """

    def __init__(self, project: Project) -> None:
        self._project = project
        self.violations: tuple[Violation, ...] = tuple(find_violations(project))
        self.stale_excuses: tuple[StaleExcuse, ...] = tuple(find_stale_excuses(project))

    @property
    def ok(self) -> bool:
        """Whether there is no violation and no stale excuse."""
        return not self.violations and not self.stale_excuses

    def __bool__(self) -> bool:
        # Without this method, `assert analyze()` would always pass.
        return self.ok

    def to_json(self) -> str:
        """The findings, and the modules of each layer, as a JSON object."""
        layers, unassigned = self._modules()
        return json.dumps(
            {
                "ok": self.ok,
                "violations": [_as_json(violation) for violation in self.violations],
                "stale_excuses": [asdict(excuse) for excuse in self.stale_excuses],
                "layers": layers,
                "unassigned": unassigned,
            },
            indent=2,
        )

    def to_mermaid(self) -> str:
        """A flowchart of the imports, grouped by layer, with violations marked."""
        # Imported late, because it loads the graph package, which a plain check does not need.
        from ._mermaid import draw

        return draw(self._project, self.violations)

    def __str__(self) -> str:
        lines = []
        for violation in self.violations:
            lines += [violation.message, *_details(violation), ""]
        for excuse in self.stale_excuses:
            lines.append(f"Stale excuse: {excuse.importer} -> {excuse.imported}")
            lines.append(f"  Remove it from {self._project.config.file.name}: {excuse.reason}.")
            lines.append("")
        return "\n".join(map(printable, [*lines, self._summary()]))

    def _summary(self) -> str:
        layers, unassigned = self._modules()
        found = count(len(self.violations), "violation") if self.violations else "No violations"
        if self.stale_excuses:
            found += f", {count(len(self.stale_excuses), 'stale excuse')}"
        layered = count(sum(map(len, layers.values())), "module")
        return (
            f"{found}. Checked {layered} in {count(len(layers), 'layer')}"
            f" and {len(unassigned)} in no layer."
        )

    def _modules(self) -> tuple[dict[str, list[str]], list[str]]:
        """Return the modules that were read in each layer, and those that are in no layer."""
        layers: dict[str, list[str]] = {layer: [] for layer in self._project.config.layers.values()}
        unassigned: list[str] = []
        for name, location in sorted(self._project.modules.items()):
            if location.file and not self._project.config.excludes(name):
                layer = self._project.layer_of(name)
                (layers[layer] if layer else unassigned).append(name)
        return layers, unassigned


def _as_json(violation: Violation) -> dict[str, Any]:
    return {key: value for key, value in asdict(violation).items() if value}


def _details(violation: Violation) -> Iterator[str]:
    if not violation.is_tangle:
        yield from _listed(violation.chain)
        return
    cuts = violation.cuts
    yield f"  Removing {count(len(cuts), 'import')} would leave no cycle in it:"
    yield from _listed(cuts[:_MOST_CUTS])
    if len(cuts) > _MOST_CUTS:
        yield f"  ... and {len(cuts) - _MOST_CUTS} more. --json lists them all."


def _listed(imports: Sequence[Import]) -> Iterator[str]:
    for each in imports:
        yield f"  {each.importer} -> {each.imported}"
        yield f"    {each.file}:{each.line}: {each.code}"
