"""The rules of the layers: what the modules of one entry of the table may bring in."""

from collections import defaultdict, deque
from collections.abc import Iterable, Iterator, Set
from dataclasses import replace
from typing import NamedTuple

from ._model import Import, Pair, Violation, lineage
from ._project import Project

CORE = ("domain", "ports", "services")

# A chain ends at the first module that has a layer: a fault beyond it is reported there, once.
_MAY_IMPORT = {
    "domain": {"domain"},
    "ports": {"domain", "ports"},
    "services": {*CORE},
    "contract": {"domain", "ports", "contract"},
    "secondary": {"domain", "ports", "secondary"},
    "primary": {*CORE, "contract"},
}
_NOUNS = {
    "domain": "the domain",
    "ports": "a port",
    "services": "a service",
    "contract": "a port contract",
    "secondary": "a secondary adapter",
    "primary": "a primary adapter",
}


class _Edge(NamedTuple):
    """An import runs a module: the one that it names, or a package on the way to that."""

    statement: Import
    runs: str

    @property
    def implied(self) -> bool:
        return self.runs != self.statement.imported

    @property
    def spellings(self) -> tuple[Pair, Pair]:
        """The two excuses that cover it."""
        importer = self.statement.importer
        return (importer, self.runs), (importer, self.statement.imported)


class LayerRules:
    """Judges the imports that are not excused. It reads each once for an entry of the table."""

    def __init__(self, project: Project, excuses: Set[Pair]) -> None:
        self._edges: dict[str, list[_Edge]] = defaultdict(list)
        members: dict[str, list[str]] = defaultdict(list)
        for each in project.imports:
            for edge in _edges_of(each, project):
                if not excuses or excuses.isdisjoint(edge.spellings):
                    self._edges[each.importer].append(edge)
        for module in self._edges:
            if entry := project.entry_of(module):
                members[entry].append(module)
        self._entries = [_EntryImports(project, self._edges, *each) for each in members.items()]

    def violations(self) -> list[Violation]:
        found = {violation for entry in self._entries for violation in entry.violations()}
        return sorted(found, key=lambda violation: violation.chain)

    def pairs(self) -> set[Pair]:
        """All that an excuse could name."""
        return {pair for edges in self._edges.values() for each in edges for pair in each.spellings}

    def faulty_pairs(self) -> set[Pair]:
        """The links of every chain that breaks a rule, also of those that are not reported."""
        return {
            pair for entry in self._entries for edge in entry.faulty() for pair in edge.spellings
        }


def _edges_of(statement: Import, project: Project) -> Iterator[_Edge]:
    yield _Edge(statement, statement.imported)
    importer = f"{statement.importer}."
    for package in lineage(statement.imported.rpartition(".")[0]):
        if importer.startswith(f"{package}."):
            break  # It has run already, on the way to the importer.
        if package in project.modules and project.modules[package].file:
            yield _Edge(statement, package)


class _EntryImports:
    """What one entry's modules bring in, directly or through helpers."""

    def __init__(
        self, project: Project, edges: dict[str, list[_Edge]], entry: str, members: list[str]
    ) -> None:
        self._project, self._entry, self._layer = project, entry, project.config.layers[entry]
        self._verdicts: dict[str, str | None] = {}
        self._into: dict[str, list[_Edge]] = defaultdict(list)  # The links into each helper.
        self._ends: dict[str, list[_Edge]] = defaultdict(list)  # Those into each forbidden part.
        pending = members[::-1]
        while pending:
            for edge in edges.get(pending.pop(), ()):
                if self._leads_on(edge):
                    if edge.runs not in self._into:
                        pending.append(edge.runs)
                    self._into[edge.runs].append(edge)
                elif not edge.implied and (part := self._forbidden_part(edge)):
                    self._ends[part].append(edge)

    def violations(self) -> Iterator[Violation]:
        """One for each import statement and forbidden part, with the shortest chain between."""
        for ends in self._ends.values():
            onward: dict[str, _Edge] = {}
            reported: set[Import] = set()
            for edge in self._leading_to(ends):
                if not self._is_member(edge.statement.importer):
                    onward.setdefault(edge.statement.importer, edge)
                elif edge.statement not in reported:
                    reported.add(edge.statement)
                    chain = [edge]
                    while self._leads_on(chain[-1]):
                        chain.append(onward[chain[-1].runs])
                    yield self._describe(chain)

    def faulty(self) -> Iterator[_Edge]:
        return self._leading_to(edge for ends in self._ends.values() for edge in ends)

    def _leading_to(self, ends: Iterable[_Edge]) -> Iterator[_Edge]:
        """The links `ends`, and all that lead to them, nearest first."""
        queue, seen = deque(ends), set()
        while queue:
            yield (edge := queue.popleft())
            if (importer := edge.statement.importer) not in seen:
                seen.add(importer)
                queue += self._into.get(importer, ())

    def _leads_on(self, edge: _Edge) -> bool:
        """Whether what the link runs is a helper: no fault in itself, though its imports count."""
        project, module = self._project, edge.runs
        entry = project.entry_of(module)
        if not edge.implied:
            return entry is None and module in project.modules
        if f"{self._entry}.".startswith(f"{module}."):
            return False  # It has run already, on the way to this entry.
        # A package of a forbidden layer may be wrapped around a permitted entry.
        return entry is None or (
            entry != project.entry_of(edge.statement.imported) and bool(self._verdict(module))
        )

    def _forbidden_part(self, edge: _Edge) -> str | None:
        part = self._verdict(edge.runs)
        importer = self._project.entry_of(edge.statement.importer)
        if part and importer not in (None, self._entry):
            return None if _is_forbidden(self._project, importer, edge.runs) else part
        return part

    def _verdict(self, module: str) -> str | None:
        """The entry or third-party package that `module` is part of, if that is forbidden here."""
        if module not in self._verdicts:
            forbidden = _is_forbidden(self._project, self._entry, module)
            self._verdicts[module] = self._project.entry_of(module) or module if forbidden else None
        return self._verdicts[module]

    def _is_member(self, module: str) -> bool:
        return self._project.entry_of(module) == self._entry

    def _describe(self, edges: list[_Edge]) -> Violation:
        start, end = edges[0].statement.importer, edges[-1].runs
        end_layer = self._project.layer_of(end)
        if end_layer is None:
            target = "a third-party package that is not in allow"
        elif end_layer == self._layer:
            target = "another primary adapter"
        else:
            target = _NOUNS[end_layer]
        message = f"{_NOUNS[self._layer].capitalize()} imports {target}: {start} -> {end}"
        if packages := [edge.runs for edge in edges if edge.implied]:
            message += f", through the __init__.py of {' and '.join(packages)}"
        chain = tuple(
            replace(edge.statement, imported=edge.runs) if edge.implied else edge.statement
            for edge in edges
        )
        return Violation("layer" if end_layer else "third-party", message, chain)


def _is_forbidden(project: Project, entry: str, module: str) -> bool:
    layer = project.config.layers[entry]
    if other := project.entry_of(module):
        return other != entry and project.config.layers[other] not in _MAY_IMPORT[layer]
    return (
        layer in CORE
        and project.is_third_party(module)
        and not any(package in project.config.allow for package in lineage(module))
    )
