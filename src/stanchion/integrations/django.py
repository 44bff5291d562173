"""Django under WSGI or ASGI, with DRF and Ninja: ``Inject[T]`` in views marked with `inject`."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

from asgiref.sync import iscoroutinefunction
from django.conf import settings
from django.core.exceptions import ImproperlyConfigured

from ._bridge.sharing import SharedBridge, Source
from ._django.asgi import Application
from ._django.middleware import ScopeMiddleware
from ._django.views import check_views, inject
from ._inject import Inject
from .blocking import Bridge

__all__ = ["Inject", "ScopeMiddleware", "inject", "setup"]

_MIDDLEWARE = f"{__name__}.{ScopeMiddleware.__name__}"


def setup(app: Callable[..., Any], container: Source) -> Callable[..., Any]:
    """Run the container with Django's WSGI or ASGI application. Serve the result.

    Under WSGI the container starts now, and stops when the process exits. Under ASGI it runs on the
    server's event loop, for the length of the lifespan. The ``HttpRequest`` is supplied.

    Args:
        container: A container, a function that makes one, or under WSGI a `Bridge`.

    Raises:
        ImproperlyConfigured: ``MIDDLEWARE`` lacks `ScopeMiddleware`.
        ResolutionError: A view injects what is not bound.
        LifecycleError: A resource failed to start.
    """
    if _MIDDLEWARE not in settings.MIDDLEWARE:
        raise ImproperlyConfigured(f"Add {_MIDDLEWARE!r} to the end of MIDDLEWARE.")
    is_asgi = iscoroutinefunction(app) or iscoroutinefunction(type(app).__call__)
    if is_asgi and isinstance(container, Bridge):
        raise TypeError("Under ASGI the container runs on the server's loop: pass it, not a Bridge")
    bridge = SharedBridge(container)
    check_views(bridge.container)
    if is_asgi:
        return Application(app, bridge.container)
    bridge.start()
    ScopeMiddleware._home = bridge
    return app
