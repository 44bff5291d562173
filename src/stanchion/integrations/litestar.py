"""Litestar. The scope supplies ``Request`` or ``WebSocket``, and ``ASGIConnection``."""

from __future__ import annotations

import sys
from collections.abc import Callable, Iterable, Iterator, Mapping
from typing import Any

from litestar import Litestar, Request, Response, WebSocket
from litestar.connection import ASGIConnection
from litestar.datastructures import MutableScopeHeaders
from litestar.exceptions import HTTPException, LitestarException
from litestar.exceptions.responses import create_debug_response, create_exception_response
from litestar.handlers import BaseRouteHandler
from litestar.routes import HTTPRoute
from litestar.utils.sync import AsyncCallable

from .. import Container
from .._compat import ExceptionGroup
from ._asgi.handlers import Function, decorate, refuse_injection
from ._asgi.middleware import Middleware, logger, middleware_behind
from ._asgi.patches import require
from ._asgi.protocol import Message, Receive, Scope, Send
from ._asgi.request import RequestWork, Work, WorkFinder, current
from ._handlers.function import Inject
from ._handlers.wrapper import injected_function_of
from ._work.setups import record_setup

__all__ = ["Inject", "inject", "setup"]

_REQUEST_HOOKS = "before_request", "after_request", "after_response"


def setup(app: Litestar, container: Container) -> None:
    """Run the container around the app's lifespan, and open a scope for each request.

    Call it before or after registering routes. Calling it again replaces the container.
    """
    if not isinstance(app, Litestar):
        raise TypeError(f"setup() takes a Litestar app and then a Container, not {app!r}")
    require("Litestar", app, "asgi_handler", "asgi_router")
    require("Litestar", app.asgi_router, "lifespan")
    middleware: Any = _LitestarMiddleware(app, container)
    router: Any = _Router(middleware)
    app.asgi_handler, app.asgi_router = middleware.handle, router
    if _record not in app.after_exception:
        app.after_exception.append(_record)
    record_setup(app, container, middleware.check)


def inject(handler: Callable[..., Any]) -> Callable[..., Any]:
    """Fill the ``Inject[...]`` parameters of a handler, a dependency or a background task.

    It goes below the route's decorator. The result is async: a synchronous function runs in a
    worker thread, and takes no ``sync_to_thread``.
    """
    return decorate(handler, sys._getframe(1).f_locals, _Finder())


class _Finder(WorkFinder):
    def meet(self, work: Work, args: tuple[Any, ...]) -> None:
        # Dependencies inject before the handler does, and must know where it will run.
        route = work.asgi_scope.get("route_handler") if isinstance(work, RequestWork) else None
        if route is not None:
            handler = injected_function_of(route.fn)
            plain = handler is not None and handler.needs.blocks
            work.blocking = plain or getattr(route, "sync_to_thread", None) is True


async def _record(error: Exception, scope: Any) -> None:
    exchange = current.get(None)
    if isinstance(exchange, RequestWork):
        exchange.fail(error)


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

    def handlers(self) -> Iterator[Function]:
        for function in self._functions():
            yield function.func if isinstance(function, AsyncCallable) else function

    def _functions(self) -> Iterator[Function]:
        host = self.host
        yield from (*host.on_startup, *host.on_shutdown, *host.after_exception, *host.before_send)
        for handler in self._route_handlers():
            yield handler.fn
            yield from handler.resolve_guards()
            for provider in handler.resolve_dependencies().values():
                yield provider.dependency
            for layer in handler.ownership_layers:
                hooks = (getattr(layer, name, None) for name in _REQUEST_HOOKS)
                yield from filter(None, hooks)

    def check(self) -> None:
        super().check()
        for handler in self._route_handlers():
            for function in handler.resolve_exception_handlers().values():
                refuse_injection(function, "Litestar's exception handlers cannot await a scope.")

    def answerable(self, scope: Scope) -> Iterable[object]:
        return HTTPException, *self._exception_handlers(scope)

    async def fail(self, error: Exception, exchange: RequestWork, send: Any) -> None:
        """Answer as Litestar would have, had it not counted the held response as sent."""
        scope: Any = exchange.asgi_scope
        held = exchange.channel.held
        if not held or "status" not in held[0]:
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
                for name, value in held[0]["headers"]:
                    if name.startswith(b"access-control-") or name == b"vary":
                        headers.add(name.decode("latin-1"), value.decode("latin-1"))
            await send(message)

        encoders = scope["route_handler"].resolve_type_encoders()
        answer = response.to_asgi_response(app=None, request=request, type_encoders=encoders)
        await answer(scope, request.receive, send_with_cors)

    async def _call_app(self, scope: Scope, receive: Receive, send: Send) -> None:
        if scope["type"] == "lifespan":
            await self.router.lifespan(receive=receive, send=send)
            return
        if scope["type"] == "websocket":
            send = _telling(_supplied(current.get(), WebSocket), send)
        try:
            await self.handler(scope, receive, send)
            return
        except LitestarException as wrapper:
            # Once a response has begun, each of Litestar's layers wraps what was really raised.
            error: BaseException = wrapper
            while type(error) is LitestarException and error.__cause__ is not None:
                error = error.__cause__
            if type(error) is ExceptionGroup and len(error.exceptions) == 1:
                error = error.exceptions[0]  # From the task group around a stream.
        raise error

    def _exception_handlers(self, scope: Scope) -> Mapping[Any, Callable[..., Response[Any]]]:
        handler: BaseRouteHandler | None = scope.get("route_handler")
        return handler.resolve_exception_handlers() if handler else self.host.exception_handlers

    def _route_handlers(self) -> Iterator[BaseRouteHandler]:
        for route in self.host.routes:
            yield from (
                route.route_handlers if isinstance(route, HTTPRoute) else [route.route_handler]
            )


def _supplied(exchange: Work, key: object) -> Any:
    assert exchange.values is not None
    return exchange.values[key]


def _telling(socket: WebSocket[Any, Any, Any], send: Send) -> Send:
    """Let the supplied socket know when the handler's is accepted, or it would accept again."""

    async def send_and_tell(message: Message) -> None:
        if message["type"] == "websocket.accept":
            socket.connection_state = "connect"
        await send(message)

    return send_and_tell
