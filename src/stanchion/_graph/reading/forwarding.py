"""Constructors that hand their ``*args`` or ``**kwargs`` on to a base class.

Such a constructor needs what its base needs, less what it passes itself, and its signature shows
none of that. So the call of the base's ``__init__`` is read from the source. If the source does
anything with those arguments that is not understood here, nothing is forwarded: a wrong guess would
pass an argument twice, and break a class that works.
"""

from __future__ import annotations

import ast
import inspect
from types import FunctionType
from typing import NamedTuple

from .source import Function, definition_of, own_nodes

_ONLY_READ = {"copy", "get", "items", "keys", "pop", "values"}


class Forwarding(NamedTuple):
    """How a constructor calls its base's ``__init__``.

    Attributes:
        base: The name of the class whose ``__init__`` is called, or None for ``super()``.
        args: The call passes the constructor's ``*args`` on.
        kwargs: The call passes the constructor's ``**kwargs`` on.
        positions: How many other arguments the call gives by position.
        names: The other arguments that the call gives by keyword, or that are put into ``kwargs``.
    """

    base: str | None
    args: bool
    kwargs: bool
    positions: int = 0
    names: frozenset[str] = frozenset()


def forwarding_of(init: FunctionType) -> Forwarding | None:
    """How the constructor forwards its arguments.

    Returns None if it forwards none, or if only running it would show what the base gets.
    """
    code = init.__code__
    has_args = bool(code.co_flags & inspect.CO_VARARGS)
    has_kwargs = bool(code.co_flags & inspect.CO_VARKEYWORDS)
    if "__init__" not in code.co_names or not (has_args or has_kwargs):
        return None
    definition = definition_of(init)
    if definition is None:
        # There is no source. The call is certain only if the bytecode uses no other name, parameter
        # or constant than a bare `super().__init__(*args, **kwargs)` does.
        bare = code.co_names == ("super", "__init__") and code.co_argcount == 1
        if bare and not code.co_kwonlyargcount and set(code.co_consts) <= {None, (), init.__doc__}:
            return Forwarding(None, has_args, has_kwargs)
        return None
    calls = [_read_call(node, definition) for node in own_nodes(definition)]
    found = set(filter(None, calls))
    return found.pop() if len(found) == 1 else None


def may_forward_unseen(init: FunctionType) -> bool:
    """Whether the constructor seems to pass arguments on, and has no source to say which."""
    code = init.__code__
    is_variadic = code.co_flags & (inspect.CO_VARARGS | inspect.CO_VARKEYWORDS)
    return bool(is_variadic) and "__init__" in code.co_names and definition_of(init) is None


def strings_in(init: FunctionType) -> set[str]:
    """The strings among the function's constants, which include the keywords of its calls."""
    constants = (each if type(each) is tuple else (each,) for each in init.__code__.co_consts)
    return {item for each in constants for item in each if type(item) is str}


def _read_call(call: ast.AST, init: Function) -> Forwarding | None:
    """The `Forwarding` of a node of the syntax tree, if it is a call that forwards arguments."""
    match call:
        case ast.Call(ast.Attribute(ast.Call(ast.Name("super")), "__init__"), given, keywords):
            base = None
        case ast.Call(
            ast.Attribute(ast.Name(base) | ast.Attribute(attr=base), "__init__"),
            [_, *given],
            keywords,
        ):
            pass
        case _:
            return None
    args = bool(given) and _is_unpacked(given[-1], init.args.vararg)
    own = given[:-1] if args else given
    unpacked = [keyword for keyword in keywords if keyword.arg is None]
    kwargs = len(unpacked) == 1 and _is_unpacked(unpacked[0], init.args.kwarg)
    if any(isinstance(each, ast.Starred) for each in own) or len(unpacked) > kwargs:
        return None
    added = _keys_added(init) if kwargs else set()
    if added is None or not (args or kwargs) or (args and not kwargs and _rebinds_args(init)):
        return None
    names = added | {keyword.arg for keyword in keywords if keyword.arg}
    return Forwarding(base, args, kwargs, len(own), frozenset(names))


def _is_unpacked(argument: ast.AST, parameter: ast.arg | None) -> bool:
    match argument:
        case ast.Starred(ast.Name(name)) | ast.keyword(None, ast.Name(name)):
            return parameter is not None and name == parameter.arg
    return False


def _rebinds_args(init: Function) -> bool:
    name = init.args.vararg and init.args.vararg.arg
    stored = (n for n in ast.walk(init) if isinstance(n, ast.Name) and isinstance(n.ctx, ast.Store))
    return any(node.id == name for node in stored)


def _keys_added(init: Function) -> set[str] | None:
    """The keys that the constructor puts into its ``**kwargs``.

    Returns None unless every use of that variable is one of the forms that are matched here.
    """
    kwargs = init.args.kwarg and init.args.kwarg.arg
    added: set[str] = set()
    understood = set()
    for node in ast.walk(init):
        keys: list[str | None] = []
        match node:
            case ast.Subscript(value, ast.Constant(str(key)), ast.Store()):
                keys = [key]
            case ast.Call(ast.Attribute(value, "setdefault"), [ast.Constant(str(key)), *_]):
                keys = [key]
            case ast.Call(ast.Attribute(value, "update"), [], keywords):
                keys = [keyword.arg for keyword in keywords]
            case ast.Attribute(value, method) if method in _ONLY_READ:
                pass
            case (
                ast.Subscript(value, _, ast.Load())
                | ast.keyword(None, value)
                | ast.Compare(comparators=[value])
                | ast.FormattedValue(value)
                | ast.Assign([ast.Attribute()], value)
            ):
                pass
            case _:
                continue
        if isinstance(value, ast.Name) and value.id == kwargs and None not in keys:
            understood.add(value)
            added.update(filter(None, keys))
    uses = {node for node in ast.walk(init) if isinstance(node, ast.Name) and node.id == kwargs}
    return added if uses == understood else None
