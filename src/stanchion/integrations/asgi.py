"""Any ASGI app. The scope supplies `Connection`."""

from __future__ import annotations

import inspect
import sys
from collections.abc import Awaitable, Callable, Iterable, Mapping, MutableMapping
from typing import Any, NewType

from .. import Container
from ._asgi.handlers import Function, decorate
from ._asgi.middleware import Middleware
from ._asgi.protocol import App, Receive, Scope, Send
from ._asgi.request import WorkFinder
from ._handlers.function import Inject
from ._work.setups import record_setup

__all__ = ["Connection", "Inject", "inject", "setup"]

Connection = NewType("Connection", MutableMapping[str, Any])
"""The key of the mapping that ASGI calls the connection scope."""


def setup(app: Callable[..., Awaitable[None]], container: Container) -> App:
    """Wrap an app so that the container runs around its lifespan, with a scope for each request.

    Serve the result. The app need not support the lifespan protocol.
    """
    if not callable(app):
        raise TypeError(f"setup() takes an ASGI app and then a Container, not {app!r}")
    middleware = _PlainMiddleware(app, container)

    # Not the bound method, which uvicorn would take for an app of ASGI 2.
    async def wrapped(scope: Scope, receive: Receive, send: Send) -> None:
        await middleware.handle(scope, receive, send)

    record_setup(wrapped, container, middleware.check)
    return wrapped


def inject(handler: Callable[..., Any]) -> Callable[..., Any]:
    """Fill the ``Inject[...]`` parameters of a function that is called during a request.

    The result is async: a synchronous function runs in a worker thread.
    """
    return decorate(handler, sys._getframe(1).f_locals, WorkFinder())


class _PlainMiddleware(Middleware):
    states_length = False
    cancels_requests = True

    def supplied(self, scope: Scope, receive: Receive, send: Send) -> Mapping[Any, Any]:
        return {Connection: scope}

    def handlers(self) -> Iterable[Function]:
        return [self.app if inspect.isroutine(self.app) else type(self.app).__call__]
