"""Flask: ``Inject[T]`` in views, request hooks and error handlers."""

from __future__ import annotations

import inspect
from collections.abc import Callable
from functools import lru_cache, partial
from typing import Any

import flask
import werkzeug
from flask import Flask, Response, request

from ._bridge.sharing import SharedBridge, Source
from ._handling import Handler, Handling
from ._inject import Inject
from ._streaming import Body

__all__ = ["Inject", "setup"]

_KEY = "stanchion"


def setup(app: Flask, container: Source) -> None:
    """Start the container, and give each request a scope. It stops when the process exits.

    The request is supplied as ``flask.Request``. An async view that injects something runs on the
    container's event loop.

    Args:
        container: A container, a function that makes one, or a `Bridge`.

    Raises:
        ResolutionError: A view injects what is not bound. Adding such a view later raises too.
        LifecycleError: A resource failed to start.
    """
    bridge = SharedBridge(container)
    for view in app.view_functions.values():
        _check(view, bridge)
    bridge.start()
    if _KEY in app.extensions:
        app.extensions[_KEY].bridge = bridge
    else:
        app.extensions[_KEY] = _Extension(app, bridge)


class _Extension:
    """Overrides methods that Flask documents for subclasses, on an app that already exists."""

    def __init__(self, app: Flask, bridge: SharedBridge) -> None:
        self.app, self.bridge = app, bridge
        for name in "add_url_rule", "ensure_sync", "handle_user_exception", "full_dispatch_request":
            setattr(app, name, partial(getattr(self, name), getattr(app, name)))
        flask.request_tearing_down.connect(self.tear_down, app)

    def add_url_rule(
        self,
        original: Callable[..., None],
        rule: str,
        endpoint: str | None = None,
        view_func: Callable[..., Any] | None = None,
        *args: Any,
        **options: Any,
    ) -> None:
        if view_func is not None:
            _check(view_func, self.bridge)
        original(rule, endpoint, view_func, *args, **options)

    def ensure_sync(self, original: Callable[..., Any], func: Callable[..., Any]) -> Any:
        """Flask passes each function through this just before it calls it."""
        handler = _handler_of(func)
        if not handler or not flask.has_request_context():
            return original(func)
        if inspect.ismethod(func):
            return partial(self.handling().call, handler, func.__func__, func.__self__)
        return partial(self.handling().call, handler, func)

    def handle_user_exception(self, original: Callable[..., Any], e: Exception) -> Any:
        self.handling().fail(e)
        return original(e)

    def full_dispatch_request(self, original: Callable[[], Response]) -> Response:
        handling = self.handling()
        try:
            response = original()
        except BaseException as error:
            handling.close(error)
            raise
        if handling.opened and handling.error is None and _streams(response):
            del request.environ[_KEY]
            response.response = Body(response.response, handling)
            return response
        try:
            handling.close()
        except Exception as error:
            response.close()
            return self.app.finalize_request(self.app.handle_user_exception(error))
        return response

    def tear_down(self, app: Flask, exc: BaseException | None = None) -> None:
        """Close what was opened after the dispatch: by a handler for 500, say."""
        handling = request.environ.pop(_KEY, None)
        if handling is not None:
            handling.close(exc)

    def handling(self) -> Handling:
        handling: Handling | None = request.environ.get(_KEY)
        if handling is None:
            current = request._get_current_object()  # type: ignore[attr-defined]
            classes = (werkzeug.Request, flask.Request, type(current))
            handling = Handling(self.bridge, dict.fromkeys(classes, current))
            request.environ[_KEY] = handling
        return handling


def _streams(response: Response) -> bool:
    never_read = request.method == "HEAD" or response.status_code in (204, 304)
    return response.is_streamed and not never_read


def _check(view: Callable[..., Any], bridge: SharedBridge) -> None:
    cls = getattr(view, "view_class", None)
    names = ["dispatch_request", *map(str.lower, getattr(view, "methods", None) or ())]
    for function in [view, *(getattr(cls, name) for name in names if hasattr(cls, name))]:
        _handler_of(function).check(bridge.container)


def _handler_of(function: Callable[..., Any]) -> Handler:
    if inspect.ismethod(function):  # A class-based view is a new object for each request.
        function = function.__func__
    return _read(function) if inspect.isfunction(function) else Handler(function)


_read = lru_cache(maxsize=1024)(Handler)
