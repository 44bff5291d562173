"""The wrappers behind every ``@inject``. They hide the injected parameters, and fill them.

A wrapper decides nothing about the outcome of the work. It asks the host's `WorkFinder` for a
block, which is a context manager, to make the call in. An exception is the outcome only if the
framework is the caller, and only the host knows whether it is.
"""

from __future__ import annotations

import inspect
from collections.abc import AsyncIterator, Awaitable, Callable, Collection, Iterator, Mapping
from contextlib import aclosing, nullcontext, suppress
from functools import partial, wraps
from typing import Any, Protocol

import anyio.to_thread

from ... import ScopeError
from .function import InjectedFunction
from .hints import evaluate, names_seen_by, signature_of

Arguments = tuple[Any, ...]

_INJECTED = "__stanchion_injected__"


class WorkFinder(Protocol):
    """How a host gets from a call to the work that it injects from.

    Each method returns a context manager that gives the work: a plain one for `plain_wrapper`,
    and an async one that gives an `AwaitedWork` for `async_wrapper`.
    """

    @property
    def advice(self) -> str:
        """What to tell the user when there is nothing to inject from."""

    def current(self, function: InjectedFunction, args: Arguments) -> Any:
        """The block for a call within the work that is under way. None if there is no such work."""

    def separate(self, function: InjectedFunction, args: Arguments) -> Any:
        """A new unit of work for this one call. None if the host knows of no container."""


class AwaitedWork(Protocol):
    """A unit of work, as an async wrapper uses it."""

    async def call(self, function: InjectedFunction, args: Arguments, kwargs: Any) -> Any:
        """Call the function with its injected parameters filled in, and await it."""

    async def provide(self, needs: InjectedFunction, given: Mapping[str, Any]) -> dict[str, Any]:
        """Return the values of the injected parameters that were not given."""

    def advance(self, step: Callable[[], Awaitable[Any]]) -> Awaitable[Any]:
        """Await one step of an async generator, on the container's event loop."""


def plain_wrapper(function: InjectedFunction, finder: WorkFinder) -> Callable[..., Any]:
    """Return a plain function that fills in the injected parameters in its caller's thread."""

    def call(*args: Any, **kwargs: Any) -> Any:
        block = finder.current(function, args)
        if block is None:
            block = _separate(finder, function, args, kwargs)
            if block is None:
                return function.bind(args, kwargs)()
            if inspect.isgeneratorfunction(function.function):
                return iterate(block, args, kwargs)
        with block as work:
            return work.call(function, args, kwargs)

    def iterate(block: Any, args: Arguments, kwargs: dict[str, Any]) -> Iterator[Any]:
        with block as work:
            yield from work.call(function, args, kwargs)

    return disguise(call, function)


def async_wrapper(function: InjectedFunction, finder: WorkFinder) -> Callable[..., Any]:
    """Return an async function, or an async generator, that fills in the injected parameters."""

    def block_for(args: Arguments, kwargs: dict[str, Any]) -> Any:
        block = finder.current(function, args) or _separate(finder, function, args, kwargs)
        return block or nullcontext(_NoWork())

    async def call(*args: Any, **kwargs: Any) -> Any:
        async with block_for(args, kwargs) as work:
            return await work.call(function, args, kwargs)

    async def iterate(*args: Any, **kwargs: Any) -> AsyncIterator[Any]:
        async with block_for(args, kwargs) as work:
            kwargs |= await work.provide(function, kwargs)
            async with aclosing(function.bind(args, kwargs)()) as generator:
                step = partial(generator.asend, None)
                while True:
                    try:
                        item = await work.advance(step)
                    except StopAsyncIteration:
                        return
                    try:
                        step = partial(generator.asend, (yield item))
                    except Exception as error:
                        step = partial(generator.athrow, error)

    return disguise(iterate if inspect.isasyncgenfunction(function.function) else call, function)


def injected_function_of(wrapper: object) -> InjectedFunction | None:
    """Return what ``@inject`` has read from a function, or None if it is not decorated.

    This sees through further decorators, as long as they use ``functools.wraps``.
    """
    while isinstance(wrapper, partial):
        wrapper = wrapper.func
    function = getattr(wrapper, _INJECTED, None)
    return function if isinstance(function, InjectedFunction) else None


def disguise(wrapper: Callable[..., Any], function: InjectedFunction) -> Callable[..., Any]:
    """Make a wrapper look like the function, but without the injected parameters."""
    wraps(function.function)(wrapper)
    hide_parameters(wrapper, function.names)
    setattr(wrapper, _INJECTED, function)
    return wrapper


def hide_parameters(wrapper: Callable[..., Any], hidden: Collection[str]) -> None:
    """Make a ``functools.wraps`` wrapper show its function's signature without some parameters.

    The hints that remain are evaluated where they can be, since the wrapper has other globals.
    """
    signature, names = signature_of(wrapper), names_seen_by(wrapper)

    def readable(hint: Any) -> Any:
        with suppress(Exception):
            return evaluate(hint, names)
        return hint

    shown = [
        parameter.replace(annotation=readable(parameter.annotation))
        for name, parameter in signature.parameters.items()
        if name not in hidden
    ]
    returns = readable(signature.return_annotation)
    returns = None if returns is type(None) else returns
    hints = {parameter.name: parameter.annotation for parameter in shown} | {"return": returns}
    wrapper.__annotations__ = {n: hint for n, hint in hints.items() if hint is not signature.empty}
    signature = signature.replace(parameters=shown, return_annotation=returns)
    wrapper.__signature__ = signature  # type: ignore[attr-defined]


def _separate(
    finder: WorkFinder, function: InjectedFunction, args: Arguments, given: Mapping[str, Any]
) -> Any:
    """Return a new unit of work for a call that is made outside any.

    Returns None if the caller has passed every injected argument, or if there is no container and
    the missing ones have defaults.
    """
    if all(name in given for name in function.names):
        return None
    block = finder.separate(function, args)
    if block is None and (missing := function.required(given)):
        raise ScopeError(
            f"There is no scope from which to fill {function.describe(missing[0])}.\n"
            f"  {finder.advice}"
        )
    return block


class _NoWork:
    """Stands in for the work of a call that was given all that it needs, as in a unit test."""

    async def call(self, function: InjectedFunction, args: Arguments, kwargs: Any) -> Any:
        call = function.bind(args, kwargs)
        result = call() if function.is_async else await anyio.to_thread.run_sync(call)
        return await result if inspect.isawaitable(result) else result

    async def provide(self, needs: InjectedFunction, given: Mapping[str, Any]) -> dict[str, Any]:
        return {}

    def advance(self, step: Callable[[], Awaitable[Any]]) -> Awaitable[Any]:
        return step()
