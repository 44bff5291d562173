"""The ``@inject`` decorator under ASGI."""

from __future__ import annotations

import inspect
from collections.abc import Callable, Mapping
from typing import Any, TypeAlias

from .._handlers.checks import refuse_plain_generator
from .._handlers.function import InjectedFunction, is_plain
from .._handlers.wrapper import async_wrapper, injected_function_of
from .request import RequestFinder

Function: TypeAlias = Callable[..., Any]


def decorate(function: Function, local_names: Mapping[str, Any], finder: RequestFinder) -> Function:
    """Return an async function, or async generator, that fills in the injected parameters.

    Args:
        local_names: The names where the function was defined, for its string hints.
    """
    if not inspect.isroutine(function):
        raise TypeError(
            f"@inject takes a function, a method or an async generator, not {function!r}. "
            "Put it directly above the `def`, and on a class's methods rather than the class."
        )
    refuse_plain_generator(function)
    return async_wrapper(InjectedFunction(function, local_names), finder)


def runs_in_thread(function: Function) -> bool:
    """Whether the user has written a plain function, with or without ``@inject``."""
    injected = injected_function_of(function)
    return is_plain(function) if injected is None else injected.blocks
