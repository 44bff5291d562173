"""What every integration shares: the `Inject` marker, and reading it from a handler."""

from __future__ import annotations

import ast
import inspect
from collections.abc import Callable, Collection, Mapping
from contextlib import suppress
from functools import partial
from types import UnionType
from typing import Annotated, Any, TypeAlias, TypeVar, Union, get_args, get_origin

from ... import ComponentError, Container, LifecycleError, ResolutionError, StanchionError
from ..._compat import BaseExceptionGroup, add_note
from .hints import evaluate, innermost, names_seen_by, signature_of

T = TypeVar("T")
E = TypeVar("E", bound=BaseException)


class Injected:
    """The metadata that makes a hint `Inject`."""


Inject: TypeAlias = Annotated[T, Injected]
"""A handler's parameter that comes from the scope. ``T`` is any hint a constructor could have."""


class Injections:
    """The ``Inject[...]`` parameters of one handler. False if it has none.

    Args:
        handler: A function, method, partial or callable object.
        local_names: Names that its string hints may use besides its globals.

    Attributes:
        keys: What to resolve, by parameter name.
        optional: The parameters that have a default.

    Raises:
        ResolutionError: The hint of an injected parameter cannot be evaluated.
        TypeError: An injected parameter cannot be passed by keyword.
    """

    __slots__ = ("handler", "keys", "optional")

    def __init__(
        self, handler: Callable[..., Any], local_names: Mapping[str, Any] | None = None
    ) -> None:
        self.handler = handler
        self.keys: dict[str, Any] = {}
        self.optional: set[str] = set()
        try:
            parameters = signature_of(handler).parameters
        except (TypeError, ValueError):  # Written in C, without a signature.
            return
        names = {**names_seen_by(handler), **(local_names or {})}
        for name, parameter in parameters.items():
            try:
                key = injected_key(evaluate(parameter.annotation, names))
            except Exception as error:
                # Other parameters may well name what is imported only under TYPE_CHECKING.
                if not _mentions_inject(parameter.annotation, names):
                    continue
                raise ResolutionError(
                    f"Cannot read the hint of {self.describe(name)}: {error}.\n"
                    "  Import or define what it names at run time, at the top of the module."
                ) from error
            if key is None:
                continue
            if parameter.kind not in (parameter.POSITIONAL_OR_KEYWORD, parameter.KEYWORD_ONLY):
                raise TypeError(f"Inject[...] is passed by keyword, unlike {self.describe(name)}")
            self.keys[name] = key
            if parameter.default is not parameter.empty:
                self.optional.add(name)

    def __bool__(self) -> bool:
        return bool(self.keys)

    def keys_in(self, container: Container) -> Mapping[str, Any]:
        """`keys`, without the parameters that keep their default because nothing is bound."""
        if not self.optional:
            return self.keys
        return {
            name: key
            for name, key in self.keys.items()
            if name not in self.optional or can_resolve(container, key)
        }

    def check(self, container: Container) -> None:
        """Raise, naming the handler, if a parameter without a default has no binding."""
        for name, key in self.keys.items():
            if name not in self.optional:
                check_key(container, key, self.describe(name))

    def describe(self, name: str) -> str:
        return describe_parameter(self.handler, name)


class Needs:
    """Keys by name, laid out for a scope on an event loop.

    Attributes:
        optional: Those that are left out if there is nothing for them.
        collect_optional: Takes those as parameters, and returns the ones that it is given.
        blocks: They are for a plain function.
        awaited: One has been found to need a resource whose start has to be awaited.
    """

    __slots__ = ("awaited", "blocks", "collect_optional", "optional", "required")

    def __init__(self, keys: Mapping[str, Any], optional: Collection[str], blocks: bool) -> None:
        def collect(**arguments: Any) -> dict[str, Any]:
            return arguments

        keyword = inspect.Parameter.KEYWORD_ONLY
        collect.__signature__ = inspect.Signature(  # type: ignore[attr-defined]
            [inspect.Parameter(n, keyword, annotation=keys[n], default=None) for n in optional]
        )
        self.required = {name: key for name, key in keys.items() if name not in optional}
        self.optional = {name: keys[name] for name in optional}
        self.collect_optional = collect
        self.blocks = blocks
        self.awaited = False


class InjectedFunction(Injections):
    """A function to be called with ``Inject[...]`` parameters, which its callers know nothing of.

    Attributes:
        is_async: It is a coroutine function or an async generator.
    """

    __slots__ = ("_first", "_later", "is_async", "needs")

    def __init__(
        self, handler: Callable[..., Any], local_names: Mapping[str, Any] | None = None
    ) -> None:
        super().__init__(handler, local_names)
        self.needs = Needs(self.keys, self.optional, is_plain(handler))
        self.is_async = _is_async(handler)
        parameters = list(signature_of(handler).parameters.values()) if self else []
        self._first = next((i for i, p in enumerate(parameters) if p.name in self.keys), 0)
        self._later = [
            parameter.name
            for parameter in parameters[self._first :]
            if parameter.kind is parameter.POSITIONAL_OR_KEYWORD and parameter.name not in self.keys
        ]
        kinds = [parameter.kind for parameter in parameters[self._first :]]
        if inspect.Parameter.VAR_POSITIONAL in kinds:
            name = parameters[self._first].name
            raise TypeError(f"Inject[...] must follow *args, unlike {self.describe(name)}")

    def missing(self, container: Container, given: Mapping[str, Any]) -> dict[str, Any]:
        """The keys to resolve, by parameter."""
        return {name: key for name, key in self.keys_in(container).items() if name not in given}

    def bind(
        self, function: Callable[..., T], args: tuple[Any, ...], kwargs: Mapping[str, Any]
    ) -> partial[T]:
        """The call so far. Arguments that would land on an injected parameter skip over it."""
        surplus = args[self._first :]
        if not surplus or len(surplus) > len(self._later):
            return partial(function, *args, **kwargs)
        moved = dict(zip(self._later, surplus, strict=False))
        return partial(function, *args[: self._first], **moved, **kwargs)


def is_plain(function: Callable[..., Any]) -> bool:
    """Whether it is neither async nor a mere wrapper around an async function."""
    return not (_is_async(function) or _is_async(innermost(function)))


def _is_async(function: Callable[..., Any]) -> bool:
    return inspect.iscoroutinefunction(function) or inspect.isasyncgenfunction(function)


def describe_parameter(handler: Callable[..., Any], name: str) -> str:
    """A parameter and the place of its function, for a message."""
    function = innermost(handler)
    code = getattr(function, "__code__", None)
    place = f" ({code.co_filename}:{code.co_firstlineno})" if code else ""
    return f"the parameter {name!r} of {getattr(function, '__qualname__', function)}{place}"


def check_key(container: Container, key: Any, user: str) -> None:
    """``container.validate(key)``, with an error that also says who asked."""
    try:
        container.validate(key)
    except StanchionError as error:
        # In the message, not a note: Python 3.10 prints no notes, nor do servers' logs.
        error.args = (f"{error}\n  It is injected into {user}.",)
        raise


def can_resolve(container: Container, key: Any) -> bool:
    try:
        container.validate(key)
    except ResolutionError:
        return False
    return True


def injected_key(hint: Any) -> Any:
    """What to resolve for an evaluated hint, or None if it is not ``Inject[...]``."""
    origin, arguments = get_origin(hint), get_args(hint)
    if type(hint).__name__ == "TypeAliasType":
        return injected_key(hint.__value__)
    if origin in (Union, UnionType) and len(arguments) == 2 and type(None) in arguments:
        return injected_key(next(a for a in arguments if a is not type(None)))
    if origin is not Annotated or not any(item is Injected for item in arguments[1:]):
        return None
    others = [item for item in arguments[1:] if item is not Injected]
    return Annotated[(arguments[0], *others)] if others else arguments[0]


def hide_parameters(wrapper: Callable[..., Any], hidden: Collection[str]) -> None:
    """Make a ``functools.wraps`` wrapper show its function's signature without some parameters.

    The hints that remain are evaluated where they can be, since the wrapper has other globals.
    """
    signature, names = signature_of(wrapper), names_seen_by(wrapper)

    def readable(hint: Any) -> Any:
        with suppress(Exception):
            return evaluate(hint, names)
        return hint

    shown = [
        parameter.replace(annotation=readable(parameter.annotation))
        for name, parameter in signature.parameters.items()
        if name not in hidden
    ]
    returns = readable(signature.return_annotation)
    returns = None if returns is type(None) else returns
    hints = {parameter.name: parameter.annotation for parameter in shown} | {"return": returns}
    wrapper.__annotations__ = {n: hint for n, hint in hints.items() if hint is not signature.empty}
    signature = signature.replace(parameters=shown, return_annotation=returns)
    wrapper.__signature__ = signature  # type: ignore[attr-defined]


def lone_exception(error: BaseException, kind: type[E] | tuple[type[E], ...]) -> E | None:
    """The one exception inside a `LifecycleError`, if it has no other and is of that kind."""
    if not isinstance(error, LifecycleError):
        return None
    inner: BaseException = error
    failure = None
    while isinstance(inner, BaseExceptionGroup) and len(inner.exceptions) == 1:
        failure = inner if isinstance(inner, ComponentError) else failure
        inner = inner.exceptions[0]
    if isinstance(inner, BaseExceptionGroup) or not isinstance(inner, kind):
        return None
    if failure is not None:
        add_note(inner, failure.message)
    return inner


def _mentions_inject(hint: Any, names: dict[str, Any]) -> bool:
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
