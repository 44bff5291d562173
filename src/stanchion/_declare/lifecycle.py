"""`lifecycle`, `background` and `health_check`: the decorators that say how a component runs.

They only check their arguments and leave marks. The runtime acts on the marks.
"""

from __future__ import annotations

import inspect
import math
import sys
from collections.abc import Callable, Coroutine
from typing import Any, Literal, TypeVar, overload

from .arity import accepts
from .marks import (
    BACKGROUND,
    HEALTH_CHECK,
    BackgroundSettings,
    CheckSettings,
    Lifecycle,
    Seconds,
    mark,
    marked_methods,
    modules_with_marked_methods,
    periodic_checks,
)
from .registry import note_lifecycle
from .retry import Retry, check_retry

C = TypeVar("C", bound=type)
F = TypeVar("F", bound=Callable[..., Any])
A = TypeVar("A", bound=Callable[..., Coroutine[Any, Any, Any]])


@overload
def lifecycle(
    cls: C,
    /,
    *,
    start_timeout: float | None = ...,
    stop_timeout: float | None = ...,
    inline: bool = ...,
    retry: Retry | None = ...,
) -> C: ...
@overload
def lifecycle(
    *,
    start_timeout: float | None = ...,
    stop_timeout: float | None = ...,
    inline: bool = ...,
    retry: Retry | None = ...,
) -> Callable[[C], C]: ...
def lifecycle(
    cls: Any = None,
    /,
    *,
    start_timeout: float | None = None,
    stop_timeout: float | None = None,
    inline: bool = False,
    retry: Retry | None = None,
) -> Any:
    """Mark a class whose ``async initialize()`` and ``async dispose()`` the container runs.

    ``dispose`` may take one more parameter, which gets the body's exception or None. A class
    with a `background` method may leave either method out.

    Example:
        ```python
        @lifecycle(start_timeout=10)
        class Search:
            async def initialize(self) -> None:
                self.client = await connect()

            async def dispose(self) -> None:
                await self.client.close()
        ```

    Args:
        start_timeout: Seconds for ``initialize``, in place of the container's.
        stop_timeout: Seconds for ``dispose``, in place of the container's.
        inline: Run both methods in the task that opened the scope, not in a task of their own.
        retry: Try a failed start again. A singleton that crashes or fails a check is restarted.

    Raises:
        TypeError: A method is missing, is not async, or cannot be called that way.
    """
    settings = Lifecycle(start_timeout, stop_timeout, inline, retry)
    check_lifecycle(settings)
    frame = sys._getframe(1)

    def decorate(cls: C) -> C:
        if not isinstance(cls, type):
            raise TypeError(
                f"@lifecycle goes on a class, not on {cls!r}. "
                "A @factory function sets up and tears down around a yield."
            )
        for name, counts in ("initialize", [1]), ("dispose", [1, 2]):
            method: Any = getattr(cls, name, None)
            if not hasattr(cls, name) and marked_methods(cls, BACKGROUND):
                continue
            if not _is_async(method):
                fault = "has no" if method is None else "has a synchronous"
                raise TypeError(
                    f"@lifecycle class {cls.__name__} {fault} {name}(). "
                    f"Write `async def {name}(self) -> None`."
                )
            if not any(accepts(method, count) for count in counts):
                raise TypeError(
                    f"{cls.__name__}.{name}() takes arguments that the container cannot give. "
                    "Ask for dependencies in __init__."
                )
        mark(cls).lifecycle = settings
        note_lifecycle(mark(cls), frame)
        return cls

    return decorate if cls is None else decorate(cls)


@overload
def background(method: A, /) -> A: ...
@overload
def background(
    *,
    retry: Retry | None = ...,
    every: Seconds | None = ...,
    first_after: Seconds | None = ...,
    on_error: Literal["raise", "log"] = ...,
) -> Callable[[A], A]: ...
def background(
    method: Any = None,
    /,
    *,
    retry: Retry | None = None,
    every: Seconds | None = None,
    first_after: Seconds | None = None,
    on_error: Literal["raise", "log"] = "raise",
) -> Any:
    """Mark an async method of a `lifecycle` class as a task that the container runs.

    The method is called after ``initialize``, and is cancelled and awaited before ``dispose``.
    If it raises, the resource has crashed, unless ``retry`` or ``on_error`` says otherwise.

    Example:
        ```python
        @lifecycle
        @dataclass
        class Janitor:
            settings: Settings

            @background(every=lambda self: self.settings.period, on_error="log")
            async def tidy(self) -> None: ...
        ```

    Args:
        retry: Call the method again after it raises, until the attempts run out.
        every: Call the method at this period in seconds. Calls never overlap, and missed ones are
            dropped. A function is called with the instance, once after each ``initialize``.
        first_after: Seconds before the first call, or a function as for ``every``.
        on_error: With ``"log"``, a failed call is logged, and the next comes at its period. This
            needs ``every``. With ``retry`` too, a call has failed when its attempts have run out.
    """
    check_retry(retry)
    for argument, value in ("every", every), ("first_after", first_after):
        if callable(value):
            if _is_async(value) or not accepts(value, 1):
                raise TypeError(
                    f"{argument}= takes a plain function of the instance, not {value!r}"
                )
        elif value is not None:
            _check_seconds(argument, value)
    if on_error not in ("raise", "log"):
        raise ValueError(f"on_error= is 'raise' or 'log', not {on_error!r}")
    if on_error == "log" and every is None:
        raise ValueError(
            "on_error='log' needs every=, or a failed method would never be called again. "
            "To call it again after a pause, use retry=."
        )
    settings = BackgroundSettings(retry, every, first_after, on_error)

    def decorate(method: A) -> A:
        if not _is_async(method) or not accepts(method, 1):
            raise TypeError(
                f"@background goes on an async method that takes only self, not {method!r}"
            )
        return _mark_method(method, BACKGROUND, settings)

    return decorate if method is None else decorate(method)


@overload
def health_check(method: F, /) -> F: ...
@overload
def health_check(
    *, timeout: float | None = ..., every: float | None = ..., failures: int = ...
) -> Callable[[F], F]: ...
def health_check(
    method: Any = None,
    /,
    *,
    timeout: float | None = None,
    every: float | None = None,
    failures: int = 1,
) -> Any:
    """Mark a method of a singleton as a check, for `Container.health` and readiness probes.

    A check fails by raising, by returning False, or by passing its timeout. It has one run at a
    time, and a synchronous check runs in a thread of its own. The decorator may also go on the
    function that a factory has as ``health_check=``.

    Example:
        ```python
        @health_check(timeout=2, every=10, failures=3)
        async def ping(pool: Pool) -> None:
            await pool.execute("select 1")
        ```

    Args:
        timeout: Seconds that the check may take. By default the caller's limit, which is 5.
        every: Also run the check at this period in seconds, while the container runs. A failure
            is logged, and restarts a resource that has ``retry=``.
        failures: Restart the resource only after this many failures in a row.
    """
    check_timeout("timeout", timeout)
    if every is not None:
        _check_seconds("every", every)
    if not isinstance(failures, int) or isinstance(failures, bool):
        raise TypeError(f"failures= is a whole number, not {failures!r}")
    if failures < 1:
        raise ValueError(f"failures= is at least 1, not {failures}")

    def decorate(method: F) -> F:
        if not inspect.isfunction(method) or not accepts(method, 1):
            raise TypeError(f"@health_check goes on a method that takes only self, not {method!r}")
        if every is not None:
            periodic_checks.add(method.__qualname__)
        return _mark_method(method, HEALTH_CHECK, CheckSettings(timeout, every, failures))

    return decorate if method is None else decorate(method)


def check_lifecycle(settings: Lifecycle) -> None:
    check_timeout("start_timeout", settings.start_timeout)
    check_timeout("stop_timeout", settings.stop_timeout)
    check_retry(settings.retry)
    if settings.in_thread and settings.inline:
        raise ValueError("in_thread= and inline= each say where it runs. Remove one of them.")
    check = settings.health_check
    if check is not None and not (callable(check) and accepts(check, 1)):
        raise TypeError(f"health_check= takes a function of the factory's value, not {check!r}")


def seconds_for(argument: str, given: Seconds | None, instance: object) -> float | None:
    """The value of ``every=`` or ``first_after=`` for one instance of the component."""
    if not callable(given):
        return given
    seconds = given(instance)
    _check_seconds(argument, seconds)
    return seconds


def _check_seconds(argument: str, seconds: object) -> None:
    """Check the value of ``every=``, or of ``first_after=``, which may also be 0."""
    if not isinstance(seconds, int | float) or isinstance(seconds, bool):
        raise TypeError(f"{argument}= takes a number of seconds, not {seconds!r}")
    if argument == "every" and not 0 < seconds < math.inf:
        raise ValueError(f"every= is a finite time above 0 seconds, not {seconds!r}")
    if not 0 <= seconds < math.inf:
        raise ValueError(f"{argument}= is a finite time, 0 or more seconds, not {seconds!r}")


def check_timeout(argument: str, seconds: float | None) -> None:
    if seconds is None:
        return
    if not isinstance(seconds, int | float):
        raise TypeError(f"{argument}= takes a number of seconds or None, not {seconds!r}")
    if not seconds >= 0:
        raise ValueError(f"{argument}= must be zero or more seconds, not {seconds!r}")


def _is_async(method: Any) -> bool:
    return inspect.iscoroutinefunction(method) or (
        callable(method) and inspect.iscoroutinefunction(inspect.unwrap(method))
    )


def _mark_method(method: F, marker: str, value: object) -> F:
    setattr(method, marker, value)
    modules_with_marked_methods.add(method.__module__)
    return method
