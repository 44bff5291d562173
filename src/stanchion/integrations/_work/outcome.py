"""The outcome of a unit of work, which decides whether its resources commit or roll back.

The rule, on every host, is that the answer and the commit agree. The outcome is an exception that
leaves a function which the framework has called, or that the framework raises itself. It counts
even if a middleware then makes an answer of it. An exception that a handler has caught, from a
function that it called itself, does not count.

So a host puts a `Watch` exactly where its framework calls the user's code, inside all middleware,
and ``@inject`` on a helper leaves the outcome alone. If the framework comes to that place again
after a failure, a middleware is retrying. The failed scope has stayed open until then. The work's
``attempt`` block now rolls it back, and the handler runs in a new scope, which can commit. If the
rollback fails, the middleware gets that failure, and the handler is not called.
"""

from __future__ import annotations

from collections.abc import Collection
from typing import Any, TypeVar

from ... import Aborted, ComponentError, LifecycleError
from ..._compat import BaseExceptionGroup, add_note

E = TypeVar("E", bound=BaseException)


class Outcome:
    """How a unit of work has gone so far.

    Attributes:
        error: Why it will roll back, or None while it can still commit.
    """

    error: BaseException | None = None

    def fail(self, error: BaseException) -> None:
        """Have the scope roll back, with this exception unless an earlier one was given.

        Call it when the framework makes an answer of an exception, so that none leaves the block.
        The exception is not raised again.
        """
        if not isinstance(error, BaseException):
            raise TypeError(f"fail() takes an exception, not {error!r}")
        if self.error is None:
            self.error = error


class Watch:
    """A ``with`` or ``async with`` block around user code, whose ``as`` value is the work.

    An exception that leaves the block is recorded as the work's outcome, and travels on.
    """

    __slots__ = ("_work",)

    def __init__(self, work: Any) -> None:
        self._work = work

    def __enter__(self) -> Any:
        return self._work

    def __exit__(self, kind: object, error: BaseException | None, traceback: object) -> None:
        if error is not None:
            self._work.fail(as_outcome(error))

    async def __aenter__(self) -> Any:
        return self._work

    async def __aexit__(self, kind: object, error: BaseException | None, traceback: object) -> None:
        self.__exit__(kind, error, traceback)


def as_outcome(error: BaseException) -> BaseException:
    """Return the exception to roll back with: ``error``, or `Aborted` in place of a cancellation.

    A cancellation means nothing outside the task that it hit.
    """
    if isinstance(error, Exception | KeyboardInterrupt | SystemExit):
        return error
    return Aborted("the handler was cancelled")


def was_caught_in(error: BaseException, modules: Collection[str]) -> bool:
    """Whether the code that has caught an exception is in one of these modules or packages.

    A traceback grows outwards as its exception travels, so its first frame is where it stopped.
    """
    traceback = error.__traceback__
    name = "" if traceback is None else traceback.tb_frame.f_globals.get("__name__", "")
    return any(f"{name}.".startswith(f"{module}.") for module in modules)


def exit_arguments(error: BaseException | None) -> tuple[Any, BaseException | None, Any]:
    """Return what ``__exit__`` takes for this outcome."""
    return (None, None, None) if error is None else (type(error), error, error.__traceback__)


def lone_exception(error: BaseException, kind: type[E] | tuple[type[E], ...]) -> E | None:
    """Return the one exception inside a `LifecycleError`, if it has no other and is of that kind.

    Frameworks choose error handlers and retry policies by the type of an exception, and would not
    look inside the group.
    """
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
