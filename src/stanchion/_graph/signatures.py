"""The one place where a constructor or a function is read."""

from __future__ import annotations

import inspect
import re
import sys
from collections.abc import Iterable, Iterator, Mapping
from functools import cached_property, partial
from types import FrameType, FunctionType
from typing import Any, NamedTuple, get_args, get_origin

from .._declare.marks import defining_frames, marks_of
from .hints import Namespace, UnreadableHint, expand, key_of, module_namespace
from .keys import Key, class_of, is_protocol
from .models import (
    field_author,
    fields_of,
    is_complete,
    settings_base,
    signature_of,
    states_signature,
)

EMPTY: Any = inspect.Parameter.empty
_VARIADIC = inspect.CO_VARARGS | inspect.CO_VARKEYWORDS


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
        # A metaclass may take arguments of its own, as msgspec's does.
        bare = init is object.__init__ and new is object.__new__ and type(cls) is type
        return [] if bare else None
    code = init.__code__
    if code.co_flags & _VARIADIC or code.co_kwonlyargcount:
        return None
    try:
        hints = init.__annotations__
        return [hints[name] for name in code.co_varnames[1 : code.co_argcount]]
    except Exception:  # A missing hint, or a lazy one that cannot be evaluated.
        return None


def read_parameters(target: Any, neighbours: Neighbours | None = None) -> tuple[Parameter, ...]:
    """The parameters of a class or function that the container could fill."""
    if isinstance(target, partial):
        return _left_open(target, read_parameters(target.func, neighbours))
    cls = get_origin(target) or target
    if not isinstance(cls, type):
        namespace = _function_namespace(target, neighbours)
        return _read(target, _parameters(target), lambda _: namespace)

    return _read_class(target, cls, neighbours)


def _read_class(
    target: Any, cls: type, neighbours: Neighbours | None, start: int = 0
) -> tuple[Parameter, ...]:
    """``start`` is the place in the class's MRO from which to look for a constructor."""
    owner, constructor = _constructor(cls, start)
    settings = settings_base()
    if owner is object or owner is settings:
        return ()
    frames = _frames(cls)
    complete = is_complete(cls, frames, neighbours or {})
    stated = not (complete and isinstance(constructor, FunctionType)) or (
        bool(constructor.__code__.co_flags & _VARIADIC)
        and settings not in cls.__mro__
        and states_signature(cls)
    )
    arguments = _type_arguments(target, frames, neighbours)

    def namespace_of(parameter: inspect.Parameter) -> Namespace:
        of_field = field_author(cls if stated else owner, parameter, stated)
        author = of_field or owner
        module = module_namespace(author.__module__)
        if of_field is None:
            written_in = getattr(inspect.unwrap(constructor), "__globals__", {})
            # A generated constructor has globals of its own making.
            if written_in.get("__name__") == owner.__module__ or "__file__" in written_in:
                module = written_in
        own_frames = frames if author is cls else _frames(author)
        return Namespace(module, author, own_frames, neighbours, arguments.get(author))

    if not complete:
        # pydantic will build none until it can read every field, with a default or without.
        fields = _read(None, fields_of(cls), namespace_of)
        return tuple(field for field in fields if field.problem)
    if stated:
        return _read(constructor, _parameters(cls), namespace_of)
    own = _read(constructor, _parameters(constructor)[1:], namespace_of)
    if not _forwards_keywords(constructor):
        return own
    # Only what the call would fail without.
    named = {parameter.name for parameter in own}
    return own + tuple(
        parameter._replace(by_position=False)
        for parameter in _read_class(target, cls, neighbours, cls.__mro__.index(owner) + 1)
        if parameter.default is EMPTY and parameter.by_keyword and parameter.name not in named
    )


def _forwards_keywords(init: FunctionType) -> bool:
    """Whether it hands its ``**kwargs`` to ``super().__init__``, untouched and with no others."""
    code = init.__code__
    if not code.co_flags & inspect.CO_VARKEYWORDS or "super" not in code.co_names:
        return False
    index = code.co_argcount + code.co_kwonlyargcount + bool(code.co_flags & inspect.CO_VARARGS)
    args, kwargs = code.co_varnames[index - 1], code.co_varnames[index]
    try:
        source = inspect.getsource(init)
    except OSError:
        return False
    call = rf"super\([^()]*\)\.__init__\(\s*(\*{args},\s*)?\*\*{kwargs},?\s*\)"
    return bool(re.search(call, source)) and len(re.findall(rf"\b{kwargs}\b", source)) == 2


def read_return(function: Any, neighbours: Neighbours | None = None) -> Any:
    """The function's return hint, spelled out.

    Raises:
        UnreadableHint: It has none, or it cannot be read.
    """
    try:
        hint = signature_of(function).return_annotation
    except (ValueError, TypeError):
        hint = EMPTY
    if hint is EMPTY:
        raise UnreadableHint("it has no return hint")
    hint = expand(hint, _function_namespace(function, neighbours))
    if inspect.ismethod(function) and repr(hint) in ("typing.Self", "typing_extensions.Self"):
        owner = function.__self__
        return owner if isinstance(owner, type) else type(owner)
    return hint


def innermost(function: Any) -> Any:
    """The function that does the work behind decorators, partials and callable objects."""
    while True:
        function = inspect.unwrap(get_origin(function) or function)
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
        return list(signature_of(target).parameters.values())
    except (ValueError, TypeError):  # Written in C, without a signature.
        return []
    except NameError:  # msgspec evaluates all hints to make one.
        return fields_of(target)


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
    found = []
    for parameter in parameters:
        kind = parameter.kind
        if kind in (parameter.VAR_POSITIONAL, parameter.VAR_KEYWORD):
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


def _left_open(call: partial[Any], parameters: tuple[Parameter, ...]) -> tuple[Parameter, ...]:
    """The parameters that a partial has not filled."""
    left = []
    by_position = True
    for index, parameter in enumerate(parameters):
        if parameter.name in call.keywords:
            by_position = False
        elif index >= len(call.args) or not parameter.by_position:
            left.append(parameter._replace(by_position=by_position and parameter.by_position))
    return tuple(left)


def _constructor(cls: type, start: int) -> tuple[type, Any]:
    """The ``__init__``, else the ``__new__``, that takes the arguments, and the class it is in."""
    for method in "__init__", "__new__":
        for base in cls.__mro__[start:-1]:
            found = vars(base).get(method)
            if found is object.__init__:
                continue
            # Each Protocol is given a placeholder, which passes the call on.
            placeholder = is_protocol(base) and getattr(found, "__name__", "") != method
            if found is not None and not placeholder:
                # The placeholder also copies an inherited __init__ into the subclass.
                author = next(b for b in reversed(cls.__mro__) if vars(b).get(method) is found)
                return author, getattr(found, "__func__", found)
    if states_signature(cls):
        return cls, None
    return object, None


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
