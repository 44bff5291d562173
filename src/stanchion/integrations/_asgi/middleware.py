"""The middleware that runs a container with the server, and a scope with each request."""

from __future__ import annotations

import logging
from collections.abc import AsyncIterator, Callable, Iterable, Mapping
from contextlib import asynccontextmanager, nullcontext
from typing import Any, ClassVar

from ... import Aborted, Container, LifecycleError
from .._inject import lone_exception
from .exchange import Exchange, current
from .handlers import check_handler
from .lifespan import run_lifespan
from .protocol import App, Receive, Scope, Send

logger = logging.getLogger("stanchion")

# In the ASGI scope, so that a mounted app that was set up too shares its parent's scope.
_OPEN_FOR = "stanchion.container"


class Middleware:
    """Each framework has a subclass, which overrides the public methods."""

    states_length: ClassVar[bool] = True
    """Whether a response without a content-length is sure to be a stream."""

    def __init__(self, app: App, container: Container) -> None:
        if not isinstance(container, Container):
            raise TypeError(f"setup() takes an app and then a Container, not {container!r}")
        self.app = app
        self.container = container
        self._adapted = self._serving = self._warned = False

    def supplied(self, scope: Scope, receive: Receive, send: Send) -> Mapping[Any, Any] | None:
        """The values of a request's scope, or None to supply them at the first injection."""
        return None

    def handlers(self) -> Iterable[Callable[..., Any]]:
        """The functions that may have injected parameters, as far as they can be listed."""
        raise NotImplementedError

    def check(self) -> None:
        """Raise if a handler's parameters could not be injected."""
        for handler in self.handlers():
            check_handler(handler, self.container)

    def adapt(self) -> None:
        """Fit the app's routes, which by now have been added. It may be called again."""

    def answerable(self, scope: Scope) -> Iterable[object]:
        """The keys of the framework's exception handlers."""
        return ()

    async def fail(self, error: Exception, exchange: Exchange, scope: Scope, send: Send) -> None:
        """Hand the framework an exception that takes the place of the held response."""
        raise error

    async def handle(self, scope: Scope, receive: Receive, send: Send) -> None:
        """The ASGI app. A bound method is called faster than an object with ``__call__``."""
        kind, container = scope["type"], self.container
        if kind == "lifespan":
            return await run_lifespan(self.app, self._running(), scope, receive, send)
        if kind not in ("http", "websocket") or scope.get(_OPEN_FOR) is container:
            return await self.app(scope, receive, send)
        if not container.running:
            if self._serving:
                return await _refuse(kind, send)
            self._warn_not_started()
        if not self._adapted:
            self._adapt()

        exchange = Exchange(container, scope, receive, send, self.states_length)
        if kind == "http":
            receive = exchange.receive
        values = exchange.values = self.supplied(scope, receive, send)
        scope[_OPEN_FOR] = container
        token = current.set(exchange)
        outcome = None
        try:
            try:
                async with container.create_scope(values=values, needs=()) as exchange.scope:
                    await self.app(scope, receive, exchange.send)
                    outcome = exchange.error
                    if outcome is None and kind == "http" and not exchange.finished:
                        outcome = Aborted("the response was not sent to its end")
                    if outcome is not None:
                        raise outcome
            except Exception as error:
                if error is not outcome:
                    return await self._failed(error, exchange, scope, send)
            for message in exchange.held:
                await send(message)
            if exchange.postponed:
                await _run_postponed(exchange)
        finally:
            current.reset(token)
            scope.pop(_OPEN_FOR, None)
            # Each of these leads back here, and would leave the request to the garbage collector.
            outcome = exchange.values = None

    async def _failed(self, error: Exception, exchange: Exchange, scope: Scope, send: Send) -> None:
        if isinstance(error, LifecycleError):
            # Beside the one failure there may be the handler's exception, which it translates.
            kinds = tuple(
                kind
                for kind in self.answerable(scope)
                if isinstance(kind, type) and kind is not Exception
            )
            if error.failures:
                error = lone_exception(LifecycleError(error.failures), kinds) or error
        elif (exchange.held_status or 0) >= 500:
            # A mounted app has answered this very exception, and passes it on to be logged.
            await exchange.release()
        await self.fail(error, exchange, scope, send)

    @asynccontextmanager
    async def _running(self) -> AsyncIterator[None]:
        # Whoever started a running container is the one to stop it.
        container = self.container
        self._serving = True
        self.check()
        self._adapt()
        async with nullcontext() if container.running else container:
            yield
        # Not after a failure: a server may go on listening, and its requests must be refused.
        self._serving = False

    def _adapt(self) -> None:
        self.adapt()
        self._adapted = True

    def _warn_not_started(self) -> None:
        if not self._warned:
            self._warned = True
            logger.warning(
                "Serving a request, but %r is not running, so its resources have not started. "
                "Turn on the server's lifespan, or use the test client in a `with` block.",
                self.container,
            )


def middleware_behind(app: object) -> Middleware | None:
    """The middleware whose `handle` this is."""
    owner = getattr(app, "__self__", None)
    return owner if isinstance(owner, Middleware) else None


async def _run_postponed(exchange: Exchange) -> None:
    """Run background tasks in a scope of their own, since the request's has closed."""
    scope = exchange.container.create_scope(values=exchange.values, needs=())
    async with scope as exchange.scope:
        for task in exchange.postponed:
            await task()


async def _refuse(kind: str, send: Send) -> None:
    if kind == "websocket":
        await send({"type": "websocket.close", "code": 1013})
        return
    body = b"Service Unavailable"
    headers = [(b"content-type", b"text/plain"), (b"content-length", b"%d" % len(body))]
    await send({"type": "http.response.start", "status": 503, "headers": headers})
    await send({"type": "http.response.body", "body": body})
