"""The decorators that declare components. Each returns what it was given."""

from __future__ import annotations

import sys
import warnings
from collections.abc import Callable, Iterable
from typing import Any, TypeVar, get_origin, overload

from .lifecycle import read_lifecycle
from .markers import Named
from .marks import Declaration, Lifecycle, Site
from .profile import BUILT_IN, Profile, as_profiles
from .registry import declare
from .scope import Scope, as_scope

C = TypeVar("C", bound=type)
F = TypeVar("F", bound=Callable[..., Any])


@overload
def service(cls: C, /, *, scope: str = ..., name: str | None = ...) -> C: ...
@overload
def service(*, scope: str = ..., name: str | None = ...) -> Callable[[C], C]: ...
def service(cls: Any = None, /, *, scope: str = Scope.SINGLETON, name: str | None = None) -> Any:
    """Declare a class that is keyed by itself and active in every profile."""
    frame = sys._getframe(1)
    declaration = Declaration(Site(frame), as_scope(scope), _as_name(name))

    def decorate(cls: C) -> C:
        _require_class("@service", cls)
        declare(cls, declaration, frame)
        return cls

    return decorate if cls is None else decorate(cls)


class Adapter:
    """The type of ``adapter``, which exists to be spelled ``@adapter.for_(Port)``."""

    def for_(
        self,
        port: object,
        *,
        profile: str | Iterable[str] = Profile.ALL,
        scope: str = Scope.SINGLETON,
        multi: bool = False,
        priority: int = 0,
        name: str | None = None,
    ) -> Callable[[C], C]:
        """Declare a class that is keyed by a port. Stacked for two ports, it is one instance.

        Args:
            port: The Protocol or ABC that it implements.
            profile: The profile, or profiles, in which it is active.
            scope: How long an instance lives.
            multi: It is one of many, which are injected together as ``list[Port]``.
            priority: Its place in that list, lowest first.
            name: The name to ask for it by, with ``Annotated[Port, Named(name)]``.
        """
        if isinstance(port, str) or not (callable(port) or hasattr(port, "__value__")):
            raise TypeError(f"adapter.for_() takes the port, a Protocol or ABC, not {port!r}")
        if not isinstance(priority, int):
            raise TypeError(f"priority= takes an integer, not {priority!r}")
        if isinstance(profile, Iterable) and not isinstance(profile, str):
            profile = list(profile)
        profiles = as_profiles(profile)
        for given in [profile] if isinstance(profile, str) else profile:
            if type(given) is str and given.lower() in BUILT_IN:
                message = f"write {Profile(given)!r} instead of the string {given!r}"
                warnings.warn(message, DeprecationWarning, stacklevel=2)
        frame = sys._getframe(1)
        declaration = Declaration(
            Site(frame), as_scope(scope), _as_name(name), profiles, port, multi, priority
        )

        def decorate(cls: C) -> C:
            _require_class("@adapter.for_", cls)
            declare(cls, declaration, frame)
            return cls

        return decorate

    def __call__(self, *args: object, **kwargs: object) -> None:
        raise TypeError("an adapter names its port: write @adapter.for_(Port, profile=...)")


adapter = Adapter()


@overload
def factory(
    function: F,
    /,
    *,
    profile: str | Iterable[str] = ...,
    scope: str = ...,
    name: str | None = ...,
    start_timeout: float | None = ...,
    stop_timeout: float | None = ...,
    inline: bool = ...,
) -> F: ...
@overload
def factory(
    *,
    profile: str | Iterable[str] = ...,
    scope: str = ...,
    name: str | None = ...,
    start_timeout: float | None = ...,
    stop_timeout: float | None = ...,
    inline: bool = ...,
) -> Callable[[F], F]: ...
def factory(
    function: Any = None,
    /,
    *,
    profile: str | Iterable[str] = Profile.ALL,
    scope: str = Scope.SINGLETON,
    name: str | None = None,
    start_timeout: float | None = None,
    stop_timeout: float | None = None,
    inline: bool = False,
) -> Any:
    """Declare a function that is keyed by its return hint.

    It may be plain, async, a generator or an async generator, bare or wrapped by
    ``contextmanager`` or ``asynccontextmanager``. All but the plain form are resources, and for
    them the last three arguments are those of `lifecycle`.
    """
    frame = sys._getframe(1)
    declaration = Declaration(Site(frame), as_scope(scope), _as_name(name), as_profiles(profile))
    settings: Lifecycle = read_lifecycle(start_timeout, stop_timeout, inline)

    def decorate(function: F) -> F:
        if isinstance(function, classmethod):
            raise TypeError(
                "@factory cannot go on a classmethod, which has no class yet. "
                "After the class, write factory(TheClass.the_method)."
            )
        if isinstance(function, type) or not callable(function):
            raise TypeError(
                f"@factory goes on a function, not on {function!r}. "
                "For a class use @service, and give options by keyword."
            )
        target = function.__func__ if isinstance(function, staticmethod) else function
        declare(target, declaration, frame).lifecycle = settings
        return function

    return decorate if function is None else decorate(function)


def _as_name(name: str | None) -> str | None:
    return None if name is None else Named(name).name


def _require_class(decorator: str, target: object) -> None:
    if not isinstance(target, type) or get_origin(target):
        raise TypeError(
            f"{decorator} goes on a class, not on {target!r}. "
            "For a function use @factory, and give options by keyword."
        )
