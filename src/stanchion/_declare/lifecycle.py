"""The decorators that say how a component runs."""

from __future__ import annotations

import inspect
import math
import sys
from collections.abc import Callable, Coroutine
from typing import Any, TypeVar, overload

from .marks import (
    BACKGROUND,
    HEALTH_CHECK,
    BackgroundSettings,
    Lifecycle,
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

    Args:
        start_timeout: Seconds for ``initialize``, in place of the container's.
        stop_timeout: Seconds for ``dispose``, in place of the container's.
        inline: Run it in the task that opened its scope, instead of a task of its own.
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
def background(*, retry: Retry | None = ..., every: float | None = ...) -> Callable[[A], A]: ...
def background(
    method: Any = None, /, *, retry: Retry | None = None, every: float | None = None
) -> Any:
    """Mark an async method of a `lifecycle` class as a supervised task.

    It starts after ``initialize``, and is cancelled and awaited just before ``dispose``. If it
    raises, the resource has crashed.

    Args:
        retry: Call it again after it raises. It has crashed only when the attempts run out.
        every: Call it at once, and then at this period in seconds. Missed calls are dropped.
    """
    check_retry(retry)
    _check_period(every)

    def decorate(method: A) -> A:
        if not _is_async(method) or not accepts(method, 1):
            raise TypeError(
                f"@background goes on an async method that takes only self, not {method!r}"
            )
        return _mark_method(method, BACKGROUND, BackgroundSettings(retry, every))

    return decorate if method is None else decorate(method)


@overload
def health_check(method: F, /) -> F: ...
@overload
def health_check(*, timeout: float | None = ..., every: float | None = ...) -> Callable[[F], F]: ...
def health_check(
    method: Any = None, /, *, timeout: float | None = None, every: float | None = None
) -> Any:
    """Mark a method of a singleton for `Container.health` to call.

    It fails by raising, by returning False, or by passing its timeout. A synchronous method runs
    in a worker thread. It may also go on the function that a factory has as ``health_check=``.

    Args:
        every: Also run it at this period in seconds, while the container runs. A failure is
            logged, and restarts a resource that has ``retry=``.
    """
    check_timeout("timeout", timeout)
    _check_period(every)

    def decorate(method: F) -> F:
        if not inspect.isfunction(method) or not accepts(method, 1):
            raise TypeError(f"@health_check goes on a method that takes only self, not {method!r}")
        if every is not None:
            periodic_checks.add(method.__qualname__)
        return _mark_method(method, HEALTH_CHECK, (timeout, every))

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


def _check_period(every: float | None) -> None:
    if every is None:
        return
    if not isinstance(every, int | float) or isinstance(every, bool):
        raise TypeError(f"every= takes a number of seconds or None, not {every!r}")
    if not 0 < every < math.inf:
        raise ValueError(f"every= is a finite time above 0 seconds, not {every!r}")


def check_timeout(argument: str, seconds: float | None) -> None:
    if seconds is None:
        return
    if not isinstance(seconds, int | float):
        raise TypeError(f"{argument}= takes a number of seconds or None, not {seconds!r}")
    if not seconds >= 0:
        raise ValueError(f"{argument}= must be zero or more seconds, not {seconds!r}")


def accepts(function: Any, count: int) -> bool:
    """Whether the function can be called with that many positional arguments."""
    function = inspect.unwrap(function)
    if not inspect.isfunction(function):
        return True
    # An autospec mock takes anything, and then checks it against the signature of the original.
    for holder in function, getattr(function, "mock", None):
        if isinstance(signature := getattr(holder, "__signature__", None), inspect.Signature):
            try:
                return bool(signature.bind(*range(count)))
            except TypeError:
                return False
    # Read from the code: inspect.signature evaluates hints on 3.14, and they may not be ready.
    code = function.__code__
    return (
        code.co_argcount - len(function.__defaults__ or ()) <= count
        and (count <= code.co_argcount or bool(code.co_flags & inspect.CO_VARARGS))
        and code.co_kwonlyargcount == len(function.__kwdefaults__ or ())
    )


def _is_async(method: Any) -> bool:
    return inspect.iscoroutinefunction(method) or (
        callable(method) and inspect.iscoroutinefunction(inspect.unwrap(method))
    )


def _mark_method(method: F, marker: str, value: object) -> F:
    setattr(method, marker, value)
    modules_with_marked_methods.add(method.__module__)
    return method
