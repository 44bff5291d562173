"""Whether a program does anything by hand with a class, as far as its source shows.

A ``@lifecycle`` class that is no component is a mistake only if nothing else uses it. Finding that
out means going through all loaded modules and parsing their files, which is too slow for the start
of a program. So it is done only inside `searching_source`, which ``stanchion check`` enters.
"""

from __future__ import annotations

import ast
import sys
from collections.abc import Iterator
from contextvars import ContextVar
from types import FrameType, ModuleType

from ..._blocks import block
from ..reading.source import parse_file

# Passing a class to one of these functions does not get it built or started.
_QUESTIONS = {"aresolve", "explain", "is_registered", "isinstance", "provider", "resolve"}


_searching = ContextVar("searching_source", default=False)


@block
def searching_source() -> Iterator[None]:
    """Have the containers that are made in the block give the warnings that need the source."""
    token = _searching.set(True)
    try:
        yield
    finally:
        _searching.reset(token)


def is_searching_source() -> bool:
    return _searching.get()


def is_put_to_use(cls: type, declared_at: tuple[str, int]) -> bool:
    """Whether any source calls, passes or stores the class.

    The search covers the file that defines the class, the modules that import it, and the current
    callers. For a local class, it covers only the enclosing functions.
    """
    filename, line = declared_at
    source = parse_file(filename)
    if "<locals>" in cls.__qualname__:
        around = [f for f in source.functions.values() if f.lineno < line <= (f.end_lineno or 0)]
        trees: list[ast.AST] = [*around]
    else:
        trees = [parse_file(each).tree for each in {filename, *_files_that_may_use(cls)}]
    return any(_uses(tree, cls.__name__) for tree in trees)


def _files_that_may_use(cls: type) -> Iterator[str]:
    package = cls.__module__.partition(".")[0]
    home = sys.modules.get(cls.__module__)
    for name, module in list(sys.modules.items()):
        names = vars(module) if type(module) is ModuleType else {}
        if name.partition(".")[0] not in sys.stdlib_module_names and names.get("__file__"):
            wanted = (cls, home, sys.modules.get(package))
            if any(value is each for value in list(names.values()) for each in wanted if each):
                yield names["__file__"]
    frame: FrameType | None = sys._getframe()
    while frame is not None:
        if cls.__name__ in frame.f_code.co_names:
            yield frame.f_code.co_filename
        frame = frame.f_back


def _uses(tree: ast.AST, name: str) -> bool:
    """Whether the tree has the name as a value, other than in a hint or a look-up."""
    pending = [tree]
    while pending:
        match node := pending.pop():
            case ast.Name(found, ast.Load()) | ast.Attribute(_, found, ast.Load()) if found == name:
                return True
            # The class is imported under another name, which is not followed, so it may be used.
            case ast.alias(found, str()) if found == name:
                return True
            case ast.Attribute(ast.Name()) | ast.arg() | ast.Subscript(ast.Name(), ast.Name()):
                pass  # An attribute of the class, a hint, or container[TheClass].
            case ast.Call(ast.Name(called) | ast.Attribute(_, called)) if called in _QUESTIONS:
                pass
            case ast.AnnAssign(value=value):
                pending += [value] if value else []
            case _:
                pending += ast.iter_child_nodes(node)
    return False
