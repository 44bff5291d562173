"""``Inject[...]`` as a FastAPI dependency, and the routes that have one.

FastAPI builds one function for each route, which solves the dependencies, calls the endpoint and
validates its result. A route class wraps that function, and may answer its exceptions or call it
again. FastAPI has no hook inside the route class, so `patch_routes` wraps the two functions that
do the building. That happens when this module is imported, which is before any route can name
``Inject``. In an app without ``setup``, a route that injects nothing behaves as before. A route
that was built before the import is not wrapped: a retry gets no new scope, and the `Channel` learns
of the route's exception only when the error response is sent.
"""

from __future__ import annotations

import inspect
from collections.abc import Awaitable, Callable, Iterable, Iterator
from functools import partial, wraps
from typing import Annotated, Any, get_args, get_origin
from weakref import WeakKeyDictionary

import fastapi.routing
from fastapi.dependencies.models import Dependant
from fastapi.requests import HTTPConnection
from starlette.routing import BaseRoute

from ... import Container
from .._handlers.checks import UnfilledParameterError, refuse_unfilled
from .._handlers.function import InjectedFunction, Needs, check_key, is_plain
from .._handlers.hints import innermost, signature_of
from .._handlers.marker import allows_none
from .._handlers.wrapper import injected_function_of
from .._work.outcome import as_outcome
from .._work.patching import require
from .fastapi_threads import InOwnThread
from .handlers import Function, runs_in_thread
from .on_starlette import StarletteHost, supply_connection
from .request import WORK, RequestWork, require_request

_REQUIRED = inspect.Parameter.empty

# For each endpoint wrapper, the parameters that it fills in place of FastAPI.
_taken_over: WeakKeyDictionary[Function, dict[str, Dependency]] = WeakKeyDictionary()


class Dependency:
    """What FastAPI calls for one ``Inject[...]``.

    Args:
        blocks: The parameter is one of a plain function.
        default: The parameter's default. If there is none and the hint allows None, it is None.

    FastAPI tells a dependency nothing about the parameter that it fills, so `_adapt` gives
    ``blocks`` and ``default`` when the route is built.
    """

    def __init__(self, key: Any, blocks: bool = False, default: Any = _REQUIRED) -> None:
        hint = get_args(key)[0] if get_origin(key) is Annotated else key
        self.key = key
        self.default = None if default is _REQUIRED and allows_none(hint) else default
        self.optional = self.default is not _REQUIRED
        self._needs = Needs({"value": key}, ["value"] if self.optional else [], blocks)

    async def __call__(self) -> Any:
        work = require_request()
        supply_connection(work, None)
        return (await work.provide(self._needs, {})).get("value", self.default)


class FastAPIHost(StarletteHost):
    def flatten(self, routes: Iterable[BaseRoute]) -> Iterable[Any]:
        # Older versions copy the routes of an included router, and have no such function.
        contexts = getattr(fastapi.routing, "iter_route_contexts", None)
        return routes if contexts is None else contexts(list(routes))

    def check(self) -> None:
        super().check()
        _refuse_subscribers(self.app.router)

    def check_route(self, route: Any) -> None:
        if not hasattr(route, "dependant"):
            return super().check_route(route)
        for dependant in _tree(route.dependant, getattr(self.app, "dependency_overrides", {})):
            assert dependant.call is not None
            if not _check_injected(dependant, self.container):
                self.check_handler(dependant.call)
        return None


def patch_routes() -> None:
    """Have FastAPI build its routes with `_build_route`, which makes each call one attempt."""
    require("FastAPI", Dependant(), "call", "name", "dependencies")
    for name in "get_request_handler", "get_websocket_app":
        require("FastAPI", fastapi.routing, name)
        original = getattr(fastapi.routing, name)
        setattr(fastapi.routing, name, wraps(original)(partial(_build_route, original)))


def _build_route(original: Any, dependant: Dependant, *args: Any, **options: Any) -> Any:
    assert dependant.call is not None
    blocks = runs_in_thread(dependant.call)
    if _injects(dependant):
        _adapt(dependant, validates_result=options.get("response_field") is not None)
    handle: Callable[[HTTPConnection], Awaitable[Any]] = original(dependant, *args, **options)

    @wraps(handle)
    async def attempt(connection: HTTPConnection) -> Any:
        work = connection.scope.get(WORK)
        if not isinstance(work, RequestWork):
            return await handle(connection)
        # This is `async with work.attempt()`, unrolled, since a fast route would feel the calls.
        if work.error is not None:
            await work.next_attempt()
        supply_connection(work, connection)
        work.blocking = blocks
        try:
            return await handle(connection)
        except BaseException as error:
            work.fail(as_outcome(error))
            raise

    return attempt


def _tree(dependant: Dependant, skip: Any = ()) -> Iterator[Dependant]:
    """Yield a dependant and the user's dependencies below it, but for those in ``skip``."""
    yield dependant
    for below in dependant.dependencies:
        if not isinstance(below.call, Dependency) and below.call not in skip:
            yield from _tree(below, skip)


def _injected(dependant: Dependant) -> dict[str, Dependency]:
    """Return the ``Inject[...]`` parameters of one function, by name."""
    call = dependant.call
    taken = _taken_over.get(call, {}) if inspect.isfunction(call) else {}
    return taken | {
        below.name: below.call
        for below in dependant.dependencies
        if isinstance(below.call, Dependency) and below.name is not None
    }


def _injects(dependant: Dependant) -> bool:
    """Whether a function injects, or any dependency below it does."""
    return any(_injected(each) or injected_function_of(each.call) for each in _tree(dependant))


def _check_injected(dependant: Dependant, container: Container) -> bool:
    """Check the keys of one function, and return whether it has any that FastAPI fills."""
    assert dependant.call is not None
    function, injected = InjectedFunction(dependant.call), _injected(dependant)
    for name, dependency in injected.items():
        if not dependency.optional:
            check_key(container, dependency.key, function.describe(name))
    for name in function.names:
        if name not in injected:
            raise UnfilledParameterError(
                f"FastAPI would take {function.describe(name)} from the client.\n"
                "  Use the Inject of stanchion.integrations.fastapi, around the whole hint."
            )
    return bool(injected)


def _refuse_subscribers(router: Any) -> None:
    """FastStream's routers for FastAPI call their subscribers outside any request."""
    advice = "Serve subscribers from a FastStream app, with stanchion.integrations.faststream."
    for subscriber in getattr(getattr(router, "broker", None), "subscribers", ()):
        for call in subscriber.calls:
            refuse_unfilled(InjectedFunction(innermost(call.handler._declared_call)), advice)
    for route in router.routes:
        if (included := getattr(route, "original_router", None)) is not None:
            _refuse_subscribers(included)


def _adapt(route: Dependant, *, validates_result: bool) -> None:
    """Tell each `Dependency` of a route about its parameter, and wrap the plain functions."""
    endpoint: Any = route.call
    if inspect.isfunction(endpoint) and endpoint in _taken_over:
        return
    # FastAPI validates a plain endpoint's result in a thread, since reading an ORM object may
    # block. Behind the async wrapper of `_take_over`, FastAPI would validate on the event loop.
    is_simple = is_plain(endpoint) and not inspect.isgeneratorfunction(innermost(endpoint))
    takes_over = inspect.isroutine(endpoint) and (
        inspect.iscoroutinefunction(endpoint) or (is_simple and not validates_result)
    )
    for dependant in filter(_injects, list(_tree(route))):
        assert dependant.call is not None
        in_thread = InOwnThread.around(dependant.call)
        blocks = in_thread is not None or isinstance(dependant.call, InOwnThread)
        for below in dependant.dependencies:
            if isinstance(below.call, Dependency) and below.name is not None:
                default = signature_of(dependant.call).parameters[below.name].default
                below.call = Dependency(below.call.key, blocks, default)
        if in_thread is not None and not (takes_over and dependant is route):
            dependant.call = in_thread
    if takes_over:
        _take_over(route, endpoint)


def _take_over(route: Dependant, endpoint: Function) -> None:
    """Wrap the endpoint, to fill its ``Inject[...]`` parameters in one step in place of FastAPI.

    FastAPI takes longer to solve one dependency than a scope takes to resolve all of an endpoint's
    parameters. A plain endpoint is also called in the same trip to the thread that sets up its
    resources.
    """
    taken, is_async = _injected(route), inspect.iscoroutinefunction(endpoint)
    defaults = {name: each.default for name, each in taken.items() if each.optional}
    needs = Needs({name: each.key for name, each in taken.items()}, defaults, not is_async)

    @wraps(endpoint)
    async def wrapper(**kwargs: Any) -> Any:
        work = require_request()
        if not is_async:
            return await work.call_in_thread(needs, kwargs, partial(endpoint, **defaults, **kwargs))
        injected = await work.provide(needs, kwargs)
        return await endpoint(**kwargs, **(defaults | injected if defaults else injected))

    route.call, _taken_over[wrapper] = wrapper, taken
    route.dependencies = [below for below in route.dependencies if below.name not in taken]
