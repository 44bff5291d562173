"""The middlewares and the handler that run inside a request's scope, each under a watch.

Any of those middlewares may answer an exception from further in, or call the handler again. So the
chain is built anew, with an attempt around each link, and with the handler's injected parameters
filled at its end.
"""

from __future__ import annotations

from collections.abc import Awaitable
from functools import lru_cache, partial, update_wrapper
from typing import Any

from aiohttp import hdrs, web
from aiohttp.typedefs import Handler

from .._handlers.function import InjectedFunction
from .._http.hosts import UNAVAILABLE
from .._work.on_loop import LoopWork
from .._work.patience import Unavailable
from .request import current

read = lru_cache(maxsize=1024)(InjectedFunction)
"""Reads each handler once, although the routes are not wrapped ahead of their first request."""


@lru_cache(maxsize=1024)
def watched(handler: Handler) -> Handler:
    """Return the rest of a chain of middlewares, in which each link is one attempt."""
    link = handler
    # aiohttp makes a link by binding a middleware to the next link, under the name `handler`.
    if isinstance(link, partial) and hasattr(link.func, "__middleware_version__"):
        link = partial(link.func, handler=watched(link.keywords["handler"]))

    async def attempt(request: web.Request) -> web.StreamResponse:
        work = current.get()
        assert work is not None
        try:
            async with work.attempt():
                if handler is request.match_info.handler:
                    return await _call_injecting(work, handler, request)
                return await link(request)
        except Unavailable as error:
            raise unavailable() from error

    # Middlewares read the handler's attributes from whichever link they are given.
    return update_wrapper(attempt, handler)


def unavailable() -> web.HTTPException:
    """Return the 503, as the exception that aiohttp and error middlewares expect."""
    return web.HTTPServiceUnavailable(headers={"Retry-After": UNAVAILABLE.headers["Retry-After"]})


def _call_injecting(
    work: LoopWork, handler: Any, request: web.Request
) -> Awaitable[web.StreamResponse]:
    if not isinstance(handler, type):
        function = read(handler)
        return work.call(function, (request,), {}) if function else handler(request)
    view: Awaitable[Any] = handler(request)
    name = request.method.lower()
    is_known = request.method in hdrs.METH_ALL and hasattr(handler, name)
    if is_known and (method := read(getattr(handler, name))):
        setattr(view, name, partial(work.call, method, (view,), {}))
    return view
