"""The ``@inject`` decorator of the web frameworks, for functions of every kind."""

from __future__ import annotations

import inspect
from collections.abc import AsyncIterator, Awaitable, Callable, Iterator, Mapping
from contextlib import (
    AbstractAsyncContextManager,
    AbstractContextManager,
    aclosing,
    nullcontext,
)
from functools import partial, wraps
from typing import Any, Protocol, TypeVar

import anyio.to_thread

from ... import ScopeError
from .._work.on_loop import ThreadWork
from .function import InjectedFunction, hide_parameters

H = TypeVar("H", covariant=True)

_HANDLER = "__stanchion_handler__"


class Awaited(Protocol):
    """A request as async functions use it. `LoopWork` is one."""

    def watch(self) -> AbstractContextManager[None]: ...

    def arguments(
        self, handler: InjectedFunction, given: Mapping[str, Any]
    ) -> Awaitable[dict[str, Any]]: ...

    async def run(self, handler: InjectedFunction, call: Callable[[], Any]) -> Any: ...


class Finder(Protocol[H]):
    """How a framework gets from a call to what it injects from."""

    @property
    def advice(self) -> str:
        """What to do if there is nothing."""

    def current(self, args: tuple[Any, ...]) -> H | None:
        """The request under way."""

    def apart(self, handler: InjectedFunction, args: tuple[Any, ...]) -> Any:
        """Outside a request, a context manager for this call alone. None without a container."""


def plain_wrapper(handler: InjectedFunction, finder: Finder[ThreadWork]) -> Callable[..., Any]:
    """A function, or a generator, that fills in the handler's parameters in the caller's thread."""
    function = handler.handler

    def call(*args: Any, **kwargs: Any) -> Any:
        if (handling := finder.current(args)) is not None:
            with handling.watch():
                return handling.call(handler, function, *args, **kwargs)
        if (apart := _apart(finder, handler, args, kwargs)) is None:
            return handler.bind(function, args, kwargs)()
        if inspect.isgeneratorfunction(function):
            return iterate(apart, args, kwargs)
        with apart as handling:
            return handling.call(handler, function, *args, **kwargs)

    def iterate(apart: Any, args: tuple[Any, ...], kwargs: dict[str, Any]) -> Iterator[Any]:
        with apart as handling:
            yield from handling.call(handler, function, *args, **kwargs)

    return _dress(call, handler)


def async_wrapper(handler: InjectedFunction, finder: Finder[Awaited]) -> Callable[..., Any]:
    """An async function, or an async generator, that fills in the handler's parameters."""
    function = handler.handler

    def entry(args: tuple[Any, ...], kwargs: dict[str, Any]) -> AbstractAsyncContextManager[Any]:
        if (handling := finder.current(args)) is not None:
            return nullcontext(handling)
        return _apart(finder, handler, args, kwargs) or nullcontext(_Nowhere())

    async def call(*args: Any, **kwargs: Any) -> Any:
        async with entry(args, kwargs) as handling:
            with handling.watch():
                kwargs |= await handling.arguments(handler, kwargs)
                return await handling.run(handler, handler.bind(function, args, kwargs))

    async def iterate(*args: Any, **kwargs: Any) -> AsyncIterator[Any]:
        async with entry(args, kwargs) as handling:
            with handling.watch():
                kwargs |= await handling.arguments(handler, kwargs)
            async with aclosing(handler.bind(function, args, kwargs)()) as generator:
                step = partial(generator.asend, None)
                while True:
                    try:
                        item = await handling.run(handler, step)
                    except StopAsyncIteration:
                        return
                    try:
                        step = partial(generator.asend, (yield item))
                    except Exception as error:
                        step = partial(generator.athrow, error)

    return _dress(iterate if inspect.isasyncgenfunction(function) else call, handler)


def injected_function_of(function: Callable[..., Any]) -> InjectedFunction | None:
    """What ``@inject`` has read from a function, if it is decorated."""
    while isinstance(function, partial):
        function = function.func
    handler = getattr(function, _HANDLER, None)
    return handler if isinstance(handler, InjectedFunction) else None


def _dress(wrapper: Callable[..., Any], handler: InjectedFunction) -> Callable[..., Any]:
    hide_parameters(wraps(handler.handler)(wrapper), handler.keys)
    setattr(wrapper, _HANDLER, handler)
    return wrapper


def _apart(
    finder: Finder[Any], handler: InjectedFunction, args: tuple[Any, ...], given: Mapping[str, Any]
) -> Any:
    if given.keys() >= handler.keys.keys():
        return None
    apart = finder.apart(handler, args)
    missing = [name for name in handler.needs.required if name not in given]
    if apart is None and missing:
        raise ScopeError(
            f"There is no request from which to fill {handler.describe(missing[0])}.\n"
            f"  {finder.advice}"
        )
    return apart


class _Nowhere:
    """For a call that was given all that it needs."""

    def watch(self) -> AbstractContextManager[None]:
        return nullcontext()

    async def arguments(
        self, handler: InjectedFunction, given: Mapping[str, Any]
    ) -> dict[str, Any]:
        return {}

    async def run(self, handler: InjectedFunction, call: Callable[[], Any]) -> Any:
        result = call() if handler.is_async else await anyio.to_thread.run_sync(call)
        return await result if inspect.isawaitable(result) else result
