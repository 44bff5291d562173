"""The checks that a host makes at its start, so that no request is the first to find a mistake."""

from __future__ import annotations

import inspect
from collections.abc import Callable, Iterator
from contextlib import suppress
from typing import Annotated, Any, get_args, get_origin

from ... import Container, ResolutionError
from .function import InjectedFunction
from .hints import evaluate, names_seen_by, signature_of
from .wrapper import injected_function_of

ADD_DECORATOR = "Put @inject directly above the function's `def`."


class UnfilledParameterError(ResolutionError, TypeError):
    """A function has an ``Inject[...]`` parameter, in a place where nothing would fill it."""


def check_or_refuse(
    function: Callable[..., Any],
    container: Container,
    advice: str = ADD_DECORATOR,
    *,
    even_optional: bool = False,
) -> None:
    """Check the keys of a function that has ``@inject``, and `refuse_unfilled` any other."""
    if (injected := injected_function_of(function)) is not None:
        injected.check(container)
    else:
        refuse_unfilled(InjectedFunction(function), advice, even_optional=even_optional)


def refuse_unfilled(
    function: InjectedFunction, advice: str = ADD_DECORATOR, *, even_optional: bool = False
) -> None:
    """Raise if the function has an injected parameter, since the host will not fill it.

    Args:
        even_optional: Refuse a parameter that has a default too. That is for request handlers,
            where a framework might take the parameter from the client.
    """
    for name in function.names if even_optional else function.required():
        raise UnfilledParameterError(f"Nothing would fill {function.describe(name)}.\n  {advice}")


def refuse_plain_generator(function: Callable[..., Any]) -> None:
    """Raise if the function is a plain generator. Hosts on an event loop call this.

    Their wrapper is a coroutine function, so the framework would take the generator object for the
    function's result, and never iterate it.
    """
    if inspect.isgeneratorfunction(function):
        raise TypeError(
            f"@inject cannot wrap the plain generator {function!r} on an event loop.\n"
            "  Make it an async generator, or declare it as a @factory and inject its value."
        )


def marks_of(function: Callable[..., Any]) -> Iterator[tuple[Any, Any]]:
    """Yield each parameter's default and ``Annotated`` metadata, each with the parameter's type.

    Those are the two places where frameworks let users write ``Depends(...)`` or ``Option(...)``.
    """
    try:
        parameters = signature_of(function).parameters.values()
    except (TypeError, ValueError):  # It is written in C, and has no signature.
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
    """Return the functions that a framework's own ``Depends`` calls for a function, at any depth.

    Args:
        kind: The class of the objects that this ``Depends`` makes.
    """
    found = [function]
    for user in found:
        for mark, hint in marks_of(user):
            if isinstance(mark, kind) and (needed := mark.dependency or hint) not in found:
                found.append(needed)
    return found[1:]
