"""``grpc.aio``: ``Inject[T]`` in the methods of servicers, unary and streaming."""

from __future__ import annotations

import asyncio
import inspect
from collections.abc import AsyncIterator, Awaitable, Callable, Iterable, Mapping
from contextlib import aclosing
from functools import lru_cache, partial, wraps
from typing import Any, TypeVar

import grpc
from grpc.aio import Server, ServicerContext

from .. import Aborted, Container
from ._handlers.function import Inject, InjectedFunction
from ._work.on_loop import LoopWork
from ._work.runner import ContainerRunner
from ._work.setups import record_setup

__all__ = ["Inject", "setup"]

S = TypeVar("S", bound=Server)

_LAST_CHANCE = object()
_KINDS = {
    (False, False): "unary_unary",
    (False, True): "unary_stream",
    (True, False): "stream_unary",
    (True, True): "stream_stream",
}


def setup(server: S, container: Container) -> S:
    """Run the container with the server, and give each call of a method that injects a scope.

    Call it before the servicers are added. ``server.start()`` then starts the container first, and
    ``server.stop()`` stops it last. The ``grpc.aio.ServicerContext`` is supplied.

    Returns:
        The same server.
    """
    if not isinstance(server, Server):
        raise TypeError(f"expected a server made by grpc.aio.server(), not {server!r}")
    if not isinstance(container, Container):
        raise TypeError(f"expected a Container, not {container!r}")
    host = getattr(server, "_stanchion", None) or _Host(server)
    host.runner = ContainerRunner(container)
    record_setup(server, container, host.check)
    return server


class _Host:
    """Overrides methods of the abstract `Server`: it takes interceptors only as it is made."""

    runner: ContainerRunner

    def __init__(self, server: Server) -> None:
        self._handlers: list[InjectedFunction] = []
        self._stopping = asyncio.Lock()
        # A generic handler is asked at each call, and may answer with a new object every time.
        self._injecting = lru_cache(maxsize=1024)(self._make_injecting)
        for override in (
            self.add_generic_rpc_handlers,
            self.add_registered_method_handlers,
            self.start,
            self.stop,
            self.wait_for_termination,
        ):
            name = override.__name__
            setattr(server, name, partial(override, getattr(server, name)))
        setattr(server, "_stanchion", self)  # noqa: B010

    def add_generic_rpc_handlers(self, original: Any, generic_rpc_handlers: Iterable[Any]) -> None:
        original([_Generic(inner, self._adopt) for inner in generic_rpc_handlers])

    def add_registered_method_handlers(
        self, original: Any, service_name: str, method_handlers: Mapping[str, Any]
    ) -> None:
        self._handlers += [
            InjectedFunction(_behaviour(method)) for method in method_handlers.values()
        ]
        original(service_name, {name: self._adopt(m) for name, m in method_handlers.items()})

    async def start(self, original: Any) -> None:
        self.check()
        await self.runner.start()
        try:
            await original()
        except BaseException as error:
            await self.runner.stop(error)
            raise

    async def stop(self, original: Any, grace: float | None) -> None:
        try:
            await original(grace)
        finally:
            await self._stop_container()

    async def wait_for_termination(self, original: Any, timeout: float | None = None) -> bool:
        timed_out = bool(await original(timeout))
        if not timed_out:  # A program ends when this returns, whichever task called `stop`.
            await self._stop_container()
        return timed_out

    def check(self) -> None:
        for handler in self._handlers:
            handler.check(self.runner.container)

    async def _stop_container(self) -> None:
        async with self._stopping:
            await self.runner.stop()

    def _adopt(self, method: Any) -> Any:
        kind = _KINDS[method.request_streaming, method.response_streaming]
        injecting = self._injecting(_behaviour(method), kind)
        if injecting is None:
            return method
        make = getattr(grpc, f"{kind}_rpc_method_handler")
        return make(injecting, method.request_deserializer, method.response_serializer)

    def _make_injecting(self, function: Any, kind: str) -> Callable[..., Any] | None:
        """A function of the same kind, since the server and its interceptors go by that."""
        handler = InjectedFunction(function)
        if not handler:
            return None
        if not handler.is_async:
            raise TypeError(
                f"Nothing would fill {handler.describe(next(iter(handler.keys)))}.\n"
                "  Make the method `async def`."
            )

        async def call(request: Any, context: Any) -> Any:
            return await self._serve(handler, request, context, kind, lambda pending: pending)

        async def iterate(request: Any, context: Any) -> AsyncIterator[Any]:
            relay = _Relay(partial(self._serve, handler, request, context, kind))
            while (response := await relay.take()) is not relay:
                yield response

        return wraps(function)(iterate if inspect.isasyncgenfunction(function) else call)

    async def _serve(
        self,
        handler: InjectedFunction,
        request: Any,
        context: Any,
        kind: str,
        finish: Callable[[Any], Awaitable[Any]],
    ) -> Any:
        if kind in ("stream_unary", "stream_stream"):
            context = _Reader(context)
            request = context.confirming(request)
        if await self.runner.admit():
            handling = LoopWork(self.runner.container, {ServicerContext: context})
            try:
                async with handling:
                    with handling.cutoff.block():
                        if kind != "unary_unary":
                            handling.begin_stream()
                        call = handler.bind(handler.handler, (request, context), {})
                        response = await finish(call(**await handling.arguments(handler, {})))
                    if context.code() not in (None, grpc.StatusCode.OK):
                        handling.fail(Aborted(f"the call ended with {context.code()}"))
                return response
            except Aborted:
                if self.runner.available and not handling.cutoff.was_cut:
                    raise
        return await context.abort(grpc.StatusCode.UNAVAILABLE, "The service is starting again.")


class _Generic(grpc.GenericRpcHandler):
    def __init__(self, inner: grpc.GenericRpcHandler, adopt: Callable[[Any], Any]) -> None:
        self._inner, self._adopt = inner, adopt

    def service(self, handler_call_details: grpc.HandlerCallDetails) -> Any:
        method = self._inner.service(handler_call_details)
        return None if method is None else self._adopt(method)


class _Reader:
    """A context on which a stream of requests ends only if the client has really finished it.

    When a call is cancelled, grpc first reports the end of the requests, and only then cancels
    the method, which would commit half an upload. One more read lets the cancellation arrive.
    """

    def __init__(self, context: Any) -> None:
        self._context = context

    def __getattr__(self, name: str) -> Any:
        return getattr(self._context, name)

    async def read(self) -> Any:
        request = await self._context.read()
        return await self._context.read() if request is grpc.aio.EOF else request

    async def confirming(self, requests: AsyncIterator[Any]) -> AsyncIterator[Any]:
        async for request in requests:
            yield request
        await self._context.read()


class _Relay:
    """Runs a streaming method, with its scope, in a task that ends when the call's task does.

    The server drops a generator whose client has gone without closing it.
    """

    def __init__(self, serve: Callable[[Callable[[Any], Awaitable[None]]], Any]) -> None:
        self._responses: asyncio.Queue[Any] = asyncio.Queue()
        self._wanted = asyncio.Event()
        self._task = asyncio.create_task(serve(self._pass_on))
        self._task.add_done_callback(lambda _: self._responses.put_nowait(self))
        call = asyncio.current_task()
        assert call is not None
        call.add_done_callback(self._abandon)

    async def take(self) -> Any:
        """The next response, or the relay itself once the scope has closed."""
        response = _LAST_CHANCE
        while response is _LAST_CHANCE:
            self._wanted.set()
            response = await self._responses.get()
        if response is self:
            self._task.result()
        return response

    async def _pass_on(self, responses: Any) -> None:
        async with aclosing(responses):
            async for response in responses:
                await self._hand_over(response)
        # A call that has been cancelled never takes this, so its scope cannot commit.
        await self._hand_over(_LAST_CHANCE)

    async def _hand_over(self, response: object) -> None:
        self._wanted.clear()
        self._responses.put_nowait(response)
        await self._wanted.wait()

    def _abandon(self, call: object) -> None:
        self._task.cancel()  # asyncio logs an error of its clean-up, which nobody collects.


def _behaviour(method: Any) -> Any:
    return getattr(method, _KINDS[method.request_streaming, method.response_streaming])
