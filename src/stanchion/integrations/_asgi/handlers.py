"""The ``@inject`` decorator under ASGI, and the check of handlers at start-up."""

from __future__ import annotations

import inspect
from collections.abc import Callable, Mapping
from typing import Any, TypeAlias

from ... import Container, ResolutionError
from .._handlers.checks import DECORATE
from .._handlers.function import InjectedFunction, Injections, is_plain
from .._handlers.wrapper import async_wrapper, injected_function_of
from .request import WorkFinder

Function: TypeAlias = Callable[..., Any]


def decorate(function: Function, local_names: Mapping[str, Any], finder: WorkFinder) -> Function:
    """An async function, or async generator, that fills in the function's injected parameters.

    Args:
        local_names: The names where the function was defined, for its string hints.
    """
    if not inspect.isroutine(function) or inspect.isgeneratorfunction(function):
        raise TypeError(
            f"@inject takes a function, a method or an async generator, not {function!r}. "
            "Put it directly above the `def`, and on a class's methods rather than the class."
        )
    return async_wrapper(InjectedFunction(function, local_names), finder)


def runs_in_thread(function: Function) -> bool:
    """Whether it is a plain function, with or without ``@inject``."""
    handler = injected_function_of(function)
    return is_plain(function) if handler is None else handler.needs.blocks


def check_handler(function: Function, container: Container) -> None:
    """Raise if an injected parameter has no binding, or nothing to inject it."""
    if (handler := injected_function_of(function)) is not None:
        handler.check(container)
    else:
        refuse_injection(function, DECORATE)


def refuse_injection(function: Function, advice: str) -> None:
    """Raise if the function has an injected parameter."""
    injections = injected_function_of(function) or Injections(function)
    for name in injections.keys:
        raise ResolutionError(f"Nothing would fill {injections.describe(name)}.\n  {advice}")
