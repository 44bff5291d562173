"""Keeping the local names that a target's hints refer to, until a container reads those hints.

A string hint is evaluated when a container takes the component. If the component is defined inside
a function, the hint may name that function's locals, and by then the function may have returned, or
a loop may have bound the name to something else. Python 3.14 defers all hints, with the same
effect.

So the decorator copies the locals that the hints name. It keeps the function's frame only if a name
is defined further down, since a frame keeps every local alive.
"""

from __future__ import annotations

import inspect
import sys
from collections.abc import Iterator, Mapping
from contextlib import suppress
from types import CodeType, FrameType, FunctionType
from typing import Any, ForwardRef, get_args

if sys.version_info >= (3, 14):
    import annotationlib

    def written_hints(holder: Any) -> dict[str, Any]:
        """The hints of a class or function. One that cannot be evaluated is a ``ForwardRef``."""
        return annotationlib.get_annotations(holder, format=annotationlib.Format.FORWARDREF)

    def hints_so_far(holder: Any) -> dict[str, Any]:
        """As `written_hints`, but Python does not keep the result, which may yet change."""
        annotate = _annotate_of(holder)
        if annotate is None:
            return written_hints(holder)
        return annotationlib.call_annotate_function(annotate, annotationlib.Format.FORWARDREF)

    def _annotate_of(holder: Any) -> Any:
        if isinstance(holder, type):
            return annotationlib.get_annotate_from_class_namespace(vars(holder))
        return holder.__annotate__
else:
    written_hints = hints_so_far = inspect.get_annotations

    def _annotate_of(holder: Any) -> Any:
        return None


class LocalNames:
    """The locals that the string hints of a class or function inside a function refer to.

    Args:
        calls: The frames of the enclosing functions, from `defining_calls`. They are kept only if
            one of them has yet to define a name that a hint uses.
    """

    __slots__ = ("_calls", "_names")

    def __init__(self, target: Any, calls: tuple[FrameType, ...]) -> None:
        self._names: dict[str, Any] = {}
        self._calls: tuple[FrameType, ...] = ()
        seen = set()
        hints = list(_hints_of(target))
        while hints:
            for name in _names_in(hints.pop()):
                call = next((call for call in calls if _is_local(name, call.f_code)), None)
                if call is None or name in seen:
                    continue
                seen.add(name)
                if name in call.f_locals and not _is_further_down(name, call):
                    self._names[name] = call.f_locals[name]
                    hints.append(self._names[name])  # A type alias may hold strings too.
                else:
                    self._calls = calls

    def namespaces(self) -> tuple[Mapping[str, Any], ...]:
        """Where to look a name up: first the copied values, then the frames that were kept."""
        return self._names, *(call.f_locals for call in self._calls)

    def __getstate__(self) -> tuple[None, dict[str, Any]]:
        # cloudpickle pickles this object along with its class, and cannot pickle a frame.
        return None, {"_names": self._names, "_calls": ()}


def defining_calls(target: Any, frame: FrameType | None) -> tuple[FrameType, ...]:
    """The frames of the functions that the target is defined in, from ``frame`` outwards."""
    names = getattr(target, "__qualname__", "").split(".<locals>")[:-1]
    wanted = {name.rpartition(".")[2] for name in names}
    found = []
    while frame is not None and wanted:
        if frame.f_code.co_name in wanted and frame.f_globals.get("__name__") == target.__module__:
            wanted.remove(frame.f_code.co_name)
            found.append(frame)
        frame = frame.f_back
    return tuple(found)


def pin_lazy_hints(target: Any, frame: FrameType) -> None:
    """Evaluate the hints that Python 3.14 defers, before a loop rebinds a name that they use."""
    for holder in _holders(target, inherited=False):
        annotate = _annotate_of(holder)
        if not isinstance(annotate, FunctionType):
            continue
        names = annotate.__code__.co_names + annotate.__code__.co_freevars
        if not any(_is_further_down(name, frame) for name in names):
            with suppress(Exception):
                holder.__annotations__  # noqa: B018  (Python keeps the result.)
                continue
        # A hint names something that is not defined yet. The other hints are fixed now only if one
        # of them uses a variable that holds a type, since only such a name is likely to be rebound.
        visible = (frame.f_locals.get(name, frame.f_globals.get(name, name)) for name in names)
        if isinstance(holder, FunctionType) and any(map(_is_variable, names, visible)):
            with suppress(Exception):
                holder.__annotations__ = written_hints(holder)


def is_being_defined(target: Any, frame: FrameType) -> bool:
    """Whether the frame is in the middle of the statement that defines this class or function."""
    name = getattr(target, "__name__", "")
    if getattr(target, "__module__", None) != frame.f_globals.get("__name__"):
        return False
    if frame.f_globals.get(name) is target or frame.f_locals.get(name) is target:
        return False
    return any(frame.f_lineno in lines for lines in _statements(frame.f_code).get(name, ()))


def _is_variable(name: str, value: Any) -> bool:
    """Whether the name holds a type that is called something else, as a loop variable does."""
    return callable(value) and (bool(get_args(value)) or getattr(value, "__name__", name) != name)


def _is_local(name: str, code: CodeType) -> bool:
    return name in code.co_varnames or name in code.co_cellvars or name in code.co_freevars


def _is_further_down(name: str, frame: FrameType) -> bool:
    """Whether the frame has yet to reach a ``class`` or ``def`` statement for the name.

    If so, any value that the name has now is left over from an earlier turn of a loop or an earlier
    run of a notebook cell, and is not what a hint means.
    """
    return any(frame.f_lineno < lines.stop for lines in _statements(frame.f_code).get(name, ()))


_last_read: tuple[CodeType | None, dict[str, list[range]]] = (None, {})


def _statements(code: CodeType) -> dict[str, list[range]]:
    """The lines of each class and function that the code defines, with its decorators."""
    global _last_read
    # A cache of one entry, compared by identity. lru_cache would hash the code object, which for a
    # module costs as much as the search.
    read, found = _last_read
    if read is not code:
        found = {}
        for body in code.co_consts:
            if isinstance(body, CodeType):
                name = body.co_name.removeprefix("<generic parameters of ").removesuffix(">")
                last = max(line or 0 for _, _, line in body.co_lines())
                found.setdefault(name, []).append(range(body.co_firstlineno, last + 1))
        _last_read = code, found
    return found


def _holders(target: Any, *, inherited: bool) -> Iterator[Any]:
    """The classes and functions whose hints say what the target needs and what it gives."""
    if not isinstance(target, type):
        function = inspect.unwrap(getattr(target, "__func__", target))
        if isinstance(function, FunctionType):
            yield function
        return
    for cls in target.__mro__[:-1] if inherited else (target,):
        if cls.__module__ == target.__module__:
            yield cls
            for name in "__init__", "__new__":
                if name in vars(cls):
                    yield from _holders(vars(cls)[name], inherited=False)


def _hints_of(target: Any) -> Iterator[Any]:
    for holder in _holders(target, inherited=True):
        yield from vars(holder).get("__orig_bases__", ())
        with suppress(Exception):  # A bad hint is reported later, if a container needs it.
            yield from hints_so_far(holder).values()


def _names_in(hint: Any) -> Iterator[str]:
    """The names in the parts of a hint that are strings."""
    if isinstance(hint, ForwardRef):
        hint = hint.__forward_arg__
    if not isinstance(hint, str):
        for part in hint if isinstance(hint, list) else get_args(hint):
            yield from _names_in(part)
    elif hint.isidentifier():
        yield hint
    else:
        with suppress(SyntaxError, ValueError):
            code = compile(hint.strip(), "<hint>", "eval")
            yield from code.co_names
            for constant in code.co_consts:
                if isinstance(constant, str) and constant != hint:
                    yield from _names_in(constant)
