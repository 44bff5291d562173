"""All the rules, applied to a project's imports and to its excuses."""

from collections.abc import Iterator

from ._layer_rules import LayerRules
from ._model import StaleExcuse, Violation
from ._project import Project
from ._tangles import find_tangles


def find_violations(project: Project) -> Iterator[Violation]:
    """Yield the violations of the layers' rules, and then one for each tangle of cycles."""
    excuses = set(project.config.excuses)
    yield from LayerRules(project, excuses).violations()
    imports = [each for each in project.imports if (each.importer, each.imported) not in excuses]
    for tangle in find_tangles(imports):
        yield tangle.as_violation()


def find_stale_excuses(project: Project) -> Iterator[StaleExcuse]:
    """Yield the excuses that name no import, or an import that breaks no rule.

    Each excuse is judged as if there were no other. Two excuses on one chain would otherwise each
    make the other look stale, and removing both would bring the violation back.
    """
    if not project.config.excuses:
        return
    layers = LayerRules(project, excuses=set())
    existing = layers.pairs()
    faulty = layers.faulty_pairs().union(*(each.imports for each in find_tangles(project.imports)))
    for excuse in project.config.excuses:
        if excuse not in existing:
            yield StaleExcuse(*excuse, reason="there is no such import")
        elif excuse not in faulty:
            yield StaleExcuse(*excuse, reason="the import breaks no rule")
