"""Filling the ``Inject[...]`` parameters of a pytest test from the ``stanchion_scope`` fixture.

pytest takes each parameter of a test for the name of a fixture. So when a test is collected, its
signature is changed to show ``stanchion_scope`` in place of the injected parameters. When it is
run, a wrapper resolves them. The wrapper runs inside the test's own event loop, whichever plugin
provides that, so it can await a resource that has yet to start.
"""

from __future__ import annotations

import functools
import inspect
import sys
from collections.abc import Callable
from types import FunctionType, UnionType
from typing import Annotated, Any, NamedTuple, Union, get_args, get_origin

from .._graph.reading.generated_init import signature_of
from .._graph.reading.hints import UnreadableHint, expand
from .._graph.reading.signatures import function_namespace

_SCOPE = "stanchion_scope"
_ATTRIBUTE = "__stanchion_injected__"


class Injected(NamedTuple):
    """What was hidden from pytest in one test.

    Attributes:
        parameters: The ``Inject[...]`` parameters.
        takes_scope: The test has a ``stanchion_scope`` parameter of its own.
    """

    parameters: list[inspect.Parameter]
    takes_scope: bool


def hide_injected(test: object) -> None:
    """Make a test function ask pytest for the scope, and not for its injected parameters."""
    function = getattr(test, "__func__", test)  # A static or class method.
    # The plugin is loaded in every project that has stanchion. Most of them never import Inject.
    if "stanchion.integrations" not in sys.modules or type(function) is not FunctionType:
        return
    if injected_of(function) is not None:  # An inherited method is collected once for each class.
        return
    signature = signature_of(function)
    hidden = {
        name: parameter.replace(kind=parameter.KEYWORD_ONLY, annotation=hint)
        for name, parameter in signature.parameters.items()
        if (hint := _injected_hint(parameter.annotation, function)) is not None
    }
    if not hidden:
        return
    shown = [parameter for name, parameter in signature.parameters.items() if name not in hidden]
    takes_scope = _SCOPE in signature.parameters
    if not takes_scope:
        shown.append(inspect.Parameter(_SCOPE, inspect.Parameter.KEYWORD_ONLY))
    shown.sort(key=lambda parameter: parameter.kind)  # **kwargs must stay last.
    vars(function)["__signature__"] = signature.replace(parameters=shown)
    vars(function)[_ATTRIBUTE] = Injected([*hidden.values()], takes_scope)


def injected_of(test: object) -> Injected | None:
    found = getattr(test, _ATTRIBUTE, None)
    return found if isinstance(found, Injected) else None


def with_injection(test: Callable[..., Any], injected: Injected) -> Callable[..., Any]:
    """Wrap an async test that `hide_injected` has changed, to be called with its fixtures."""

    # scope.call() decides which parameters keep their defaults. This stand-in shows it only the
    # injected ones, under the test's name for error messages.
    @functools.wraps(test)
    def collect(**values: Any) -> dict[str, Any]:
        return values

    vars(collect)["__signature__"] = inspect.Signature(injected.parameters)

    @functools.wraps(test)
    async def run(**fixtures: Any) -> Any:
        scope = fixtures[_SCOPE] if injected.takes_scope else fixtures.pop(_SCOPE)
        return await test(**fixtures, **await scope.call(collect))

    return run


def _injected_hint(annotation: Any, function: FunctionType) -> Any:
    """The hint to resolve if the annotation is ``Inject[...]``, and otherwise None."""
    try:
        hint = expand(annotation, function_namespace(function, None, None))
    except UnreadableHint:
        # A fixture's hint may name what is imported only under TYPE_CHECKING. An injected one is
        # kept as it is written, so that the test fails with the reason.
        text = getattr(annotation, "__forward_arg__", annotation)
        is_injected = "Inject[" in text if isinstance(text, str) else _is_injected(annotation)
        return annotation if is_injected else None
    return hint if _is_injected(hint) else None


def _is_injected(hint: Any) -> bool:
    from ..integrations import Inject

    if get_origin(hint) in (Union, UnionType):
        return any(map(_is_injected, get_args(hint)))
    marker = get_args(Inject[object])[1]
    return get_origin(hint) is Annotated and any(each is marker for each in get_args(hint)[1:])
