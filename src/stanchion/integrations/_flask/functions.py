"""Finding the functions of a Flask app that inject."""

from __future__ import annotations

import inspect
from collections.abc import Callable, Iterator, Mapping, MutableMapping, MutableSequence, Sequence
from functools import lru_cache
from itertools import chain
from typing import Any

import flask
from blinker import Signal
from flask import Flask

from ... import Container
from .._bridge.bridge import Bridge
from .._bridge.sharing import ContainerSource
from .._handlers.checks import check_or_refuse
from .._handlers.function import InjectedFunction
from .._http.hosts import BlockingHttpHost
from .._work.patience import Patience

Function = Callable[..., Any]


class FlaskHost(BlockingHttpHost):
    """Each ``setup`` makes one."""

    def __init__(
        self, app: Flask, container: ContainerSource, patience: Patience, probes: str | None
    ) -> None:
        super().__init__(container, app, patience, probes)
        self._app = app
        self._was_given_bridge = isinstance(container, Bridge)

    def check(self) -> None:
        _check_app(self._app, self.container)

    def retire(self) -> None:
        """Stop the container, which no app has any more, unless the user runs it on a bridge."""
        if not self._was_given_bridge:
            self._bridge.stop()


def function_of(function: Function) -> InjectedFunction:
    """Read a function once. A method is read unbound, since each request has a new view object."""
    if inspect.ismethod(function):
        function = function.__func__
    return _read(function) if inspect.isfunction(function) else InjectedFunction(function)


_read = lru_cache(maxsize=1024)(InjectedFunction)


def check_view(view: Function, container: Container) -> None:
    """Raise if a view function, or a method of a class-based view, injects an unbound key."""
    cls = getattr(view, "view_class", None)
    names = ["dispatch_request", *map(str.lower, getattr(view, "methods", None) or ())]
    for function in [view, *(getattr(cls, name) for name in names if hasattr(cls, name))]:
        function_of(function).check(container)


def _check_app(app: Flask, container: Container) -> None:
    for view in app.view_functions.values():
        check_view(view, container)
    for hook in _hooks(app):
        function_of(hook).check(container)
    signals = (value for value in vars(flask).values() if isinstance(value, Signal))
    for receiver in chain.from_iterable(signal.receivers_for(app) for signal in signals):
        if not inspect.iscoroutinefunction(receiver):  # Those pass through ensure_sync.
            check_or_refuse(receiver, container, "Connect app.ensure_sync(receiver) after setup().")


def _hooks(app: Flask) -> Iterator[Function]:
    yield from app.teardown_appcontext_funcs
    tables: list[Mapping[Any, Sequence[Function]]] = [
        app.before_request_funcs,
        app.after_request_funcs,
        app.teardown_request_funcs,
        app.template_context_processors,
    ]
    for table in tables:
        yield from chain.from_iterable(table.values())
    for by_code in app.error_handler_spec.values():
        for by_class in by_code.values():
            yield from by_class.values()


def directly_called(app: Flask) -> Iterator[tuple[Any, Any]]:
    """Yield the list or dict, and the place in it, of each function that skips ``ensure_sync``."""
    lists: list[MutableSequence[Any]] = [
        *app.url_value_preprocessors.values(),
        *app.url_default_functions.values(),
        app.shell_context_processors,
    ]
    tables: list[MutableMapping[str, Any]] = []
    if "jinja_env" in vars(app):  # Making it now would fix the options of an app not yet set up.
        tables = [app.jinja_env.filters, app.jinja_env.tests, app.jinja_env.globals]
    yield from ((functions, index) for functions in lists for index in range(len(functions)))
    yield from ((table, name) for table in tables for name in list(table))


def tear_down_hooks(app: Flask) -> list[Function]:
    """Return the tear-down hooks that inject, in the order in which Flask would call them."""
    groups = [
        app.teardown_request_funcs.get(name, ()) for name in (*flask.request.blueprints, None)
    ]
    hooks = [hook for group in (*groups, app.teardown_appcontext_funcs) for hook in reversed(group)]
    return [hook for hook in hooks if function_of(hook)]
