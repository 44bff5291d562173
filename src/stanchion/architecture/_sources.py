"""Finding a project's modules on disk, as Python would, without importing any."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path

_COMPILED = (".so", ".pyd", ".pyx")
_NEVER_PACKAGES = ("__pycache__", "node_modules")


@dataclass(frozen=True)
class Source:
    """Where a module is. A namespace package has no file; only a package has folders."""

    file: Path | None
    folders: tuple[Path, ...] = ()


def list_modules(folders: Sequence[Path]) -> dict[str, Source]:
    """The modules directly in `folders`. The first of a name wins; namespace packages merge."""
    found: dict[str, Source] = {}
    portions: dict[str, list[Path]] = {}
    for folder in folders:
        # In the order in which they hide each other: packages, source files, compiled modules.
        for path in sorted(folder.iterdir(), key=lambda p: (p.suffix in _COMPILED, p.name)):
            name = path.name.partition(".")[0]
            if path.name.isidentifier() and name not in _NEVER_PACKAGES and path.is_dir():
                if (path / "__init__.py").is_file():
                    found.setdefault(name, Source(path / "__init__.py", (path,)))
                else:
                    portions.setdefault(name, []).append(path)
            elif name not in ("", "__init__") and (
                path.name == f"{name}.py" or path.suffix in _COMPILED
            ):
                found.setdefault(name, Source(path))
    return {name: Source(None, tuple(paths)) for name, paths in portions.items()} | found


def walk(
    name: str, source: Source, visiting: frozenset[Path] = frozenset()
) -> Iterator[tuple[str, Source]]:
    """Yield a module and all below it, leaving out folders that hold no code."""
    folders = {folder.resolve() for folder in source.folders}
    if folders & visiting:  # A symbolic link back to an enclosing folder.
        return
    below = [
        found
        for child, child_source in list_modules(source.folders).items()
        for found in walk(f"{name}.{child}", child_source, visiting | folders)
    ]
    if source.file or below:
        yield name, source
        yield from below
