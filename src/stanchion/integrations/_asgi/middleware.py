"""The middleware that runs a container with the server, and a scope with each request."""

from __future__ import annotations

import logging
from collections.abc import AsyncIterator, Callable, Iterable, Mapping
from typing import Any, ClassVar

import anyio

from ... import Container, LifecycleError
from ..._blocks import async_block
from .._handlers.function import lone_exception
from .._http.streaming import abandoned
from .._work.runner import ContainerRunner
from .channel import Channel, refuse
from .handlers import check_handler
from .lifespan import run_lifespan
from .patches import patch_frameworks
from .protocol import App, Receive, Scope, Send
from .request import WORK, RequestWork, Work, current

logger = logging.getLogger("stanchion")


class Middleware:
    """Each framework has a subclass, which overrides the public methods."""

    states_length: ClassVar[bool] = True
    """Whether a response without a content-length is sure to be a stream."""

    cancels_requests: ClassVar[bool] = False
    """Whether each request pays for a cancel scope, since nothing else would end its stream."""

    def __init__(self, app: App, container: Container) -> None:
        if not isinstance(container, Container):
            raise TypeError(f"setup() takes an app and then a Container, not {container!r}")
        patch_frameworks()
        self.app = app
        self.container = container
        self._outside = Work(container)
        self._keepers: list[ContainerRunner] = []  # One for each lifespan under way.
        self._adapted = self._warned = False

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

    async def fail(self, error: Exception, exchange: RequestWork, send: Send) -> None:
        """Hand the framework an exception that takes the place of the held response."""
        raise error

    async def handle(self, scope: Scope, receive: Receive, send: Send) -> None:
        """The ASGI app. A bound method is called faster than an object with ``__call__``."""
        kind, container, outer = scope["type"], self.container, scope.get(WORK)
        if kind == "lifespan":
            return await run_lifespan(self.app, self._running(), scope, receive, send)
        if kind not in ("http", "websocket") or (outer is not None and self._shares(outer)):
            return await self.app(scope, receive, send)
        if not container.running:
            if not self._keepers:
                self._warn_not_started()
            elif not await self._keepers[0].admit():
                return await refuse(kind, send)
        if not self._adapted:
            self.adapt()
            self._adapted = True

        channel = Channel(receive, send, self.states_length)
        exchange = scope[WORK] = RequestWork(container, scope, channel)
        exchange.values = self.supplied(scope, channel.receive, send)
        channel.on_stream = exchange.begin_stream
        token = current.set(exchange)
        try:
            # Not `async with exchange`, whose two further layers a fast route would feel.
            try:
                await exchange.open()
                exchange.live = True
                try:
                    if self.cancels_requests or kind == "websocket":
                        await exchange.run_cancellably(self.app)
                    else:
                        await self.app(scope, channel.receive, channel.send)
                except BaseException as error:
                    await exchange.close(error)
                    raise
                if channel.answered is not None:
                    exchange.fail(channel.answered)
                elif not channel.finished and kind == "http":
                    exchange.fail(abandoned())
                await exchange.close(None)
            except Exception as error:
                exchange.live = False
                return await self._failed(error, exchange, send)
            for message in channel.held:
                await send(message)
            if exchange.deferred:
                await exchange.run_deferred()
        finally:
            exchange.live = False
            current.reset(token)
            scope[WORK] = outer or self._outside
            # Each of these leads back here, and would leave the request to the garbage collector.
            channel.on_stream = channel.answered = exchange.error = exchange.values = None

    def _shares(self, outer: Work) -> bool:
        """A mounted app opens the scope, unless its parent's is in use, and so answers for it."""
        in_use = isinstance(outer, RequestWork) and outer.channel.holding
        return in_use and outer.container is self.container

    async def _failed(self, error: Exception, exchange: RequestWork, send: Send) -> None:
        channel = exchange.channel
        if isinstance(error, LifecycleError):
            # Beside the one failure there may be the handler's exception, which it translates.
            kinds = tuple(
                kind
                for kind in self.answerable(exchange.asgi_scope)
                if isinstance(kind, type) and kind is not Exception
            )
            if error.failures:
                error = lone_exception(LifecycleError(error.failures), kinds) or error
        elif (channel.status or 0) >= 500:
            # A mounted app has answered this very exception, and passes it on to be logged.
            await channel.release()
        await self.fail(error, exchange, send)

    @async_block
    async def _running(self) -> AsyncIterator[None]:
        lifespan = anyio.CancelScope()
        runner = ContainerRunner(self.container, lifespan.cancel)
        self._keepers = [*(other for other in self._keepers if other.started), runner]
        self.check()
        self._adapted = False  # Left to the first request, since the lifespan may add routes.
        async with runner:
            token = current.set(self._outside)
            try:
                with lifespan:
                    yield
            finally:
                current.reset(token)
        # Not after a failure: a server may go on listening, and its requests must be refused.
        self._keepers.remove(runner)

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
