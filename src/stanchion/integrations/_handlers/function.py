"""`InjectedFunction`: the one place where a handler's ``Inject[...]`` parameters are read."""

from __future__ import annotations

import inspect
from collections.abc import Callable, Collection, Mapping
from functools import cached_property, partial
from typing import Any

from ... import Container, ResolutionError, StanchionError
from ..._container.calling import can_fill
from ..._runtime.api import Lifetime
from .hints import evaluate, innermost, names_seen_by, signature_of
from .marker import injected_key, mentions_inject


class Needs:
    """The keys that one call needs, by the name of their parameter.

    Attributes:
        optional: The parameters that keep their default if the scope has nothing for them.
        blocks: The values are for a plain function, which runs in a thread.
        awaits: An earlier call has found that one of the keys needs a resource whose start has
            to be awaited. Until then, a call saves the time of asking.
    """

    keys: Mapping[str, Any]
    awaits = False

    def __init__(self, keys: Mapping[str, Any], optional: Collection[str], blocks: bool) -> None:
        self.keys = keys
        self.optional = optional
        self.blocks = blocks

    def wanted(self, scope: Lifetime, given: Mapping[str, Any]) -> Mapping[str, Any]:
        """Return the keys to resolve. This is the rule for optional parameters, on every host.

        A parameter that the caller has given is left out. So is an optional one whose key is not
        bound, is a value that was not supplied, or is a list without members.
        """
        keys, optional = self.keys, self.optional
        if not optional and (not given or given.keys().isdisjoint(keys)):
            return keys
        return {
            name: key
            for name, key in keys.items()
            if name not in given and (name not in optional or can_fill(key, scope))
        }


class InjectedFunction(Needs):
    """A function and its ``Inject[...]`` parameters. It is false if the function has none.

    Args:
        function: A function, method, partial or callable object.
        local_names: Names that its string hints may use besides its globals.

    Attributes:
        names: The injected parameters, in order.
        is_async: The function is a coroutine function or an async generator. A plain decorator's
            wrapper around an async function has neither this nor ``blocks``.

    Raises:
        TypeError: An injected parameter cannot be passed by keyword.
    """

    def __init__(
        self, function: Callable[..., Any], local_names: Mapping[str, Any] | None = None
    ) -> None:
        self.function = function
        self.name: str = getattr(function, "__name__", "")
        self.is_async = _is_async(function)
        self.blocks = is_plain(function)
        try:
            parameters = list(signature_of(function).parameters.values())
        except (TypeError, ValueError):  # It is written in C, and has no signature.
            parameters = []
        self._local_names = dict(local_names or {})
        names = self._visible_names()
        self._injected = [p for p in parameters if _is_injected(p.annotation, names)]
        self.names = [parameter.name for parameter in self._injected]
        self.optional = {p.name for p in self._injected if p.default is not p.empty}
        # For `bind`: the position of the first injected parameter, and in `_later` the names after
        # it that a caller can still pass by position.
        self._first = parameters.index(self._injected[0]) if self else 0
        rest = parameters[self._first :] if self else []
        self._later = [
            p.name for p in rest if p.kind is p.POSITIONAL_OR_KEYWORD and p.name not in self.names
        ]
        self._require_keywords(rest)
        if not self:
            self._local_names = {}

    def __bool__(self) -> bool:
        return bool(self.names)

    @cached_property
    def keys(self) -> Mapping[str, Any]:  # type: ignore[override]
        """The key of each injected parameter.

        The hints are evaluated at the first use, which is the host's check at the start. So a
        string hint may name a class that is defined further down in the module.

        Raises:
            ResolutionError: The hint of an injected parameter cannot be evaluated.
        """
        keys, names = {}, self._visible_names()
        for parameter in self._injected:
            try:
                keys[parameter.name] = injected_key(evaluate(parameter.annotation, names))
            except Exception as error:
                raise ResolutionError(
                    f"Cannot read the hint of {self.describe(parameter.name)}: {error}.\n"
                    "  Import or define what it names at run time, at the top of the module."
                ) from error
        self._local_names = {}  # They would keep the decorating frame's objects alive.
        return keys

    def required(self, given: Collection[str] = ()) -> list[str]:
        """The injected parameters that have no default and are not among those given."""
        return [name for name in self.names if name not in self.optional and name not in given]

    def check(self, container: Container) -> None:
        """Raise, naming the function, if a parameter without a default has no binding."""
        for name, key in self.keys.items():
            if name not in self.optional:
                check_key(container, key, self.describe(name))

    def describe(self, name: str) -> str:
        """Name a parameter, its function and the place of that function, for a message."""
        function = innermost(self.function)
        code = getattr(function, "__code__", None)
        place = f" ({code.co_filename}:{code.co_firstlineno})" if code else ""
        return f"the parameter {name!r} of {getattr(function, '__qualname__', function)}{place}"

    def bind(self, args: tuple[Any, ...], kwargs: Mapping[str, Any]) -> partial[Any]:
        """Return the call with the caller's arguments, still without the injected ones.

        The caller does not see the injected parameters. So a positional argument that would land
        on one of those is passed on, by keyword, to the next parameter that the caller does see.
        """
        surplus = args[self._first :]
        if not surplus or len(surplus) > len(self._later):
            return partial(self.function, *args, **kwargs)
        moved = dict(zip(self._later, surplus, strict=False))
        return partial(self.function, *args[: self._first], **moved, **kwargs)

    def _visible_names(self) -> dict[str, Any]:
        return {**names_seen_by(self.function), **self._local_names}

    def _require_keywords(self, from_first_injected: list[inspect.Parameter]) -> None:
        for parameter in self._injected:
            if parameter.kind not in (parameter.POSITIONAL_OR_KEYWORD, parameter.KEYWORD_ONLY):
                where = self.describe(parameter.name)
                raise TypeError(f"Inject[...] is passed by keyword, unlike {where}")
        if any(p.kind is p.VAR_POSITIONAL for p in from_first_injected):
            raise TypeError(f"Inject[...] must follow *args, unlike {self.describe(self.names[0])}")


def check_key(container: Container, key: Any, user: str) -> None:
    """Call ``container.validate(key)``, and add to its error which parameter asked for the key."""
    try:
        container.validate(key)
    except StanchionError as error:
        # In the message, not a note: Python 3.10 prints no notes, nor do servers' logs.
        error.args = (f"{error}\n  It is injected into {user}.",)
        raise


def is_plain(function: Callable[..., Any]) -> bool:
    """Whether a function is neither async nor a mere wrapper around an async function."""
    return not (_is_async(function) or _is_async(innermost(function)))


def _is_async(function: Callable[..., Any]) -> bool:
    return inspect.iscoroutinefunction(function) or inspect.isasyncgenfunction(function)


def _is_injected(hint: Any, names: dict[str, Any]) -> bool:
    try:
        return injected_key(evaluate(hint, names)) is not None
    except Exception:  # It may name what is defined later, or only under TYPE_CHECKING.
        return mentions_inject(hint, names)
