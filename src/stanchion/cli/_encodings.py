"""Finding the source file that Python could not read. Its own error often names none."""

from __future__ import annotations

import sys
from collections.abc import Iterator, Sequence
from contextlib import suppress
from importlib.machinery import PathFinder
from pathlib import Path

from .._blocks import block
from .._text import Undecodable, decode_source


class _Lookups:
    """A finder that finds nothing, and notes what it was asked for."""

    def __init__(self) -> None:
        self.modules: list[tuple[str, list[str] | None]] = []

    def find_spec(self, name: str, path: Sequence[str] | None, target: object = None) -> None:
        self.modules.append((name, None if path is None else list(path)))


@block
def noting_imports() -> Iterator[None]:
    lookups = _Lookups()
    sys.meta_path.insert(0, lookups)
    try:
        yield
    finally:
        with suppress(ValueError):
            sys.meta_path.remove(lookups)


def undecodable_source(error: BaseException) -> tuple[str, Undecodable] | None:
    """The file and what is wrong with it, if that is what ``error`` comes from."""
    if isinstance(error, SyntaxError) and error.filename:
        files: Iterator[str] = iter([error.filename])
    elif isinstance(error, SyntaxError | ValueError) and "null bytes" in str(error):
        files = _not_imported()
    else:
        return None
    for file in files:
        try:
            with suppress(OSError):
                decode_source(Path(file).read_bytes())
        except Undecodable as fault:
            return file, fault
    return None


def _not_imported() -> Iterator[str]:
    """The source files of the imports that failed, latest first."""
    for lookups in [finder for finder in sys.meta_path if isinstance(finder, _Lookups)]:
        for name, path in lookups.modules[::-1]:
            # The bare name, since the packages around it may be gone with the failed import.
            bare = name.rpartition(".")[2]
            spec = None if name in sys.modules else PathFinder.find_spec(bare, path)
            if spec is not None and spec.origin and spec.origin.endswith(".py"):
                yield spec.origin
