"""Drawing a project's imports as a Mermaid flowchart."""

from collections.abc import Callable, Iterable, Sequence

from .._graph.render.diagrams import mermaid_text
from ._config import LAYERS
from ._layer_rules import CORE
from ._model import Violation
from ._project import Project

# A drawing with more arrows than this cannot be read, and Mermaid refuses one with 500.
_MOST_ARROWS = 80

_TITLES = {
    "primary": "primary adapters",
    "secondary": "secondary adapters",
    "contract": "port contracts",
}
_FINE, _EXCUSED, _BROKEN = range(3)
_ARROWS = {_FINE: "-->", _EXCUSED: "-. excused .->", _BROKEN: "== violation ==>"}

_Arrows = dict[tuple[str, str], int]


def draw(project: Project, violations: Sequence[Violation]) -> str:
    """Draw the modules, or if those have too many arrows the packages, or else whole layers."""
    by_module = _arrows(project, violations)
    by_package = _fold(by_module, lambda module: _package_of(project, module))
    for arrows in (by_module, by_package):
        if len(arrows) <= _MOST_ARROWS:
            modules = {module for arrow in arrows for module in arrow}
            modules |= project.config.layers.keys() - set(map(project.entry_of, modules))
            return _flowchart(modules, arrows, project.layer_of)
    by_layer = _fold(by_module, lambda module: _group_of(project, module))
    groups = {_group_of(project, module) for module in project.config.layers}
    return _flowchart(groups.union(*by_layer), by_layer, lambda group: None)


def _flowchart(nodes: Iterable[str], arrows: _Arrows, layer_of: Callable[[str], str | None]) -> str:
    ids = {node: f"m{number}" for number, node in enumerate(sorted(nodes))}

    def declare(layer: str | None, indent: str) -> list[str]:
        members = (node for node in ids if layer_of(node) == layer)
        return [f'{indent}{ids[node]}["{mermaid_text(node)}"]' for node in members]

    lines = ["flowchart LR"]
    for layer in LAYERS:
        if members := declare(layer, "    "):
            lines += [f'  subgraph {layer}["{_TITLES.get(layer, layer)}"]', *members, "  end"]
    lines += declare(None, "  ")

    broken = []
    for number, ((importer, imported), kind) in enumerate(sorted(arrows.items())):
        lines.append(f"  {ids[importer]} {_ARROWS[kind]} {ids[imported]}")
        if kind == _BROKEN:
            broken.append(str(number))
    if broken:
        lines.append(f"  linkStyle {','.join(broken)} stroke:#d00,color:#d00")
    return "\n".join(lines)


def _arrows(project: Project, violations: Sequence[Violation]) -> _Arrows:
    """Return the imports to draw, each with its kind.

    A third-party import is drawn only if the core makes it, or a violation or an excuse names it.
    """
    broken = {
        (each.importer, each.imported)
        for found in violations
        for each in (found.cuts if found.is_tangle else found.chain)
    }
    # A chain may pass through a package's `__init__.py`, which no import statement names.
    arrows = dict.fromkeys(broken, _BROKEN)
    excuses = set(project.config.excuses)
    for each in project.imports:
        arrow = (each.importer, each.imported)
        if arrow in broken:
            continue
        if arrow in excuses:
            arrows[arrow] = _EXCUSED
        elif project.owns(each.imported) or (
            project.is_third_party(each.imported) and project.layer_of(each.importer) in CORE
        ):
            arrows[arrow] = _FINE
    return arrows


def _fold(arrows: _Arrows, group_of: Callable[[str], str]) -> _Arrows:
    """Merge the modules into groups, and keep the worst arrow between each two groups.

    An arrow inside a group is kept only if it is a violation, and is then drawn as a loop.
    """
    folded: _Arrows = {}
    for (importer, imported), kind in arrows.items():
        arrow = (group_of(importer), group_of(imported))
        if arrow[0] != arrow[1] or kind == _BROKEN:
            folded[arrow] = max(kind, folded.get(arrow, _FINE))
    return folded


def _package_of(project: Project, module: str) -> str:
    return project.entry_of(module) or ".".join(module.split(".")[:2])


def _group_of(project: Project, module: str) -> str:
    if layer := project.layer_of(module):
        return _TITLES.get(layer, layer)
    return "no layer" if project.owns(module) else "third party"
