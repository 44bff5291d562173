"""Replacing a framework's methods where it has no hook. docs/design.md lists every such place."""

from __future__ import annotations

import inspect
from collections.abc import Callable
from functools import wraps
from typing import Any

_ORIGINAL = "_stanchion_original"


def require(framework: str, owner: object, *names: str) -> None:
    """Raise unless the object has the attributes that an integration reads or replaces."""
    for name in names:
        if not hasattr(owner, name):
            called = getattr(owner, "__name__", type(owner).__name__)
            raise RuntimeError(
                f"stanchion does not support this version of {framework}: "
                f"{called} has no {name!r}.\n  Upgrade stanchion, or pin {framework}."
            )


def override(target: object, name: str, replacement: Callable[..., Any]) -> None:
    """Replace a public method on one object, as a subclass would, unless that has been done.

    The replacement gets the original method as its first argument.
    """
    original = getattr(target, name)
    if original_of(original) is not original:
        return

    def plain(*args: Any, **kwargs: Any) -> Any:
        return replacement(original, *args, **kwargs)

    async def awaited(*args: Any, **kwargs: Any) -> Any:
        return await replacement(original, *args, **kwargs)

    # Callers such as a framework's list of hooks await a method only if it looks async.
    method = wraps(original)(awaited if inspect.iscoroutinefunction(original) else plain)
    vars(method)[_ORIGINAL] = original
    vars(target)[name] = method


def original_of(method: Callable[..., Any]) -> Callable[..., Any]:
    """Return the method that `override` has replaced, or this one if it has not."""
    original: Callable[..., Any] = getattr(method, "__dict__", {}).get(_ORIGINAL, method)
    return original
