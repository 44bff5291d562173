"""Starlette. The scope supplies ``Request`` or ``WebSocket``, and ``HTTPConnection``."""

from __future__ import annotations

import sys
from collections.abc import Callable
from typing import Any

from starlette.applications import Starlette

from .. import Container
from ._asgi.handlers import decorate
from ._asgi.on_starlette import StarletteFinder, StarletteHost
from ._handlers.marker import Inject
from ._work.patience import STOP_TIMEOUT, Patience

__all__ = ["Inject", "inject", "setup"]


def setup(
    app: Starlette,
    container: Container,
    *,
    patience: Patience = STOP_TIMEOUT,
    probes: str | None = None,
) -> None:
    """Run the container around the app's lifespan, and open a scope for each request.

    Call it before or after adding routes. Calling it again replaces the container.

    Args:
        patience: Seconds that a request waits for a singleton's restart before it gets a 503. The
            default is the container's ``stop_timeout``, and None sets no limit.
        probes: A path such as ``"/health"``, below which ``/live`` and ``/ready`` are answered.

    Example:
        ```python
        @inject
        async def order(request: Request, orders: Inject[Orders]) -> Response:
            await orders.place(request.path_params["item"])
            return Response(status_code=204)

        app = Starlette(routes=[Route("/orders/{item}", order, methods=["POST"])])
        setup(app, container)
        ```
    """
    if not isinstance(app, Starlette):
        raise TypeError(f"setup() takes a Starlette app and then a Container, not {app!r}")
    StarletteHost(app, container, patience, probes).install()


def inject(handler: Callable[..., Any]) -> Callable[..., Any]:
    """Fill the ``Inject[...]`` parameters of an endpoint, its method, or a background task.

    The result is async: a synchronous function runs in a worker thread.
    """
    return decorate(handler, sys._getframe(1).f_locals, StarletteFinder())
