"""The life cycle of a Flask request, on methods that Flask documents for subclasses.

The app exists already, so they are overridden on the instance. From Flask 3.2 some take the context
as their first argument, which is handed on as ``*context``.
"""

from __future__ import annotations

import inspect
from collections.abc import Callable, Iterable, Iterator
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
from werkzeug.exceptions import ServiceUnavailable

from ..._blocks import block
from .. import click as on_click
from .._handlers.function import InjectedFunction
from .._handlers.wrapper import Arguments, plain_wrapper
from .._http.hosts import UNAVAILABLE
from .._http.streaming import Body, Length, has_no_body
from .._http.wsgi import WORK, App, Environ, join, serve
from .._work.in_thread import ThreadWork, setting
from .._work.patching import override
from .._work.patience import Unavailable
from .functions import (
    FlaskHost,
    Function,
    check_view,
    directly_called,
    function_of,
    tear_down_hooks,
)

_NAME = "stanchion"
_SERVED = "stanchion.served"
_TORN_DOWN = "stanchion.torn_down"

_OVERRIDDEN = (
    "add_url_rule",
    "dispatch_request",
    "ensure_sync",
    "full_dispatch_request",
    "preprocess_request",
    "wsgi_app",
)

# The request's environ, for the hooks that run when only the app's context is left.
_serving: ContextVar[Environ | None] = ContextVar("stanchion environ", default=None)


class Extension:
    """What ``app.extensions["stanchion"]`` holds. It is also the app's `WorkFinder`.

    Attributes:
        host: That of the latest ``setup``.
    """

    advice = "Pass it by keyword."

    def __init__(self, app: Flask, host: FlaskHost) -> None:
        self.app, self.host = app, host
        self._adopted = False
        # The work of a call outside any request, which the functions that it calls then share.
        self._outside_request: ContextVar[ThreadWork | None] = ContextVar("work", default=None)
        self._wrapper_of = lru_cache(maxsize=1024)(partial(plain_wrapper, finder=self))
        for name in _OVERRIDDEN:
            override(app, name, getattr(self, name))
        override(app.cli, "get_command", self.get_command)
        flask.request_tearing_down.connect(self.tear_down, app)
        flask.appcontext_tearing_down.connect(self.tear_down_app, app)
        _extensions.add(self)

    @classmethod
    def install(cls, app: Flask, host: FlaskHost) -> None:
        """Put the extension into the app, or give the one that is there a new host."""
        if _NAME not in app.extensions:
            app.extensions[_NAME] = cls(app, host)
            return
        extension: Extension = app.extensions[_NAME]
        earlier, extension.host = extension.host, host
        if not any(other.host.container is earlier.container for other in list(_extensions)):
            earlier.retire()

    def wsgi_app(
        self, original: App, environ: Environ, start_response: Callable[..., Any]
    ) -> Iterable[bytes]:
        if not self._adopted:  # Flask takes no more functions once it has served a request.
            self._adopt_functions()
        environ[_SERVED], environ[_TORN_DOWN] = True, []
        token = _serving.set(environ)
        try:
            return serve(original, self.host, environ, start_response)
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
            check_view(view_func, self.host.container)
        original(rule, endpoint, view_func, *args, **options)

    def get_command(
        self, original: Callable[..., Any], ctx: click.Context, name: str
    ) -> click.Command | None:
        command: click.Command | None = original(ctx, name)
        if command is not None:
            on_click.setup(command, self.host.container)
        return command

    def ensure_sync(self, original: Callable[[Function], Function], func: Function) -> Function:
        """Flask passes most functions through this just before it calls them."""
        if isinstance(getattr(func, "__self__", None), MethodView):
            self._adopt_method(func)
        if not function_of(func):
            return original(func)
        if func in (self._environ() or {}).get(_TORN_DOWN, ()):
            return lambda error: None
        return self._injecting(func)

    def dispatch_request(self, original: Function, *context: Any) -> Any:
        """See an exception before any error handler does, which may answer it or dispatch again."""
        work = self._current_work()
        with _answering_unavailable(), nullcontext() if work is None else work.attempt():
            return original(*context)

    preprocess_request = dispatch_request  # The same holds for the hooks before the view.

    def full_dispatch_request(self, original: Callable[..., Response], *context: Any) -> Response:
        """Close the scope before the response is sent, or leave that to the response's stream."""
        work = self._current_work() or self._begin_request()
        try:
            response = original(*context)
        except BaseException as error:
            work.fail(error)
            self._close(work, error)
            if isinstance(error, Unavailable):  # From an error handler, or a hook after the view.
                return self.app.make_response(_service_unavailable())
            raise
        is_read = response.is_streamed and not has_no_body(request.method, response.status_code)
        if work.opened and work.error is None and is_read:
            length = Length(response.headers.get("Content-Length"))
            response.response = Body(response.response, work, length)
            return response
        try:
            self._close(work, None)
        except Exception as error:
            response.close()
            app: Any = self.app
            response = app.finalize_request(*context, app.handle_user_exception(*context, error))
        return response

    def tear_down(self, app: Flask, exc: BaseException | None = None) -> None:
        """Close the scope of a context that no server has pushed, as in a test."""
        if _SERVED not in request.environ and WORK in request.environ:
            request.environ.pop(WORK).close(exc)

    def tear_down_app(self, app: Flask, exc: BaseException | None = None) -> None:
        """From Flask 3.2 the app's hooks still see the request, and may open its scope again."""
        if getattr(app_ctx, "has_request", False):
            self.tear_down(app, exc)

    def current(self, function: InjectedFunction, args: Arguments) -> Any:
        work = self._current_work() or self._outside_request.get()
        return nullcontext(work) if work is not None and work.live else None

    @block
    def separate(self, function: InjectedFunction, args: Arguments) -> Iterator[ThreadWork]:
        with self._new_work() as work, setting(self._outside_request, work):
            yield work

    def _current_work(self) -> ThreadWork | None:
        """Return the request's work while it is live. In a test's context, this begins it."""
        environ = self._environ()
        if environ is None:
            return None
        work: ThreadWork | None = environ.get(WORK)
        if work is None:
            return self._begin_request() if flask.has_request_context() else None
        return work if work.live else None

    def _close(self, work: ThreadWork, error: BaseException | None) -> None:
        """Tear-down hooks that inject are brought forward, to get the request's own instances."""
        with work:
            if work.opened:
                for hook in tear_down_hooks(self.app):
                    request.environ.setdefault(_TORN_DOWN, []).append(hook)
                    self._injecting(hook)(error)

    def _begin_request(self) -> ThreadWork:
        work = self._new_work()
        join(work, request.environ)
        return work

    def _new_work(self) -> ThreadWork:
        if not flask.has_request_context():
            return self.host.new_work({})
        current = request._get_current_object()  # type: ignore[attr-defined]
        classes = (werkzeug.Request, flask.Request, type(current))
        return self.host.new_work(dict.fromkeys(classes, current))

    def _environ(self) -> Environ | None:
        return request.environ if flask.has_request_context() else _serving.get()

    def _injecting(self, function: Function) -> Function:
        if inspect.ismethod(function):
            return MethodType(self._injecting(function.__func__), function.__self__)
        return self._wrapper_of(function_of(function))

    def _adopt_method(self, dispatch: Any) -> None:
        """flask-restx and its kin have a ``dispatch_request`` that calls the method directly."""
        view, verb = dispatch.__self__, request.method.lower()
        if dispatch.__name__ == "dispatch_request" and dispatch.__func__ is not _DISPATCH:
            verb = "get" if verb == "head" and not hasattr(view, verb) else verb
            if function_of(method := getattr(view, verb, dispatch)) and method is not dispatch:
                setattr(view, verb, self._injecting(method))

    def _adopt_functions(self) -> None:
        """Wrap the functions that Flask calls without passing them through ``ensure_sync``."""
        for functions, place in directly_called(self.app):
            function = functions[place]
            if inspect.isroutine(function) and (handler := function_of(function)):
                handler.check(self.host.container)
                functions[place] = self._injecting(function)
        self._adopted = True


@block
def _answering_unavailable() -> Iterator[None]:
    """Turn the end of the work's patience into the 503 that Flask knows how to answer."""
    try:
        yield
    except Unavailable as error:
        raise _service_unavailable() from error


def _service_unavailable() -> ServiceUnavailable:
    return ServiceUnavailable(retry_after=int(UNAVAILABLE.headers["Retry-After"]))


_DISPATCH = MethodView.dispatch_request

_extensions: WeakSet[Extension] = WeakSet()
