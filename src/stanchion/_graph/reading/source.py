"""Parsing users' files, for the few facts that classes and functions do not carry.

A file may be missing, as in an install of ``.pyc`` files, so each caller must do without it.
"""

from __future__ import annotations

import ast
import linecache
import warnings
from collections.abc import Iterator
from functools import lru_cache
from types import FunctionType
from typing import NamedTuple, TypeAlias

Function: TypeAlias = ast.FunctionDef | ast.AsyncFunctionDef
_SCOPES = (ast.FunctionDef, ast.AsyncFunctionDef, ast.ClassDef, ast.Lambda)


class ParsedFile(NamedTuple):
    """A parsed file.

    Attributes:
        classes: The first line of each class, by qualified name.
        functions: Each function, by its first line, which is that of its first decorator.
    """

    tree: ast.Module
    classes: dict[str, int]
    functions: dict[int, Function]


def parse_file(filename: str) -> ParsedFile:
    """The file's syntax tree and index, which are empty if the file cannot be read or parsed."""
    linecache.checkcache(filename)
    return _parse(_Lines(linecache.getlines(filename)))


def definition_of(function: FunctionType) -> Function | None:
    """The ``def`` statement of a function, or None if its source is missing or has changed."""
    code = function.__code__
    found = parse_file(code.co_filename).functions.get(code.co_firstlineno)
    return found if found is not None and found.name == code.co_name else None


def own_nodes(function: Function) -> Iterator[ast.AST]:
    """All that is in a function's body, without what is inside its inner functions and classes."""
    pending: list[ast.AST] = [*function.body]
    while pending:
        node = pending.pop()
        yield node
        if not isinstance(node, _SCOPES):
            pending += ast.iter_child_nodes(node)


class _Lines:
    """A file's lines as a cache key. linecache gives the same list until the file changes."""

    def __init__(self, lines: list[str]) -> None:
        self.lines = lines

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _Lines) and other.lines is self.lines

    def __hash__(self) -> int:
        return id(self.lines)


@lru_cache(maxsize=16)
def _parse(text: _Lines) -> ParsedFile:
    try:
        with warnings.catch_warnings():  # Python gave any SyntaxWarning at the file's import.
            warnings.simplefilter("ignore")
            tree = ast.parse("".join(text.lines))
    except (SyntaxError, ValueError):
        tree = ast.Module([], [])
    source = ParsedFile(tree, {}, {})
    pending: list[tuple[ast.AST, str]] = [(tree, "")]
    while pending:
        node, prefix = pending.pop()
        if isinstance(node, ast.ClassDef | ast.FunctionDef | ast.AsyncFunctionDef):
            first = min(part.lineno for part in [node, *node.decorator_list])
            if isinstance(node, ast.ClassDef):
                source.classes.setdefault(prefix + node.name, first)
                prefix += f"{node.name}."
            else:
                source.functions[first] = node
                prefix += f"{node.name}.<locals>."
        inner = (child for child in ast.iter_child_nodes(node) if not isinstance(child, ast.expr))
        pending += [(child, prefix) for child in inner][::-1]
    return source
