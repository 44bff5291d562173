"""Telling whether a user's function can be called as the container is going to call it."""

from __future__ import annotations

import inspect
from typing import Any


def accepts(function: Any, count: int) -> bool:
    """Whether the function can be called with that many positional arguments."""
    function = inspect.unwrap(function)
    if not inspect.isfunction(function):
        return True
    # An autospec mock takes anything, and then checks it against the signature of the original.
    for holder in function, getattr(function, "mock", None):
        if isinstance(signature := getattr(holder, "__signature__", None), inspect.Signature):
            try:
                return bool(signature.bind(*range(count)))
            except TypeError:
                return False
    # Read from the code: inspect.signature evaluates hints on 3.14, and they may not be ready.
    code = function.__code__
    return (
        code.co_argcount - len(function.__defaults__ or ()) <= count
        and (count <= code.co_argcount or bool(code.co_flags & inspect.CO_VARARGS))
        and code.co_kwonlyargcount == len(function.__kwdefaults__ or ())
    )
