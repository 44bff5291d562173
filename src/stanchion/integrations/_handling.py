"""What the synchronous hosts share: one scope for each request, command or task."""

from __future__ import annotations

import inspect
import logging
from collections.abc import Awaitable, Callable, Mapping
from functools import partial
from typing import Any, TypeVar

from .. import Container, LifecycleError
from ._bridge.scope import Arrival, HostedScope
from ._bridge.sharing import Runner
from ._hints import signature_of
from ._inject import Injections, lone_exception

T = TypeVar("T")

logger = logging.getLogger("stanchion")


class Handler(Injections):
    """A function with ``Inject[...]`` parameters, which its callers know nothing of."""

    __slots__ = ("_first", "_later")

    def __init__(self, handler: Callable[..., Any]) -> None:
        super().__init__(handler)
        parameters = list(signature_of(handler).parameters.values()) if self else []
        self._first = next((i for i, p in enumerate(parameters) if p.name in self.keys), 0)
        self._later = [
            parameter.name
            for parameter in parameters[self._first :]
            if parameter.kind is parameter.POSITIONAL_OR_KEYWORD and parameter.name not in self.keys
        ]
        kinds = [parameter.kind for parameter in parameters[self._first :]]
        if inspect.Parameter.VAR_POSITIONAL in kinds:
            name = parameters[self._first].name
            raise TypeError(f"Inject[...] must follow *args, unlike {self.describe(name)}")

    def missing(self, container: Container, given: Mapping[str, Any]) -> dict[str, Any]:
        """The keys to resolve, by parameter."""
        return {name: key for name, key in self.keys_in(container).items() if name not in given}

    def bind(
        self, function: Callable[..., T], args: tuple[Any, ...], kwargs: Mapping[str, Any]
    ) -> partial[T]:
        """The call so far. Arguments that would land on an injected parameter skip over it."""
        surplus = args[self._first :]
        if not surplus or len(surplus) > len(self._later):
            return partial(function, *args, **kwargs)
        moved = dict(zip(self._later, surplus, strict=False))
        return partial(function, *args[: self._first], **moved, **kwargs)


class Handling:
    """The scope of one request, command or task. It is opened by the first injection, if any.

    Args:
        on_arrival: Awaited with the thread's id, each time that thread has the loop run something.

    Attributes:
        error: What a handler raised, even if the host went on to make a response of it.
    """

    def __init__(
        self, home: Runner, values: Mapping[Any, object], on_arrival: Arrival | None = None
    ) -> None:
        self._home = home
        self._on_arrival = on_arrival
        self._values = values
        self._scope: HostedScope | None = None
        self.error: BaseException | None = None

    @property
    def opened(self) -> bool:
        return self._scope is not None

    @property
    def scope(self) -> HostedScope:
        if self._scope is None:
            self._scope = self._home.open_scope(self._values, self._on_arrival)
        return self._scope

    def arguments(self, handler: Handler, given: Mapping[str, Any]) -> dict[str, Any]:
        """Values for the injected parameters that were not given."""
        keys = handler.missing(self._home.container, given)
        if not keys:
            return {}
        scope = self.scope
        scope.prepare(*keys.values())
        return {name: scope.resolve(key) for name, key in keys.items()}

    def call(
        self, handler: Handler, function: Callable[..., Any], /, *args: Any, **kwargs: Any
    ) -> Any:
        """Call the function in this thread. What it leaves to be awaited goes to the loop."""
        result = handler.bind(function, args, kwargs)(**self.arguments(handler, kwargs))
        if not inspect.iscoroutine(result):
            return result
        try:
            return self.scope.run(_await, result)
        finally:
            if inspect.getcoroutinestate(result) == inspect.CORO_CREATED:
                result.close()

    def fail(self, error: BaseException) -> None:
        if self.error is None:
            self.error = error

    def close(self, error: BaseException | None = None) -> None:
        """Close the scope, if it is open. A lone failure of a resource is raised as itself."""
        scope, self._scope = self._scope, None
        error = error if self.error is None else self.error
        if scope is None:
            return
        try:
            if error is None:
                scope.__exit__(None, None, None)
            else:
                scope.__exit__(type(error), error, error.__traceback__)
            return
        except LifecycleError as failure:
            lone = lone_exception(failure, Exception)
            if lone is None:
                raise
        raise lone

    def __enter__(self) -> Handling:
        return self

    def __exit__(self, kind: object, error: BaseException | None, traceback: object) -> None:
        self.close(error)


async def _await(awaitable: Awaitable[T]) -> T:
    return await awaitable


async def restart(container: Container) -> None:
    """Start a container that has crashed, unless another task has. Callers take turns."""
    if container.running:
        return
    try:
        await container.stop()
    except LifecycleError:
        logger.exception("%r has crashed; starting it again", container)
    await container.start()
