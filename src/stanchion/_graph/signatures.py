"""The one place where a constructor or a function is read."""

from __future__ import annotations

import inspect
import sys
from collections.abc import Iterable, Iterator, Mapping
from functools import cached_property, partial
from types import FrameType, FunctionType
from typing import Any, NamedTuple, get_args, get_origin

from .._declare.marks import defining_frames, marks_of
from .hints import Namespace, UnreadableHint, expand, key_of, module_namespace
from .keys import Key, class_of, is_protocol

EMPTY: Any = inspect.Parameter.empty
_VARIADIC = inspect.CO_VARARGS | inspect.CO_VARKEYWORDS

if sys.version_info >= (3, 14):
    import annotationlib

    _format = annotationlib.Format.FORWARDREF
    _signature = partial(inspect.signature, annotation_format=_format)
    _annotations = partial(annotationlib.get_annotations, format=_format)
else:
    _signature = inspect.signature
    _annotations = inspect.get_annotations


class Parameter(NamedTuple):
    """One parameter that the container could fill.

    Attributes:
        key: What its hint asks for. If that cannot be told, ``problem`` says why.
        default: Its default, or ``EMPTY``.
        by_position: Whether it can be passed by position.
        by_keyword: Whether it can be passed by keyword.
    """

    name: str
    key: Key
    default: Any
    by_position: bool
    by_keyword: bool
    problem: str | None = None


class Neighbours(Mapping[tuple[str, str], Any]):
    """The classes that are registered together, by module and qualified name."""

    def __init__(self, candidates: Iterable[Any]) -> None:
        self._candidates = candidates

    @cached_property
    def _classes(self) -> dict[tuple[str, str], Any]:
        classes = filter(None, map(class_of, self._candidates))
        return {(cls.__module__, cls.__qualname__): cls for cls in classes}

    def __getitem__(self, name: tuple[str, str]) -> Any:
        return self._classes[name]

    def __iter__(self) -> Iterator[tuple[str, str]]:
        return iter(self._classes)

    def __len__(self) -> int:
        return len(self._classes)


def plain_hints(cls: Any) -> list[Any] | None:
    """The hints, as written, of a constructor that is an ordinary call by position.

    This is `read_parameters` for the common case, at a twentieth of the cost. It gives None for
    any other target.
    """
    if not isinstance(cls, type):
        return None
    init = cls.__init__  # type: ignore[misc]
    if type(init) is not FunctionType:
        new: Any = cls.__new__
        return [] if init is object.__init__ and new is object.__new__ else None
    code = init.__code__
    if code.co_flags & _VARIADIC or code.co_kwonlyargcount:
        return None
    try:
        hints = init.__annotations__
        return [hints[name] for name in code.co_varnames[1 : code.co_argcount]]
    except Exception:  # A missing hint, or a lazy one that cannot be evaluated.
        return None


def read_parameters(target: Any, neighbours: Neighbours | None = None) -> tuple[Parameter, ...]:
    """The parameters of a class or function, without ``*args`` and ``**kwargs``."""
    cls = get_origin(target) or target
    if not isinstance(cls, type):
        namespace = _function_namespace(target, neighbours)
        return _read(target, _parameters(target), lambda _: namespace)

    owner, constructor = _constructor(cls)
    if owner is object or _reads_environment(owner):
        return ()
    # pydantic and msgspec say through the class what their catch-all constructor takes.
    stated = not isinstance(constructor, FunctionType) or (
        constructor.__code__.co_flags & _VARIADIC and hasattr(cls, "__signature__")
    )
    parameters = _parameters(cls) if stated else _parameters(constructor)[1:]
    frames = _frames(cls)
    arguments = _type_arguments(target, frames, neighbours)

    def namespace_of(parameter: inspect.Parameter) -> Namespace:
        author = _field_author(cls if stated else owner, parameter, bool(stated)) or owner
        module = module_namespace(author.__module__)
        if author is owner and not stated:
            written_in = getattr(inspect.unwrap(constructor), "__globals__", {})
            # A generated constructor has globals of its own making.
            if written_in.get("__name__") == owner.__module__ or "__file__" in written_in:
                module = written_in
        own_frames = frames if author is cls else _frames(author)
        return Namespace(module, author, own_frames, neighbours, arguments.get(author))

    return _read(constructor, parameters, namespace_of)


def read_return(function: Any, neighbours: Neighbours | None = None) -> Any:
    """The function's return hint, spelled out.

    Raises:
        UnreadableHint: It has none, or it cannot be read.
    """
    try:
        hint = _signature(function).return_annotation
    except (ValueError, TypeError):
        hint = EMPTY
    if hint is EMPTY:
        raise UnreadableHint("it has no return hint")
    return expand(hint, _function_namespace(function, neighbours))


def innermost(function: Any) -> Any:
    """The function that does the work behind decorators, partials and callable objects."""
    while True:
        function = inspect.unwrap(function)
        if isinstance(function, partial):
            function = function.func
        elif inspect.ismethod(function):
            function = function.__func__
        elif not isinstance(function, type) and inspect.isfunction(type(function).__call__):
            function = type(function).__call__
        else:
            return function


def _parameters(target: Any) -> list[inspect.Parameter]:
    try:
        return list(_signature(target).parameters.values())
    except (ValueError, TypeError):  # Written in C, without a signature.
        return []


def _read(
    function: Any, parameters: list[inspect.Parameter], namespace_of: Any
) -> tuple[Parameter, ...]:
    # A wrapper shows the signature of what it wraps, but may pass on only keywords.
    code = getattr(function, "__code__", None)
    takes_position = not (
        hasattr(function, "__wrapped__")
        and code is not None
        and code.co_flags & _VARIADIC == inspect.CO_VARKEYWORDS
    )
    already_given = function.keywords if isinstance(function, partial) else ()
    found = []
    for parameter in parameters:
        kind = parameter.kind
        if kind in (parameter.VAR_POSITIONAL, parameter.VAR_KEYWORD):
            continue
        if parameter.name in already_given:
            continue
        key = problem = None
        if parameter.annotation is EMPTY:
            problem = "it has no type hint"
        else:
            try:
                key = key_of(parameter.annotation, namespace=namespace_of(parameter))
            except UnreadableHint as error:
                problem = str(error)
        by_keyword = kind is not parameter.POSITIONAL_ONLY
        by_position = not by_keyword or (takes_position and kind is not parameter.KEYWORD_ONLY)
        found.append(
            Parameter(parameter.name, key, parameter.default, by_position, by_keyword, problem)
        )
    return tuple(found)


def _constructor(cls: type) -> tuple[type, Any]:
    """The ``__init__``, else the ``__new__``, that takes the arguments, and the class it is in."""
    for method in "__init__", "__new__":
        for base in cls.__mro__[:-1]:
            found = vars(base).get(method)
            if found is object.__init__:
                continue
            # Each Protocol is given a placeholder, which passes the call on.
            placeholder = is_protocol(base) and getattr(found, "__name__", "") != method
            if found is not None and not placeholder:
                # The placeholder also copies an inherited __init__ into the subclass.
                author = next(b for b in reversed(cls.__mro__) if vars(b).get(method) is found)
                return author, getattr(found, "__func__", found)
    if hasattr(cls, "__signature__"):
        return cls, None
    return object, None


def _reads_environment(owner: type) -> bool:
    return owner is getattr(sys.modules.get("pydantic_settings"), "BaseSettings", None)


def _field_author(cls: type, parameter: inspect.Parameter, stated: bool) -> type | None:
    """The class whose field a generated parameter stands for. It may be in another module."""
    members = vars(cls)
    fields = {name: (name, f.type) for name, f in members.get("__dataclass_fields__", {}).items()}
    for attribute in members.get("__attrs_attrs__", ()):
        fields[attribute.alias] = attribute.name, attribute.type
    name, hint = fields.get(parameter.name, (parameter.name, EMPTY))
    if not stated and hint != parameter.annotation:
        return None
    return next((base for base in cls.__mro__[:-1] if name in _annotations(base)), cls)


def _type_arguments(
    target: Any, frames: tuple[FrameType, ...], neighbours: Neighbours | None
) -> dict[type, dict[Any, Any]]:
    """What the type variables of each generic class in the hierarchy stand for."""
    cls = get_origin(target) or target
    bound = {cls: dict(zip(getattr(cls, "__parameters__", ()), get_args(target), strict=False))}
    for child in cls.__mro__:
        for base in vars(child).get("__orig_bases__", ()):
            generic = get_origin(base)
            module = module_namespace(child.__module__)
            namespace = Namespace(module, child, frames, neighbours, bound.get(child))
            try:
                given = [expand(argument, namespace) for argument in get_args(base)]
            except UnreadableHint:
                continue
            variables = getattr(generic, "__parameters__", ())
            if isinstance(variables, tuple):
                bound.setdefault(generic, dict(zip(variables, given, strict=False)))
    return bound


def _function_namespace(function: Any, neighbours: Neighbours | None) -> Namespace:
    inner = innermost(function)
    module = getattr(inner, "__globals__", None)
    if module is None:
        module = module_namespace(getattr(inner, "__module__", None))
    return Namespace(module, inner, _frames(function) or _frames(inner), neighbours)


def _frames(target: Any) -> tuple[FrameType, ...]:
    marks = marks_of(target)
    return (marks and marks.frames) or defining_frames(target, sys._getframe())
