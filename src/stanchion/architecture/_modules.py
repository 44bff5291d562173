"""Finding a project's modules on disk, as Python would, without importing any.

Paths are strings here: a large project has thousands, and pathlib would double the time.
"""

import os
from collections.abc import Iterable
from typing import NamedTuple

_COMPILED = (".so", ".pyd", ".pyx")
_CODE = (".py", *_COMPILED)
_NEVER_PACKAGES = ("__pycache__", "node_modules")


class ModuleLocation(NamedTuple):
    """Where a module is on disk. A namespace package has no file. Only a package has folders."""

    file: str | None
    folders: tuple[str, ...] = ()


def list_modules(folders: Iterable[str]) -> dict[str, ModuleLocation]:
    """Return the modules directly in `folders`, by name.

    As on `sys.path`, the first module of a name wins, and the parts of a namespace package merge.
    """
    found: dict[str, ModuleLocation] = {}
    portions: dict[str, tuple[str, ...]] = {}
    for folder in folders:
        packages, files, compiled = {}, {}, {}
        with os.scandir(folder) as entries:
            for entry in entries:
                name, dot, suffix = entry.name.partition(".")
                if dot:
                    if suffix == "py":
                        files[name] = ModuleLocation(entry.path)
                    elif entry.name.endswith(_COMPILED):
                        compiled[name] = ModuleLocation(entry.path)
                elif _may_be_package(entry, folder):
                    if os.path.isfile(init := f"{entry.path}{os.sep}__init__.py"):
                        packages[name] = ModuleLocation(init, (entry.path,))
                    else:
                        portions[name] = (*portions.get(name, ()), entry.path)
        # A source file hides a compiled one, a package hides both, and an earlier folder hides all.
        found = compiled | files | packages | found
    found.pop("__init__", None)
    found.pop("", None)
    return {name: ModuleLocation(None, paths) for name, paths in portions.items()} | found


def _may_be_package(entry: os.DirEntry[str], folder: str) -> bool:
    """Whether the entry is a folder that Python could import, and no link in a circle."""
    if not (entry.is_dir() and entry.name.isidentifier()) or entry.name in _NEVER_PACKAGES:
        return False
    # A link to one of its own parent folders would make the walk endless, so compare with each.
    while entry.is_symlink() and not os.path.samefile(entry.path, folder):
        folder, name = os.path.split(folder)
        if not name:
            return True
    return not entry.is_symlink()


def walk(name: str, location: ModuleLocation) -> dict[str, ModuleLocation]:
    """Return a module and all below it, each package before its contents.

    Folders that hold no code are left out.
    """
    if not location.file and not any(map(_holds_code, location.folders)):
        return {}
    found = {name: location}
    if location.folders:
        for child, each in sorted(list_modules(location.folders).items()):
            found |= walk(f"{name}.{child}", each)
    return found if location.file or len(found) > 1 else {}


def _holds_code(folder: str) -> bool:
    """Whether the folder may hold code at any depth.

    This is quicker than listing its modules, which matters for the thousands of folders that
    translations and templates can fill.
    """
    with os.scandir(folder) as entries:
        for entry in entries:
            if entry.name.endswith(_CODE) or entry.is_symlink():
                return True
            if entry.is_dir() and entry.name.isidentifier() and _holds_code(entry.path):
                return True
    return False
