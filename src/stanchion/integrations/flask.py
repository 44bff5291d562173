"""Flask: ``Inject[T]`` in views, commands, and the other functions that Flask calls."""

from __future__ import annotations

from flask import Flask

from ._bridge.sharing import SharedBridge, Source
from ._flask.extension import Extension
from ._flask.functions import check_app
from ._handlers.function import Inject
from ._work.setups import record_setup

__all__ = ["Inject", "setup"]


def setup(app: Flask, container: Source) -> None:
    """Start the container, and give each request a scope. It stops when the process exits.

    The request is supplied as ``flask.Request``. An async view that injects something runs on the
    container's event loop. Calling it again replaces the container, and stops the one before
    unless that came as a `Bridge` or another app has it too.

    Args:
        container: A container, a function that makes one, or a `Bridge`.

    Raises:
        ResolutionError: A view or hook injects what is not bound. Adding such a view later
            raises too.
        LifecycleError: A resource failed to start.
    """
    if not isinstance(app, Flask):
        raise TypeError(f"setup() takes a Flask app and then a Container, not {app!r}")
    bridge = SharedBridge(container)
    check_app(app, bridge.container)
    if not record_setup(app, bridge, lambda: check_app(app, bridge.container)):
        bridge.start()
    Extension.install(app, bridge, container)
