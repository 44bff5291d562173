"""aiohttp: ``Inject[T]`` in handlers and views, and with `inject` in middlewares and signals."""

from __future__ import annotations

from collections.abc import AsyncIterator, Awaitable, Callable, Iterator
from contextvars import ContextVar
from functools import lru_cache, partial
from typing import Any, TypeVar

from aiohttp import AsyncIterablePayload, hdrs, web
from aiohttp.typedefs import Handler as Next

from .. import Aborted, Container
from ._handlers.checks import check_or_refuse
from ._handlers.function import Inject, InjectedFunction
from ._handlers.wrapper import async_wrapper, injected_function_of
from ._http.streaming import abandoned
from ._work.on_loop import LoopWork
from ._work.runner import ContainerRunner
from ._work.setups import record_setup

__all__ = ["Inject", "inject", "setup"]

T = TypeVar("T")

_current: ContextVar[_Exchange | None] = ContextVar("stanchion request", default=None)


def setup(app: web.Application, container: Container) -> None:
    """Run the container with the app, and give each request a scope.

    It starts before the app's start-up hooks and stops after its clean-up hooks. The
    ``web.Request`` is supplied.
    """
    if not isinstance(container, Container):
        raise TypeError(f"expected a Container, not {container!r}")
    if _HOST not in app:
        app[_HOST] = _Host(app)
    host = app[_HOST]
    host.runner = ContainerRunner(container)
    record_setup(app, container, host.check)


def inject(function: Callable[..., T]) -> Callable[..., T]:
    """Fill the ``Inject[...]`` parameters of a middleware, a signal's receiver or a helper.

    During a request they come from its scope. Otherwise the call has a scope of its own, and its
    first argument must be the app or a request.
    """
    return async_wrapper(InjectedFunction(function), _Finder())


class _Finder:
    advice = "Call setup(app, container), or outside a request pass the arguments by keyword."

    def current(self, args: tuple[Any, ...]) -> LoopWork | None:
        exchange = _current.get()
        return None if exchange is None or exchange.ended else exchange

    def apart(self, handler: InjectedFunction, args: tuple[Any, ...]) -> LoopWork | None:
        first = args[0] if args else None
        if isinstance(first, web.Request) and (host := first.config_dict.get(_HOST)):
            return LoopWork(host.runner.container, _values(first))
        if isinstance(first, web.Application) and _HOST in first:
            return LoopWork(first[_HOST].runner.container)
        return None


class _Host:
    runner: ContainerRunner

    def __init__(self, app: web.Application) -> None:
        self._app = app
        self._read = lru_cache(maxsize=None)(InjectedFunction)
        self._place_middlewares()
        app.cleanup_ctx.insert(0, self._run)
        app.on_response_prepare.append(_on_prepare)

    def check(self) -> None:
        app, container = self._app, self.runner.container
        if not app.middlewares.frozen:  # Only a sub-application's are, until it has started.
            self._place_middlewares()
        for function in _functions_of(app, fills_handlers=app.middlewares[-1] == self._fill):
            check_or_refuse(function, container)
        for function in _handlers_of(app):
            (injected_function_of(function) or self._read(function)).check(container)

    def _place_middlewares(self) -> None:
        """The scope opens as late as it can, so that error middlewares see a failed commit."""
        others = [m for m in self._app.middlewares if m not in (self._scope, self._fill)]
        first = next((i for i, m in enumerate(others) if injected_function_of(m)), len(others))
        self._app.middlewares[:] = [*others[:first], self._scope, *others[first:], self._fill]

    async def _run(self, app: web.Application) -> AsyncIterator[None]:
        async def stop(app: web.Application) -> None:
            await self.runner.stop()

        # Only a sub-application is frozen by now, or one that has run before.
        stops_last = not app.on_cleanup.frozen
        if stops_last:
            app.on_cleanup.append(stop)
        self.check()
        await self.runner.start()
        yield
        if not (stops_last and app.on_cleanup.frozen):  # After a failed start, no hook is called.
            await stop(app)

    @web.middleware
    async def _scope(self, request: web.Request, handler: Next) -> web.StreamResponse:
        outer = _current.get()
        if outer is not None and outer.serves(request, self.runner.container):
            return await handler(request)
        if not await self.runner.admit():
            raise web.HTTPServiceUnavailable
        exchange = _Exchange(self.runner.container, request)
        token = _current.set(exchange)
        try:
            return await exchange.answer(handler)
        finally:
            _current.reset(token)

    @web.middleware
    async def _fill(self, request: web.Request, handler: Next) -> web.StreamResponse:
        exchange, target = _current.get(), request.match_info.handler
        assert exchange is not None
        with exchange.watch():
            # Other middlewares may lie between, or no route may have matched.
            if handler is not target or request.match_info.http_exception is not None:
                return await handler(request)
            pending: Awaitable[web.StreamResponse]
            if isinstance(target, type):
                pending, name = target(request), request.method.lower()
                known = request.method in hdrs.METH_ALL and hasattr(target, name)
                if known and (read := self._read(getattr(target, name))):
                    setattr(pending, name, partial(exchange.call, read, read.handler, pending))
            elif read := self._read(target):
                pending = exchange.call(read, target, request)
            else:
                pending = target(request)
            return await pending


_HOST = web.AppKey("stanchion", _Host)


class _Exchange(LoopWork):
    """One request. What would complete its response waits until the scope has closed."""

    def __init__(self, container: Container, request: web.Request) -> None:
        super().__init__(container, _values(request))
        self.ended = False
        self._request = request
        self._stream: _HeldStream | None = None

    def serves(self, request: web.Request, container: Container) -> bool:
        same = request.match_info is self._request.match_info
        return same and container is self.container and not self.ended

    def fail(self, error: BaseException) -> None:
        if self._client_left(error):
            super().fail(abandoned())
        elif not _is_success(error):
            super().fail(error)

    async def answer(self, handler: Next) -> web.StreamResponse:
        raised = None
        try:
            async with self:
                try:
                    with self.cutoff.block():
                        response = await handler(self._request)
                        await self._send_lazy_body(response)
                except Exception as error:
                    if not (_is_success(error) or self._client_left(error)):
                        raise
                    self.fail(error)
                    raised = error
                finally:
                    self.ended = True
        except Exception:
            # aiohttp would write an HTTPException into the middle of the body.
            if self._stream is not None and self._request.transport is not None:
                self._request.transport.close()
            raise
        if self._stream is not None:
            await self._stream.release()
        if raised is not None:
            raise raised
        return response

    def on_prepare(self, response: web.StreamResponse) -> None:
        """The handler has begun to answer, and will go on for any length of time."""
        self.begin_stream()
        if self._stream is None and not isinstance(response, web.WebSocketResponse):
            self._stream = _HeldStream(response)

    def _client_left(self, error: BaseException) -> bool:
        transport = self._request.transport
        return isinstance(error, ConnectionError) and (transport is None or transport.is_closing())

    async def _send_lazy_body(self, response: object) -> None:
        """A body that is an async generator may use the scope, so it is sent from inside it."""
        if not isinstance(response, web.StreamResponse):
            self.fail(Aborted("the handler returned no response"))
        elif isinstance(response, web.Response) and self.error is None:
            body, has_none = response.body, response.status in (204, 304)
            if isinstance(body, AsyncIterablePayload) and not response.prepared:
                if has_none or self._request.method == hdrs.METH_HEAD:
                    return
                await response.prepare(self._request)
                await body.write(response)  # type: ignore[arg-type]
                response.body = None


class _HeldStream:
    """Keeps back the end of a response that its handler writes. aiohttp has no hook for that."""

    def __init__(self, response: web.StreamResponse) -> None:
        self._response = response
        self._write = response.write
        self._unsent = response.content_length
        self._held = b""
        vars(response).update(write=self._hold_last, write_eof=self._hold_end)

    async def release(self) -> None:
        """aiohttp ends the response itself, once the middlewares have returned."""
        del self._response.write, self._response.write_eof
        if self._held:
            await self._write(self._held)

    async def _hold_last(self, data: bytes) -> None:
        # A client that was told the length does not wait for the end.
        if self._unsent is not None:
            self._unsent -= len(data)
        if self._unsent is None or self._unsent > 0:
            await self._write(data)
        else:
            self._held += data

    async def _hold_end(self, data: bytes = b"") -> None:
        if data:
            await self._hold_last(data)


async def _on_prepare(request: web.Request, response: web.StreamResponse) -> None:
    if (exchange := _current.get()) is not None and not exchange.ended:
        exchange.on_prepare(response)


def _is_success(error: BaseException) -> bool:
    """Raising is aiohttp's way to redirect."""
    return isinstance(error, web.HTTPException) and error.status < 400


def _values(request: web.Request) -> dict[Any, object]:
    return dict.fromkeys([web.BaseRequest, web.Request], request)


def _functions_of(app: web.Application, fills_handlers: bool) -> Iterator[Callable[..., Any]]:
    """All that needs `inject` to inject: here, and in the sub-applications without a `setup`."""
    yield from app.middlewares
    for signal in app.on_startup, app.on_shutdown, app.on_cleanup, app.on_response_prepare:
        yield from signal
    yield from app.cleanup_ctx
    if not fills_handlers:
        yield from _handlers_of(app)
    for resource in app.router.resources():
        inner = resource.get_info().get("app")
        if inner is not None and _HOST not in inner:
            yield from _functions_of(inner, fills_handlers=False)


def _handlers_of(app: web.Application) -> Iterator[Callable[..., Any]]:
    """The functions and the views' methods of its own routes."""
    names = [method.lower() for method in hdrs.METH_ALL]
    for resource in app.router.resources():
        for route in () if "app" in resource.get_info() else resource:
            if isinstance(view := route.handler, type):
                yield from (getattr(view, name) for name in names if hasattr(view, name))
            else:
                yield route.handler
