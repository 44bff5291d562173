"""FastAPI. The scope supplies ``Request`` or ``WebSocket``, and ``HTTPConnection``."""

from __future__ import annotations

import sys
from collections.abc import Callable
from typing import TYPE_CHECKING, Annotated, Any, Optional

from fastapi import Depends, FastAPI

from .. import Container
from ._asgi.handlers import decorate
from ._asgi.on_fastapi import Dependency, FastAPIMiddleware
from ._asgi.on_starlette import ConnectionFinder
from ._handlers.function import Injected

__all__ = ["Inject", "inject", "setup"]

if TYPE_CHECKING:
    from ._handlers.function import Inject
else:

    class Inject:
        """A parameter of a path operation or dependency that comes from the request's scope."""

        def __class_getitem__(cls, hint: Any) -> Any:
            # To the container it is the same key. Older FastAPIs refuse to depend on a `Request`.
            same = Optional[hint]  # noqa: UP045
            return Annotated[same, Injected, Depends(Dependency(hint), use_cache=False)]


def setup(app: FastAPI, container: Container) -> None:
    """Run the container around the app's lifespan, and open a scope for each request.

    Call it before or after adding routes. Calling it again replaces the container.
    """
    if not isinstance(app, FastAPI):
        raise TypeError(f"setup() takes a FastAPI app and then a Container, not {app!r}")
    FastAPIMiddleware(app, container).install()


def inject(handler: Callable[..., Any]) -> Callable[..., Any]:
    """Fill the ``Inject[...]`` parameters of a function that FastAPI does not inject into.

    That is a background task, an exception handler, a lifespan or lifespan dependency, or a plain
    Starlette endpoint. Path operations and other dependencies do not need it.
    """
    return decorate(handler, sys._getframe(1).f_locals, ConnectionFinder())
