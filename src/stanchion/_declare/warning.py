"""Issuing a `StanchionWarning` so that it points at a line of the user's code."""

from __future__ import annotations

import sys
import warnings
from typing import Any, TypeAlias

from ..errors import StanchionWarning

Finding: TypeAlias = tuple[str, str, tuple[str, int] | None]
"""The arguments of `warn`: the likely mistake, its fix, and the file and line if they are known."""

_NOT_THE_USER = {"stanchion", "contextlib"}

# One registry for each file. `warnings` notes in it what it has shown, so as to show each text
# once.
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
    """The file and line of the innermost caller that is outside stanchion."""
    frame = sys._getframe(1)
    while frame.f_back and frame.f_globals.get("__name__", "").partition(".")[0] in _NOT_THE_USER:
        frame = frame.f_back
    return frame.f_code.co_filename, frame.f_lineno
