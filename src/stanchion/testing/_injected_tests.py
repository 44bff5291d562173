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
from types import FunctionType
from typing import Any, NamedTuple

from .._graph.reading.generated_init import signature_of

_SCOPE = "stanchion_scope"
_ATTRIBUTE = "__stanchion_injected_test__"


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
    from ..integrations._handlers.function import InjectedFunction

    signature = signature_of(function)
    hidden = {
        name: signature.parameters[name].replace(kind=inspect.Parameter.KEYWORD_ONLY)
        for name in InjectedFunction(function).names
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
