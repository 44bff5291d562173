"""``with`` blocks that are written as generators, and let every exception out unchanged.

``contextlib.contextmanager`` assigns to the exception that passes through its block. A frozen
exception refuses that, and the caller would see the refusal in place of the exception. The two
decorators here wrap contextlib's, and put the original exception back.
"""

from __future__ import annotations

from collections.abc import AsyncIterator, Callable, Iterator
from contextlib import (
    AbstractAsyncContextManager,
    AbstractContextManager,
    asynccontextmanager,
    contextmanager,
)
from functools import partial, wraps
from typing import Any, Generic, ParamSpec, TypeVar

from ._compat import original_error

T = TypeVar("T")
P = ParamSpec("P")


class Block(Generic[T]):
    """The context manager that a `block` function returns. It also works as a decorator.

    Args:
        make: Makes contextlib's manager. As a decorator, each call of the function needs a new one.
    """

    def __init__(self, make: Callable[[], AbstractContextManager[T]]) -> None:
        self._make, self._inner = make, make()

    def __call__(self, function: Any) -> Any:
        @wraps(function)
        def inside(*args: Any, **kwargs: Any) -> Any:
            with Block(self._make):
                return function(*args, **kwargs)

        return inside

    def __enter__(self) -> T:
        return self._inner.__enter__()

    def __exit__(self, kind: Any, error: Any, traceback: Any) -> bool | None:
        try:
            return self._inner.__exit__(kind, error, traceback)
        except Exception as raised:
            if original_error(raised) is not error:
                raise
        return False


class AsyncBlock(Generic[T]):
    """As `Block`, for ``async with`` and async functions."""

    def __init__(self, make: Callable[[], AbstractAsyncContextManager[T]]) -> None:
        self._make, self._inner = make, make()

    def __call__(self, function: Any) -> Any:
        @wraps(function)
        async def inside(*args: Any, **kwargs: Any) -> Any:
            async with AsyncBlock(self._make):
                return await function(*args, **kwargs)

        return inside

    async def __aenter__(self) -> T:
        return await self._inner.__aenter__()

    async def __aexit__(self, kind: Any, error: Any, traceback: Any) -> bool | None:
        try:
            return await self._inner.__aexit__(kind, error, traceback)
        except Exception as raised:
            if original_error(raised) is not error:
                raise
        return False


def block(function: Callable[P, Iterator[T]]) -> Callable[P, Block[T]]:
    """Make a context manager of a generator function, as ``contextlib.contextmanager`` does."""
    manager = contextmanager(function)

    @wraps(function)
    def make(*args: P.args, **kwargs: P.kwargs) -> Block[T]:
        return Block(partial(manager, *args, **kwargs))

    return make


def async_block(function: Callable[P, AsyncIterator[T]]) -> Callable[P, AsyncBlock[T]]:
    """Make one of an async generator function, as ``contextlib.asynccontextmanager`` does."""
    manager = asynccontextmanager(function)

    @wraps(function)
    def make(*args: P.args, **kwargs: P.kwargs) -> AsyncBlock[T]:
        return AsyncBlock(partial(manager, *args, **kwargs))

    return make
