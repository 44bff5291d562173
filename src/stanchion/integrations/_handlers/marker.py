"""`Inject`, the marker of a parameter that comes from the scope, and how to find it in a hint."""

from __future__ import annotations

import ast
from contextlib import suppress
from types import UnionType
from typing import Annotated, Any, TypeAlias, TypeVar, Union, get_args, get_origin

from .hints import evaluate

T = TypeVar("T")


class Injected:
    """The metadata that makes a hint `Inject`.

    The class itself says that the annotated type is the key. An instance holds the key, for a
    framework that has to be shown some other type.
    """

    def __init__(self, key: Any) -> None:
        self.key = key


Inject: TypeAlias = Annotated[T, Injected]
"""A handler's parameter that comes from the scope. ``T`` is any hint a constructor could have."""


def injected_key(hint: Any) -> Any:
    """Return what to resolve for an evaluated hint, or None if it is not ``Inject[...]``."""
    origin, arguments = get_origin(hint), get_args(hint)
    if type(hint).__name__ == "TypeAliasType":
        return injected_key(hint.__value__)
    if allows_none(hint) and len(arguments) == 2:
        return injected_key(next(a for a in arguments if a is not type(None)))
    if origin is not Annotated:
        return None
    annotated, *metadata = arguments
    for item in metadata:
        if isinstance(item, Injected):
            return item.key
    others = [item for item in metadata if item is not Injected]
    if len(others) == len(metadata):
        return None
    return Annotated[(annotated, *others)] if others else annotated


def allows_none(hint: Any) -> bool:
    """Whether an evaluated hint is a union that has None among its members."""
    return get_origin(hint) in (Union, UnionType) and type(None) in get_args(hint)


def mentions_inject(hint: Any, names: dict[str, Any]) -> bool:
    """Whether a hint that cannot be evaluated subscripts `Inject`, under any name."""
    text = getattr(hint, "__forward_arg__", hint)
    if not isinstance(text, str):
        return injected_key(hint) is not None
    with suppress(SyntaxError):
        for node in ast.walk(ast.parse(text.strip(), mode="eval")):
            if isinstance(node, ast.Subscript):
                generic = ast.unparse(node.value)
                if generic.rpartition(".")[2] == "Inject":
                    return True
                with suppress(Exception):
                    if injected_key(evaluate(generic, names)) is not None:
                        return True
    return False
