"""Replacing a framework's methods where it has no hook. docs/design.md lists every such place."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any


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
    if not isinstance(original := getattr(target, name), _Override):
        vars(target)[name] = _Override(replacement, original)


def original_of(method: Callable[..., Any]) -> Callable[..., Any]:
    """Return the method that `override` has replaced, or this one if it has not."""
    return method.original if isinstance(method, _Override) else method


class _Override:
    """Stands in the place of a method that `override` has replaced."""

    def __init__(self, replacement: Callable[..., Any], original: Callable[..., Any]) -> None:
        self._replacement, self.original = replacement, original

    def __call__(self, /, *args: Any, **kwargs: Any) -> Any:
        return self._replacement(self.original, *args, **kwargs)
