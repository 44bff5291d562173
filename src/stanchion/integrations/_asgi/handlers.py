"""The ``@inject`` decorator, and the check of handlers at start-up."""

from __future__ import annotations

import inspect
from collections.abc import AsyncIterator, Awaitable, Callable, Collection, Mapping
from contextlib import aclosing
from functools import partial, wraps
from typing import Any, TypeAlias

from ... import Container, NotStartedError, ResolutionError, ScopedContainer
from .._inject import Injections, hide_parameters
from .exchange import Exchange, use_exchange

Handler: TypeAlias = Callable[..., Any]

_INJECTIONS = "__stanchion_injections__"


class Arguments:
    """Resolves one handler's parameters, and starts what they need all at once."""

    def __init__(self, keys: Mapping[str, Any], optional: Collection[str]) -> None:
        def handler(**arguments: Any) -> dict[str, Any]:
            return arguments

        keyword, empty = inspect.Parameter.KEYWORD_ONLY, inspect.Parameter.empty
        handler.__signature__ = inspect.Signature(  # type: ignore[attr-defined]
            [
                inspect.Parameter(
                    name, keyword, annotation=key, default=None if name in optional else empty
                )
                for name, key in keys.items()
            ]
        )
        self._collect = handler
        self._keys = tuple(keys.items())
        self._wanted = None if optional else tuple(keys.values())
        self._plain = not optional

    def fill_now(self, scope: ScopedContainer, kwargs: dict[str, Any]) -> bool:
        """A much faster `fill`. Returns False once it has found that it cannot do the job."""
        if self._plain:
            try:
                for name, key in self._keys:
                    kwargs[name] = scope.resolve(key)
            except NotStartedError:
                self._plain = False
        return self._plain

    async def fill(self, scope: ScopedContainer, kwargs: dict[str, Any]) -> None:
        """Add the arguments to ``kwargs``, but for optional ones that are not bound."""
        if self._wanted is None:
            kwargs.update(await scope.call(self._collect))
            return
        await scope.prepare(*self._wanted)
        for name, key in self._keys:
            kwargs[name] = scope.resolve(key)


def decorate(
    handler: Handler,
    local_names: Mapping[str, Any],
    in_thread: Callable[[Callable[[], Any]], Awaitable[Any]],
    before: Callable[[Exchange, tuple[Any, ...]], None] | None = None,
    after: Callable[[Any], None] | None = None,
) -> Handler:
    """An async function, or async generator, that fills in the handler's injected parameters.

    Args:
        local_names: The names where the handler was defined, for its string hints.
        in_thread: Runs a synchronous handler.
        before: Is shown the positional arguments.
        after: Is shown the result.
    """
    if not inspect.isroutine(handler) or inspect.isgeneratorfunction(handler):
        raise TypeError(
            f"@inject takes a function, a method or an async generator, not {handler!r}. "
            "Put it directly above the `def`, and on a class's methods rather than the class."
        )
    injections = Injections(handler, local_names)
    keys, optional = injections.keys, injections.optional
    arguments = Arguments(keys, optional)
    is_async = inspect.iscoroutinefunction(handler)

    async def fill(exchange: Exchange, args: tuple[Any, ...], kwargs: dict[str, Any]) -> None:
        if before is not None:
            before(exchange, args)
        wanted = arguments
        if not kwargs.keys().isdisjoint(keys):
            wanted = Arguments({n: key for n, key in keys.items() if n not in kwargs}, optional)
        if not wanted.fill_now(exchange.scope, kwargs):
            await wanted.fill(exchange.scope, kwargs)

    async def run(args: tuple[Any, ...], kwargs: dict[str, Any]) -> Any:
        if is_async:
            return await handler(*args, **kwargs)
        result = await in_thread(partial(handler, *args, **kwargs))
        # A plain decorator may have hidden that the handler is async.
        return await result if inspect.isawaitable(result) else result

    async def call(*args: Any, **kwargs: Any) -> Any:
        if kwargs.keys() >= keys.keys():
            return await run(args, kwargs)
        exchange = use_exchange()
        earlier = exchange.error
        try:
            await fill(exchange, args, kwargs)
            result = await run(args, kwargs)
        except Exception as error:
            exchange.error = error
            raise
        exchange.error = earlier  # It has caught whatever the functions that it called raised.
        if after is not None:
            after(result)
        return result

    async def iterate(*args: Any, **kwargs: Any) -> AsyncIterator[Any]:
        if not kwargs.keys() >= keys.keys():
            await fill(use_exchange(), args, kwargs)
        async with aclosing(handler(*args, **kwargs)) as generator:
            step = generator.asend(None)
            while True:
                try:
                    item = await step
                except StopAsyncIteration:
                    return
                try:
                    step = generator.asend((yield item))
                except Exception as error:
                    step = generator.athrow(error)

    wrapper: Handler = iterate if inspect.isasyncgenfunction(handler) else call
    wrapper = wraps(handler)(wrapper)
    hide_parameters(wrapper, keys)
    setattr(wrapper, _INJECTIONS, injections)
    return wrapper


def is_decorated(handler: Handler) -> bool:
    return hasattr(handler, _INJECTIONS)


def check_handler(handler: Handler, container: Container) -> None:
    """Raise if an injected parameter has no binding, or nothing to inject it."""
    inner = handler
    while isinstance(inner, partial):
        inner = inner.func
    injections = getattr(inner, _INJECTIONS, None)
    if injections is not None:
        injections.check(container)
    elif undecorated := Injections(handler):
        raise ResolutionError(
            f"Nothing would fill {undecorated.describe(next(iter(undecorated.keys)))}.\n"
            "  Put @inject directly above the function's `def`."
        )
