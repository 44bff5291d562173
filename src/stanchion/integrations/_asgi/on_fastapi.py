"""``Inject[...]`` as a FastAPI dependency, and the routes that have one."""

from __future__ import annotations

import inspect
from collections.abc import AsyncIterator, Iterable, Iterator
from functools import wraps
from types import UnionType
from typing import Annotated, Any, Union, get_args, get_origin
from weakref import WeakKeyDictionary

import fastapi.routing
from fastapi import BackgroundTasks, Depends
from fastapi.dependencies.models import Dependant
from fastapi.requests import HTTPConnection
from starlette.background import BackgroundTask
from starlette.responses import Response
from starlette.routing import BaseRoute

from ... import Container, ResolutionError
from .._inject import Injections, can_resolve, check_key, describe_parameter
from .exchange import Exchange, postpone_background, use_exchange
from .handlers import Arguments, Handler, check_handler, is_decorated
from .on_starlette import StarletteMiddleware, adopt, methods_or_itself, postpone_after

_CONNECTION = "stanchion connection"

# For each endpoint wrapper, the parameters that it fills in place of FastAPI.
_wrapped: WeakKeyDictionary[Handler, dict[str, Dependency]] = WeakKeyDictionary()


async def _watch(connection: HTTPConnection, tasks: BackgroundTasks) -> AsyncIterator[Exchange]:
    """The dependency behind every other, which sees an exception before its handler does."""
    exchange = use_exchange()
    adopt(exchange, connection)

    async def postpone_the_rest() -> None:
        exchange.postponed += tuple(tasks.tasks[1:])
        del tasks.tasks[1:]

    tasks.tasks.insert(0, BackgroundTask(postpone_the_rest))
    try:
        yield exchange
    except Exception as error:
        exchange.error = error
        raise


class Dependency:
    """What FastAPI calls for one ``Inject[...]``.

    Attributes:
        optional: The hint allows None. A dependency is not told its parameter's default.
    """

    def __init__(self, key: Any) -> None:
        self.key = key
        hint = get_args(key)[0] if get_origin(key) is Annotated else key
        self.optional = get_origin(hint) in (Union, UnionType) and type(None) in get_args(hint)

    # A default, not a hint: FastAPI cannot evaluate the string hints of a callable object.
    async def __call__(self, exchange: Any = Depends(_watch)) -> Any:  # noqa: B008
        if self.optional and not can_resolve(exchange.container, self.key):
            return None
        return await exchange.scope.aresolve(self.key)


class FastAPIMiddleware(StarletteMiddleware):
    def flatten(self, routes: Iterable[BaseRoute]) -> Iterable[Any]:
        # Older versions copy the routes of an included router, and have no such function.
        contexts = getattr(fastapi.routing, "iter_route_contexts", None)
        return routes if contexts is None else contexts(list(routes))

    def check(self) -> None:
        overrides = getattr(self.host, "dependency_overrides", {})
        for route in self.routes(self.host.routes):
            if hasattr(route, "dependant"):
                for dependant in _tree(route.dependant, skip=overrides):
                    _check(dependant, self.container)
            else:
                for handler in methods_or_itself(route.endpoint):
                    check_handler(handler, self.container)

    def adapt(self) -> None:
        for route in self.routes(self.host.routes):
            dependant = getattr(route, "dependant", None)
            if dependant is not None:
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


def _adapt(dependant: Dependant) -> None:
    """Wrap the endpoint of a route that injects. A route that is added later works without."""
    endpoint, tree = dependant.call, list(_tree(dependant))
    assert endpoint is not None
    injects = is_decorated(endpoint) or any(map(_injected, tree))
    if not injects or not inspect.isroutine(endpoint) or endpoint in _wrapped:
        return
    taken: dict[str, Dependency] = {}
    if inspect.iscoroutinefunction(endpoint):
        # FastAPI spends longer on one dependency than a scope does on all of them.
        if not any(each.background_tasks_param_name for each in tree):
            taken = _injected(dependant)
            dependant.dependencies = [d for d in dependant.dependencies if d.name not in taken]
        wrapper = _async_wrapper(endpoint, taken, dependant.http_connection_param_name)
        dependant.http_connection_param_name = dependant.http_connection_param_name or _CONNECTION
    elif _is_plain(endpoint) and _is_plain(inspect.unwrap(endpoint)):
        wrapper = _sync_wrapper(endpoint)
    else:
        return
    dependant.call = wraps(endpoint)(wrapper)
    _wrapped[wrapper] = taken


def _async_wrapper(
    endpoint: Handler, taken: dict[str, Dependency], connection: str | None
) -> Handler:
    absent = {name: None for name, dependency in taken.items() if dependency.optional}
    arguments = Arguments({name: dependency.key for name, dependency in taken.items()}, absent)

    async def wrapper(**kwargs: Any) -> Any:
        exchange = use_exchange()
        adopt(exchange, kwargs[connection] if connection else kwargs.pop(_CONNECTION))
        try:
            if not arguments.fill_now(exchange.scope, kwargs):
                kwargs.update(absent)
                await arguments.fill(exchange.scope, kwargs)
            result = await endpoint(**kwargs)
        except Exception as error:
            exchange.error = error
            raise
        if isinstance(result, Response):
            postpone_background(result)
        return result

    return wrapper


def _sync_wrapper(endpoint: Handler) -> Handler:
    def wrapper(**kwargs: Any) -> Any:
        result = endpoint(**kwargs)
        postpone_after(result)
        return result

    return wrapper


def _is_plain(function: Handler) -> bool:
    kinds = inspect.iscoroutinefunction, inspect.isgeneratorfunction, inspect.isasyncgenfunction
    return not any(is_kind(function) for is_kind in kinds)
