"""Django under WSGI or ASGI, with DRF and Ninja: ``Inject[T]`` in views marked with `inject`."""

from __future__ import annotations

import os
from collections.abc import Callable, Iterable
from typing import Any

from asgiref.sync import iscoroutinefunction
from django.conf import settings
from django.core.exceptions import ImproperlyConfigured

from ._bridge.greenlets import threads_are_greenlets
from ._bridge.sharing import ContainerSource
from ._django.asgi import Application
from ._django.middleware import ScopeMiddleware
from ._django.project import DjangoHost, install
from ._django.views import MIDDLEWARE, check_views, inject
from ._handlers.marker import Inject
from ._http.wsgi import App, Environ, serve
from ._work.patience import STOP_TIMEOUT, Patience
from ._work.setups import is_being_inspected
from .blocking import Bridge

__all__ = ["Inject", "ScopeMiddleware", "inject", "setup"]


def setup(
    app: Callable[..., Any],
    container: ContainerSource,
    *,
    patience: Patience = STOP_TIMEOUT,
    probes: str | None = None,
) -> Callable[..., Any]:
    """Run the container with Django's WSGI or ASGI application. Serve the result.

    Under WSGI the container starts now, and stops when the process exits. Under ASGI it runs on the
    server's event loop, for the length of the lifespan. The ``HttpRequest`` is supplied.

    Args:
        container: A container, a function that makes one, or under WSGI a `Bridge`.
        patience: Seconds that a request waits for a singleton's restart before it gets a 503. The
            default is the container's ``stop_timeout``, and None sets no limit.
        probes: A path such as ``"/health"``, below which ``/live`` and ``/ready`` are answered.

    Raises:
        ImproperlyConfigured: ``MIDDLEWARE`` lacks `ScopeMiddleware`, or gevent would keep the ORM
            from working.
        ResolutionError: A view injects what is not bound.
        LifecycleError: A resource failed to start.

    Example:
        ```python
        application = setup(get_wsgi_application(), make_container)
        ```
    """
    if MIDDLEWARE not in settings.MIDDLEWARE:
        raise ImproperlyConfigured(f"Add {MIDDLEWARE!r} to the end of MIDDLEWARE.")
    is_asgi = iscoroutinefunction(app) or iscoroutinefunction(type(app).__call__)
    if is_asgi and isinstance(container, Bridge):
        raise TypeError("Under ASGI the container runs on the server's loop: pass it, not a Bridge")
    if not is_asgi:
        _refuse_orm_under_gevent()
    served = Application(app, patience, probes) if is_asgi else _WSGIApplication(app)
    host = DjangoHost(container, served, patience, probes)
    check_views(host.container)
    install(host)
    if isinstance(served, Application):
        served.run(host.container)
    else:
        served.host = host
        if not is_being_inspected():
            host.start()
    return served


def _refuse_orm_under_gevent() -> None:
    engines = {database.get("ENGINE") for database in settings.DATABASES.values()}
    has_database = bool(engines - {None, "django.db.backends.dummy"})
    if has_database and threads_are_greenlets() and not os.environ.get("DJANGO_ALLOW_ASYNC_UNSAFE"):
        raise ImproperlyConfigured(
            "Under gevent the container's event loop shares its thread with the requests, so "
            "Django would take each view for async code and refuse its queries.\n"
            "  Use threaded workers, or set DJANGO_ALLOW_ASYNC_UNSAFE=1 and write no async views."
        )


class _WSGIApplication:
    """What `setup` returns under WSGI. It passes other attributes on to Django's application."""

    host: DjangoHost

    def __init__(self, app: App) -> None:
        self._app = app

    def __call__(self, environ: Environ, start_response: Callable[..., Any]) -> Iterable[bytes]:
        return serve(self._app, self.host, environ, start_response)

    def __getattr__(self, name: str) -> Any:
        return getattr(object.__getattribute__(self, "_app"), name)
