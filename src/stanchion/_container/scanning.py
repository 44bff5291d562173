"""Importing packages, and choosing their components from the registry."""

from __future__ import annotations

import importlib
from collections.abc import Iterable, Iterator, Sequence
from types import FunctionType, ModuleType
from typing import Any

from .._compat import add_note
from .._declare import registry
from .._declare.marks import Marks, marks_of
from .._graph.hints import module_namespace


def as_packages(given: str | ModuleType | Iterable[str | ModuleType]) -> list[str]:
    """Read an argument that names one package or several."""
    packages = [given] if isinstance(given, str | ModuleType) else list(given)
    names = [p.__name__ if isinstance(p, ModuleType) else p for p in packages]
    for name in names:
        if not isinstance(name, str) or not name or name.startswith("."):
            raise ValueError(f"a package is given by its full dotted name, not as {name!r}")
    return names


def scan(packages: Sequence[str] | None, allowed: Sequence[str] | None) -> list[Any]:
    """The declared classes and functions of the packages, or with None of the whole process."""
    if packages is None:
        return list(map(_decorated, registry.without_twins(registry.declared())))
    for package in packages:
        if allowed is not None and not _is_within(package, allowed):
            raise ValueError(f"{package!r} is not within allowed_packages={list(allowed)}")
    for package in packages:
        _import_all(package)
    chosen = [m for m in registry.declared() if any(_is_within(n, packages) for n in _modules(m))]
    return list(map(_decorated, registry.without_twins(chosen)))


def _decorated(marks: Marks) -> Any:
    """The target as its module has it, with the decorators written above ``@factory``."""
    target = marks.target
    if not isinstance(target, FunctionType):
        return target
    outermost = module_namespace(target.__module__).get(target.__name__)
    return outermost if marks_of(outermost) is marks else target


def _is_within(module: str, packages: Iterable[str]) -> bool:
    return any(module == package or module.startswith(f"{package}.") for package in packages)


def _modules(marks: Marks) -> Iterator[str]:
    """The names of the modules in which a component is defined or declared."""
    yield getattr(marks.target, "__module__", None) or ""
    for declaration in marks.declarations:
        yield declaration.site.module
        # Under `python -m`, this is the script's name within its package.
        yield getattr(declaration.site.spec, "name", "")


def _import_all(package: str) -> None:
    pending = [package]
    while pending:
        name = pending.pop()
        try:
            module = importlib.import_module(name)
        except Exception as error:
            add_note(error, f"while importing {name} to scan {package}")
            raise
        children = sorted(_children(getattr(module, "__path__", ())), reverse=True)
        # Importing a package's __main__ would run its program.
        pending += [f"{name}.{child}" for child in children if child != "__main__"]


def _children(path: Iterable[str]) -> set[str]:
    # Slow to import, and only a scan needs them.
    import pkgutil
    from pathlib import Path

    names = {module.name for module in pkgutil.iter_modules(list(path))}
    # pkgutil passes over folders without an __init__.py, which Python imports all the same.
    for folder in filter(Path.is_dir, map(Path, path)):
        for child in folder.iterdir():
            if child.name.isidentifier() and child.name not in names and any(child.rglob("*.py")):
                names.add(child.name)
    return names
