"""Filling in the parameters of a function that a scope calls.

A worker calls the same handler for every job. So a function's parameters are read once, and the
choice of what to inject is kept for as long as the container's bindings stay the same.
"""

from __future__ import annotations

from collections.abc import Callable, Collection
from typing import Any, NamedTuple
from weakref import WeakKeyDictionary

from .._graph.model.node import Kind, Node
from .._graph.reading.keys import Key
from .._graph.reading.signatures import EMPTY, Parameter, read_parameters
from .._resolve.resolver import read_key
from .._runtime.lifetimes.lifetime import Lifetime


class _Injection(NamedTuple):
    """What to inject into one call. It holds no node, and so keeps no container alive.

    Attributes:
        parameters: Those that the caller left open, each with whether a binding serves it. One
            without a binding gets a supplied value of its key, or else keeps its default.
        keys: The keys whose resources must be started before the call.
    """

    parameters: tuple[tuple[Parameter, bool], ...]
    keys: tuple[Key, ...]


class _Signature:
    """What is remembered of one function.

    Attributes:
        last: The latest injection that did not depend on a scope's values, after the shape of
            the call that it holds for. One tuple, so that other threads see both or neither.
    """

    __slots__ = ("last", "parameters")

    def __init__(self, parameters: tuple[Parameter, ...]) -> None:
        self.parameters = parameters
        self.last: tuple[object, _Injection] | None = None


# A bound method is made anew at each access, so it is listed under the function behind it.
_of_functions: WeakKeyDictionary[Any, _Signature] = WeakKeyDictionary()
_of_methods: WeakKeyDictionary[Any, _Signature] = WeakKeyDictionary()


async def arguments_for(
    function: Callable[..., Any], args: tuple[Any, ...], kwargs: dict[str, Any], scope: Lifetime
) -> tuple[tuple[Any, ...], dict[str, Any]]:
    """The given arguments together with the injected ones, after starting what those need.

    A parameter with a default keeps it if nothing is bound to its key, if the scope was not given
    its ``Supplied`` value, or if its list has no members.
    """
    scope.require_open()
    signature = _signature_of(function)
    shape, last = (scope.runtime.version, len(args), *kwargs), signature.last
    if last is not None and last[0] == shape:
        injection = last[1]
    else:
        injection, is_reusable = _choose(function, signature.parameters, len(args), kwargs, scope)
        if is_reusable:
            signature.last = shape, injection

    await scope.prepare(injection.keys)
    resolve = scope.resolve
    for parameter, is_bound in injection.parameters:
        found = is_bound or parameter.key in scope.values
        if not parameter.by_keyword:
            args += (resolve(parameter.key) if found else parameter.default,)
        elif found:
            kwargs[parameter.name] = resolve(parameter.key)
    return args, kwargs


def can_fill(hint: Any, scope: Lifetime) -> bool:
    """Whether a parameter with this hint gets a value from the scope in place of its default."""
    key = read_key(hint)
    node = scope.runtime.resolver.graph.find(key)
    return key in scope.values or (node is not None and not _has_nothing(node, scope))


def _has_nothing(node: Node, scope: Lifetime) -> bool:
    """Whether the node stands for a value that this scope lacks, or for an empty collection."""
    if node.kind is Kind.SUPPLIED:
        return node.keys[0].inner not in scope.values
    return node.kind is Kind.LIST and not node.needs


def parameters_of(function: Callable[..., Any]) -> tuple[Parameter, ...]:
    """The parameters of a function, read once for as long as the function exists."""
    return _signature_of(function).parameters


def _choose(
    function: Callable[..., Any],
    parameters: tuple[Parameter, ...],
    by_position: int,
    by_keyword: Collection[str],
    scope: Lifetime,
) -> tuple[_Injection, bool]:
    """Work out what to inject, and whether the same would hold in a scope with other values."""
    graph = scope.runtime.resolver.graph
    chosen: list[tuple[Parameter, bool]] = []
    keys: list[Key] = []
    is_reusable = True
    for index, parameter in enumerate(parameters):
        if (index < by_position and parameter.by_position) or parameter.name in by_keyword:
            continue
        is_optional = parameter.default is not EMPTY
        node = None if parameter.problem else graph.find(parameter.key)
        if node is None and not is_optional:
            if parameter.key not in scope.values:
                raise graph.not_found(parameter.key, function, parameter)
            is_reusable = False
        elif node is not None and is_optional:
            if node.kind is Kind.SUPPLIED:
                is_reusable = False
            if _has_nothing(node, scope):
                node = None
        if node is not None and node.kind is not Kind.SUPPLIED:
            keys.append(parameter.key)
        chosen.append((parameter, node is not None))
    return _Injection(tuple(chosen), tuple(keys)), is_reusable


def _signature_of(function: Callable[..., Any]) -> _Signature:
    underlying = getattr(function, "__func__", None)
    cache, key = (_of_functions, function) if underlying is None else (_of_methods, underlying)
    try:
        return cache[key]
    except KeyError:
        parameters = read_parameters(function)
    except TypeError:  # The function cannot be hashed or weakly referenced.
        return _Signature(read_parameters(function))
    signature = _Signature(parameters)
    # A hint that could not be evaluated may name something that is defined later.
    if not any(parameter.hint_error for parameter in parameters):
        cache[key] = signature
    return signature
