"""The names of the scopes, which say how long an instance lives."""

from __future__ import annotations

from enum import Enum


class Scope(str, Enum):
    """The built-in lifetimes. Any other string, given as ``scope=``, is a named scope.

    Example:
        ```python
        @service(scope=Scope.REQUEST)
        class Checkout: ...
        ```
    """

    SINGLETON = "singleton"
    """One instance for the container."""
    FACTORY = "factory"
    """A new instance at each use."""
    REQUEST = "request"
    """One instance for each unnamed scope."""

    def __str__(self) -> str:
        return self.value


SINGLETON, FACTORY, REQUEST = "singleton", "factory", "request"


class _Default(str):
    __slots__ = ()


DEFAULT_SCOPE: str = _Default(SINGLETON)
"""The default of ``scope=``. It is told from a stated singleton by identity, since a `group` or a
decorator's port may fill in a scope that was left out, but not one that was stated."""


def as_scope(given: str) -> str:
    """Read a ``scope=`` argument into a plain string, which compares faster than an Enum member."""
    if not isinstance(given, str) or not given:
        raise TypeError(f"scope= takes a Scope or the name of a scope, not {given!r}")
    return str.__str__(given)
