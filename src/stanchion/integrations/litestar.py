"""Litestar. The scope supplies ``Request`` or ``WebSocket``, and ``ASGIConnection``."""

from __future__ import annotations

import sys
from collections.abc import Callable, Iterable, Iterator, Mapping
from typing import Any

from litestar import Litestar, Request, Response, WebSocket
from litestar.concurrency import sync_to_thread
from litestar.connection import ASGIConnection
from litestar.datastructures import MutableScopeHeaders
from litestar.exceptions import HTTPException
from litestar.exceptions.responses import create_debug_response, create_exception_response
from litestar.handlers import BaseRouteHandler, HTTPRouteHandler
from litestar.response.base import ASGIResponse
from litestar.routes import HTTPRoute

from .. import Container
from ._asgi.exchange import Exchange, current, postpone_background
from ._asgi.handlers import Handler, decorate
from ._asgi.middleware import Middleware, logger, middleware_behind
from ._asgi.protocol import Message, Receive, Scope, Send
from ._inject import Inject

__all__ = ["Inject", "inject", "setup"]


def setup(app: Litestar, container: Container) -> None:
    """Run the container around the app's lifespan, and open a scope for each request.

    Call it before or after registering routes. Calling it again replaces the container.
    """
    if not isinstance(app, Litestar):
        raise TypeError(f"setup() takes a Litestar app and then a Container, not {app!r}")
    middleware: Any = _LitestarMiddleware(app, container)
    router: Any = _Router(middleware)
    app.asgi_handler, app.asgi_router = middleware.handle, router
    if _record not in app.after_exception:
        app.after_exception.append(_record)


def inject(handler: Callable[..., Any]) -> Callable[..., Any]:
    """Fill the ``Inject[...]`` parameters of a handler, a dependency or a background task.

    It goes below the route's decorator. The result is async: a synchronous function runs in a
    worker thread, and takes no ``sync_to_thread``.
    """
    return decorate(handler, sys._getframe(1).f_locals, sync_to_thread, after=_postpone_after)


def _postpone_after(result: object) -> None:
    if isinstance(result, Response | ASGIResponse):
        postpone_background(result)


async def _record(error: Exception, scope: Any) -> None:
    exchange = current.get(None)
    if exchange is not None:
        exchange.error = error


class _Router:
    """The app's router, but for its lifespan: a built app has no other way to add one."""

    def __init__(self, middleware: _LitestarMiddleware) -> None:
        self._middleware = middleware

    def __getattr__(self, name: str) -> Any:
        return getattr(self._middleware.router, name)

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        await self._middleware.router(scope, receive, send)

    async def lifespan(self, receive: Receive, send: Send) -> None:
        await self._middleware.handle({"type": "lifespan"}, receive, send)


class _LitestarMiddleware(Middleware):
    """Sits outside Litestar's own stack, which is fixed when a route is registered."""

    def __init__(self, host: Litestar, container: Container) -> None:
        super().__init__(self._call_app, container)
        self.host = host
        self.router: Any = host.asgi_router
        self.handler: Any = host.asgi_handler
        earlier = middleware_behind(self.handler)
        if isinstance(earlier, _LitestarMiddleware):
            self.router, self.handler = earlier.router, earlier.handler

    def supplied(self, scope: Any, receive: Any, send: Any) -> Mapping[Any, Any]:
        # Litestar keeps the body in the ASGI scope, so this request shares it with the handler's.
        if scope["type"] == "http":
            request: Any = self.host.request_class(scope, receive, send)
            return {Request: request, self.host.request_class: request, ASGIConnection: request}
        socket: Any = self.host.websocket_class(scope, receive, send)
        return {WebSocket: socket, self.host.websocket_class: socket, ASGIConnection: socket}

    def handlers(self) -> Iterator[Handler]:
        for handler in self._route_handlers():
            yield handler.fn
            for provider in handler.resolve_dependencies().values():
                yield provider.dependency

    def adapt(self) -> None:
        for handler in self._route_handlers():
            if isinstance(handler, HTTPRouteHandler):
                postpone_background(handler)

    def answerable(self, scope: Scope) -> Iterable[object]:
        return HTTPException, *self._exception_handlers(scope)

    async def fail(self, error: Exception, exchange: Exchange, scope: Any, send: Any) -> None:
        """Answer as Litestar would have, had it not counted the held response as sent."""
        if exchange.held_status is None:
            raise error
        status = error.status_code if isinstance(error, HTTPException) else 500
        handlers = self._exception_handlers(scope)
        keys = [status] if isinstance(error, HTTPException) else []
        found = [handlers[key] for key in (*keys, *type(error).__mro__, status) if key in handlers]
        default = create_exception_response
        if self.host.debug and status == 500:
            default = create_debug_response
        for hook in self.host.after_exception:
            await hook(error, scope)
        request = _supplied(exchange, Request)
        response = next(iter(found), default)(request, error)
        if (response.status_code or 0) >= 500:
            logger.error("The scope of %s failed to close", request.url.path, exc_info=error)

        async def send_with_cors(message: Any) -> None:
            if message["type"] == "http.response.start":
                headers = MutableScopeHeaders(message)
                for name, value in exchange.held[0]["headers"]:
                    if name.startswith(b"access-control-") or name == b"vary":
                        headers.add(name.decode("latin-1"), value.decode("latin-1"))
            await send(message)

        encoders = scope["route_handler"].resolve_type_encoders()
        answer = response.to_asgi_response(app=None, request=request, type_encoders=encoders)
        await answer(scope, request.receive, send_with_cors)

    async def _call_app(self, scope: Scope, receive: Receive, send: Send) -> None:
        if scope["type"] == "lifespan":
            await self.router.lifespan(receive=receive, send=send)
        elif scope["type"] == "websocket":
            await self.handler(scope, receive, _telling(_supplied(current.get(), WebSocket), send))
        else:
            await self.handler(scope, receive, send)

    def _exception_handlers(self, scope: Scope) -> Mapping[Any, Callable[..., Response[Any]]]:
        handler: BaseRouteHandler | None = scope.get("route_handler")
        return handler.resolve_exception_handlers() if handler else self.host.exception_handlers

    def _route_handlers(self) -> Iterator[BaseRouteHandler]:
        for route in self.host.routes:
            yield from (
                route.route_handlers if isinstance(route, HTTPRoute) else [route.route_handler]
            )


def _supplied(exchange: Exchange, key: object) -> Any:
    assert exchange.values is not None
    return exchange.values[key]


def _telling(socket: WebSocket[Any, Any, Any], send: Send) -> Send:
    """Let the supplied socket know when the handler's is accepted, or it would accept again."""

    async def send_and_tell(message: Message) -> None:
        if message["type"] == "websocket.accept":
            socket.connection_state = "connect"
        await send(message)

    return send_and_tell
