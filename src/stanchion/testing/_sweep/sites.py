"""Telling users' lines from those of the libraries that they call."""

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
    filename: str
    lineno: int

    def __str__(self) -> str:
        return f"{self.filename}:{self.lineno}"


def package_of(frame: FrameType) -> str:
    return str(frame.f_globals.get("__name__", "")).partition(".")[0]


def _is_installed(frame: FrameType) -> bool:
    # The file name in a Cython frame is relative, so ask its module too.
    paths = f"{frame.f_code.co_filename} {frame.f_globals.get('__file__')}"
    return "site-packages" in paths or "dist-packages" in paths


class UserCode:
    """All code that is not installed, and the packages that the components come from."""

    def __init__(self, nodes: Iterable[Node]) -> None:
        self._targets = [(innermost(node.target), node) for node in nodes]
        modules = (str(getattr(target, "__module__", "")) for target, _ in self._targets)
        self._packages = {module.partition(".")[0] for module in modules}
        self._files: dict[str, bool] = {}

    def has(self, frame: FrameType) -> bool:
        filename = frame.f_code.co_filename
        if filename not in self._files:
            package = package_of(frame)
            if _is_installed(frame) or filename[:1] == "<":
                ours = package in self._packages and package not in ("anyio", "trio")
            else:
                ours = not filename.startswith(_STANDARD_LIBRARY)
            self._files[filename] = ours and package != "stanchion"
        return self._files[filename]

    def sites(self, lines: Iterable[Line]) -> tuple[Site, ...]:
        return tuple(Site(f.f_code.co_filename, number) for f, number in lines if self.has(f))

    def library_in(self, lines: Iterable[Line]) -> str | None:
        """The installed package that the innermost of users' lines has called, if there is one."""
        library = None
        for frame, _ in lines:
            if self.has(frame):
                library = None
            elif _is_installed(frame):
                library = library or package_of(frame)
        return library

    def component_in(self, lines: list[Line]) -> Node | None:
        """The innermost component whose method or factory is among the lines."""
        for frame, _ in reversed(lines):
            if not self.has(frame):
                continue
            owner: Any = type(frame.f_locals.get("self"))
            for target, node in self._targets:
                if target is owner or getattr(target, "__code__", None) is frame.f_code:
                    return node
        return None
