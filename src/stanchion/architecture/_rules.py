"""The rules, applied to a project's imports."""

from collections import deque
from collections.abc import Callable, Iterable, Iterator

import grimp

from ._model import Import, StaleExcuse, Violation, lineage
from ._project import Project

CORE = ("domain", "ports", "services")

# Whatever a layer may import may itself import no more than that layer. So a chain can end at the
# first module that has a layer: a fault beyond it is reported there, once.
_MAY_IMPORT = {
    "domain": {"domain"},
    "ports": {"domain", "ports"},
    "services": {*CORE},
    "secondary": {"domain", "ports", "secondary"},
    "primary": {*CORE},
}
_NOUNS = {
    "domain": "the domain",
    "ports": "a port",
    "services": "a service",
    "secondary": "a secondary adapter",
    "primary": "a primary adapter",
}

_Chain = tuple[Import, ...]


class _Graph:
    def __init__(self, project: Project, imports: Iterable[Import]) -> None:
        self._project = project
        self._imports_of: dict[str, list[Import]] = {}
        self._onward: dict[str, dict[str, _Chain]] = {}
        self._graph = grimp.ImportGraph()
        self.imports = list(imports)
        for each in self.imports:
            self._imports_of.setdefault(each.importer, []).append(each)
            self._graph.add_import(importer=each.importer, imported=each.imported)

    def onward(self, start: str) -> dict[str, _Chain]:
        """What importing `start` brings in, directly or through modules that have no layer."""
        if start not in self._onward:
            self._onward[start] = dict(
                self._search(start, through=lambda module: not self._project.entry_of(module))
            )
        return self._onward[start]

    def cycle_through(self, first: Import) -> _Chain | None:
        """The shortest cycle that begins with `first`."""
        if not self._graph.chain_exists(importer=first.imported, imported=first.importer):
            return None
        # grimp could give a chain too, but promises no choice among those of equal length.
        chains = self._search(first.imported, through=lambda module: True)
        return next((first, *chain) for end, chain in chains if end == first.importer)

    def _search(self, start: str, through: Callable[[str], bool]) -> Iterator[tuple[str, _Chain]]:
        """Yield each module that `start` leads to, itself first, with the shortest chain to it."""
        seen = {start}
        queue: deque[tuple[str, _Chain]] = deque([(start, ())])
        while queue:
            module, chain = queue.popleft()
            yield module, chain
            if through(module):
                for each in self._imports_of.get(module, ()):
                    if each.imported not in seen:
                        seen.add(each.imported)
                        queue.append((each.imported, (*chain, each)))


def find_violations(project: Project) -> Iterator[Violation]:
    excuses = set(project.config.excuses)
    graph = _Graph(project, (i for i in project.imports if (i.importer, i.imported) not in excuses))
    for first in graph.imports:
        if project.entry_of(first.importer):
            for end, rest in graph.onward(first.imported).items():
                if _is_forbidden(project, first.importer, end):
                    yield _describe(project, (first, *rest))

    shown: set[tuple[str, str]] = set()
    for first in graph.imports:
        if (first.importer, first.imported) not in shown and (cycle := graph.cycle_through(first)):
            shown.update((each.importer, each.imported) for each in cycle)
            path = " -> ".join([first.importer, *(each.imported for each in cycle)])
            yield Violation("cycle", f"Import cycle: {path}", cycle)


def find_stale_excuses(project: Project) -> Iterator[StaleExcuse]:
    """Judge each excuse as if there were no other, so that removing all the stale ones is safe."""
    if not project.config.excuses:
        return
    graph = _Graph(project, project.imports)
    imports = {(each.importer, each.imported): each for each in project.imports}
    layered = [each for each in project.imports if project.entry_of(each.importer)]

    def breaks_a_rule(excused: Import) -> bool:
        if project.entry_of(excused.importer):
            starts = {excused.importer}
        else:
            starts = {i.importer for i in layered if excused.importer in graph.onward(i.imported)}
        return graph.cycle_through(excused) is not None or any(
            _is_forbidden(project, start, end)
            for start in starts
            for end in graph.onward(excused.imported)
        )

    for excuse in project.config.excuses:
        if excuse not in imports:
            yield StaleExcuse(*excuse, reason="there is no such import")
        elif not breaks_a_rule(imports[excuse]):
            yield StaleExcuse(*excuse, reason="the import breaks no rule")


def _is_forbidden(project: Project, start: str, end: str) -> bool:
    layer, end_layer = project.layer_of(start), project.layer_of(end)
    assert layer is not None
    if end_layer is not None:
        same_entry = project.entry_of(start) == project.entry_of(end)
        return not same_entry and end_layer not in _MAY_IMPORT[layer]
    return (
        layer in CORE
        and project.is_third_party(end)
        and not any(package in project.config.allow for package in lineage(end))
    )


def _describe(project: Project, chain: _Chain) -> Violation:
    start, end = chain[0].importer, chain[-1].imported
    layer, end_layer = project.layer_of(start), project.layer_of(end)
    assert layer is not None
    if end_layer is None:
        target = "a third-party package that is not in allow"
    elif end_layer == layer:
        target = "another primary adapter"
    else:
        target = _NOUNS[end_layer]
    message = f"{_NOUNS[layer].capitalize()} imports {target}: {start} -> {end}"
    return Violation("layer" if end_layer else "third-party", message, chain)
