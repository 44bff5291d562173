"""The life cycle of a Flask request, on methods that Flask documents for subclasses.

The app exists already, so they are overridden on the instance. From Flask 3.2 some take the context
as their first argument, which is handed on as ``*context``.
"""

from __future__ import annotations

import inspect
from collections.abc import Callable, Iterable
from contextlib import nullcontext
from contextvars import ContextVar
from functools import lru_cache, partial
from types import MethodType
from typing import Any
from weakref import WeakSet

import click
import flask
import werkzeug
from flask import Flask, Response, request
from flask.globals import app_ctx
from flask.views import MethodView

from .. import click as on_click
from .._bridge.bridge import Bridge
from .._bridge.sharing import SharedBridge, Source
from .._handlers.function import InjectedFunction
from .._handlers.wrapper import plain_wrapper
from .._http.streaming import Body, Length, has_no_body
from .._http.wsgi import HANDLING, App, Environ, serve
from .._work.on_loop import ThreadWork
from .._work.runner import ThreadRunner
from .functions import Function, check_view, directly_called, handler_of, tear_down_hooks

_NAME = "stanchion"
_SERVED = "stanchion.served"
_TORN_DOWN = "stanchion.torn_down"

_OVERRIDDEN = {
    "add_url_rule": "add_url_rule",
    "dispatch_request": "watch",
    "ensure_sync": "ensure_sync",
    "full_dispatch_request": "full_dispatch_request",
    "preprocess_request": "watch",
    "wsgi_app": "wsgi_app",
}

# The request's environ, for the hooks that run when only the app's context is left.
_serving: ContextVar[Environ | None] = ContextVar("stanchion environ", default=None)


class Extension:
    """What ``app.extensions["stanchion"]`` holds. It is also the app's `Finder`."""

    advice = "Pass it by keyword."

    def __init__(self, app: Flask, bridge: SharedBridge, source: Source) -> None:
        self.app = app
        self._runner, self._source = ThreadRunner(bridge), source
        self._adopted = False
        self._wrapper_of = lru_cache(maxsize=1024)(partial(plain_wrapper, finder=self))
        for name, method in _OVERRIDDEN.items():
            setattr(app, name, partial(getattr(self, method), getattr(app, name)))
        app.cli.get_command = partial(self.get_command, app.cli.get_command)  # type: ignore[method-assign]
        flask.request_tearing_down.connect(self.tear_down, app)
        flask.appcontext_tearing_down.connect(self.tear_down_app, app)
        _extensions.add(self)

    @classmethod
    def install(cls, app: Flask, bridge: SharedBridge, source: Source) -> None:
        if _NAME in app.extensions:
            app.extensions[_NAME].replace(bridge, source)
        else:
            app.extensions[_NAME] = cls(app, bridge, source)

    @property
    def bridge(self) -> SharedBridge:
        return self._runner.bridge

    def replace(self, bridge: SharedBridge, source: Source) -> None:
        earlier, was_given = self.bridge, isinstance(self._source, Bridge)
        self._runner, self._source = ThreadRunner(bridge), source
        in_use = any(other.bridge.container is earlier.container for other in list(_extensions))
        if not was_given and not in_use:
            earlier.stop()

    def wsgi_app(
        self, original: App, environ: Environ, start_response: Callable[..., Any]
    ) -> Iterable[bytes]:
        if not self._adopted:  # Flask takes no more functions once it has served a request.
            self._adopt_functions()
        environ[_SERVED], environ[_TORN_DOWN] = True, []
        token = _serving.set(environ)
        try:
            return serve(original, self._runner, environ, start_response)
        finally:
            _serving.reset(token)

    def add_url_rule(
        self,
        original: Callable[..., None],
        rule: str,
        endpoint: str | None = None,
        view_func: Function | None = None,
        *args: Any,
        **options: Any,
    ) -> None:
        if view_func is not None:
            check_view(view_func, self.bridge.container)
        original(rule, endpoint, view_func, *args, **options)

    def get_command(
        self, original: Callable[..., Any], ctx: click.Context, name: str
    ) -> click.Command | None:
        command: click.Command | None = original(ctx, name)
        if command is not None:
            on_click.setup(command, self.bridge.container)
        return command

    def ensure_sync(self, original: Callable[[Function], Function], func: Function) -> Function:
        """Flask passes most functions through this just before it calls them."""
        if isinstance(getattr(func, "__self__", None), MethodView):
            self._adopt_method(func)
        if not handler_of(func):
            return original(func)
        if func in (self._environ() or {}).get(_TORN_DOWN, ()):
            return lambda error: None
        return self._injecting(func)

    def watch(self, original: Function, *context: Any) -> Any:
        """Sees an exception before any handler does, also one that an extension has put first."""
        handling = self.current(())
        with nullcontext() if handling is None else handling.watch():
            return original(*context)

    def full_dispatch_request(self, original: Callable[..., Response], *context: Any) -> Response:
        handling = self.current(()) or self._begin_request()
        try:
            response = original(*context)
        except BaseException as error:
            handling.fail(error)
            self._close(handling, error)
            raise
        is_read = response.is_streamed and not has_no_body(request.method, response.status_code)
        if handling.opened and handling.error is None and is_read:
            length = Length(response.headers.get("Content-Length"))
            response.response = Body(response.response, handling, length)
            return response
        try:
            self._close(handling, None)
        except Exception as error:
            response.close()
            app: Any = self.app
            response = app.finalize_request(*context, app.handle_user_exception(*context, error))
        return response

    def tear_down(self, app: Flask, exc: BaseException | None = None) -> None:
        """Close the scope of a context that no server has pushed, as in a test."""
        if _SERVED not in request.environ and HANDLING in request.environ:
            request.environ.pop(HANDLING).close(exc)

    def tear_down_app(self, app: Flask, exc: BaseException | None = None) -> None:
        """From Flask 3.2 the app's hooks still see the request, and may open its scope again."""
        if getattr(app_ctx, "has_request", False):
            self.tear_down(app, exc)

    def current(self, args: tuple[Any, ...]) -> ThreadWork | None:
        environ = self._environ()
        if environ is None:
            return None
        handling: ThreadWork | None = environ.get(HANDLING)
        if handling is None:
            return self._begin_request() if flask.has_request_context() else None
        return None if handling.closed else handling

    def apart(self, handler: InjectedFunction, args: tuple[Any, ...]) -> ThreadWork:
        return self._new_handling()

    def _close(self, handling: ThreadWork, error: BaseException | None) -> None:
        """Tear-down hooks that inject are brought forward, to get the request's own instances."""
        with handling:
            if handling.opened:
                for hook in tear_down_hooks(self.app):
                    request.environ.setdefault(_TORN_DOWN, []).append(hook)
                    self._injecting(hook)(error)

    def _begin_request(self) -> ThreadWork:
        handling = request.environ[HANDLING] = self._new_handling()
        return handling

    def _new_handling(self) -> ThreadWork:
        if not flask.has_request_context():
            return ThreadWork(self.bridge, {})
        current = request._get_current_object()  # type: ignore[attr-defined]
        classes = (werkzeug.Request, flask.Request, type(current))
        return ThreadWork(self.bridge, dict.fromkeys(classes, current))

    def _environ(self) -> Environ | None:
        return request.environ if flask.has_request_context() else _serving.get()

    def _injecting(self, function: Function) -> Function:
        if inspect.ismethod(function):
            return MethodType(self._injecting(function.__func__), function.__self__)
        return self._wrapper_of(handler_of(function))

    def _adopt_method(self, dispatch: Any) -> None:
        """flask-restx and its kin have a ``dispatch_request`` that calls the method directly."""
        view, verb = dispatch.__self__, request.method.lower()
        if dispatch.__name__ == "dispatch_request" and dispatch.__func__ is not _DISPATCH:
            verb = "get" if verb == "head" and not hasattr(view, verb) else verb
            if handler_of(method := getattr(view, verb, dispatch)) and method is not dispatch:
                setattr(view, verb, self._injecting(method))

    def _adopt_functions(self) -> None:
        for functions, place in directly_called(self.app):
            function = functions[place]
            if inspect.isroutine(function) and (handler := handler_of(function)):
                handler.check(self.bridge.container)
                functions[place] = self._injecting(function)
        self._adopted = True


_DISPATCH = MethodView.dispatch_request

_extensions: WeakSet[Extension] = WeakSet()
