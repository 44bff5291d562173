"""Any ASGI app. The scope supplies `Connection`."""

from __future__ import annotations

import inspect
import sys
from collections.abc import AsyncIterator, Awaitable, Callable, Iterable, Mapping, MutableMapping
from contextlib import nullcontext
from contextvars import ContextVar
from typing import Any, NewType

from .. import Container
from .._blocks import async_block
from ._asgi.handlers import Function, decorate
from ._asgi.middleware import AsgiHost
from ._asgi.protocol import App, Receive, Scope, Send
from ._asgi.request import RequestFinder, RequestWork
from ._handlers.function import InjectedFunction
from ._handlers.marker import Inject
from ._handlers.wrapper import Arguments
from ._work.on_loop import LoopWork
from ._work.patience import STOP_TIMEOUT, Patience

__all__ = ["Connection", "Inject", "inject", "setup"]

Connection = NewType("Connection", MutableMapping[str, Any])
"""The key of the mapping that ASGI calls the connection scope."""

# The request whose outermost injected function is running.
_watched: ContextVar[LoopWork | None] = ContextVar("stanchion watched", default=None)


def setup(
    app: Callable[..., Awaitable[None]],
    container: Container,
    *,
    patience: Patience = STOP_TIMEOUT,
    probes: str | None = None,
) -> App:
    """Wrap an app so that the container runs around its lifespan, with a scope for each request.

    Serve the result. The app need not support the lifespan protocol.

    Args:
        patience: Seconds that a request waits for a singleton's restart before it gets a 503. The
            default is the container's ``stop_timeout``, and None sets no limit.
        probes: A path such as ``"/health"``, below which ``/live`` and ``/ready`` are answered.

    Example:
        ```python
        application = setup(app, container, probes="/health")
        ```
    """
    if not callable(app):
        raise TypeError(f"setup() takes an ASGI app and then a Container, not {app!r}")

    # Not the host's bound method, which uvicorn would take for an app of ASGI 2.
    async def wrapped(scope: Scope, receive: Receive, send: Send) -> None:
        await host.handle(scope, receive, send)

    host = _BareHost(app, wrapped, container, patience, probes)
    return wrapped


def inject(handler: Callable[..., Any]) -> Callable[..., Any]:
    """Fill the ``Inject[...]`` parameters of a function that is called during a request.

    The result is async: a synchronous function runs in a worker thread. An exception that leaves
    the outermost such function rolls the request back, even if the app then catches it.
    """
    return decorate(handler, sys._getframe(1).f_locals, _OutermostFinder())


class _BareHost(AsgiHost):
    states_length = False
    cancels_requests = True

    def supplied(self, scope: Scope, receive: Receive, send: Send) -> Mapping[Any, Any]:
        return {Connection: scope}

    def handlers(self) -> Iterable[Function]:
        return [self.inner if inspect.isroutine(self.inner) else type(self.inner).__call__]


class _OutermostFinder(RequestFinder):
    """A bare app has no routes, so its outermost injected function counts as the handler."""

    def around(self, work: LoopWork, function: InjectedFunction, args: Arguments) -> Any:
        is_bare = isinstance(work, RequestWork) and Connection in (work.values or ())
        if not is_bare or _watched.get() is work or inspect.isasyncgenfunction(function.function):
            return nullcontext(work)
        return _watching(work)


@async_block
async def _watching(work: LoopWork) -> AsyncIterator[LoopWork]:
    token = _watched.set(work)
    try:
        yield work
    except Exception as error:
        work.fail(error)
        raise
    finally:
        _watched.reset(token)
