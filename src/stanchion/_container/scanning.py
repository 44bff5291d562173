"""Importing packages, and choosing their components from the registry."""

from __future__ import annotations

import importlib
from collections.abc import Iterable, Iterator
from fnmatch import fnmatchcase
from types import FunctionType, ModuleType
from typing import Any, TypeAlias

from .._compat import add_note
from .._declare import registry
from .._declare.marks import DeclarationSite, Marks, marks_of
from .._graph.binding.components import ScanResult
from .._graph.reading.hints import module_namespace

Packages: TypeAlias = str | ModuleType | Iterable[str | ModuleType]


def as_packages(given: Packages) -> list[str]:
    """Read an argument that names one package or several."""
    packages = [given] if isinstance(given, str | ModuleType) else list(given)
    names = [p.__name__ if isinstance(p, ModuleType) else p for p in packages]
    for name in names:
        if not isinstance(name, str) or not name or name.startswith("."):
            raise ValueError(f"a package is given by its full dotted name, not as {name!r}")
    return names


class Scanner:
    """Finds the declared components for one container.

    Args:
        allowed: The only packages that a scan may import, or None for any.
        exclude: Module names and globs. A scan imports no module that is, or is inside, one of
            these, and takes no component from such a module.
    """

    def __init__(self, allowed: Packages | None = None, exclude: Packages = ()) -> None:
        self._allowed = None if allowed is None else as_packages(allowed)
        self._exclude = _as_patterns(exclude)

    def scan(self, packages: Packages | None, exclude: Packages = ()) -> ScanResult:
        """Import the packages and return what they declare. With None, all that is declared."""
        names = None if packages is None else as_packages(packages)
        patterns = self._exclude + _as_patterns(exclude)
        for name in names or ():
            if self._allowed is not None and not _is_within(name, self._allowed):
                raise ValueError(f"{name!r} is not within allowed_packages={self._allowed}")
        for name in names or ():
            _import_all(name, patterns)

        def is_wanted(target: Any, sites: list[DeclarationSite]) -> bool:
            if patterns and all(_is_excluded(site.module, patterns) for site in sites):
                return False
            return names is None or any(_is_within(n, names) for n in _modules(target, sites))

        chosen = registry.declared()
        if names is not None or patterns:
            chosen = [m for m in chosen if is_wanted(m.target, [d.site for d in m.declarations])]
        undeclared = [(marks.target, site) for marks, site in registry.undeclared_lifecycles()]
        return ScanResult(
            list(map(_decorated, registry.without_reimports(chosen))),
            [(cls, site) for cls, site in undeclared if is_wanted(cls, [site])],
        )


def _as_patterns(given: Packages) -> list[str]:
    patterns = [given] if isinstance(given, str | ModuleType) else list(given)
    names = [each.__name__ if isinstance(each, ModuleType) else each for each in patterns]
    for name in names:
        if not isinstance(name, str) or name[:1] in "." or "/" in name or "\\" in name:
            raise ValueError(f"exclude= takes full dotted module names and globs, not {name!r}")
    return names


def _is_excluded(module: str, patterns: Iterable[str]) -> bool:
    return any(fnmatchcase(module, p) or fnmatchcase(module, f"{p}.*") for p in patterns)


def _decorated(marks: Marks) -> Any:
    """The function as its module exports it, inside any decorators written above ``@factory``."""
    target = marks.target
    if not isinstance(target, FunctionType):
        return target
    outermost = module_namespace(target.__module__).get(target.__name__)
    return outermost if marks_of(outermost) is marks else target


def _is_within(module: str, packages: Iterable[str]) -> bool:
    return any(module == package or module.startswith(f"{package}.") for package in packages)


def _modules(target: Any, sites: list[DeclarationSite]) -> Iterator[str]:
    """The names of the modules in which a component is defined or declared."""
    yield getattr(target, "__module__", None) or ""
    for site in sites:
        yield site.module
        # Under `python -m`, this is the script's name within its package.
        yield getattr(site.spec, "name", "")


def _import_all(package: str, exclude: list[str]) -> None:
    """Import a package and every module inside it, but for those that are excluded."""
    pending = [package]
    while pending:
        name = pending.pop()
        if _is_excluded(name, exclude):
            continue
        try:
            module = importlib.import_module(name)
        except Exception as error:
            add_note(error, f"while importing {name} to scan {package}")
            raise
        children = sorted(_children(getattr(module, "__path__", ())), reverse=True)
        # Importing a package's __main__ would run its program.
        pending += [f"{name}.{child}" for child in children if child != "__main__"]


def _children(path: Iterable[str]) -> set[str]:
    """The names of the modules and packages in the folders of a package's ``__path__``."""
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
