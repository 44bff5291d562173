"""The `inject` decorator, and the check of all that it marks."""

from __future__ import annotations

import inspect
import sys
from collections.abc import AsyncIterator, Awaitable, Callable, Iterable, Iterator, Mapping
from functools import partial
from typing import Any, TypeVar
from weakref import WeakKeyDictionary

from asgiref.sync import iscoroutinefunction, sync_to_async
from django.conf import settings
from django.urls import get_resolver
from django.utils.module_loading import import_string

from ... import Container
from ..._blocks import async_block, block
from ..._runtime.api import wait_limit
from .._handlers.checks import refuse_unfilled
from .._handlers.function import InjectedFunction
from .._handlers.wrapper import Arguments, async_wrapper, injected_function_of, plain_wrapper
from .._work.in_thread import setting
from .._work.outcome import Watch
from .project import DjangoWork, current, find_host
from .threads import in_request_thread, on_loop

T = TypeVar("T")

MIDDLEWARE = "stanchion.integrations.django.ScopeMiddleware"

_ADVICE = "Pass it by keyword, or call setup() in the module that WSGI_APPLICATION names."

# DRF and Ninja bury views in closures, so the URLconf does not lead to them.
_marked: WeakKeyDictionary[Callable[..., Any], InjectedFunction] = WeakKeyDictionary()


def inject(function: Callable[..., T]) -> Callable[..., T]:
    """Fill the ``Inject[...]`` parameters of a view, a command's ``handle``, or any function.

    It goes below the other decorators. During a request it injects from the request's scope, and
    otherwise from a scope of its own.
    """
    if isinstance(function, type):
        raise TypeError(f"@inject goes on the methods of {function.__name__}, not on the class")
    injected = InjectedFunction(function, sys._getframe(1).f_locals)
    if iscoroutinefunction(function) or inspect.isasyncgenfunction(function):
        injected.is_async = True  # asgiref knows more kinds than inspect does.
        wrapper = async_wrapper(injected, _AsyncFinder())
    else:
        wrapper = plain_wrapper(injected, _Finder())
    _marked[wrapper] = injected
    return wrapper


def check_views(container: Container) -> None:
    """Import every view, and raise if one injects what is not bound or lacks `inject`."""
    for view in _views(get_resolver().url_patterns):
        refuse_unfilled(InjectedFunction(view), "Mark the view with @inject.", even_optional=True)
    for path in settings.MIDDLEWARE[: settings.MIDDLEWARE.index(MIDDLEWARE)]:
        for method in "__call__", "process_request", "process_response":
            function: Any = getattr(import_string(path), method, None)
            if outside := injected_function_of(function):
                raise TypeError(
                    f"{outside.describe(outside.names[0])} is outside the request's "
                    f"scope. List {path} after ScopeMiddleware in MIDDLEWARE."
                )
    for injected in list(_marked.values()):
        injected.check(container)


def _views(patterns: Iterable[Any]) -> Iterator[Callable[..., Any]]:
    for pattern in patterns:
        if hasattr(pattern, "url_patterns"):
            yield from _views(pattern.url_patterns)
        else:
            yield from _functions_of(pattern.callback)


def _functions_of(view: Any) -> list[Callable[..., Any]]:
    """Return a view, and if it is class-based, the methods to which it dispatches."""
    cls = _class_of(view)
    names = [*getattr(cls, "http_method_names", ()), *getattr(view, "actions", {}).values()]
    return [view, *(getattr(cls, name) for name in names if hasattr(cls, name))]


def _class_of(view: object) -> Any:
    return getattr(view, "view_class", getattr(view, "cls", None))


class _Finder:
    advice = _ADVICE

    def current(self, function: InjectedFunction, args: Arguments) -> Any:
        work = _under_way()
        return None if work is None else _calling(work, function)

    def separate(self, function: InjectedFunction, args: Arguments) -> Any:
        host = find_host()
        return None if host is None else _for_one_call(host.new_work({}))


class _AsyncFinder:
    advice = _ADVICE

    def current(self, function: InjectedFunction, args: Arguments) -> Any:
        work = _under_way()
        return None if work is None else _calling_async(work, function)

    def separate(self, function: InjectedFunction, args: Arguments) -> Any:
        host = find_host()
        return None if host is None else _for_one_async_call(host.new_work({}))


class _AwaitedWork:
    """A request as its async functions use it. Its scope stays with its thread."""

    def __init__(self, work: DjangoWork) -> None:
        self._work = work

    async def call(self, function: InjectedFunction, args: Arguments, kwargs: Any) -> Any:
        injected = await self.provide(function, kwargs)
        return await self.advance(partial(function.bind(args, kwargs), **injected))

    async def provide(self, needs: InjectedFunction, given: Mapping[str, Any]) -> dict[str, Any]:
        # In the request's thread, where constructors and plain generators may use the ORM.
        return await sync_to_async(self._work.provide)(needs, given)

    async def advance(self, step: Callable[[], Awaitable[Any]]) -> Any:
        with setting(wait_limit, self._work):
            return await on_loop(self._work, step)


def _under_way() -> DjangoWork | None:
    work = current.get()
    return work if work is not None and work.live else None


def _is_the_view(work: DjangoWork, function: InjectedFunction) -> bool:
    """Whether the request has been routed to this function, perhaps through other decorators."""
    if work.view is None or work.is_in_view:
        return False
    return any(injected_function_of(each) is function for each in _dispatched(work))


def _dispatched(work: DjangoWork) -> Iterator[object]:
    """Yield the request's view, and the functions to which that view passes this request on."""
    view, verb = work.view, getattr(work.request, "method", "")
    yield view
    if cls := _class_of(view):
        name = "get" if verb == "HEAD" and not hasattr(cls, "head") else verb.lower()
        method = getattr(cls, getattr(view, "actions", {}).get(name, name), None)
        yield method
        yield _enclosed(method, "rest_framework.decorators", "func")  # Of @api_view.
    path_view = _enclosed(view, "ninja.operation", "self") or getattr(view, "__self__", None)
    if type(path_view).__module__ == "ninja.operation":
        for operation in getattr(path_view, "operations", ()):
            if verb in operation.methods:
                yield operation.view_func


def _enclosed(function: object, module: str, name: str) -> object:
    """Return a variable from the closure of a function, if that module has defined the function."""
    function = inspect.unwrap(function) if inspect.isfunction(function) else None
    if not inspect.isfunction(function) or function.__globals__.get("__name__") != module:
        return None
    cells = dict(zip(function.__code__.co_freevars, function.__closure__ or (), strict=True))
    return cells[name].cell_contents if name in cells else None


def _begins_retry(work: DjangoWork, function: InjectedFunction) -> bool:
    """Whether a middleware is calling the view, or a middleware before it, after a failure."""
    is_middleware = function.name in ("__call__", "process_request") and not work.is_in_view
    return (is_middleware or _is_the_view(work, function)) and work.has_failed()


@block
def _calling(work: DjangoWork, function: InjectedFunction) -> Iterator[DjangoWork]:
    """The block around one call during a request. Only the view's exception is sure to count."""
    if _begins_retry(work, function):
        work.next_attempt()
    if _is_the_view(work, function):
        work.is_in_view = True
        try:
            with Watch(work):
                yield work
        finally:
            work.is_in_view = False
        return
    try:
        yield work
    except Exception as error:
        work.raised.append(error)
        raise


@async_block
async def _calling_async(
    work: DjangoWork, function: InjectedFunction
) -> AsyncIterator[_AwaitedWork]:
    if _begins_retry(work, function):
        await in_request_thread(work.next_attempt)
    with _calling(work, function):
        yield _AwaitedWork(work)


@block
def _for_one_call(work: DjangoWork) -> Iterator[DjangoWork]:
    with work, setting(current, work):
        yield work


@async_block
async def _for_one_async_call(work: DjangoWork) -> AsyncIterator[_AwaitedWork]:
    try:
        with setting(current, work), Watch(work):
            yield _AwaitedWork(work)
    finally:
        await in_request_thread(work.close)
