"""Litestar. The scope supplies ``Request`` or ``WebSocket``, and ``ASGIConnection``."""

from __future__ import annotations

import sys
from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import nullcontext
from functools import wraps
from typing import Any

from litestar import Litestar, Request, Response, WebSocket
from litestar.connection import ASGIConnection
from litestar.datastructures import MutableScopeHeaders
from litestar.exceptions import HTTPException, LitestarException
from litestar.exceptions.responses import create_debug_response, create_exception_response
from litestar.handlers import BaseRouteHandler
from litestar.routes import ASGIRoute, HTTPRoute, WebSocketRoute
from litestar.utils.sync import AsyncCallable

from .. import Container
from .._compat import ExceptionGroup
from ._asgi.handlers import Function, decorate
from ._asgi.middleware import AsgiHost, host_behind, logger
from ._asgi.protocol import Message, Receive, Scope, Send
from ._asgi.request import WORK, RequestFinder, RequestWork, current, current_request, defer
from ._handlers.checks import refuse_unfilled
from ._handlers.function import InjectedFunction
from ._handlers.marker import Inject
from ._handlers.wrapper import Arguments, injected_function_of
from ._http.hosts import UNAVAILABLE
from ._work.on_loop import LoopWork
from ._work.patching import override, require
from ._work.patience import STOP_TIMEOUT, Patience, Unavailable

__all__ = ["Inject", "inject", "setup"]

_REQUEST_HOOKS = "before_request", "after_request", "after_response"


def setup(
    app: Litestar,
    container: Container,
    *,
    patience: Patience = STOP_TIMEOUT,
    probes: str | None = None,
) -> None:
    """Run the container around the app's lifespan, and open a scope for each request.

    Call it before or after registering routes. Calling it again replaces the container.

    Args:
        patience: Seconds that a request waits for a singleton's restart before it gets a 503. The
            default is the container's ``stop_timeout``, and None sets no limit.
        probes: A path such as ``"/health"``, below which ``/live`` and ``/ready`` are answered.

    Example:
        ```python
        @post("/orders/{item:str}")
        @inject
        async def order(item: str, orders: Inject[Orders]) -> None:
            await orders.place(item)

        app = Litestar([order])
        setup(app, container)
        ```
    """
    if not isinstance(app, Litestar):
        raise TypeError(f"setup() takes a Litestar app and then a Container, not {app!r}")
    require("Litestar", app, "asgi_handler", "asgi_router")
    require("Litestar", app.asgi_router, "lifespan")
    host: Any = _LitestarHost(app, container, patience, probes)
    router: Any = _Router(host)
    app.asgi_handler, app.asgi_router = host.handle, router
    if _note_exception not in app.after_exception:
        app.after_exception.append(_note_exception)
    app.exception_handlers.setdefault(Unavailable, _answer_unavailable)
    override(app.response_cache_config, "get_store_from_app", _CacheAfterCommit)


def inject(handler: Callable[..., Any]) -> Callable[..., Any]:
    """Fill the ``Inject[...]`` parameters of a handler, a dependency or a background task.

    It goes below the route's decorator. The result is async: a synchronous function runs in a
    worker thread, and takes no ``sync_to_thread``.
    """
    return decorate(handler, sys._getframe(1).f_locals, _LitestarFinder())


class _LitestarFinder(RequestFinder):
    def learn_from_call(self, work: RequestWork, args: Arguments) -> None:
        # Dependencies inject before the handler does, and must know where it will run.
        if (route := work.asgi_scope.get("route_handler")) is not None:
            handler = injected_function_of(route.fn)
            is_plain = handler is not None and handler.blocks
            work.blocking = is_plain or getattr(route, "sync_to_thread", None) is True

    def is_handler(self, scope: Scope, function: InjectedFunction) -> bool:
        return injected_function_of(getattr(scope.get("route_handler"), "fn", None)) is function


async def _note_exception(error: Exception, scope: Any) -> None:
    """Litestar calls this hook with each exception that it is about to make a response of."""
    work = scope.get(WORK)
    if isinstance(work, RequestWork):
        work.fail(error)


def _make_attempts(route_class: Any) -> None:
    """Make each call of a route one attempt. Litestar has no hook inside a route's middleware.

    An app binds ``handle`` as it is built, so this has to be done on import.
    """
    require("Litestar", route_class, "handle")
    original = route_class.handle

    @wraps(original)
    async def handle(route: Any, scope: Scope, receive: Receive, send: Send) -> None:
        work = scope.get(WORK)
        async with work.attempt() if isinstance(work, RequestWork) else nullcontext():
            await original(route, scope, receive, send)

    route_class.handle = handle


_make_attempts(HTTPRoute)
_make_attempts(WebSocketRoute)
_make_attempts(ASGIRoute)


def _answer_unavailable(request: object, error: Exception) -> Response[bytes]:
    status, body, headers = UNAVAILABLE
    return Response(body, status_code=status, headers=dict(headers), media_type="text/plain")


class _CacheAfterCommit:
    """The store of Litestar's response cache, which is given a response only once it holds."""

    def __init__(self, get_store: Callable[[Litestar], Any], app: Litestar) -> None:
        self._store = get_store(app)

    def __getattr__(self, name: str) -> Any:
        return getattr(self._store, name)

    async def set(self, *args: Any, **kwargs: Any) -> None:
        work = current_request()

        async def store() -> None:
            if work is None or work.error is None or not work.has_injected:
                await self._store.set(*args, **kwargs)

        if not defer(store):
            await store()


class _Router:
    """Stands in for the app's router, to run the container around the lifespan.

    Litestar sends the lifespan straight to its router, and a built app takes no further one.
    """

    def __init__(self, host: _LitestarHost) -> None:
        self._host = host

    def __getattr__(self, name: str) -> Any:
        return getattr(self._host.router, name)

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        await self._host.router(scope, receive, send)

    async def lifespan(self, receive: Receive, send: Send) -> None:
        await self._host.handle({"type": "lifespan"}, receive, send)


class _LitestarHost(AsgiHost):
    """Sits outside Litestar's own stack, which is fixed when a route is registered."""

    def __init__(
        self, app: Litestar, container: Container, patience: Patience, probes: str | None
    ) -> None:
        super().__init__(self._call_app, app, container, patience, probes)
        self.app = app
        self.router: Any = app.asgi_router
        self.handler: Any = app.asgi_handler
        earlier = host_behind(self.handler)
        if isinstance(earlier, _LitestarHost):
            self.router, self.handler = earlier.router, earlier.handler

    def supplied(self, scope: Any, receive: Any, send: Any) -> Mapping[Any, Any]:
        # Litestar keeps the body in the ASGI scope, so this request shares it with the handler's.
        if scope["type"] == "http":
            request: Any = self.app.request_class(scope, receive, send)
            return {Request: request, self.app.request_class: request, ASGIConnection: request}
        socket: Any = self.app.websocket_class(scope, receive, send)
        return {WebSocket: socket, self.app.websocket_class: socket, ASGIConnection: socket}

    def handlers(self) -> Iterator[Function]:
        for function in self._callables():
            yield function.func if isinstance(function, AsyncCallable) else function

    def _callables(self) -> Iterator[Function]:
        app = self.app
        yield from (*app.on_startup, *app.on_shutdown, *app.after_exception, *app.before_send)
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
                injected = injected_function_of(function) or InjectedFunction(function)
                advice = "Litestar's exception handlers cannot await a scope."
                refuse_unfilled(injected, advice, even_optional=True)

    def handled_exceptions(self, scope: Scope) -> Iterable[object]:
        return HTTPException, *self._exception_handlers(scope)

    async def answer_failure(self, error: Exception, work: RequestWork, send: Any) -> None:
        """Answer a failed commit with the route's exception handlers.

        Litestar will not do that itself, since it counts the held response as sent.
        """
        scope: Any = work.asgi_scope
        held = work.channel.held
        if not held or "status" not in held[0]:
            raise error
        status = error.status_code if isinstance(error, HTTPException) else 500
        handlers = self._exception_handlers(scope)
        keys = [status] if isinstance(error, HTTPException) else []
        found = [handlers[key] for key in (*keys, *type(error).__mro__, status) if key in handlers]
        default = create_exception_response
        if self.app.debug and status == 500:
            default = create_debug_response
        for hook in self.app.after_exception:
            await hook(error, scope)
        request = _supplied(work, Request)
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
        """Call Litestar, and raise the exception that the user's code has raised, unwrapped."""
        if scope["type"] == "lifespan":
            await self.router.lifespan(receive=receive, send=send)
            return
        if scope["type"] == "websocket":
            send = _noting_accept(_supplied(current.get(), WebSocket), send)
        try:
            await self.handler(scope, receive, send)
            return
        except LitestarException as wrapper:
            # Once a response has begun, each of Litestar's middlewares wraps the real error.
            error: BaseException = wrapper
            while type(error) is LitestarException and error.__cause__ is not None:
                error = error.__cause__
            if type(error) is ExceptionGroup and len(error.exceptions) == 1:
                error = error.exceptions[0]  # From the task group around a stream.
        raise error

    def _exception_handlers(self, scope: Scope) -> Mapping[Any, Callable[..., Response[Any]]]:
        handler: BaseRouteHandler | None = scope.get("route_handler")
        return handler.resolve_exception_handlers() if handler else self.app.exception_handlers

    def _route_handlers(self) -> Iterator[BaseRouteHandler]:
        for route in self.app.routes:
            yield from (
                route.route_handlers if isinstance(route, HTTPRoute) else [route.route_handler]
            )


def _supplied(work: LoopWork, key: object) -> Any:
    assert work.values is not None
    return work.values[key]


def _noting_accept(socket: WebSocket[Any, Any, Any], send: Send) -> Send:
    """Let the supplied socket know when the handler's is accepted, or it would accept again."""

    async def send_and_tell(message: Message) -> None:
        if message["type"] == "websocket.accept":
            socket.connection_state = "connect"
        await send(message)

    return send_and_tell
