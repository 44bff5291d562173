"""Django's ASGI application, with the lifespan that it lacks."""

from __future__ import annotations

import asyncio
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager

from ... import Container
from .._asgi.lifespan import run_lifespan
from .._asgi.protocol import App, Receive, Scope, Send
from .._bridge.sharing import HostLoop
from .._handling import Handling, restart
from .._streaming import abandoned
from .middleware import OPEN_SCOPES, ScopeMiddleware
from .threads import in_request_thread, request_thread


class Application:
    """Runs the container on the server's loop, where the async views run."""

    def __init__(self, app: App, container: Container) -> None:
        self._app = app
        self._container = container
        self._loop: asyncio.AbstractEventLoop | None = None
        self._starting = asyncio.Lock()

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        if self._loop is not asyncio.get_running_loop():
            self._loop, self._starting = asyncio.get_running_loop(), asyncio.Lock()
            ScopeMiddleware._home = HostLoop(self._container)
        if scope["type"] == "lifespan":
            return await run_lifespan(self._app, self._running(), scope, receive, send)
        if not self._container.running:  # It has crashed, or the server has no lifespan.
            async with self._starting:
                await restart(self._container)
        if scope["type"] != "http":
            return await self._app(scope, receive, send)
        handlings: list[Handling] = []
        async with request_thread():
            try:
                await self._app({**scope, OPEN_SCOPES: handlings}, receive, send)
            finally:
                # Django does not always close a stream whose client has gone.
                for handling in handlings:
                    if handling.opened:
                        await in_request_thread(handling.close, abandoned())

    @asynccontextmanager
    async def _running(self) -> AsyncIterator[None]:
        if self._container.running:  # Whoever started it is the one to stop it.
            yield
            return
        await self._container.start()
        try:
            yield
        finally:
            await self._container.stop()
