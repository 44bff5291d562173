"""``Inject[...]`` as a FastAPI dependency, and the routes that have one."""

from __future__ import annotations

import inspect
from collections.abc import AsyncIterator, Callable, Generator, Iterable, Iterator
from contextlib import closing
from functools import partial, update_wrapper, wraps
from threading import get_ident
from types import UnionType
from typing import Annotated, Any, Union, get_args, get_origin
from weakref import WeakKeyDictionary

import anyio.from_thread
import fastapi.routing
from fastapi import Depends
from fastapi.dependencies.models import Dependant
from fastapi.requests import HTTPConnection
from starlette.routing import BaseRoute

from ... import Container, ResolutionError
from .._handlers.function import Injections, Needs, check_key, describe_parameter, is_plain
from .._handlers.hints import innermost
from .._handlers.wrapper import injected_function_of
from .handlers import Function, check_handler, runs_in_thread
from .on_starlette import StarletteMiddleware, adopt
from .patches import require
from .request import RequestWork, current, use_exchange

_CONNECTION = "stanchion connection"

# For each endpoint wrapper, the parameters that it fills in place of FastAPI.
_wrapped: WeakKeyDictionary[Function, dict[str, Dependency]] = WeakKeyDictionary()


async def _watch(connection: HTTPConnection) -> AsyncIterator[RequestWork]:
    """The dependency behind every other, which sees an exception before its handler does."""
    exchange = use_exchange()
    adopt(exchange, connection)
    if (endpoint := connection.scope.get("endpoint")) is not None:
        exchange.blocking = runs_in_thread(endpoint)
    try:
        yield exchange
    except Exception as error:
        exchange.fail(error)
        raise


class Dependency:
    """What FastAPI calls for one ``Inject[...]``.

    Args:
        blocks: The parameter is one of a plain function.

    Attributes:
        optional: The hint allows None. A dependency is not told its parameter's default.
    """

    def __init__(self, key: Any, blocks: bool = False) -> None:
        self.key = key
        hint = get_args(key)[0] if get_origin(key) is Annotated else key
        self.optional = get_origin(hint) in (Union, UnionType) and type(None) in get_args(hint)
        self._needs = Needs({"value": key}, ["value"] if self.optional else [], blocks)

    # A default, not a hint: FastAPI cannot evaluate the string hints of a callable object.
    async def __call__(self, exchange: Any = Depends(_watch)) -> Any:  # noqa: B008
        return (await exchange.provide(self._needs, {})).get("value")


class FastAPIMiddleware(StarletteMiddleware):
    def install(self) -> None:
        require(
            "FastAPI", Dependant(), "call", "name", "dependencies", "http_connection_param_name"
        )
        super().install()

    def flatten(self, routes: Iterable[BaseRoute]) -> Iterable[Any]:
        # Older versions copy the routes of an included router, and have no such function.
        contexts = getattr(fastapi.routing, "iter_route_contexts", None)
        return routes if contexts is None else contexts(list(routes))

    def check_route(self, route: Any) -> None:
        if not hasattr(route, "dependant"):
            return super().check_route(route)
        for dependant in _tree(route.dependant, getattr(self.host, "dependency_overrides", {})):
            _check(dependant, self.container)
        return None

    def adapt(self) -> None:
        super().adapt()
        for route in self.routes(self.host.routes):
            dependant = getattr(route, "dependant", None)
            if dependant is not None and _injects(dependant):
                _adapt(dependant)


def _tree(dependant: Dependant, skip: Any = ()) -> Iterator[Dependant]:
    """A dependant and the user's dependencies below it."""
    yield dependant
    for below in dependant.dependencies:
        if not isinstance(below.call, Dependency) and below.call not in skip:
            yield from _tree(below, skip)


def _injected(dependant: Dependant) -> dict[str, Dependency]:
    return {
        below.name: below.call
        for below in dependant.dependencies
        if isinstance(below.call, Dependency) and below.name is not None
    }


def _injects(dependant: Dependant) -> bool:
    return any(
        _injected(each) or (each.call is not None and injected_function_of(each.call) is not None)
        for each in _tree(dependant)
    )


def _check(dependant: Dependant, container: Container) -> None:
    call = dependant.call
    assert call is not None
    injected = _injected(dependant) | (_wrapped.get(call, {}) if inspect.isfunction(call) else {})
    for name, dependency in injected.items():
        if not dependency.optional:
            check_key(container, dependency.key, describe_parameter(call, name))
    for name in Injections(call).keys:
        if name not in injected:
            raise ResolutionError(
                f"FastAPI would take {describe_parameter(call, name)} from the client.\n"
                "  Use the Inject of stanchion.integrations.fastapi, around the whole hint."
            )
    if not injected:
        check_handler(call, container)


def _adapt(route: Dependant) -> None:
    """Wrap the functions of a route that injects. A route that is added later works without."""
    for dependant in filter(_injects, list(_tree(route))):
        call = dependant.call
        assert call is not None
        if (in_thread := _InThread.around(call)) is not None:
            dependant.call = in_thread
            for below in dependant.dependencies:
                if isinstance(below.call, Dependency):
                    below.call = Dependency(below.call.key, blocks=True)
    endpoint = route.call
    if inspect.isroutine(endpoint) and inspect.iscoroutinefunction(endpoint):
        _take_over(route, endpoint)


def _take_over(route: Dependant, endpoint: Function) -> None:
    """FastAPI spends longer on one dependency than a scope does on all of an endpoint's."""
    if endpoint in _wrapped:
        return
    taken, connection = _injected(route), route.http_connection_param_name
    absent = {name: None for name, dependency in taken.items() if dependency.optional}
    needs = Needs({name: dependency.key for name, dependency in taken.items()}, absent, False)

    @wraps(endpoint)
    async def wrapper(**kwargs: Any) -> Any:
        exchange = use_exchange()
        adopt(exchange, kwargs[connection] if connection else kwargs.pop(_CONNECTION))
        earlier = exchange.error
        try:
            injected = await exchange.provide(needs, kwargs)
            result = await endpoint(**kwargs, **(absent | injected if absent else injected))
        except Exception as error:
            exchange.error = error if earlier is None else earlier
            raise
        exchange.error = earlier  # It has caught whatever the functions that it called raised.
        return result

    route.call, _wrapped[wrapper] = wrapper, taken
    route.dependencies = [below for below in route.dependencies if below.name not in taken]
    route.http_connection_param_name = connection or _CONNECTION


class _InThread:
    """A plain endpoint or dependency, moved from FastAPI's worker thread to the request's own.

    It compares equal to the function, by which FastAPI caches and overrides a dependency.
    """

    def __init__(self, function: Function) -> None:
        self._function = function
        update_wrapper(self, function, updated=())

    @staticmethod
    def around(function: Function) -> _InThread | None:
        """None for what is async, is wrapped already, or may return a context manager."""
        if isinstance(function, _InThread) or not is_plain(function):
            return None
        if inspect.isgeneratorfunction(function):
            return _GeneratorInThread(function)
        return None if inspect.isgeneratorfunction(innermost(function)) else _InThread(function)

    def __call__(self, /, **kwargs: Any) -> Any:
        return _in_own_thread(partial(self._function, **kwargs))

    def __getattr__(self, name: str) -> Any:
        return getattr(object.__getattribute__(self, "_function"), name)

    def __eq__(self, other: object) -> bool:
        return bool(self._function == (other._function if isinstance(other, _InThread) else other))

    def __hash__(self) -> int:
        return hash(self._function)


class _GeneratorInThread(_InThread):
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
    """The next item, or none. StopIteration cannot pass through a coroutine."""
    try:
        return (resume(),)
    except StopIteration:
        return ()


def _in_own_thread(function: Callable[[], Any]) -> Any:
    exchange = current.get(None)
    if not isinstance(exchange, RequestWork):
        return function()
    with exchange.watch():
        if exchange.thread is not None and exchange.thread.ident == get_ident():
            return function()  # A generator endpoint, which its response is stepping there.
        return anyio.from_thread.run(exchange.in_thread, function)
