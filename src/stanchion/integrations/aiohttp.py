"""aiohttp: ``Inject[T]`` in handlers and views, and with `inject` in middlewares and signals."""

from __future__ import annotations

import sys
from collections.abc import Callable
from typing import TypeVar

from aiohttp import web

from .. import Container
from ._aiohttp.application import AiohttpFinder, AiohttpHost
from ._handlers.function import InjectedFunction
from ._handlers.marker import Inject
from ._handlers.wrapper import async_wrapper
from ._work.patience import STOP_TIMEOUT, Patience

__all__ = ["Inject", "inject", "setup"]

T = TypeVar("T")


def setup(
    app: web.Application,
    container: Container,
    *,
    patience: Patience = STOP_TIMEOUT,
    probes: str | None = None,
) -> None:
    """Run the container with the app, and give each request a scope.

    It starts before the app's start-up hooks and stops after its clean-up hooks. The
    ``web.Request`` is supplied. Calling it again replaces the container.

    Args:
        patience: Seconds that a request waits for a singleton's restart before it gets a 503. The
            default is the container's ``stop_timeout``, and None sets no limit.
        probes: A path such as ``"/health"``, below which ``/live`` and ``/ready`` are answered.

    Example:
        ```python
        async def order(request: web.Request, orders: Inject[Orders]) -> web.Response:
            return web.Response(text=await orders.place(request.match_info["item"]))

        app.router.add_post("/orders/{item}", order)
        setup(app, container)
        ```
    """
    if not isinstance(app, web.Application):
        raise TypeError(f"setup() takes an aiohttp application and then a Container, not {app!r}")
    AiohttpHost(app, container, patience, probes)


def inject(function: Callable[..., T]) -> Callable[..., T]:
    """Fill the ``Inject[...]`` parameters of a middleware, a signal's receiver or a helper.

    During a request they come from its scope. Otherwise the call has a scope of its own, and its
    first argument must be the app or a request.
    """
    return async_wrapper(InjectedFunction(function, sys._getframe(1).f_locals), AiohttpFinder())
