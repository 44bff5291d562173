"""Importing the module or attribute that a command line names, from the current folder."""

from __future__ import annotations

import importlib
import pkgutil
import sys
from collections.abc import Iterator
from pathlib import Path
from types import ModuleType

from .._blocks import block
from ._output import WrongCall, prints_to_stderr, suggestion
from ._problems import BrokenTarget


@block
def running_target() -> Iterator[None]:
    """Run the user's code in this block: its prints go to stderr, and its errors are findings.

    Raises:
        BrokenTarget: The code raised an exception or called ``sys.exit``.
    """
    try:
        with prints_to_stderr():
            yield
    except (WrongCall, BrokenTarget):
        raise
    except (Exception, SystemExit) as error:
        raise BrokenTarget(error) from error


def import_module(given: str) -> ModuleType:
    """Import a dotted name, or the path of a package or a file."""
    name, folders = given, [Path.cwd(), Path.cwd() / "src"]
    if given:
        _refuse_project_folder(Path(given))
    if given.endswith(".py") or Path(given).name != given:
        name, root = _name_of_path(given)
        folders.insert(0, root)
    if not all(name.split(".")):
        raise WrongCall(f"{given!r} is not the name of a package or a module.")
    sys.path[:0] = [str(folder) for folder in folders if folder.is_dir()]
    with running_target():
        try:
            return importlib.import_module(name)
        except ModuleNotFoundError as error:
            if not error.name or not f"{name}.".startswith(f"{error.name}."):
                raise  # The module is there, and one of its own imports is not.
            hint = suggestion(name, _alternatives(name, error.name, folders))
            raise WrongCall(f"Cannot find the package or module {name!r}.{hint}") from None


def find_attribute(module: ModuleType, path: str) -> object:
    """Follow a dotted path from a module. Raises `WrongCall`, with a hint, if a part is missing."""
    found: object = module
    owner = module.__name__
    for name in path.split("."):
        with running_target():
            try:
                found = getattr(found, name)
            except AttributeError:
                hint = suggestion(name, (n for n in dir(found) if not n.startswith("__")))
                raise WrongCall(f"{owner} has no attribute {name!r}.{hint}") from None
        owner += f".{name}"
    return found


def _refuse_project_folder(folder: Path) -> None:
    """Raise `WrongCall` if the folder is a project's root or its ``src``, and so no package.

    Python would import it as a namespace package, and a scan would run its scripts and its tests.
    """
    is_root = folder.resolve() in (Path.cwd(), *Path.cwd().parents) or folder.name == "src"
    if not folder.is_dir() or (folder / "__init__.py").exists():
        return
    if is_root or (folder / "pyproject.toml").exists():
        inits = sorted([*folder.glob("*/__init__.py"), *folder.glob("src/*/__init__.py")])
        packages = ", ".join(str(init.parent) for init in inits)
        listed = f" The packages in it: {packages}." if packages else ""
        raise WrongCall(f"{str(folder)!r} is a project's folder, not a package.{listed}")


def _name_of_path(given: str) -> tuple[str, Path]:
    """Return the dotted name of a file or folder, and the folder to import that name from."""
    path = Path(given).resolve()
    if not path.exists():
        siblings = (str(Path(given).parent / other.name) for other in path.parent.glob("*"))
        raise WrongCall(f"There is no file or folder {given!r}.{suggestion(given, siblings)}")
    root = path.parent
    while (root / "__init__.py").exists() and root != root.parent:
        root = root.parent
    parts = [*path.parent.relative_to(root).parts, path.name.removesuffix(".py")]
    return ".".join(part for part in parts if part != "__init__"), root


def _alternatives(name: str, missing: str, folders: list[Path]) -> Iterator[str]:
    """Yield ``name`` with its missing part replaced by each module that exists in that place."""
    parent, dot, _ = missing.rpartition(".")
    places = getattr(sys.modules.get(parent), "__path__", ()) if parent else folders
    for place in map(Path, places):
        modules = {module.name for module in pkgutil.iter_modules([str(place)])}
        modules |= {file.parent.name for file in place.glob("*/*.py")}
        yield from (f"{parent}{dot}{module}{name[len(missing) :]}" for module in modules)
