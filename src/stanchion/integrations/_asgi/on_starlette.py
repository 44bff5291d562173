"""The host for Starlette, which FastAPI's host extends.

The host wraps the app's router, inside the app's middleware and exception handlers, so that those
see a failed commit. `_Mounted` does the same for each mounted app. Starlette turns an endpoint's
exception into a response before it reaches the router, so `_WatchedEndpoint` notes the exception
for the rollback.
"""

from __future__ import annotations

import inspect
import sys
from collections.abc import Callable, Iterable, Iterator, Mapping
from functools import partial
from typing import Any

from starlette.applications import Starlette
from starlette.exceptions import HTTPException, WebSocketException
from starlette.requests import HTTPConnection, Request
from starlette.routing import BaseRoute, Route, WebSocketRoute
from starlette.websockets import WebSocket

from ... import Container
from .._handlers.checks import refuse_unfilled
from .._handlers.function import InjectedFunction
from .._handlers.wrapper import Arguments, injected_function_of
from .._work.outcome import was_caught_in
from .._work.patching import override, require
from .._work.patience import Patience
from .handlers import Function
from .middleware import AsgiHost, host_behind
from .protocol import App, Message, Receive, Scope, Send
from .request import WORK, RequestFinder, RequestWork

_NOT_IN_MIDDLEWARE = "The request's scope lies inside the middleware. Inject into the endpoint."


class StarletteHost(AsgiHost):
    """Sits around the router, so that what it raises still reaches the exception handlers."""

    def __init__(
        self, app: Starlette, container: Container, patience: Patience, probes: str | None
    ) -> None:
        super().__init__(_inner_app(app), app, container, patience, probes)
        self.app = app

    def install(self) -> None:
        """Put the host into the app, in the place of any earlier one."""
        app = self.app
        app.router.middleware_stack = self.handle
        if self.probes:
            override(app, "build_middleware_stack", partial(_build_with_probes, app))
            if app.middleware_stack is not None:
                _ProbesFirst.insert(app, app.middleware_stack)

    def handled_exceptions(self, scope: Scope) -> Iterable[object]:
        return HTTPException, WebSocketException, *self.app.exception_handlers

    def check(self) -> None:
        for route in self.routes(self.app.routes):
            self.check_route(route)
        for app in self.app, *self._mounted_apps(self.app.routes):
            for handler in app.exception_handlers.values():
                self.check_handler(handler)
        for middleware in self.app.user_middleware:
            methods = [getattr(middleware.cls, name, None) for name in ("__call__", "dispatch")]
            for function in *methods, middleware.kwargs.get("dispatch"):
                if inspect.isroutine(function):
                    injected = injected_function_of(function) or InjectedFunction(function)
                    refuse_unfilled(injected, _NOT_IN_MIDDLEWARE, even_optional=True)

    def check_route(self, route: Any) -> None:
        for handler in _methods_or_itself(route.endpoint):
            self.check_handler(handler)

    def adapt(self) -> None:
        for app in self._mounted_apps(self.app.routes):
            stack = app.router.middleware_stack
            if host_behind(stack) is None and not isinstance(stack, _Mounted):
                app.router.middleware_stack = _Mounted(app)
        for route in self.routes(self.app.routes):
            route = getattr(route, "original_route", route)
            # FastAPI's own routes are watched further in, below their route class.
            if isinstance(route, Route | WebSocketRoute) and not hasattr(route, "dependant"):
                _WatchedEndpoint.install(route)

    def routes(self, routes: Iterable[BaseRoute]) -> Iterator[Any]:
        """Every route with an endpoint, also in mounted apps that have no other container."""
        for route in self.flatten(routes):
            if getattr(route, "endpoint", None) is not None:
                yield route
            else:
                yield from self.routes(getattr(self._below(route), "routes", ()))

    def flatten(self, routes: Iterable[BaseRoute]) -> Iterable[Any]:
        """Replace each included router by its routes. Only FastAPI has included routers."""
        return routes

    def _mounted_apps(self, routes: Iterable[BaseRoute]) -> Iterator[Starlette]:
        for route in self.flatten(routes):
            if getattr(route, "endpoint", None) is None:
                mounted = self._below(route)
                if isinstance(mounted, Starlette):
                    yield mounted
                yield from self._mounted_apps(getattr(mounted, "routes", ()))

    def _below(self, mount: Any) -> Any:
        """Return the app or router of a mount, unless it has another container."""
        mounted: Any = getattr(mount, "app", None)
        while not hasattr(mounted, "routes") and hasattr(mounted, "app"):
            mounted = mounted.app
        router = getattr(mounted, "router", None)
        own = host_behind(getattr(router, "middleware_stack", None))
        return mounted if own is None or own.container is self.container else None


class _Mounted:
    """A host around the router of a mounted app that has had no ``setup`` of its own.

    The commit then happens inside the mounted app, whose exception handlers and middleware see a
    failure. `AsgiHost._shares` gives the one exception. The container is taken from each request,
    because one app may be mounted in several parents.
    """

    def __init__(self, app: Starlette) -> None:
        self.inner = _inner_app(app)
        self._app = app
        self._host: AsgiHost | None = None

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        outer = scope.get(WORK)
        if not isinstance(outer, RequestWork):
            return await self.inner(scope, receive, send)
        if self._host is None or self._host.container is not outer.container:
            self._host = StarletteHost(self._app, outer.container, outer.patience, None)
        return await self._host.handle(scope, receive, send)


class _WatchedEndpoint:
    """Makes each call of a route's endpoint one attempt, inside the route's own middleware."""

    def __init__(self, inner: App) -> None:
        self._inner = inner

    @classmethod
    def install(cls, route: Route | WebSocketRoute) -> None:
        holder: Any = route
        # By convention, a middleware keeps what it wraps as its `app`.
        while holder.app is not route.endpoint and "app" in getattr(holder.app, "__dict__", ()):
            holder = holder.app
        if not isinstance(holder.app, cls):
            vars(holder)["app"] = cls(holder.app)  # The holder may be a frozen dataclass.

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        work = scope.get(WORK)
        if not isinstance(work, RequestWork):
            return await self._inner(scope, receive, send)
        ambient = sys.exc_info()[1]

        async def send_and_note(message: Message) -> None:
            # Starlette runs the exception handlers in here, and sends from its `except` block.
            error = sys.exc_info()[1]
            if error is not None and error is not ambient and was_caught_in(error, ["starlette"]):
                work.fail(error)
            work.has_answered = True
            await send(message)

        async with work.attempt():
            return await self._inner(scope, receive, send_and_note)


def _inner_app(app: Starlette) -> App:
    """Return the ASGI app that the router calls, without any host that is wrapped around it."""
    require("Starlette", app.router, "middleware_stack")
    stack = app.router.middleware_stack
    ours = stack if isinstance(stack, _Mounted) else host_behind(stack)
    return stack if ours is None else ours.inner


def _build_with_probes(app: Starlette, original: Callable[[], App]) -> App:
    stack = original()
    _ProbesFirst.insert(app, stack)
    return stack


class _ProbesFirst:
    """Takes a probe past the app's middleware, which might ask it for a login or a known host."""

    def __init__(self, owner: Starlette, app: App) -> None:
        self._owner = owner
        self.app = app

    @classmethod
    def insert(cls, owner: Starlette, stack: Any) -> None:
        """Go just inside the outermost middleware, which tracers expect to be Starlette's."""
        if not isinstance(stack.app, cls):
            stack.app = cls(owner, stack.app)

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        host = host_behind(self._owner.router.middleware_stack)
        if host is not None and host.probes.find_in_asgi(scope) is not None:
            await host.handle(scope, receive, send)
        else:
            await self.app(scope, receive, send)


def _methods_or_itself(endpoint: Function) -> list[Function]:
    if isinstance(endpoint, type):
        return [method for _, method in inspect.getmembers(endpoint, inspect.isfunction)]
    return [endpoint]


def supply_connection(work: RequestWork, connection: HTTPConnection | None) -> None:
    """Supply the handler's own connection to the scope, which opened before the route made it.

    With None, the caller has no connection to show, and one is made if none has been supplied.
    """
    if work.values is None:
        if connection is None:
            kind = Request if work.asgi_scope["type"] == "http" else WebSocket
            connection = kind(work.asgi_scope, work.channel.receive, work.channel.send)
        work.values = values = _values_of(connection)
        work.scope.supply(values)
        return
    # An earlier injection has supplied another connection object. The two objects must share their
    # state, or the second to read the body would wait for ever, and only one of them would know
    # that a websocket has been accepted.
    supplied = work.values.get(HTTPConnection)
    if connection is not None and supplied is not None and supplied is not connection:
        supplied.__dict__ = connection.__dict__
        if type(supplied) is not type(connection):
            supplied.__class__ = type(connection)


def _values_of(connection: HTTPConnection) -> dict[Any, object]:
    kind = Request if connection.scope["type"] == "http" else WebSocket
    return {kind: connection, HTTPConnection: connection}


class StarletteFinder(RequestFinder):
    def learn_from_call(self, work: RequestWork, args: Arguments) -> None:
        supply_connection(work, _connection_among(args))

    def is_handler(self, scope: Scope, function: InjectedFunction) -> bool:
        endpoint = scope.get("endpoint")
        if isinstance(endpoint, type):
            endpoint = getattr(endpoint, scope.get("method", "").lower(), None)
        return injected_function_of(endpoint) is function

    def values_among(self, args: Arguments) -> Mapping[Any, object] | None:
        connection = _connection_among(args)
        return None if connection is None else _values_of(connection)


def _connection_among(args: Arguments) -> HTTPConnection | None:
    return next((argument for argument in args if isinstance(argument, HTTPConnection)), None)
