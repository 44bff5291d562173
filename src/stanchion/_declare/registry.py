"""The process-wide list of declared components, from which a scan chooses.

The difficulty is that Python may run one definition several times, and each run makes a new class
that would conflict with the others:

- A module is reloaded. The `DeclarationSite` of the old class then reports itself outdated.
- A notebook cell is run again. `_supersede_earlier_runs` marks the old sites as outdated.
- The running script is also imported under its own name. Both copies stay alive, so `main_version`
  maps each class of the import to the script's.
"""

from __future__ import annotations

import os
import sys
from collections.abc import Hashable, Iterator
from types import CodeType, FrameType, FunctionType
from typing import Any

from .._blocks import block
from .local_names import LocalNames, defining_calls, hints_so_far, pin_lazy_hints
from .marks import Declaration, DeclarationSite, Marks, mark, marks_of

_declared: dict[Marks, None] = {}

# Every @lifecycle class, declared or not, with the place of that decorator.
_lifecycles: dict[Marks, DeclarationSite] = {}

# For each definition in a notebook, by `_identity`: the code object of the cell's latest run, and
# the marks that this run made.
_from_cells: dict[Hashable, tuple[CodeType, list[Marks]]] = {}

# The names under which the running script has also been imported.
main_aliases: set[str] = set()


def declare(target: Any, declaration: Declaration, frame: FrameType) -> Marks:
    """Record a declaration made by the code running in ``frame``."""
    marks = mark(target)
    if marks.declarations:
        kept = [earlier for earlier in marks.declarations if not earlier.site.outdated]
        # Python applies decorators from the bottom up, so the newest is first in reading order.
        marks.declarations = [declaration, *kept]
    else:
        marks.declarations = [declaration]
        if sys.version_info >= (3, 14):
            pin_lazy_hints(target, frame)
    if marks.local_names is None and "<locals>" in getattr(target, "__qualname__", ""):
        marks.local_names = LocalNames(target, defining_calls(target, frame))
    _declared[marks] = None
    if frame.f_code.co_name == "<module>":
        _supersede_earlier_runs(marks, declaration, frame)
    if _is_reimport_of_main(frame.f_globals):
        main_aliases.add(declaration.site.module)
    return marks


def declared() -> list[Marks]:
    """Every declared component, oldest first, without those that a reload has replaced."""
    return [
        marks
        for marks in list(_declared)
        if not all(declaration.site.outdated for declaration in marks.declarations)
    ]


def note_lifecycle(marks: Marks, frame: FrameType) -> None:
    _lifecycles[marks] = DeclarationSite(frame)


def undeclared_lifecycles() -> list[tuple[Marks, DeclarationSite]]:
    """The ``@lifecycle`` classes that are no components, and that a scan therefore passes over."""
    return [
        (m, site) for m, site in [*_lifecycles.items()] if not (m.declarations or site.outdated)
    ]


@block
def isolated_registry() -> Iterator[None]:
    """Give the block an empty registry, and put the old one back afterwards.

    What is declared inside is forgotten, including what is declared by a module that is first
    imported there.

    Example:
        ```python
        with isolated_registry():

            @service
            class OnlyInThisTest: ...

            container = Container(Profile.TEST)
        ```
    """
    global _declared, _lifecycles, _from_cells
    outer = _declared, _lifecycles, _from_cells
    _declared, _lifecycles, _from_cells = {}, {}, {}
    try:
        yield
    finally:
        _declared, _lifecycles, _from_cells = outer


def main_version(target: Any) -> Any:
    """The running script's own copy of a class or function that an import of the script made again.

    Any other target is returned as it is.
    """
    if getattr(target, "__module__", None) not in main_aliases:
        return target
    found: Any = sys.modules["__main__"]
    for name in getattr(target, "__qualname__", "").split("."):
        found = getattr(found, name, None)
    return target if found is None else found


def without_reimports(components: list[Marks]) -> list[Marks]:
    """The components, with the script's own in place of those that an import of it made again."""
    if not main_aliases:
        return components
    return list(dict.fromkeys(marks_of(main_version(m.target)) or m for m in components))


def _supersede_earlier_runs(marks: Marks, declaration: Declaration, frame: FrameType) -> None:
    """Mark as outdated what an earlier run of a notebook cell declared for the same definition.

    Each run of a cell has a code object of its own. A loop that declares several times within one
    run therefore supersedes nothing.
    """
    code, target = frame.f_code, marks.target
    is_import = code.co_filename == frame.f_globals.get("__file__")
    if is_import and declaration.site.module != "__main__":
        return
    if not isinstance(target, type | FunctionType) or "<" in target.__qualname__:
        return
    identity = id(frame.f_globals), _identity(target, declaration)
    run, earlier = _from_cells.get(identity, (code, []))
    if run is not code:
        for old in earlier:
            for each in old.declarations if old is not marks else ():
                each.site.superseded = True
        earlier = []
    earlier.append(marks)
    _from_cells[identity] = code, earlier


def _identity(target: Any, declaration: Declaration) -> Hashable:
    """What stays the same when a definition is edited and run again."""
    key = declaration.port
    if key is None and not isinstance(target, type):
        key = hints_so_far(target).get("return")
    return target.__module__, target.__qualname__, repr(key), declaration.name, declaration.profiles


def _is_reimport_of_main(namespace: dict[str, Any]) -> bool:
    """Whether these are the globals of the running script's file, imported as another module."""
    main = getattr(sys.modules.get("__main__"), "__dict__", {})
    ours, theirs = namespace.get("__file__"), main.get("__file__")
    if namespace is main or not ours or not theirs:
        return False
    same_name = os.path.basename(ours) == os.path.basename(theirs)
    return bool(same_name and os.path.realpath(ours) == os.path.realpath(theirs))
