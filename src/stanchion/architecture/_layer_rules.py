"""The rules of the layers: which modules each entry of the table may import.

Checking direct imports would not be enough. A *helper*, which is a module in no layer, could carry
an adapter into the core, and so could an `__init__.py` that Python runs on the way to another
module. So for each entry the check follows imports outward through helpers, and stops at the first
module that has a layer or is outside the project. If that module is forbidden, the check walks back
along the same edges to give the shortest chain.

Because a chain stops at the first module with a layer, each fault is reported once, at the module
that breaks its own layer's rule.
"""

from collections import defaultdict, deque
from collections.abc import Iterable, Iterator, Set
from dataclasses import replace
from typing import NamedTuple

from ._model import Import, Pair, Violation, lineage
from ._project import Project

CORE = ("domain", "ports", "services")

# For each layer, the layers whose modules it may import. A module may always import its own entry.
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
    """An import statement, and one module that the statement makes Python run.

    ``import a.b.c`` has an edge to ``a.b.c``, and *implied* edges to the packages ``a.b`` and
    ``a``.
    """

    statement: Import
    runs: str

    @property
    def implied(self) -> bool:
        return self.runs != self.statement.imported

    @property
    def spellings(self) -> tuple[Pair, Pair]:
        """The two excuses that cover this edge: one names the module run, and one the import."""
        importer = self.statement.importer
        return (importer, self.runs), (importer, self.statement.imported)


class LayerRules:
    """Applies the layers' rules to the imports that are not excused, one entry at a time."""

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
        """Return every importer and imported module that an excuse could name."""
        return {pair for edges in self._edges.values() for each in edges for pair in each.spellings}

    def faulty_pairs(self) -> set[Pair]:
        """Return the edges of every chain that breaks a rule, not only of the shortest chains."""
        return {
            pair for entry in self._entries for edge in entry.faulty() for pair in edge.spellings
        }


def _edges_of(statement: Import, project: Project) -> Iterator[_Edge]:
    """Yield a statement's edge to the module that it names, and then its implied edges."""
    yield _Edge(statement, statement.imported)
    importer = f"{statement.importer}."
    for package in lineage(statement.imported.rpartition(".")[0]):
        if importer.startswith(f"{package}."):
            break  # Python ran this package already, on the way to the importer.
        if package in project.modules and project.modules[package].file:
            yield _Edge(statement, package)


class _EntryImports:
    """All that the modules of one entry import, directly or through helpers.

    Args:
        edges: The edges that leave each module of the project.
        members: The entry's modules.
    """

    def __init__(
        self, project: Project, edges: dict[str, list[_Edge]], entry: str, members: list[str]
    ) -> None:
        self._project, self._entry, self._layer = project, entry, project.config.layers[entry]
        self._verdicts: dict[str, str | None] = {}
        self._into: dict[str, list[_Edge]] = defaultdict(list)  # The edges into each helper.
        self._ends: dict[str, list[_Edge]] = defaultdict(list)  # And into each forbidden part.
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
        """Yield a violation for each statement and forbidden part, with the shortest chain."""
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
        """Yield every edge that is on some chain from this entry to a forbidden part."""
        return self._leading_to(edge for ends in self._ends.values() for edge in ends)

    def _leading_to(self, ends: Iterable[_Edge]) -> Iterator[_Edge]:
        """Yield the edges `ends`, and then all edges that lead to them, nearest first."""
        queue, seen = deque(ends), set()
        while queue:
            yield (edge := queue.popleft())
            if (importer := edge.statement.importer) not in seen:
                seen.add(importer)
                queue += self._into.get(importer, ())

    def _leads_on(self, edge: _Edge) -> bool:
        """Whether the edge runs a helper, which is no fault in itself but whose imports count."""
        project, module = self._project, edge.runs
        entry = project.entry_of(module)
        if not edge.implied:
            return entry is None and module in project.modules
        if f"{self._entry}.".startswith(f"{module}."):
            return False  # Python ran this package already, on the way to this entry.
        # A permitted entry may lie inside a package of a forbidden layer. Running that package on
        # the way is no fault, so it is treated as a helper.
        return entry is None or (
            entry != project.entry_of(edge.statement.imported) and bool(self._verdict(module))
        )

    def _forbidden_part(self, edge: _Edge) -> str | None:
        """Return the forbidden entry or package that the edge leads to, if this entry is to blame.

        If the importer has another entry whose own rule forbids the import, it is reported there.
        """
        part = self._verdict(edge.runs)
        importer = self._project.entry_of(edge.statement.importer)
        if part and importer not in (None, self._entry):
            return None if _is_forbidden(self._project, importer, edge.runs) else part
        return part

    def _verdict(self, module: str) -> str | None:
        """Return the entry or outside package that `module` is in, if that is forbidden here."""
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
    """Whether the modules of `entry` may not import `module`."""
    layer = project.config.layers[entry]
    if other := project.entry_of(module):
        return other != entry and project.config.layers[other] not in _MAY_IMPORT[layer]
    return (
        layer in CORE
        and project.is_third_party(module)
        and not any(package in project.config.allow for package in lineage(module))
    )
