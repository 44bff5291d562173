"""Telling the user's lines from those of the libraries that the user's code calls."""

from __future__ import annotations

import os
from collections.abc import Iterable
from types import FrameType
from typing import Any, NamedTuple

from ..._graph.model.node import Node
from ..._graph.reading.signatures import innermost
from ..._runtime.api import Line

_STANDARD_LIBRARY = os.path.dirname(os.__file__) + os.sep


class Site(NamedTuple):
    """A line in the user's code. Unlike a `Line`, it keeps no frame, and so no object, alive."""

    filename: str
    lineno: int

    def __str__(self) -> str:
        return f"{self.filename}:{self.lineno}"


def package_of(frame: FrameType) -> str:
    return str(frame.f_globals.get("__name__", "")).partition(".")[0]


def _is_installed(frame: FrameType) -> bool:
    # The file name in a Cython frame is relative, so look at its module's file too.
    paths = f"{frame.f_code.co_filename} {frame.f_globals.get('__file__')}"
    return "site-packages" in paths or "dist-packages" in paths


class UserCode:
    """Decides which frames run the user's code, in one run.

    The user's code is all that is neither installed nor in the standard library, and also any
    installed package that a component comes from. stanchion's own code never counts.
    """

    def __init__(self, nodes: Iterable[Node]) -> None:
        self._targets = [(innermost(node.target), node) for node in nodes]
        modules = (str(getattr(target, "__module__", "")) for target, _ in self._targets)
        self._packages = {module.partition(".")[0] for module in modules}
        self._files: dict[str, bool] = {}

    def has(self, frame: FrameType) -> bool:
        """Whether the frame runs the user's code."""
        filename = frame.f_code.co_filename
        if filename not in self._files:
            package = package_of(frame)
            if _is_installed(frame) or filename[:1] == "<":
                is_users = package in self._packages and package not in ("anyio", "trio")
            else:
                is_users = not filename.startswith(_STANDARD_LIBRARY)
            self._files[filename] = is_users and package != "stanchion"
        return self._files[filename]

    def sites(self, lines: Iterable[Line]) -> tuple[Site, ...]:
        """Return the user's lines among ``lines``, in the same order."""
        return tuple(Site(f.f_code.co_filename, number) for f, number in lines if self.has(f))

    def library_in(self, lines: Iterable[Line]) -> str | None:
        """Return the installed package that the user's innermost line has called, if any."""
        library = None
        for frame, _ in lines:
            if self.has(frame):
                library = None
            elif _is_installed(frame):
                library = library or package_of(frame)
        return library

    def component_in(self, lines: list[Line]) -> Node | None:
        """Return the innermost component whose method or factory is among the lines."""
        for frame, _ in reversed(lines):
            if not self.has(frame):
                continue
            owner: Any = type(frame.f_locals.get("self"))
            for target, node in self._targets:
                if target is owner or getattr(target, "__code__", None) is frame.f_code:
                    return node
        return None
