"""Whether an implementation fits the type that it is bound to.

These checks refuse a container, so they go only by the names of methods, and accept whatever could
work at run time. They never call users' code, since a class attribute may be a lazy proxy.
"""

from __future__ import annotations

import inspect
import re
from collections.abc import Container
from types import FunctionType
from typing import Any

from ...errors import PortMismatchError, StanchionError
from ..reading.keys import Key, class_of, describe, is_protocol, is_standard, unnamed
from .node import Node
from .problems import problem

_MACHINERY = {"__init__", "__init_subclass__", "__class_getitem__", "__subclasshook__"}
_ENDS_IN_DOTS = re.compile(r"(:|\n)\s*\.\.\.\s*(#.*)?\s*\Z")


def check_implementation(node: Node, cls: type) -> list[StanchionError]:
    """An error for each reason why the class cannot be built, or cannot serve one of the node's
    keys.
    """
    if is_protocol(cls):
        what = f"{node.name} is a Protocol, so it cannot be built."
        fix = f"Register a class that implements it, declared with @adapter.for_({node.name})."
        return [problem(PortMismatchError, what, fix, at=cls)]
    problems = [error for key in node.keys if (error := check_adapter(key, cls))]
    if not problems and inspect.isabstract(cls):
        missing = _calls(sorted(getattr(cls, "__abstractmethods__", ())))
        what = f"{node.name} is abstract, so it cannot be built."
        problems.append(problem(PortMismatchError, what, f"Implement {missing}.", at=cls))
    return problems


def check_adapter(key: Key, cls: type) -> StanchionError | None:
    """The error for a class that lacks methods of the key's port, or None if it has them all."""
    if hasattr(cls, "__getattr__") and not hasattr(cls, "model_fields"):
        return None  # A proxy: only an instance can tell what it has.
    missing = [name for name in methods_of(key) if not _implements(cls, name)]
    if not missing:
        return None
    port = describe(unnamed(key))
    return problem(
        PortMismatchError,
        f"{describe(cls)} is bound to {port}, but lacks {_calls(missing)}.",
        f"Add what is missing, or bind another class to {port}.",
        at=cls,
    )


def check_instance(key: Key, instance: object) -> None:
    """Raise `PortMismatchError` if the object is no instance of the key's type."""
    cls = class_of(key)
    if cls is None:
        return
    methods = methods_of(key)
    missing = [name for name in methods if not callable(getattr(instance, name, None))]
    if is_protocol(cls) or (methods and not is_standard(cls)):
        fits = not missing
    else:
        try:
            fits = isinstance(instance, (int, float) if cls is float else cls)
        except TypeError:  # isinstance refuses some classes, such as a TypedDict.
            fits = isinstance(instance, dict) or not issubclass(cls, dict)
    if not fits:
        lacks = f": it lacks {_calls(missing)}" if missing else ""
        raise PortMismatchError(
            f"The {describe(type(instance))} object is no {describe(unnamed(key))}{lacks}.\n"
            "  Give an instance of it. For a class or function, use register_singleton()."
        )


def satisfies(cls: type, protocol: type) -> bool:
    """Whether instances of the class can have all the methods and attributes of the Protocol."""
    bases = [base for base in protocol.__mro__ if is_protocol(base)]
    attributes = [name for base in bases for name in _field_names(base)]
    attributes += [n for base in bases for n, m in vars(base).items() if type(m) is property]
    lacking = (name for name in attributes if not _implements(cls, name))
    return protocol in cls.__mro__ or not (check_adapter(protocol, cls) or any(lacking))


def may_have(cls: type, name: str) -> bool:
    """Whether instances of the class can have the attribute, as far as the class shows."""
    is_proxy = hasattr(cls, "__getattr__") and not hasattr(cls, "model_fields")
    return is_proxy or hasattr(cls, name) or _implements(cls, name) or _is_set_by_method(cls, name)


def _is_set_by_method(cls: type, name: str) -> bool:
    members = (member for base in cls.__mro__ for member in vars(base).values())
    return any(type(each) is FunctionType and name in each.__code__.co_names for each in members)


def member_of(cls: type, name: str, default: object = None) -> Any:
    """A class attribute as it is stored, without running any code of the class's own."""
    for base in cls.__mro__:
        if name in base.__dict__:
            return base.__dict__[name]
    return default


def methods_of(key: Key) -> list[str]:
    """The names of the methods that a port demands.

    Its attributes are left out, since the class of an adapter does not show what ``__init__`` sets.
    """
    port = class_of(key)
    if port is None:
        return []
    demanded = set(getattr(port, "__abstractmethods__", ()))
    if is_protocol(port):
        for base in port.__mro__[:-1]:
            if base is port or is_protocol(base):
                demanded.update([n for n, member in vars(base).items() if _is_method(member)])
    return sorted(
        name
        for name in demanded - _MACHINERY
        if _is_method(member_of(port, name)) and not name.startswith("__annot")
    )


def _is_method(member: Any) -> bool:
    # Not isinstance, which asks for __class__, and so would make a lazy proxy load its subject.
    return issubclass(type(member), (FunctionType, staticmethod, classmethod))


def _implements(cls: type, name: str) -> bool:
    """Whether the class has the member itself, and not just a stub inherited from a port."""
    # Not hasattr, which would also find the methods of the metaclass, such as __call__.
    author = next((base for base in cls.__mro__ if name in vars(base)), None)
    if name in getattr(cls, "__abstractmethods__", ()):
        return False
    if author is not None and not (is_protocol(author) and _is_stub(vars(author)[name])):
        return True
    return any(name in _field_names(base) or name in _set_by_init(base) for base in cls.__mro__)


def _is_stub(method: Any) -> bool:
    """Whether a method's body is ``...``. Any other body, even ``pass``, is a default.

    The two compile to the same bytecode, so only the source can tell.
    """
    if type(method) is not FunctionType or method.__code__.co_names:
        return False
    try:
        return _ENDS_IN_DOTS.search(inspect.getsource(method)) is not None
    except OSError:
        return False


def _set_by_init(cls: type) -> Container[str]:
    """The names that the constructor uses, which include the attributes that it sets."""
    code = getattr(vars(cls).get("__init__"), "__code__", None)
    return () if code is None else code.co_names


def _field_names(cls: type) -> Any:
    try:
        return getattr(cls, "__annotations__", ())
    except NameError:  # A lazy hint that cannot be evaluated.
        return vars(cls).get("__dataclass_fields__", ())


def _calls(names: list[str]) -> str:
    return ", ".join(f"{name}()" for name in names)
