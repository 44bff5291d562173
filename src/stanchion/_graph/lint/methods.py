"""Finding the methods of an adapter that have the port's name, but would fail when called."""

from __future__ import annotations

import ast
import inspect
from collections.abc import Iterator
from inspect import Parameter, Signature
from types import FunctionType
from typing import Any

from ..model.ports import member_of, methods_of
from ..reading.generated_init import signature_of
from ..reading.hints import UnreadableHint
from ..reading.keys import Key, class_of, describe, is_protocol, is_standard, unnamed
from ..reading.signatures import read_return
from ..reading.source import definition_of, own_nodes

_VARIADIC = inspect.CO_VARARGS | inspect.CO_VARKEYWORDS
_DATA = (str, bytes, int, float, list, tuple, dict, set, type(None))
_LITERALS = (ast.Constant, ast.JoinedStr, ast.List, ast.Tuple, ast.Dict, ast.Set, ast.Compare)


def unfit_methods(key: Key, cls: type, instance: object = None) -> Iterator[tuple[str, str]]:
    """What is wrong with each method of the class that does not fit the key's port, and the fix.

    A method that could work at run time is not reported.

    Args:
        instance: The ready object, if one is bound. Its own attributes then count too.
    """
    port = class_of(key)
    if port is None or port is cls or is_standard(port):
        return
    for name in methods_of(key):
        demanded = member_of(port, name)
        given = of_class = member_of(cls, name, demanded)
        if instance is not None:
            given = inspect.getattr_static(instance, name, demanded)
        if type(given) is type(demanded) is FunctionType and _shape(given) == _shape(demanded):
            continue
        ours, theirs = f"{cls.__name__}.{name}", f"{describe(unnamed(key))}.{name}()"
        if type(given) in _DATA:
            if instance is not None or not _is_set_later(cls, name):
                yield f"{ours} is {given!r}, and {theirs} is a method.", "Make it a method."
            continue
        wanted, function = _function(demanded), _function(given)
        if wanted is None or function is None or function is wanted or given is not of_class:
            continue
        if inspect.iscoroutinefunction(wanted):
            if not inspect.iscoroutinefunction(function) and _gives_plain_value(function):
                yield f"{ours}() is not async, and {theirs} is.", "Write it as `async def`."
        elif inspect.iscoroutinefunction(function) and _is_hinted_plain(wanted):
            yield f"{ours}() is async, and {theirs} is not.", "Make both async, or neither."
        if not _takes_all_calls(given, demanded):
            parameters = ", ".join(_signature(demanded).parameters) or "no arguments"
            yield f"{ours}() cannot take every call of {theirs}.", f"Have it take {parameters}."


def _function(member: Any) -> FunctionType | None:
    """The function of a method, unless a decorator may have changed what calling it does."""
    function = member.__func__ if type(member) in (staticmethod, classmethod) else member
    is_plain = type(function) is FunctionType and not hasattr(function, "__wrapped__")
    return function if is_plain else None


def _is_set_later(cls: type, name: str) -> bool:
    """Whether a method may put something else in the attribute, as in ``send = None``."""
    methods = (member for base in cls.__mro__ for member in vars(base).values())
    return any(
        name in function.__code__.co_names + function.__code__.co_varnames
        for function in filter(None, map(_function, methods))
    )


def _is_hinted_plain(function: FunctionType) -> bool | None:
    """Whether the function's return hint rules out anything async, or None if it does not say."""
    try:
        hint = read_return(function)
    except UnreadableHint:
        return None
    cls = type(None) if hint is None else class_of(hint)
    if cls is None or cls is object or is_protocol(cls):
        return None
    return not any(hasattr(cls, name) for name in ("__await__", "__aiter__", "__aenter__"))


def _gives_plain_value(function: FunctionType) -> bool:
    """Whether a plain function certainly returns something that cannot be awaited."""
    if function.__code__.co_flags & (inspect.CO_GENERATOR | inspect.CO_ASYNC_GENERATOR):
        return False
    definition = definition_of(function)
    body = [*own_nodes(definition)] if definition else []
    returned = [node.value for node in body if isinstance(node, ast.Return) and node.value]
    if not returned and any(isinstance(node, ast.Raise) for node in body):
        return False  # The function only raises, which it does whether or not the caller awaits.
    hinted = _is_hinted_plain(function)
    if hinted is not None:
        return hinted
    return bool(body) and all(isinstance(value, _LITERALS) for value in returned)


def _signature(member: Any) -> Signature:
    """The signature of a method as it is called on an instance, so without ``self``."""
    signature = signature_of(getattr(member, "__func__", member))
    parameters = [*signature.parameters.values()]
    takes_self = type(member) is not staticmethod
    if takes_self and parameters and parameters[0].kind is not Parameter.VAR_POSITIONAL:
        del parameters[0]
    return signature.replace(parameters=parameters)


def _shape(function: FunctionType) -> tuple[object, ...]:
    """A summary that is equal for two functions which are called in the same way.

    Nearly every method has the shape of its port's, and so is spared the slower checks.
    """
    code = function.__code__
    names = code.co_varnames[: code.co_argcount + code.co_kwonlyargcount]
    optional = len(function.__defaults__ or ()), *(function.__kwdefaults__ or ())
    return code.co_flags & inspect.CO_COROUTINE, code.co_argcount, names, optional


def _takes_all_calls(given: Any, demanded: Any) -> bool:
    """Whether the method accepts the shortest and the longest call that the port's method allows.

    Each call may be made by position or by keyword, since renaming a parameter is common and
    harmless.
    """
    if getattr(demanded, "__func__", demanded).__code__.co_flags & _VARIADIC:
        return True
    signature, every = _signature(given), [*_signature(demanded).parameters.values()]

    def takes(parameters: list[Parameter], by_keyword: tuple[object, ...]) -> bool:
        names = {each.name: None for each in parameters if each.kind in by_keyword}
        try:
            signature.bind(*[None] * (len(parameters) - len(names)), **names)
        except TypeError:
            return False
        return True

    required = [each for each in every if each.default is each.empty]
    styles = (Parameter.KEYWORD_ONLY,), (Parameter.KEYWORD_ONLY, Parameter.POSITIONAL_OR_KEYWORD)
    return all(any(takes(call, style) for style in styles) for call in (required, every))
