"""The changes to a framework's own classes, for which there is no public hook.

Neither Starlette nor Litestar lets a library come between a response and its background task, or
choose the thread in which a plain iterator is streamed.

What an integration relies on is checked, so that a framework that has changed fails at ``setup``.
"""

from __future__ import annotations

import sys
from collections.abc import AsyncIterable, Awaitable, Callable
from contextlib import nullcontext
from functools import cache, partial, wraps
from typing import Any

from .._work.own_thread import OwnThread
from .._work.patching import require
from .protocol import Send
from .request import RequestWork, current, current_request, defer


def patch_frameworks() -> None:
    """Patch each framework that has been imported, once. Other apps see no difference."""
    for module, name, patch in (
        ("starlette.responses", "Response", _defer_on_starlette),
        ("starlette.responses", "StreamingResponse", _stream_on_starlette),
        ("litestar.response.base", "ASGIResponse", _defer_on_litestar),
        ("litestar.handlers", "HTTPRouteHandler", _defer_litestars_hook),
        ("litestar.utils", "AsyncIteratorWrapper", _stream_on_litestar),
    ):
        if module in sys.modules:
            require(module.partition(".")[0].title(), sys.modules[module], name)
            patch(getattr(sys.modules[module], name))


@cache
def _defer_on_starlette(response_class: Any) -> None:
    """Put a response's background task off until after the commit.

    Every subclass reads its ``background`` once it has been sent, and calls what it finds.
    """
    require("Starlette", response_class(), "background")

    def read(response: Any) -> Any:
        task = response.__dict__.get("background")
        return _Deferring(task) if task is not None and _has_answered() else task

    def write(response: Any, task: Any) -> None:
        response.__dict__["background"] = task

    response_class.background = property(read, write)


def _has_answered() -> bool:
    """Whether the caller is in a request that has a scope, and whose response has begun."""
    work = current.get(None)
    return isinstance(work, RequestWork) and (work.has_answered or bool(work.channel.status))


class _Deferring:
    """Stands in for a background task, which would keep a held response waiting."""

    def __init__(self, task: Callable[[], Awaitable[object]]) -> None:
        self._task = task

    def __getattr__(self, name: str) -> Any:
        return getattr(object.__getattribute__(self, "_task"), name)

    async def __call__(self) -> None:
        if not defer(self._task):
            await self._task()


@cache
def _defer_on_litestar(response_class: Any) -> None:
    """Defer a response's ``after_response``, which runs its background task, past the commit."""
    require("Litestar", response_class, "after_response", "background")
    original = response_class.after_response

    @wraps(original)
    async def after_response(response: Any) -> None:
        if response.background is None or not defer(original.__get__(response)):
            await original(response)

    response_class.after_response = after_response


@cache
def _defer_litestars_hook(handler_class: Any) -> None:
    """Defer the ``after_response`` hook past the commit. A route looks it up after sending."""
    require("Litestar", handler_class, "resolve_after_response")
    original = handler_class.resolve_after_response

    @wraps(original)
    def resolve_after_response(handler: Any) -> Any:
        hook = original(handler)
        if hook is None or current_request() is None:
            return hook
        return lambda request: _Deferring(partial(hook, request))()

    handler_class.resolve_after_response = resolve_after_response


@cache
def _stream_on_starlette(response_class: Any) -> None:
    """Step a plain iterator in the request's thread, and let a restart cancel the stream.

    A response hands its iterator to the thread pool as it is made, so only ``__init__`` can choose
    the thread. On a server of ASGI 2.4 it does not listen for its client, so only a cancellation
    ends it.
    """
    require("Starlette", response_class, "stream_response")
    initialize, stream = response_class.__init__, response_class.stream_response

    @wraps(initialize)
    def __init__(response: Any, content: Any, *args: Any, **kwargs: Any) -> None:
        if not isinstance(content, AsyncIterable) and (thread := _request_thread()):
            content = thread.iterate(content)
        initialize(response, content, *args, **kwargs)

    @wraps(stream)
    async def stream_response(response: Any, send: Send) -> None:
        work = current.get(None)
        with work.cutoff.block() if isinstance(work, RequestWork) else nullcontext():
            await stream(response, send)

    response_class.__init__, response_class.stream_response = __init__, stream_response


@cache
def _stream_on_litestar(wrapper_class: Any) -> None:
    """Step a plain iterator in the request's thread. Litestar's streams wrap it in this class."""
    require("Litestar", wrapper_class(()), "generator")
    initialize = wrapper_class.__init__

    @wraps(initialize)
    def __init__(wrapper: Any, iterator: Any) -> None:
        # A subclass has a generator of its own.
        if type(wrapper) is wrapper_class and (thread := _request_thread()):
            initialize(wrapper, ())
            wrapper.generator = thread.iterate(iterator)
        else:
            initialize(wrapper, iterator)

    wrapper_class.__init__ = __init__


def _request_thread() -> OwnThread | None:
    work = current.get(None)
    return work.thread if work is not None and work.live else None
