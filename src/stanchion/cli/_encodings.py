"""Finding the source file that Python could not decode.

For a file in UTF-16, Python says only that the source contains null bytes, and often names no file.
So the command notes each module that is looked up, and after such an error decodes the files of the
imports that did not finish.
"""

from __future__ import annotations

import sys
from collections.abc import Iterator, Sequence
from contextlib import suppress
from importlib.machinery import PathFinder
from pathlib import Path

from .._blocks import block
from .._text import Undecodable, decode_source


class _Lookups:
    """An import finder that finds nothing, and notes each module that it is asked for."""

    def __init__(self) -> None:
        self.modules: list[tuple[str, list[str] | None]] = []

    def find_spec(self, name: str, path: Sequence[str] | None, target: object = None) -> None:
        self.modules.append((name, None if path is None else list(path)))


@block
def noting_imports() -> Iterator[None]:
    """Note the imports that are tried during the block, for `undecodable_source` to search."""
    lookups = _Lookups()
    sys.meta_path.insert(0, lookups)
    try:
        yield
    finally:
        with suppress(ValueError):
            sys.meta_path.remove(lookups)


def undecodable_source(error: BaseException) -> tuple[str, Undecodable] | None:
    """Return the file and its fault, if ``error`` comes from a file that cannot be decoded."""
    if isinstance(error, SyntaxError) and error.filename:
        files: Iterator[str] = iter([error.filename])
    elif isinstance(error, SyntaxError | ValueError) and "null bytes" in str(error):
        files = _not_imported()  # Only Python's wording sets this error apart from others.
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
    """Yield the source files of the imports that failed, latest first."""
    for lookups in [finder for finder in sys.meta_path if isinstance(finder, _Lookups)]:
        for name, path in lookups.modules[::-1]:
            # Look for the last part alone: a failed import may have removed its parent packages.
            bare = name.rpartition(".")[2]
            spec = None if name in sys.modules else PathFinder.find_spec(bare, path)
            if spec is not None and spec.origin and spec.origin.endswith(".py"):
                yield spec.origin
