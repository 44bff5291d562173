"""What Starlette and FastAPI share."""

from __future__ import annotations

import inspect
from collections.abc import Iterable, Iterator, Mapping
from typing import Any

from starlette.applications import Starlette
from starlette.exceptions import HTTPException, WebSocketException
from starlette.requests import HTTPConnection, Request
from starlette.routing import BaseRoute
from starlette.websockets import WebSocket

from ... import Container
from .._work.setups import record_setup
from .handlers import Function, check_handler, refuse_injection
from .middleware import Middleware, middleware_behind
from .patches import require
from .protocol import App, Receive, Scope, Send
from .request import WORK, RequestWork, Work, WorkFinder

_NOT_IN_MIDDLEWARE = "The request's scope lies inside the middleware. Inject into the endpoint."


class StarletteMiddleware(Middleware):
    """Sits around the router, so that what it raises still reaches the exception handlers."""

    def __init__(self, host: Starlette, container: Container, inner: App | None = None) -> None:
        super().__init__(inner or _inner_app(host), container)
        self.host = host

    def install(self) -> None:
        self.host.router.middleware_stack = self.handle
        record_setup(self.host, self.container, self.check)

    def answerable(self, scope: Scope) -> Iterable[object]:
        return HTTPException, WebSocketException, *self.host.exception_handlers

    def check(self) -> None:
        for route in self.routes(self.host.routes):
            self.check_route(route)
        for app in self.host, *self._mounted_apps(self.host.routes):
            for handler in app.exception_handlers.values():
                check_handler(handler, self.container)
        for middleware in self.host.user_middleware:
            methods = [getattr(middleware.cls, name, None) for name in ("__call__", "dispatch")]
            for function in *methods, middleware.kwargs.get("dispatch"):
                if inspect.isroutine(function):
                    refuse_injection(function, _NOT_IN_MIDDLEWARE)

    def check_route(self, route: Any) -> None:
        for handler in methods_or_itself(route.endpoint):
            check_handler(handler, self.container)

    def adapt(self) -> None:
        for app in self._mounted_apps(self.host.routes):
            stack = app.router.middleware_stack
            if middleware_behind(stack) is None and not isinstance(stack, _Mounted):
                app.router.middleware_stack = _Mounted(app)

    def routes(self, routes: Iterable[BaseRoute]) -> Iterator[Any]:
        """Every route with an endpoint, also in mounted apps, but for those of other containers."""
        for route in self.flatten(routes):
            if getattr(route, "endpoint", None) is not None:
                yield route
            else:
                yield from self.routes(getattr(self._below(route), "routes", ()))

    def flatten(self, routes: Iterable[BaseRoute]) -> Iterable[Any]:
        return routes

    def _mounted_apps(self, routes: Iterable[BaseRoute]) -> Iterator[Starlette]:
        for route in self.flatten(routes):
            if getattr(route, "endpoint", None) is None:
                mounted = self._below(route)
                if isinstance(mounted, Starlette):
                    yield mounted
                yield from self._mounted_apps(getattr(mounted, "routes", ()))

    def _below(self, mount: Any) -> Any:
        """The app or router of a mount, unless it has another container."""
        mounted: Any = getattr(mount, "app", None)
        while not hasattr(mounted, "routes") and hasattr(mounted, "app"):
            mounted = mounted.app
        router = getattr(mounted, "router", None)
        own = middleware_behind(getattr(router, "middleware_stack", None))
        return mounted if own is None or own.container is self.container else None


class _Mounted:
    """Around the router of a mounted app, whose handlers and middleware then see a failed commit.

    The container is that of the parent, and one app may be mounted in several.
    """

    def __init__(self, host: Starlette) -> None:
        self.app = _inner_app(host)
        self._host = host
        self._middleware: Middleware | None = None

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        outer = scope.get(WORK)
        if not isinstance(outer, RequestWork):
            return await self.app(scope, receive, send)
        if self._middleware is None or self._middleware.container is not outer.container:
            self._middleware = StarletteMiddleware(self._host, outer.container, self.app)
        return await self._middleware.handle(scope, receive, send)


def _inner_app(host: Starlette) -> App:
    """What the router calls, without any layer of ours."""
    require("Starlette", host.router, "middleware_stack")
    stack = host.router.middleware_stack
    ours = stack if isinstance(stack, _Mounted) else middleware_behind(stack)
    return stack if ours is None else ours.app


def methods_or_itself(endpoint: Function) -> list[Function]:
    if isinstance(endpoint, type):
        return [method for _, method in inspect.getmembers(endpoint, inspect.isfunction)]
    return [endpoint]


def adopt(exchange: RequestWork, connection: HTTPConnection) -> None:
    """Supply the handler's own connection to the scope, which opened before the route made it."""
    if exchange.values is None:
        exchange.values = values = _values_of(connection)
        exchange.scope.supply(values)
        return
    # Something was injected earlier. Unless the two share their state, the second to read the
    # body waits for ever, and only one knows that a websocket has been accepted.
    supplied = exchange.values.get(HTTPConnection)
    if supplied is not None and supplied is not connection:
        supplied.__dict__ = connection.__dict__
        if type(supplied) is not type(connection):
            supplied.__class__ = type(connection)


def _values_of(connection: HTTPConnection) -> dict[Any, object]:
    kind = Request if connection.scope["type"] == "http" else WebSocket
    return {kind: connection, HTTPConnection: connection}


class ConnectionFinder(WorkFinder):
    def meet(self, work: Work, args: tuple[Any, ...]) -> None:
        if not isinstance(work, RequestWork):
            return
        if (connection := _connection_among(args)) is not None:
            adopt(work, connection)
        elif work.values is None:
            kind = Request if work.asgi_scope["type"] == "http" else WebSocket
            adopt(work, kind(work.asgi_scope, work.channel.receive, work.channel.send))

    def values_among(self, args: tuple[Any, ...]) -> Mapping[Any, object] | None:
        connection = _connection_among(args)
        return None if connection is None else _values_of(connection)


def _connection_among(args: tuple[Any, ...]) -> HTTPConnection | None:
    return next((argument for argument in args if isinstance(argument, HTTPConnection)), None)
