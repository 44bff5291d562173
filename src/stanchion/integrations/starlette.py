"""Starlette. The scope supplies ``Request`` or ``WebSocket``, and ``HTTPConnection``."""

from __future__ import annotations

import sys
from collections.abc import Callable
from typing import Any

from starlette.applications import Starlette

from .. import Container
from ._asgi.handlers import decorate
from ._asgi.on_starlette import ConnectionFinder, StarletteMiddleware
from ._handlers.function import Inject

__all__ = ["Inject", "inject", "setup"]


def setup(app: Starlette, container: Container) -> None:
    """Run the container around the app's lifespan, and open a scope for each request.

    Call it before or after adding routes. Calling it again replaces the container.
    """
    if not isinstance(app, Starlette):
        raise TypeError(f"setup() takes a Starlette app and then a Container, not {app!r}")
    StarletteMiddleware(app, container).install()


def inject(handler: Callable[..., Any]) -> Callable[..., Any]:
    """Fill the ``Inject[...]`` parameters of an endpoint, its method, or a background task.

    The result is async: a synchronous function runs in a worker thread.
    """
    return decorate(handler, sys._getframe(1).f_locals, ConnectionFinder())
