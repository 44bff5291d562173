"""What Starlette and FastAPI share."""

from __future__ import annotations

import inspect
from collections.abc import Iterable, Iterator, Mapping
from typing import Any

from starlette.applications import Starlette
from starlette.concurrency import run_in_threadpool
from starlette.exceptions import HTTPException, WebSocketException
from starlette.requests import HTTPConnection, Request
from starlette.responses import Response
from starlette.routing import BaseRoute
from starlette.websockets import WebSocket

from ... import Container
from .exchange import Exchange, postpone_background
from .handlers import Handler, decorate
from .middleware import Middleware, middleware_behind
from .protocol import Scope


class StarletteMiddleware(Middleware):
    """Sits around the router, so that what it raises still reaches the exception handlers."""

    def __init__(self, host: Starlette, container: Container) -> None:
        inner = host.router.middleware_stack
        earlier = middleware_behind(inner)
        super().__init__(inner if earlier is None else earlier.app, container)
        self.host = host

    def answerable(self, scope: Scope) -> Iterable[object]:
        return HTTPException, WebSocketException, *self.host.exception_handlers

    def handlers(self) -> Iterator[Handler]:
        for route in self.routes(self.host.routes):
            yield from methods_or_itself(route.endpoint)

    def routes(self, routes: Iterable[BaseRoute]) -> Iterator[Any]:
        """Every route with an endpoint, also in mounted apps, but for those of other containers."""
        for route in self.flatten(routes):
            if getattr(route, "endpoint", None) is not None:
                yield route
                continue
            mounted = getattr(route, "app", None)
            while not hasattr(mounted, "routes") and hasattr(mounted, "app"):
                mounted = mounted.app  # type: ignore[union-attr]
            router = getattr(mounted, "router", None)
            own = middleware_behind(getattr(router, "middleware_stack", None))
            if own is None or own.container is self.container:
                yield from self.routes(getattr(mounted, "routes", ()))

    def flatten(self, routes: Iterable[BaseRoute]) -> Iterable[Any]:
        return routes


def methods_or_itself(endpoint: Handler) -> list[Handler]:
    if isinstance(endpoint, type):
        return [method for _, method in inspect.getmembers(endpoint, inspect.isfunction)]
    return [endpoint]


def adopt(exchange: Exchange, connection: HTTPConnection) -> None:
    """Supply the handler's own connection to the scope, which opened before the route made it."""
    if exchange.values is None:
        kind = Request if connection.scope["type"] == "http" else WebSocket
        exchange.values = values = {kind: connection, HTTPConnection: connection}
        exchange.scope.supply(values)
        return
    # Something was injected earlier. Unless the two share their state, the second to read the
    # body waits for ever, and only one knows that a websocket has been accepted.
    supplied = exchange.values.get(HTTPConnection)
    if supplied is not None and supplied is not connection:
        supplied.__dict__ = connection.__dict__
        if type(supplied) is not type(connection):
            supplied.__class__ = type(connection)


def postpone_after(result: object) -> None:
    if isinstance(result, Response):
        postpone_background(result)


def decorate_endpoint(handler: Handler, local_names: Mapping[str, Any]) -> Handler:
    return decorate(handler, local_names, run_in_threadpool, _adopt_argument, postpone_after)


def _adopt_argument(exchange: Exchange, args: tuple[Any, ...]) -> None:
    for argument in args:
        if isinstance(argument, HTTPConnection):
            adopt(exchange, argument)
            return
    if exchange.values is None:
        kind = Request if exchange.asgi_scope["type"] == "http" else WebSocket
        adopt(exchange, kind(exchange.asgi_scope, exchange.receive, exchange.send))
