"""The one place where a constructor or a function is read.

``inspect.signature`` alone does not tell the container what to pass. A generated constructor may
have hints from several modules, an inherited one has the type variables of its own class, and one
that takes ``**kwargs`` may need the parameters of its base. `read_parameters` turns all of these
into one list of `Parameter`.

A hint that cannot be read raises nothing here. It becomes the parameter's ``problem``, since it is
an error only if the parameter has no default.
"""

from __future__ import annotations

import inspect
import sys
from collections.abc import Iterable, Iterator, Mapping
from functools import cached_property, partial
from types import FunctionType
from typing import Any, ClassVar, NamedTuple, TypeVar, get_args, get_origin

from ..._declare.local_names import defining_calls, written_hints
from ..._declare.marks import MARKS, marks_of, wrapper_chain
from ..._declare.warning import warn
from .forwarding import Forwarding, forwarding_of, may_forward_unseen, strings_in
from .generated_init import (
    field_author,
    fields_of,
    is_complete,
    keywords_of,
    settings_base,
    signature_of,
    states_signature,
)
from .hints import Namespace, UnreadableHint, admits_none, expand, key_of, module_namespace
from .keys import ArgumentKey, Key, class_of, describe, is_protocol, unnamed, variables_in

EMPTY: Any = inspect.Parameter.empty
_VARIADIC = inspect.CO_VARARGS | inspect.CO_VARKEYWORDS


class Parameter(NamedTuple):
    """One parameter that the container could fill.

    Attributes:
        key: What the hint asks for, or None if that cannot be told.
        default: The default, or ``EMPTY``.
        by_position: Whether the parameter can be passed by position.
        by_keyword: Whether the parameter can be passed by keyword.
        problem: Why the container cannot fill it, as the end of a sentence. With a key as well, the
            hint is fine but there is no way to pass the value.
        hint_error: The class of the exception that evaluating the hint raised, if it did.
        admits_none: The hint has ``| None``, which the key does not show.
    """

    name: str
    key: Key
    default: Any
    by_position: bool
    by_keyword: bool
    problem: str | None = None
    hint_error: type[BaseException] | None = None
    admits_none: bool = False


class RegisteredClasses(Mapping[tuple[str, str], Any]):
    """The classes that are registered together, by module and qualified name.

    Few hints need this, so the index is made only when one first does.
    """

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
    """The hints, as written, of a constructor that takes only ordinary positional parameters.

    This is `read_parameters` for the common case, at a twentieth of the cost, which the build
    benchmark needs. It returns None for any other target.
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


def read_parameters(
    target: Any,
    registered: RegisteredClasses | None = None,
    arguments: Mapping[Any, Any] | None = None,
) -> tuple[Parameter, ...]:
    """The parameters of a class or function that the container could fill.

    Args:
        arguments: What the target's type variables stand for.
    """
    if isinstance(target, partial):
        return _left_open(target, read_parameters(target.func, registered, arguments))
    cls = get_origin(target) or target
    if not isinstance(cls, type):
        if not (parameters := _parameters(target)):
            return ()
        namespace = function_namespace(target, registered, arguments)
        return _read(target, parameters, lambda _: namespace)
    return _read_class(cls, type_arguments(target, registered, arguments), registered)


def _read_class(
    cls: type, arguments: Mapping[type, Any], registered: RegisteredClasses | None, start: int = 0
) -> tuple[Parameter, ...]:
    """The parameters of the first constructor in the class's MRO from the index ``start``.

    Args:
        arguments: What the type variables stand for, for each generic class in the hierarchy.
    """
    owner, constructor = _constructor(cls, start)
    settings = settings_base()
    if owner is object or owner is settings:
        return ()
    local_names = _local_names(cls)
    complete = is_complete(cls, local_names, registered or {})
    stated = not (complete and isinstance(constructor, FunctionType)) or (
        bool(constructor.__code__.co_flags & _VARIADIC)
        and settings not in cls.__mro__
        and states_signature(cls)
    )

    def namespace_of(parameter: inspect.Parameter) -> Namespace:
        of_field = field_author(cls if stated else owner, parameter, stated)
        author = of_field or owner
        module = module_namespace(author.__module__)
        if of_field is None:
            written_in = getattr(inspect.unwrap(constructor), "__globals__", {})
            # A generated constructor has made-up globals, which are of no use for its hints.
            if written_in.get("__name__") == owner.__module__ or "__file__" in written_in:
                module = written_in
        visible = local_names if author is cls else _local_names(author)
        return Namespace(module, author, visible, registered, arguments.get(author))

    if not complete:
        # pydantic builds no instance until it can read every field, even one that has a default.
        # Return the unreadable fields, so that the linker reports them.
        fields = _read(None, fields_of(cls), namespace_of)
        return tuple(field for field in fields if field.problem)
    if stated:
        return _with_aliases(cls, constructor, _read(constructor, _parameters(cls), namespace_of))
    own = _read(constructor, _parameters(constructor)[1:], namespace_of)
    written = inspect.unwrap(constructor)
    call = forwarding_of(written) if isinstance(written, FunctionType) else None
    above = cls.__mro__.index(owner) + 1
    if call is None:
        if isinstance(written, FunctionType) and may_forward_unseen(written):
            _warn_of_missing_source(
                cls, written, own, _read_class(cls, arguments, registered, above)
            )
        return own
    bases = (i for i, base in enumerate(cls.__mro__) if call.base in (None, base.__name__))
    start = next((index for index in bases if index >= above), len(cls.__mro__))
    return _with_forwarded(own, _read_class(cls, arguments, registered, start), call)


def _warn_of_missing_source(
    cls: type, init: FunctionType, own: tuple[Parameter, ...], of_base: tuple[Parameter, ...]
) -> None:
    """Say which parameters of the base class will be left empty, as after a ``.pyc`` install.

    It is a warning and not an error, since the constructor may give them by position itself.
    """
    given = strings_in(init) | {parameter.name for parameter in own}
    lacking = [repr(p.name) for p in of_base if p.default is EMPTY and p.name not in given]
    if lacking:
        warn(
            f"{cls.__name__} passes arguments on to its base class, and its source is not "
            f"available to say which, so nothing is injected for {', '.join(lacking)}.",
            f"Name what the base needs in {cls.__name__}.__init__, or install the .py file.",
            (init.__code__.co_filename, init.__code__.co_firstlineno),
        )


def _with_forwarded(
    own: tuple[Parameter, ...], of_base: tuple[Parameter, ...], call: Forwarding
) -> tuple[Parameter, ...]:
    """The constructor's own parameters, and the base's required ones that it does not pass."""
    taken = call.names | {parameter.name for parameter in own}
    lacking = [
        parameter
        for index, parameter in enumerate(of_base)
        if parameter.default is EMPTY
        and parameter.name not in taken
        and not (parameter.by_position and index < call.positions)
    ]
    by_keyword = [p._replace(by_position=False) for p in lacking if call.kwargs and p.by_keyword]
    rest = [p for p in lacking if not (call.kwargs and p.by_keyword)]
    if not rest:
        return (*own, *by_keyword)
    unreachable = "the constructor passes nothing on to its base class that could hold it"
    rest = [
        p._replace(by_keyword=False)
        if call.args and p.by_position
        else p._replace(problem=unreachable)
        for p in rest
    ]
    # To reach *args, every parameter before it must be given by position.
    leading = [p._replace(by_keyword=False) for p in own if p.by_position]
    return (*leading, *rest, *(p for p in own if not p.by_position), *by_keyword)


def _with_aliases(
    cls: type, constructor: Any, parameters: tuple[Parameter, ...]
) -> tuple[Parameter, ...]:
    """Rename the parameters of a pydantic class to the keywords that its constructor accepts.

    pydantic's signature shows a field's name where the alias is no identifier, but the constructor
    takes only the alias.
    """
    keywords = keywords_of(cls)
    written = {parameter.name for parameter in _parameters(constructor)} if keywords else ()
    found = []
    for parameter in parameters:
        keyword = keywords.get(parameter.name, parameter.name)
        if parameter.name in written:
            found.append(parameter)
        elif keyword is None:
            found.append(parameter._replace(problem="its alias is a path into another argument"))
        else:
            found.append(parameter._replace(name=keyword))
    return tuple(found)


def read_return(
    function: Any,
    registered: RegisteredClasses | None = None,
    arguments: Mapping[Any, Any] | None = None,
) -> Any:
    """The function's return hint, spelled out by `expand`.

    Raises:
        UnreadableHint: The function has no return hint, or the hint cannot be evaluated.
    """
    try:
        if type(function) is FunctionType and not function.__dict__.keys() - {MARKS}:
            hint = written_hints(function).get("return", EMPTY)  # A tenth of signature_of's cost.
        else:
            hint = signature_of(function).return_annotation
    except (ValueError, TypeError):
        hint = EMPTY
    if hint is EMPTY:
        raise UnreadableHint("it has no return hint")
    if issubclass(type(hint), type):
        return expand(hint, None)
    return expand(hint, function_namespace(function, registered, arguments))


def read_attribute(owner: Key, name: str, registered: RegisteredClasses | None = None) -> Any:
    """The hint of a field of the owner's class, or the return hint of a property, spelled out.

    Raises:
        UnreadableHint: The class has no hint for that name, or the hint cannot be evaluated.
    """
    cls = class_of(owner)
    if cls is not None:
        generic = unnamed(owner) if get_args(unnamed(owner)) else cls
        arguments = type_arguments(generic, registered)
        for base in cls.__mro__:
            member = vars(base).get(name)
            if isinstance(member, property | cached_property):
                getter = member.fget if isinstance(member, property) else member.func
                return read_return(getter, registered, arguments.get(base))
            if name in (hints := written_hints(base)):
                module, local_names = module_namespace(base.__module__), _local_names(base)
                namespace = Namespace(module, base, local_names, registered, arguments.get(base))
                hint = expand(hints[name], namespace)
                return get_args(hint)[0] if get_origin(hint) is ClassVar else hint
    raise UnreadableHint(f"{describe(unnamed(owner))} has no hinted field or property {name!r}")


def innermost(function: Any) -> Any:
    """The function that does the work behind decorators, partials and callable objects."""
    *_, last = wrapper_chain(function)
    return last


def _parameters(target: Any) -> list[inspect.Parameter]:
    try:
        return list(signature_of(target).parameters.values())
    except (ValueError, TypeError):  # Written in C, without a signature.
        return []
    except NameError:  # msgspec evaluates all hints to make a signature.
        return fields_of(target)


def _read(
    function: Any, parameters: list[inspect.Parameter], namespace_of: Any
) -> tuple[Parameter, ...]:
    """Turn ``inspect``'s parameters into ours. ``namespace_of`` says where to read each hint."""
    # A wrapper shows the signature of the function that it wraps. If the wrapper itself takes only
    # **kwargs, nothing can be passed by position, whatever that signature says.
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
        key = problem = hint_error = None
        optional = False
        if parameter.annotation is EMPTY:
            problem = "it has no type hint"
        else:
            try:
                namespace = namespace_of(parameter)
                key = _key_of_parameter(parameter.annotation, namespace)
                if key is not parameter.annotation:
                    optional = admits_none(expand(parameter.annotation, namespace))
            except UnreadableHint as error:
                problem = str(error)
                hint_error = None if error.__cause__ is None else type(error.__cause__)
        by_keyword = kind is not parameter.POSITIONAL_ONLY
        by_position = not by_keyword or (takes_position and kind is not parameter.KEYWORD_ONLY)
        found.append(
            Parameter(
                parameter.name,
                key,
                parameter.default,
                by_position,
                by_keyword,
                problem,
                hint_error,
                optional,
            )
        )
    return tuple(found)


def _key_of_parameter(hint: Any, namespace: Namespace) -> Key:
    """As `key_of`, but ``type[T]`` with a known ``T`` asks for that type argument itself."""
    key = key_of(hint, namespace=namespace)
    if class_of(key) is not type or not get_args(key) or variables_in(key):
        return key
    is_argument = variables_in(key_of(hint, namespace=namespace.opened()))
    return ArgumentKey(get_args(key)[0]) if is_argument else key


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
    """The class that defines the ``__init__``, or else the ``__new__``, and that function."""
    for method in "__init__", "__new__":
        for base in cls.__mro__[start:-1]:
            found = vars(base).get(method)
            if found is object.__init__:
                continue
            # typing gives each Protocol a placeholder __init__, which only finds and calls the real
            # one.
            placeholder = is_protocol(base) and getattr(found, "__name__", "") != method
            if found is not None and not placeholder:
                # The placeholder also copies the real __init__ into the subclass. Its hints belong
                # to the class that wrote it, which is the last in the MRO to have it.
                author = next(b for b in reversed(cls.__mro__) if vars(b).get(method) is found)
                return author, getattr(found, "__func__", found)
    if states_signature(cls):
        return cls, None
    return object, None


def type_arguments(
    target: Any, registered: RegisteredClasses | None, arguments: Mapping[Any, Any] | None = None
) -> dict[type, Mapping[Any, Any]]:
    """What the type variables of each generic class in the hierarchy stand for."""
    cls = get_origin(target) or target
    bound = {cls: {} if arguments is None else arguments}
    if get_args(target):
        given = (
            expand([*get_args(target)], Namespace({}, arguments=arguments))
            if arguments
            else get_args(target)
        )
        bound[cls] = dict(zip(getattr(cls, "__parameters__", ()), given, strict=False))
    for child in cls.__mro__:
        for base in vars(child).get("__orig_bases__", ()):
            generic = get_origin(base)
            module = module_namespace(child.__module__)
            namespace = Namespace(module, child, _local_names(cls), registered, bound.get(child))
            try:
                given = [expand(argument, namespace) for argument in get_args(base)]
            except UnreadableHint:
                continue
            variables = getattr(generic, "__parameters__", ())
            if isinstance(variables, tuple):
                bound.setdefault(generic, dict(zip(variables, given, strict=False)))
    return bound


def namespace_of_variable(
    variable: Any, owner: Any, registered: RegisteredClasses | None
) -> Namespace:
    """The namespace in which to read the bound of one of the owner's type variables."""
    module = module_namespace(variable.__module__) | module_namespace(innermost(owner).__module__)
    return Namespace(module, innermost(owner), _local_names(owner), registered)


def function_namespace(
    function: Any, registered: RegisteredClasses | None, arguments: Mapping[Any, Any] | None
) -> Namespace:
    """The namespace in which to read a function's hints. For a bound method, it knows ``Self``."""
    inner = innermost(function)
    module = getattr(inner, "__globals__", None)
    if module is None:
        module = module_namespace(getattr(inner, "__module__", None))
    namespace = Namespace(module, inner, _local_names(function), registered, arguments)
    method = next(filter(inspect.ismethod, wrapper_chain(function)), None)
    if method is not None:
        owner = method.__self__
        namespace.self_type = owner if isinstance(owner, type) else type(owner)
        if variable := _self_variable(inner, namespace):
            namespace.arguments = {**namespace.arguments, variable: namespace.self_type}
    return namespace


def _self_variable(method: Any, namespace: Namespace) -> Any:
    """``T`` of ``cls: type[T]`` or ``self: T``, which is the older way to write ``Self``."""
    try:
        hint = expand(_parameters(method)[0].annotation, namespace.opened())
    except (IndexError, UnreadableHint):
        return None
    hint = get_args(hint)[0] if get_origin(hint) is type else hint
    return hint if isinstance(hint, TypeVar) else None


def _local_names(target: Any) -> list[Mapping[str, Any]]:
    """The locals of the functions that the target is defined in.

    Those that were copied when it was declared come first, and then those of calls that are still
    running.
    """
    found: list[Mapping[str, Any]] = []
    for callee in wrapper_chain(target):
        marks = marks_of(callee)
        if marks is not None and marks.local_names is not None:
            found += marks.local_names.namespaces()
    return found + [call.f_locals for call in defining_calls(callee, sys._getframe())]
