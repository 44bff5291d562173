"""Running a container with an aiohttp application, and a scope with each request."""

from __future__ import annotations

from collections.abc import AsyncIterator, Awaitable, Callable, Iterator
from contextvars import ContextVar
from typing import Any

from aiohttp import hdrs, web
from aiohttp.typedefs import Handler

from ... import Container
from .._handlers.checks import check_or_refuse
from .._handlers.function import InjectedFunction
from .._handlers.wrapper import Arguments, injected_function_of
from .._http.hosts import HttpHost
from .._http.streaming import abandoned
from .._work.finder import LoopWorkFinder
from .._work.in_thread import setting
from .._work.on_loop import LoopWork
from .._work.outcome import as_outcome
from .._work.patching import override
from .._work.patience import Patience
from .chain import read, unavailable, watched
from .request import RequestWork, current, values_of


class AiohttpHost(HttpHost):
    """Each ``setup`` makes one. The app's middlewares and hooks ask for the latest."""

    def __init__(
        self, app: web.Application, container: Container, patience: Patience, probes: str | None
    ) -> None:
        super().__init__(container, app, patience, probes)
        self._app = app
        if _LATEST not in app:
            app[_LATEST] = _Latest(app)
        app[_LATEST].host = self

    def check(self) -> None:
        app = self._app
        app[_LATEST].place_middlewares()
        for function in _decorated_functions_of(app, app[_LATEST]):
            check_or_refuse(function, self.container)
        for function in _handlers_of(app):
            (injected_function_of(function) or read(function)).check(self.container)

    async def serve(self, request: web.Request, handler: Handler) -> web.StreamResponse:
        """Call the rest of the chain in the request's scope."""
        if request.match_info.http_exception is None or handler is not request.match_info.handler:
            handler = watched(handler)
        outer = current.get()
        if self._is_serving(outer, request):  # A parent application has the same container.
            return await handler(request)
        if not await self.admit():
            raise unavailable()
        kept_open = _kept_open.get()
        assert kept_open is not None
        for dropped in [work for work in kept_open if self._is_serving(work, request)]:
            kept_open.remove(dropped)  # A middleware has dropped its body, to try again.
            await dropped.end(abandoned())
        work = RequestWork(self.container, self._patience, request)
        response = await work.call_handler(handler, can_keep_open=kept_open.is_outermost)
        if work.live:
            kept_open.append(work)
        else:
            await work.release()
        return response

    def _is_serving(self, work: LoopWork | None, request: web.Request) -> bool:
        if not isinstance(work, RequestWork) or work.container is not self.container:
            return False
        return work.live and work.request.match_info is request.match_info


class _KeptOpen(list[RequestWork]):
    """The work of one request that is waiting for its body, innermost application first."""

    def __init__(self, request: web.Request, app: web.Application) -> None:
        self.match_info = request.match_info
        self.is_outermost = request.match_info.apps[0] is app

    async def finish(self, respond: Awaitable[web.StreamResponse]) -> web.StreamResponse:
        """Await the middlewares, send a generated body, and close each scope whatever happens."""
        try:
            response = await respond
            for work in self:
                await work.send_body(response)
        except BaseException as error:
            await self._end([*self], as_outcome(error))
            raise
        await self._end([*self], None)
        for work in self:
            await work.release()
        return response

    async def _end(self, works: list[RequestWork], error: BaseException | None) -> None:
        for index, work in enumerate(works):
            try:
                if work.live:
                    if error is not None:
                        work.fail(error)
                    await work.end()
            except BaseException as failure:
                await self._end(works[index + 1 :], as_outcome(failure))
                raise


_kept_open: ContextVar[_KeptOpen | None] = ContextVar("stanchion bodies", default=None)


class _Latest:
    """What is put into an application once. It leads to the host of the latest ``setup``."""

    host: AiohttpHost

    def __init__(self, app: web.Application) -> None:
        self._app = app
        self._is_served = False  # It stays so for a sub-application, whose parent is served.
        self.place_middlewares()
        app.cleanup_ctx.insert(0, self._run)
        app.on_response_prepare.append(_on_prepare)
        # aiohttp calls no further hook once one has raised, so no hook of ours could stop it.
        override(app, "startup", self._start_up)
        override(app, "shutdown", self._shut_down)
        override(app, "cleanup", self._clean_up)

    def place_middlewares(self) -> None:
        """The scope opens as late as it can, so that error middlewares see a failed commit."""
        middlewares = self._app.middlewares
        if middlewares.frozen:  # It has started, or has become a sub-application.
            return
        others = [m for m in middlewares if m not in (self._outermost, self._scope)]
        first = next((i for i, m in enumerate(others) if injected_function_of(m)), len(others))
        inside = [self._scope, *others[first:]] if others[first:] else []
        # The last place makes sure that the handler is reached, also behind old-style middleware.
        middlewares[:] = [self._outermost, *others[:first], *inside, self._scope]

    @web.middleware
    async def _outermost(self, request: web.Request, handler: Handler) -> web.StreamResponse:
        if (probe := self.host.probes.find(request.method, request.path)) is not None:
            status, body, headers = await self.host.answer_probe(probe)
            return web.Response(status=status, body=body, headers=headers)
        outer = _kept_open.get()
        if outer is not None and outer.match_info is request.match_info:
            return await handler(request)
        kept_open = _KeptOpen(request, self._app)
        with setting(_kept_open, kept_open):
            return await kept_open.finish(handler(request))

    @web.middleware
    async def _scope(self, request: web.Request, handler: Handler) -> web.StreamResponse:
        return await self.host.serve(request, handler)

    async def _run(self, app: web.Application) -> AsyncIterator[None]:
        await self.host.start()
        yield
        if not self._is_served:
            await self.host.stop()

    async def _start_up(self, original: Callable[[], Awaitable[None]]) -> None:
        self._is_served = True
        async with self.host._stopping_on_error():
            await original()

    async def _shut_down(self, original: Callable[[], Awaitable[None]]) -> None:
        async with self.host._stopping_on_error():
            await original()

    async def _clean_up(self, original: Callable[[], Awaitable[None]]) -> None:
        try:
            await original()
        finally:
            await self.host.stop()


_LATEST = web.AppKey("stanchion", _Latest)
_PARENT = web.AppKey("stanchion parent", _Latest)


class AiohttpFinder(LoopWorkFinder):
    """Outside a request, the first argument of a hook or middleware leads to the container."""

    def __init__(self) -> None:
        super().__init__(current)

    def around(self, work: LoopWork, function: InjectedFunction, args: Arguments) -> Any:
        if isinstance(work, RequestWork):
            handler: object = work.request.match_info.handler
            if isinstance(handler, type):
                handler = getattr(handler, work.request.method.lower(), None)
            if injected_function_of(handler) is function:
                return work.calling_handler()
        return super().around(work, function, args)

    def origin(self, args: Arguments) -> LoopWork | None:
        first, latest = args[0] if args else None, None
        if isinstance(first, web.Request):
            latest = first.config_dict.get(_LATEST)
        elif isinstance(first, web.Application):
            latest = first.get(_LATEST) or first.get(_PARENT)
        return super().origin(args) if latest is None else latest.host._origin()

    def values_among(self, args: Arguments) -> dict[Any, object] | None:
        return values_of(args[0]) if args and isinstance(args[0], web.Request) else None


async def _on_prepare(request: web.Request, response: web.StreamResponse) -> None:
    if isinstance(work := current.get(), RequestWork) and work.live:
        work.on_prepare(response)


def _decorated_functions_of(app: web.Application, parent: _Latest) -> Iterator[Callable[..., Any]]:
    """Yield all that needs ``@inject``: here, and in the sub-applications without a ``setup``.

    Those sub-applications are told on the way where their hooks find the container.
    """
    yield from app.middlewares
    for signal in app.on_startup, app.on_shutdown, app.on_cleanup, app.on_response_prepare:
        yield from signal
    yield from app.cleanup_ctx
    for resource in app.router.resources():
        inner = resource.get_info().get("app")
        if inner is not None and _LATEST not in inner:
            if not inner.frozen:
                inner[_PARENT] = parent
            yield from _handlers_of(inner)
            yield from _decorated_functions_of(inner, parent)


def _handlers_of(app: web.Application) -> Iterator[Callable[..., Any]]:
    """Yield the functions and the views' methods of an application's own routes."""
    names = [method.lower() for method in hdrs.METH_ALL]
    for resource in app.router.resources():
        for route in () if "app" in resource.get_info() else resource:
            if isinstance(view := route.handler, type):
                yield from (getattr(view, name) for name in names if hasattr(view, name))
            else:
                yield route.handler
