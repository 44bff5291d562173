"""The process-wide list of declared components, which containers choose from."""

from __future__ import annotations

import os
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from types import FrameType
from typing import Any

from .marks import Declaration, Marks, defining_frames, mark, marks_of

_declared: dict[Marks, None] = {}

# The names under which the running script has also been imported.
twins_of_main: set[str] = set()


def declare(target: Any, declaration: Declaration, frame: FrameType) -> Marks:
    """Record a declaration made by the code running in ``frame``."""
    marks = mark(target)
    kept = [earlier for earlier in marks.declarations if not earlier.site.outdated]
    marks.declarations = [declaration, *kept]  # Decorators apply upwards; keep reading order.
    marks.frames = marks.frames or defining_frames(target, frame)
    _declared[marks] = None
    if _is_twin_of_main(frame.f_globals):
        twins_of_main.add(declaration.site.module)
    return marks


def declared() -> list[Marks]:
    """Every declared component, oldest first, without those that a reload has replaced."""
    return [
        marks
        for marks in list(_declared)
        if not all(declaration.site.outdated for declaration in marks.declarations)
    ]


@contextmanager
def isolated_registry() -> Iterator[None]:
    """Give the block an empty registry, and put the old one back afterwards.

    What is declared inside is forgotten, including what modules first imported there declare.
    """
    global _declared
    outer, _declared = _declared, {}
    try:
        yield
    finally:
        _declared = outer


def main_version(target: Any) -> Any:
    """The running script's own copy of something that importing the script defined again."""
    if getattr(target, "__module__", None) not in twins_of_main:
        return target
    found: Any = sys.modules["__main__"]
    for name in getattr(target, "__qualname__", "").split("."):
        found = getattr(found, name, None)
    return target if found is None else found


def without_twins(components: list[Marks]) -> list[Marks]:
    """One of each component that exists twice because the script was also imported."""
    if not twins_of_main:
        return components
    return list(dict.fromkeys(marks_of(main_version(m.target)) or m for m in components))


def _is_twin_of_main(namespace: dict[str, Any]) -> bool:
    main = getattr(sys.modules.get("__main__"), "__dict__", {})
    ours, theirs = namespace.get("__file__"), main.get("__file__")
    if namespace is main or not ours or not theirs:
        return False
    same_name = os.path.basename(ours) == os.path.basename(theirs)
    return bool(same_name and os.path.realpath(ours) == os.path.realpath(theirs))
