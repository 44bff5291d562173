"""Filling in the parameters of a function that a scope calls."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any
from weakref import WeakKeyDictionary

from .._graph.model.node import Kind, Node
from .._graph.reading.signatures import EMPTY, Parameter, read_parameters
from .._resolve.resolver import read_key
from .._runtime.lifetimes.lifetime import Lifetime

# By function, and for a bound method by the function behind it.
_plain: WeakKeyDictionary[Any, tuple[Parameter, ...]] = WeakKeyDictionary()
_bound: WeakKeyDictionary[Any, tuple[Parameter, ...]] = WeakKeyDictionary()


async def arguments_for(
    function: Callable[..., Any], args: tuple[Any, ...], kwargs: dict[str, Any], scope: Lifetime
) -> tuple[tuple[Any, ...], dict[str, Any]]:
    """The given arguments and the injected ones, with all that those need started."""
    scope.require_open()
    graph = scope.runtime.resolver.graph
    wanted: list[tuple[Parameter, Node | None]] = []
    given = len(args)
    for index, parameter in enumerate(parameters_of(function)):
        if (index < given and parameter.by_position) or parameter.name in kwargs:
            continue
        optional = parameter.default is not EMPTY
        node = None if parameter.problem else graph.find(parameter.key)
        if node is not None and optional and _has_nothing(node, scope):
            node = None
        if node is None and not optional and parameter.key not in scope.values:
            raise graph.not_found(parameter.key, function, parameter)
        wanted.append((parameter, node))

    await scope.prepare(tuple([p.key for p, node in wanted if node]))
    resolve = scope.resolve
    for parameter, node in wanted:
        found = node is not None or parameter.key in scope.values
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
    if node.kind is Kind.SUPPLIED:
        return node.keys[0].inner not in scope.values
    return node.kind is Kind.LIST and not node.needs


def parameters_of(function: Callable[..., Any]) -> tuple[Parameter, ...]:
    underlying = getattr(function, "__func__", None)
    cache, key = (_plain, function) if underlying is None else (_bound, underlying)
    try:
        return cache[key]
    except KeyError:
        parameters = read_parameters(function)
    except TypeError:  # It cannot be hashed or weakly referenced.
        return read_parameters(function)
    # A hint that could not be evaluated may name something that is defined later.
    if not any(parameter.hint_error for parameter in parameters):
        cache[key] = parameters
    return parameters
