"""The `inject` decorator, and the check of all that it marks."""

from __future__ import annotations

import inspect
from collections.abc import AsyncIterator, Callable, Iterable, Iterator, Mapping
from contextlib import AbstractContextManager
from typing import Any, TypeVar
from weakref import WeakKeyDictionary

from asgiref.sync import iscoroutinefunction, sync_to_async
from django.conf import settings
from django.urls import get_resolver
from django.utils.module_loading import import_string

from ... import Container
from ..._blocks import async_block, block
from .._handlers.function import InjectedFunction
from .._handlers.wrapper import async_wrapper, injected_function_of, plain_wrapper
from .._http.streaming import as_outcome
from .._work.on_loop import ThreadWork
from .project import current, find_bridge, within
from .threads import in_request_thread, on_loop, work_for

T = TypeVar("T")

MIDDLEWARE = "stanchion.integrations.django.ScopeMiddleware"

_ADVICE = "Pass it by keyword, or call setup() in the module that WSGI_APPLICATION names."

# DRF and Ninja bury views in closures, so the URLconf does not lead to them.
_marked: WeakKeyDictionary[Callable[..., Any], InjectedFunction] = WeakKeyDictionary()


def inject(function: Callable[..., T]) -> Callable[..., T]:
    """Fill the ``Inject[...]`` parameters of a view, a command's ``handle``, or any function.

    It goes below the other decorators. During a request it injects from the request's scope, and
    otherwise from a scope of its own. An exception that leaves it is the scope's outcome, unless
    it is called by another such function, which may catch that.
    """
    if isinstance(function, type):
        raise TypeError(f"@inject goes on the methods of {function.__name__}, not on the class")
    handler = InjectedFunction(function)
    if iscoroutinefunction(function) or inspect.isasyncgenfunction(function):
        handler.is_async = True  # asgiref knows more kinds than inspect does.
        wrapper = async_wrapper(handler, _AsyncFinder())
    else:
        wrapper = plain_wrapper(handler, _Finder())
    _marked[wrapper] = handler
    return wrapper


def check_views(container: Container) -> None:
    """Import every view, and raise if one injects what is not bound or lacks `inject`."""
    for view in _views(get_resolver().url_patterns):
        unmarked = InjectedFunction(view)
        for name in unmarked.keys:
            raise TypeError(f"Nothing fills {unmarked.describe(name)}. Mark the view with @inject.")
    for path in settings.MIDDLEWARE[: settings.MIDDLEWARE.index(MIDDLEWARE)]:
        for method in "__call__", "process_request", "process_response":
            function: Any = getattr(import_string(path), method, None)
            if outside := injected_function_of(function):
                raise TypeError(
                    f"{outside.describe(next(iter(outside.keys)))} is outside the request's "
                    f"scope. List {path} after ScopeMiddleware in MIDDLEWARE."
                )
    for handler in list(_marked.values()):
        handler.check(container)


def _views(patterns: Iterable[Any]) -> Iterator[Callable[..., Any]]:
    for pattern in patterns:
        if hasattr(pattern, "url_patterns"):
            yield from _views(pattern.url_patterns)
            continue
        yield (view := pattern.callback)
        cls = getattr(view, "view_class", getattr(view, "cls", None))
        names = [*getattr(cls, "http_method_names", ()), *getattr(view, "actions", {}).values()]
        yield from (getattr(cls, name) for name in names if hasattr(cls, name))


class _Finder:
    advice = _ADVICE

    def current(self, args: tuple[Any, ...]) -> ThreadWork | None:
        return _under_way()

    def apart(self, handler: InjectedFunction, args: tuple[Any, ...]) -> Any:
        handling = _new_handling()
        return None if handling is None else _for_one_call(handling)


class _AsyncFinder:
    advice = _ADVICE

    def current(self, args: tuple[Any, ...]) -> _Awaited | None:
        handling = _under_way()
        return None if handling is None else _Awaited(handling)

    def apart(self, handler: InjectedFunction, args: tuple[Any, ...]) -> Any:
        handling = _new_handling()
        return None if handling is None else _for_one_async_call(handling)


class _Awaited:
    """A request as its async functions use it. Its scope stays with its thread."""

    def __init__(self, handling: ThreadWork) -> None:
        self._handling = handling

    def watch(self) -> AbstractContextManager[None]:
        return self._handling.watch()

    async def arguments(
        self, handler: InjectedFunction, given: Mapping[str, Any]
    ) -> dict[str, Any]:
        # In the request's thread, where constructors and plain generators may use the ORM.
        return await sync_to_async(self._handling.arguments)(handler, given)

    async def run(self, handler: InjectedFunction, call: Callable[[], Any]) -> Any:
        return await on_loop(self._handling, call)


def _under_way() -> ThreadWork | None:
    handling = current.get()
    return None if handling is None or handling.closed else handling


def _new_handling() -> ThreadWork | None:
    bridge = find_bridge()
    return None if bridge is None else ThreadWork(bridge, {}, work_for)


@block
def _for_one_call(handling: ThreadWork) -> Iterator[ThreadWork]:
    with handling, within(handling):
        yield handling


@async_block
async def _for_one_async_call(handling: ThreadWork) -> AsyncIterator[_Awaited]:
    try:
        with within(handling):
            yield _Awaited(handling)
    except BaseException as error:
        handling.fail(as_outcome(error))
        raise
    finally:
        await in_request_thread(handling.close)
