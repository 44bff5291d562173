"""FastAPI. The scope supplies ``Request`` or ``WebSocket``, and ``HTTPConnection``."""

from __future__ import annotations

import sys
from collections.abc import Callable
from typing import TYPE_CHECKING, Annotated, Any, Optional

from fastapi import Depends, FastAPI

from .. import Container
from ._asgi.handlers import decorate
from ._asgi.on_fastapi import Dependency, FastAPIHost, patch_routes
from ._asgi.on_starlette import StarletteFinder
from ._handlers.marker import Injected
from ._work.patience import STOP_TIMEOUT, Patience

__all__ = ["Inject", "inject", "setup"]

patch_routes()

if TYPE_CHECKING:
    from ._handlers.marker import Inject
else:

    class Inject:
        """A parameter of a path operation or dependency that comes from the request's scope."""

        def __class_getitem__(cls, hint: Any) -> Any:
            # Older FastAPIs refuse to depend on a `Request`, but not on an optional one.
            shown = Optional[hint]  # noqa: UP045
            return Annotated[shown, Injected(hint), Depends(Dependency(hint), use_cache=False)]


def setup(
    app: FastAPI,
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
        app = FastAPI()
        setup(app, container, probes="/health")

        @app.post("/orders/{item}")
        async def order(item: str, orders: Inject[Orders]) -> None:
            await orders.place(item)
        ```
    """
    if not isinstance(app, FastAPI):
        raise TypeError(f"setup() takes a FastAPI app and then a Container, not {app!r}")
    FastAPIHost(app, container, patience, probes).install()


def inject(handler: Callable[..., Any]) -> Callable[..., Any]:
    """Fill the ``Inject[...]`` parameters of a function that FastAPI does not inject into.

    That is a background task, an exception handler, a lifespan or lifespan dependency, or a plain
    Starlette endpoint. Path operations and other dependencies do not need it.
    """
    return decorate(handler, sys._getframe(1).f_locals, StarletteFinder())
