"""Giving a `StanchionWarning` at a line of the user's."""

from __future__ import annotations

import sys
import warnings
from typing import Any, TypeAlias

from ..errors import StanchionWarning

Finding: TypeAlias = tuple[str, str, tuple[str, int] | None]
"""The arguments of `warn`: the likely mistake, its fix, and the file and line if they are known."""

_NOT_THE_USER = {"stanchion", "contextlib"}

# For each file, where `warnings` notes what it has shown, and so shows it once.
_shown: dict[str, dict[Any, Any]] = {}


def warn(what: str, fix: str, at: tuple[str, int] | None = None) -> None:
    """Warn of a likely mistake at a file and line, by default those of the call into stanchion.

    Python's filters apply, so by default one text is shown once for one line, and under
    ``-W error`` this raises.
    """
    filename, lineno = at or _calling_line()
    registry = _shown.setdefault(filename, {})
    warnings.warn_explicit(f"{what} {fix}", StanchionWarning, filename, lineno, registry=registry)


def _calling_line() -> tuple[str, int]:
    frame = sys._getframe(1)
    while frame.f_back and frame.f_globals.get("__name__", "").partition(".")[0] in _NOT_THE_USER:
        frame = frame.f_back
    return frame.f_code.co_filename, frame.f_lineno
