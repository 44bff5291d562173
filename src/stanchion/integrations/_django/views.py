"""The `inject` decorator, and the check of all that it marks."""

from __future__ import annotations

import inspect
from collections.abc import AsyncGenerator, Callable, Iterable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from functools import partial, wraps
from typing import Any, TypeVar
from weakref import WeakKeyDictionary

from asgiref.sync import iscoroutinefunction, sync_to_async
from django.urls import get_resolver

from ... import Container, ScopeError
from .._handling import Handler, Handling
from .._inject import hide_parameters
from .threads import on_loop

T = TypeVar("T")

current: ContextVar[Handling | None] = ContextVar("current", default=None)
_nested = ContextVar("nested", default=False)

# DRF and Ninja bury views in closures, so the URLconf does not lead to them.
_marked: WeakKeyDictionary[Callable[..., Any], Handler] = WeakKeyDictionary()


def inject(function: Callable[..., T]) -> Callable[..., T]:
    """Fill the ``Inject[...]`` parameters of a view, or of any function called during a request.

    It goes below the other decorators. An exception that leaves it is the scope's outcome, unless
    it is called by another such function, which may catch that.
    """
    if isinstance(function, type):
        raise TypeError(f"@inject goes on the methods of {function.__name__}, not on the class")
    handler = Handler(function)

    def plain(*args: Any, **kwargs: Any) -> Any:
        with _recording(handler, kwargs) as handling:
            if handling is None:
                return handler.bind(function, args, kwargs)()
            return handling.call(handler, function, *args, **kwargs)

    async def coroutine(*args: Any, **kwargs: Any) -> Any:
        with _recording(handler, kwargs) as handling:
            return await on_loop(handling, await _bind(handling, handler, args, kwargs))

    async def generator(*args: Any, **kwargs: Any) -> AsyncGenerator[Any, None]:
        with _recording(handler, kwargs) as handling:
            items = (await _bind(handling, handler, args, kwargs))()
        try:
            while (item := await on_loop(handling, partial(anext, items, items))) is not items:
                yield item
        finally:
            await items.aclose()

    wrapper: Any = plain
    if inspect.isasyncgenfunction(function):
        wrapper = generator
    elif iscoroutinefunction(function):
        wrapper = coroutine
    hide_parameters(wraps(function)(wrapper), handler.keys)
    _marked[wrapper] = handler
    return wrapper  # type: ignore[no-any-return]


def check_views(container: Container) -> None:
    """Import every view, and raise if one injects what is not bound or lacks `inject`."""
    for view in _views(get_resolver().url_patterns):
        unmarked = Handler(view)
        for name in unmarked.keys:
            raise TypeError(f"Nothing fills {unmarked.describe(name)}. Mark the view with @inject.")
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


@contextmanager
def _recording(handler: Handler, given: dict[str, Any]) -> Iterator[Handling | None]:
    """DRF and Ninja make a response of an exception before any middleware sees it."""
    handling = current.get()
    if handling is None:
        for name in handler.keys.keys() - given.keys() - handler.optional:
            raise ScopeError(
                f"There is no request from which to fill {handler.describe(name)}.\n"
                "  Pass it by keyword, or check that setup() has been called and that MIDDLEWARE "
                "has stanchion.integrations.django.ScopeMiddleware."
            )
    nested = _nested.get()
    token = _nested.set(True)
    try:
        yield handling
    except Exception as error:
        if handling is not None and not nested:
            handling.fail(error)
        raise
    finally:
        _nested.reset(token)


async def _bind(
    handling: Handling | None, handler: Handler, args: tuple[Any, ...], kwargs: dict[str, Any]
) -> Callable[[], Any]:
    # In the request's thread, where constructors and plain generators may use the ORM.
    more = {} if handling is None else await sync_to_async(handling.arguments)(handler, kwargs)
    return handler.bind(handler.handler, args, {**kwargs, **more})
