"""Refusing ``Inject[...]`` at start-up, in places where nothing would fill it."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from contextlib import suppress
from typing import Annotated, Any, get_args, get_origin

from ... import Container
from .function import InjectedFunction
from .hints import evaluate, names_seen_by, signature_of
from .wrapper import injected_function_of

DECORATE = "Put @inject directly above the function's `def`."


def check_or_refuse(
    function: Callable[..., Any], container: Container, advice: str = DECORATE
) -> None:
    """Raise if the function injects what is not bound, or needs what nothing will give it."""
    if (handler := injected_function_of(function)) is not None:
        handler.check(container)
    else:
        refuse_unfilled(function, advice)


def refuse_unfilled(function: Callable[..., Any], advice: str = DECORATE) -> None:
    """Raise if it shows an injected parameter without a default. ``@inject`` hides them."""
    handler = InjectedFunction(function)
    for name in [name for name in handler.keys if name not in handler.optional]:
        raise TypeError(f"Nothing would fill {handler.describe(name)}.\n  {advice}")


def marks_of(function: Callable[..., Any]) -> Iterator[tuple[Any, Any]]:
    """Each parameter's default and ``Annotated`` metadata, each with the parameter's type."""
    try:
        parameters = signature_of(function).parameters.values()
    except (TypeError, ValueError):  # Written in C, without a signature.
        return
    names = names_seen_by(function)
    for parameter in parameters:
        hint, metadata = parameter.annotation, []
        with suppress(Exception):  # It may name what is imported only under TYPE_CHECKING.
            hint = evaluate(hint, names)
        if get_origin(hint) is Annotated:
            hint, *metadata = get_args(hint)
        for mark in (parameter.default, *metadata):
            yield mark, hint


def dependencies_of(function: Callable[..., Any], kind: type[Any]) -> list[Callable[..., Any]]:
    """All that a framework's own ``Depends``, whose marks are of this kind, calls for it."""
    found = [function]
    for user in found:
        for mark, hint in marks_of(user):
            if isinstance(mark, kind) and (needed := mark.dependency or hint) not in found:
                found.append(needed)
    return found[1:]
