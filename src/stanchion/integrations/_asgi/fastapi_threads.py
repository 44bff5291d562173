"""Moving FastAPI's plain dependencies and endpoints into the request's own thread.

FastAPI runs each plain function in whichever worker thread is free. A connection that is tied to
its thread, as sqlite3's is, needs all of one request's functions in the same one.
"""

from __future__ import annotations

import inspect
from collections.abc import Callable, Generator
from contextlib import closing
from functools import partial, update_wrapper
from threading import get_ident
from typing import Any

import anyio.from_thread

from .._handlers.function import is_plain
from .._handlers.hints import innermost
from .handlers import Function
from .request import RequestWork, current


class InOwnThread:
    """A plain endpoint or dependency, moved from FastAPI's worker thread to the request's own.

    It compares equal to the function, by which FastAPI caches and overrides a dependency.
    """

    def __init__(self, function: Function) -> None:
        self._function = function
        update_wrapper(self, function, updated=())

    @staticmethod
    def around(function: Function) -> InOwnThread | None:
        """Wrap a function, unless it is async, is wrapped, or may return a context manager."""
        if isinstance(function, InOwnThread) or not is_plain(function):
            return None
        if inspect.isgeneratorfunction(function):
            return _GeneratorInOwnThread(function)
        return None if inspect.isgeneratorfunction(innermost(function)) else InOwnThread(function)

    def __call__(self, /, **kwargs: Any) -> Any:
        return _in_own_thread(partial(self._function, **kwargs))

    def __getattr__(self, name: str) -> Any:
        return getattr(object.__getattribute__(self, "_function"), name)

    def __eq__(self, other: object) -> bool:
        return bool(
            self._function == (other._function if isinstance(other, InOwnThread) else other)
        )

    def __hash__(self) -> int:
        return hash(self._function)


class _GeneratorInOwnThread(InOwnThread):
    def __call__(self, /, **kwargs: Any) -> Generator[Any, None, None]:
        with closing(self._function(**kwargs)) as generator:
            resume = partial(next, generator)
            while items := _in_own_thread(partial(_advance, resume)):
                try:
                    yield items[0]
                except GeneratorExit:  # From the garbage collector, in any thread.
                    raise
                except BaseException as error:
                    resume = partial(generator.throw, error)
                else:
                    resume = partial(next, generator)


def _advance(resume: Callable[[], Any]) -> tuple[Any, ...]:
    """Return the next item, or none. StopIteration cannot pass through a coroutine."""
    try:
        return (resume(),)
    except StopIteration:
        return ()


def _in_own_thread(function: Callable[[], Any]) -> Any:
    work = current.get(None)
    if not isinstance(work, RequestWork):
        return function()
    if work.thread is not None and work.thread.ident == get_ident():
        return function()  # A generator endpoint, which its response is stepping there.
    return anyio.from_thread.run(work.in_thread, function)
