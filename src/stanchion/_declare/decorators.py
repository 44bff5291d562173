"""The decorators that declare components.

Each records a `Declaration` on its target and in the registry, and returns the target unchanged.
"""

from __future__ import annotations

import inspect
import sys
import warnings
from collections.abc import Callable, Iterable
from types import FrameType
from typing import TYPE_CHECKING, Any, TypeVar, get_origin, overload

from .arguments import (
    Predicate,
    ResourceSettings,
    as_conditions,
    as_name,
    as_priority,
    check_in_thread,
    check_runs_lifecycle,
    is_key,
    read_settings,
    require_parentheses,
)
from .marks import Declaration, DeclarationSite
from .profile import BUILT_IN, DEFAULT_PROFILE, Profile, as_profiles
from .registry import declare
from .scope_names import DEFAULT_SCOPE, as_scope

if TYPE_CHECKING:
    from typing_extensions import Unpack

C = TypeVar("C", bound=type)
F = TypeVar("F", bound=Callable[..., Any])


@overload
def service(
    cls: C, /, *, scope: str = ..., name: str | None = ..., when: Predicate | None = ...
) -> C: ...
@overload
def service(
    *, scope: str = ..., name: str | None = ..., when: Predicate | None = ...
) -> Callable[[C], C]: ...
def service(
    cls: Any = None,
    /,
    *,
    scope: str = DEFAULT_SCOPE,
    name: str | None = None,
    when: Predicate | None = None,
) -> Any:
    """Declare a class that is keyed by itself and active in every profile.

    The arguments are those of `adapter.for_`.

    Example:
        ```python
        @service(scope=Scope.REQUEST)
        class Checkout:
            def __init__(self, orders: Orders) -> None: ...
        ```
    """
    frame = sys._getframe(1)
    declaration = Declaration(
        DeclarationSite(frame),
        as_scope(scope),
        as_name(name),
        conditions=as_conditions(when),
        states_scope=scope is not DEFAULT_SCOPE,
    )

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
        profile: str | Iterable[str] = DEFAULT_PROFILE,
        scope: str = DEFAULT_SCOPE,
        multi: bool = False,
        priority: int = 0,
        name: str | None = None,
        when: Predicate | None = None,
        fallback: bool = False,
    ) -> Callable[[C], C]:
        """Declare a class that is keyed by a port. Stacked for two ports, one instance serves both.

        Args:
            port: The Protocol or ABC that the class implements.
            profile: The profile, or profiles, in which the class is active. By default, all.
            scope: How long an instance lives. By default, as long as the container.
            multi: The class is one of several that are injected together as ``list[Port]``.
            priority: The place of the class in that list, lowest first.
            name: The name to ask for the class by, with ``Annotated[Port, Named(name)]``.
            when: A function that says whether the class is active. A container calls it once, with
                its parameters filled from ``instances=``.
            fallback: The class is used only if the port has no other active binding.

        Example:
            ```python
            @adapter.for_(Mail, profile=Profile.PRODUCTION)
            class Smtp:
                def send(self, to: str) -> None: ...
            ```
        """
        if not is_key(port):
            raise TypeError(f"adapter.for_() takes the port, a Protocol or ABC, not {port!r}")
        frame = sys._getframe(1)
        require_parentheses("adapter.for_", port, frame, "@adapter.for_(Port), with the port")
        if isinstance(profile, Iterable) and not isinstance(profile, str):
            profile = list(profile)
        profiles = as_profiles(profile)
        for given in [profile] if isinstance(profile, str) else profile:
            if type(given) is str and given.lower() in BUILT_IN:
                message = f"write {Profile(given)!r} instead of the string {given!r}"
                warnings.warn(message, DeprecationWarning, stacklevel=2)
        declaration = Declaration(
            DeclarationSite(frame),
            as_scope(scope),
            as_name(name),
            profiles,
            port,
            multi,
            as_priority(priority),
            as_conditions(when),
            fallback,
            states_scope=scope is not DEFAULT_SCOPE,
            states_profile=profile is not DEFAULT_PROFILE,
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
    multi: bool = ...,
    priority: int = ...,
    when: Predicate | None = ...,
    fallback: bool = ...,
    lifecycle: bool | None = ...,
    **settings: Unpack[ResourceSettings],
) -> F: ...
@overload
def factory(
    *,
    profile: str | Iterable[str] = ...,
    scope: str = ...,
    name: str | None = ...,
    multi: bool = ...,
    priority: int = ...,
    when: Predicate | None = ...,
    fallback: bool = ...,
    lifecycle: bool | None = ...,
    **settings: Unpack[ResourceSettings],
) -> Callable[[F], F]: ...
def factory(
    function: Any = None,
    /,
    *,
    profile: str | Iterable[str] = DEFAULT_PROFILE,
    scope: str = DEFAULT_SCOPE,
    name: str | None = None,
    multi: bool = False,
    priority: int = 0,
    when: Predicate | None = None,
    fallback: bool = False,
    lifecycle: bool | None = None,
    **settings: Unpack[ResourceSettings],
) -> Any:
    """Declare a function that is keyed by its return hint.

    The function may be plain, async, a generator or an async generator, bare or wrapped by
    ``contextmanager`` or ``asynccontextmanager``. All but the plain form are resources, and take
    the settings of `lifecycle`. The other arguments are those of `adapter.for_`.

    Three more options are a factory's own. Each makes a resource of a plain function, as ``retry=``
    does.

    - ``in_thread=True`` runs a plain function or generator in one thread of its own.
    - ``health_check=`` is a function of the value, which is judged as a `health_check` method is.
    - ``lifecycle=True`` runs the methods of the `lifecycle` class that the function is hinted to
      return. ``False`` says that the object's user runs them, and silences the warning that nobody
      does.

    Example:
        ```python
        @factory(scope=Scope.REQUEST)
        async def transaction(pool: Pool) -> AsyncIterator[Transaction]:
            async with pool.begin() as tx:
                yield tx
        ```
    """
    frame = sys._getframe(1)
    declaration = Declaration(
        DeclarationSite(frame),
        as_scope(scope),
        as_name(name),
        as_profiles(profile),
        None,
        multi,
        as_priority(priority),
        as_conditions(when),
        fallback,
        states_scope=scope is not DEFAULT_SCOPE,
        states_profile=profile is not DEFAULT_PROFILE,
    )
    check_runs_lifecycle(lifecycle)
    stated = read_settings("factory", settings)

    def decorate(function: F) -> F:
        if isinstance(function, type):
            raise TypeError(
                f"@factory goes on a function, not on {function!r}. For a class use @service."
            )
        _declare_callable("factory", function, declaration, stated, lifecycle, frame)
        return function

    return decorate if function is None else decorate(function)


def decorates(
    key: object,
    /,
    *,
    profile: str | Iterable[str] = DEFAULT_PROFILE,
    scope: str = DEFAULT_SCOPE,
    name: str | None = None,
    priority: int = 0,
    when: Predicate | None = None,
    lifecycle: bool | None = None,
    **settings: Unpack[ResourceSettings],
) -> Callable[[F], F]:
    """Declare a class or factory that wraps whatever is bound to a key.

    The wrapper's parameter that is hinted with the key gets the wrapped value, and every other
    component gets the wrapper. The arguments that are not listed here are those of `factory`.

    Args:
        key: What to wrap. For a port with ``multi=True`` adapters, each of them is wrapped.
        scope: How long a wrapper lives, which is then the scope of the key. It may be shorter than
            that of the wrapped value. By default the two are the same.
        name: Wrap the binding of that name, and not the unnamed one.
        priority: The wrapper's place among the key's decorators. The lowest is innermost.

    Example:
        ```python
        @decorates(Prices)
        class CachedPrices:
            def __init__(self, inner: Prices) -> None: ...
        ```
    """
    frame = sys._getframe(1)
    require_parentheses("decorates", key, frame, "@decorates(Key), with the key to wrap")
    if not is_key(key) or inspect.isroutine(key):
        raise TypeError(f"decorates() takes the type to wrap, not {key!r}")
    declaration = Declaration(
        DeclarationSite(frame),
        as_scope(scope),
        as_name(name),
        as_profiles(profile),
        key,
        priority=as_priority(priority),
        conditions=as_conditions(when),
        wraps=True,
        states_scope=scope is not DEFAULT_SCOPE,
        states_profile=profile is not DEFAULT_PROFILE,
    )
    check_runs_lifecycle(lifecycle)
    stated = read_settings("decorates", settings)

    def decorate(target: F) -> F:
        _declare_callable("decorates(Key)", target, declaration, stated, lifecycle, frame)
        return target

    return decorate


def _declare_callable(
    decorator: str,
    target: Any,
    declaration: Declaration,
    settings: dict[str, Any],
    lifecycle: bool | None,
    frame: FrameType,
) -> None:
    if isinstance(target, classmethod):
        raise TypeError(
            f"@{decorator} cannot go on a classmethod, which has no class yet. "
            f"After the class, write {decorator}(TheClass.the_method)."
        )
    if not callable(target):
        raise TypeError(f"@{decorator} cannot go on {target!r}. Give options by keyword.")
    check_in_thread(target, settings)
    marks = declare(
        target.__func__ if isinstance(target, staticmethod) else target, declaration, frame
    )
    marks.settings = {**marks.settings, **settings}
    if lifecycle is not None:
        marks.runs_lifecycle = lifecycle


def _require_class(decorator: str, target: object) -> None:
    if not isinstance(target, type) or get_origin(target):
        raise TypeError(
            f"{decorator} goes on a class, not on {target!r}. "
            "For a function use @factory, and give options by keyword."
        )
