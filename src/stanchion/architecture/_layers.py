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


class _Link(NamedTuple):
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


class Layers:
    """Judges the imports that are not excused. It reads each once for an entry of the table."""

    def __init__(self, project: Project, excuses: Set[Pair]) -> None:
        self._links: dict[str, list[_Link]] = defaultdict(list)
        members: dict[str, list[str]] = defaultdict(list)
        for each in project.imports:
            for link in _links_of(each, project):
                if not excuses or excuses.isdisjoint(link.spellings):
                    self._links[each.importer].append(link)
        for module in self._links:
            if entry := project.entry_of(module):
                members[entry].append(module)
        self._views = [_View(project, self._links, *each) for each in members.items()]

    def violations(self) -> list[Violation]:
        found = {violation for view in self._views for violation in view.violations()}
        return sorted(found, key=lambda violation: violation.chain)

    def pairs(self) -> set[Pair]:
        """All that an excuse could name."""
        return {pair for links in self._links.values() for each in links for pair in each.spellings}

    def faulty_pairs(self) -> set[Pair]:
        """The links of every chain that breaks a rule, also of those that are not reported."""
        return {pair for view in self._views for link in view.faulty() for pair in link.spellings}


def _links_of(statement: Import, project: Project) -> Iterator[_Link]:
    yield _Link(statement, statement.imported)
    importer = f"{statement.importer}."
    for package in lineage(statement.imported.rpartition(".")[0]):
        if importer.startswith(f"{package}."):
            break  # It has run already, on the way to the importer.
        if package in project.modules and project.modules[package].file:
            yield _Link(statement, package)


class _View:
    """What one entry's modules bring in, directly or through helpers."""

    def __init__(
        self, project: Project, links: dict[str, list[_Link]], entry: str, members: list[str]
    ) -> None:
        self._project, self._entry, self._layer = project, entry, project.config.layers[entry]
        self._verdicts: dict[str, str | None] = {}
        self._into: dict[str, list[_Link]] = defaultdict(list)  # The links into each helper.
        self._ends: dict[str, list[_Link]] = defaultdict(list)  # Those into each forbidden part.
        pending = members[::-1]
        while pending:
            for link in links.get(pending.pop(), ()):
                if self._leads_on(link):
                    if link.runs not in self._into:
                        pending.append(link.runs)
                    self._into[link.runs].append(link)
                elif not link.implied and (part := self._forbidden_part(link)):
                    self._ends[part].append(link)

    def violations(self) -> Iterator[Violation]:
        """One for each import statement and forbidden part, with the shortest chain between."""
        for ends in self._ends.values():
            onward: dict[str, _Link] = {}
            reported: set[Import] = set()
            for link in self._leading_to(ends):
                if not self._is_member(link.statement.importer):
                    onward.setdefault(link.statement.importer, link)
                elif link.statement not in reported:
                    reported.add(link.statement)
                    chain = [link]
                    while self._leads_on(chain[-1]):
                        chain.append(onward[chain[-1].runs])
                    yield self._describe(chain)

    def faulty(self) -> Iterator[_Link]:
        return self._leading_to(link for ends in self._ends.values() for link in ends)

    def _leading_to(self, ends: Iterable[_Link]) -> Iterator[_Link]:
        """The links `ends`, and all that lead to them, nearest first."""
        queue, seen = deque(ends), set()
        while queue:
            yield (link := queue.popleft())
            if (importer := link.statement.importer) not in seen:
                seen.add(importer)
                queue += self._into.get(importer, ())

    def _leads_on(self, link: _Link) -> bool:
        """Whether what the link runs is a helper: no fault in itself, though its imports count."""
        project, module = self._project, link.runs
        entry = project.entry_of(module)
        if not link.implied:
            return entry is None and module in project.modules
        if f"{self._entry}.".startswith(f"{module}."):
            return False  # It has run already, on the way to this entry.
        # A package of a forbidden layer may be wrapped around a permitted entry.
        return entry is None or (
            entry != project.entry_of(link.statement.imported) and bool(self._verdict(module))
        )

    def _forbidden_part(self, link: _Link) -> str | None:
        part = self._verdict(link.runs)
        importer = self._project.entry_of(link.statement.importer)
        if part and importer not in (None, self._entry):
            return None if _is_forbidden(self._project, importer, link.runs) else part
        return part

    def _verdict(self, module: str) -> str | None:
        """The entry or third-party package that `module` is part of, if that is forbidden here."""
        if module not in self._verdicts:
            forbidden = _is_forbidden(self._project, self._entry, module)
            self._verdicts[module] = self._project.entry_of(module) or module if forbidden else None
        return self._verdicts[module]

    def _is_member(self, module: str) -> bool:
        return self._project.entry_of(module) == self._entry

    def _describe(self, links: list[_Link]) -> Violation:
        start, end = links[0].statement.importer, links[-1].runs
        end_layer = self._project.layer_of(end)
        if end_layer is None:
            target = "a third-party package that is not in allow"
        elif end_layer == self._layer:
            target = "another primary adapter"
        else:
            target = _NOUNS[end_layer]
        message = f"{_NOUNS[self._layer].capitalize()} imports {target}: {start} -> {end}"
        if packages := [link.runs for link in links if link.implied]:
            message += f", through the __init__.py of {' and '.join(packages)}"
        chain = tuple(
            replace(link.statement, imported=link.runs) if link.implied else link.statement
            for link in links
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
