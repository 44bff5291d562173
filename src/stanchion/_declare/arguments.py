"""Checking the arguments that several ways of declaring have in common."""

from __future__ import annotations

import inspect
from collections.abc import Callable, Mapping
from types import FrameType
from typing import Any, TypeAlias, TypedDict

from .lifecycle import check_lifecycle
from .local_names import is_being_defined
from .markers import Named
from .marks import Lifecycle, wrapper_chain
from .retry import Retry

Predicate: TypeAlias = Callable[..., object]


class ResourceSettings(TypedDict, total=False):
    """The keywords that say how to run a resource, which `lifecycle` and `factory` describe.

    Each is a field of `Lifecycle`.
    """

    start_timeout: float | None
    stop_timeout: float | None
    inline: bool
    retry: Retry | None
    in_thread: bool
    health_check: Callable[[Any], object] | None


def read_settings(caller: str, given: Mapping[str, Any]) -> dict[str, Any]:
    """Check the `ResourceSettings` that the function ``caller`` was given, and return them."""
    if unknown := given.keys() - ResourceSettings.__optional_keys__:
        raise TypeError(f"{caller}() got an unexpected keyword argument {min(unknown)!r}")
    check_lifecycle(Lifecycle(**given))
    return dict(given)


def check_in_thread(target: Any, settings: Mapping[str, Any]) -> None:
    """Refuse ``in_thread=True`` if the target, or any function that it wraps, is async."""
    is_async = (inspect.iscoroutinefunction, inspect.isasyncgenfunction)
    if settings.get("in_thread") and any(
        test(f) for f in wrapper_chain(target) for test in is_async
    ):
        raise TypeError(
            f"in_thread= is for code that blocks, and {getattr(target, '__name__', target)} is "
            "async. Remove it, or make this a plain function or generator."
        )


def as_name(name: str | None) -> str | None:
    return None if name is None else Named(name).name


def as_priority(priority: int) -> int:
    if not isinstance(priority, int):
        raise TypeError(f"priority= takes an integer, not {priority!r}")
    return priority


def as_conditions(when: Predicate | None) -> tuple[Predicate, ...]:
    """Read a ``when=`` argument into the ``conditions`` of a `Declaration`."""
    if when is None:
        return ()
    if not callable(when) or inspect.iscoroutinefunction(when):
        raise TypeError(f"when= takes a plain function that returns true or false, not {when!r}")
    return (when,)


def check_runs_lifecycle(lifecycle: object) -> None:
    if lifecycle is not None and not isinstance(lifecycle, bool):
        raise TypeError(f"lifecycle= takes True or False, not {lifecycle!r}")


def is_key(hint: object) -> bool:
    """Whether the argument could be a type: a class, a NewType, a type alias or a union."""
    return callable(hint) or hasattr(hint, "__value__") or hasattr(hint, "__args__")


def require_parentheses(decorator: str, argument: object, frame: FrameType, usage: str) -> None:
    """Refuse a function such as `decorates` that is used as a bare decorator.

    Python then passes the decorated class as the first argument, where a key is expected, and the
    class's name would silently be bound to whatever the function returns.
    """
    if is_being_defined(argument, frame):
        raise TypeError(f"@{decorator} would take the place of what it stands on. Write {usage}.")
