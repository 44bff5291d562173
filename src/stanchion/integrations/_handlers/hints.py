"""Reading a handler's signature and hints, whatever it is wrapped in."""

from __future__ import annotations

import inspect
import sys
from collections.abc import Callable
from contextlib import suppress
from functools import partial
from types import SimpleNamespace
from typing import Any, get_type_hints

if sys.version_info >= (3, 14):
    from annotationlib import Format

    signature_of = partial(inspect.signature, annotation_format=Format.FORWARDREF)
else:
    signature_of = inspect.signature


def evaluate(hint: Any, names: dict[str, Any]) -> Any:
    """Return one hint with no strings left in it.

    `typing.get_type_hints` on the function would fail for all parameters if one were unreadable.
    """
    holder = SimpleNamespace(__annotations__={"hint": hint})
    # typing caches the value of a string hint, perhaps from another module. It ignores that cache
    # if the locals are not the same object as the globals, hence the empty dict.
    return get_type_hints(holder, names, {}, include_extras=True)["hint"]


def names_seen_by(handler: Callable[..., Any]) -> dict[str, Any]:
    """The globals of the function behind a handler, and the variables that it closes over."""
    function = innermost(handler)
    names = dict(getattr(function, "__globals__", {}))
    for index, cell in enumerate(getattr(function, "__closure__", None) or ()):
        with suppress(ValueError):  # Not assigned yet.
            names[function.__code__.co_freevars[index]] = cell.cell_contents
    return names


def innermost(handler: Any) -> Any:
    """Return the function that the user wrote, inside decorators, partials, methods and classes."""
    while True:
        handler = inspect.unwrap(handler)
        if isinstance(handler, partial):
            handler = handler.func
        elif inspect.ismethod(handler):
            handler = handler.__func__
        elif isinstance(handler, type):
            return handler.__init__  # type: ignore[misc]
        elif inspect.isfunction(type(handler).__call__):
            handler = type(handler).__call__
        else:
            return handler
