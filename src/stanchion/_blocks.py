"""``with`` blocks written as generators, which let every exception out as itself.

contextlib's write to the exception that passes through, and not every exception allows that.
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
    """In place of ``contextlib.contextmanager``."""
    manager = contextmanager(function)

    @wraps(function)
    def make(*args: P.args, **kwargs: P.kwargs) -> Block[T]:
        return Block(partial(manager, *args, **kwargs))

    return make


def async_block(function: Callable[P, AsyncIterator[T]]) -> Callable[P, AsyncBlock[T]]:
    """In place of ``contextlib.asynccontextmanager``."""
    manager = asynccontextmanager(function)

    @wraps(function)
    def make(*args: P.args, **kwargs: P.kwargs) -> AsyncBlock[T]:
        return AsyncBlock(partial(manager, *args, **kwargs))

    return make
