"""Flask: ``Inject[T]`` in views, commands, and the other functions that Flask calls."""

from __future__ import annotations

from flask import Flask

from ._bridge.sharing import ContainerSource
from ._flask.extension import Extension
from ._flask.functions import FlaskHost
from ._handlers.marker import Inject
from ._work.patience import STOP_TIMEOUT, Patience
from ._work.setups import is_being_inspected

__all__ = ["Inject", "setup"]


def setup(
    app: Flask,
    container: ContainerSource,
    *,
    patience: Patience = STOP_TIMEOUT,
    probes: str | None = None,
) -> None:
    """Start the container, and give each request a scope. It stops when the process exits.

    The request is supplied as ``flask.Request``. An async view that injects something runs on the
    container's event loop. Calling it again replaces the container, and stops the one before
    unless that came as a `Bridge` or another app has it too.

    Args:
        container: A container, a function that makes one, or a `Bridge`.
        patience: Seconds that a request waits for a singleton's restart before it gets a 503. The
            default is the container's ``stop_timeout``, and None sets no limit.
        probes: A path such as ``"/health"``, below which ``/live`` and ``/ready`` are answered.

    Raises:
        ResolutionError: A view or hook injects what is not bound. Adding such a view later
            raises too.
        LifecycleError: A resource failed to start.

    Example:
        ```python
        setup(app, container)

        @app.post("/orders/<item>")
        def order(item: str, orders: Inject[Orders]) -> str:
            return orders.place(item)
        ```
    """
    if not isinstance(app, Flask):
        raise TypeError(f"setup() takes a Flask app and then a Container, not {app!r}")
    host = FlaskHost(app, container, patience, probes)
    if is_being_inspected():
        host.check()
    else:
        host.start()
    Extension.install(app, host)
