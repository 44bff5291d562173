"""``grpc.aio``: ``Inject[T]`` in the methods of servicers, unary and streaming."""

from __future__ import annotations

import asyncio
import inspect
from collections.abc import AsyncIterator, Awaitable, Callable, Iterable, Mapping
from functools import lru_cache, partial, wraps
from typing import Any, TypeVar

import grpc
from grpc.aio import Server, ServicerContext

from .. import Aborted, Container
from ._grpc_streams import Reader, Relay
from ._handlers.checks import refuse_unfilled
from ._handlers.function import InjectedFunction
from ._handlers.marker import Inject
from ._work.on_loop import LoopWork
from ._work.patching import override
from ._work.patience import STOP_TIMEOUT, Patience, Unavailable
from .host import Host

__all__ = ["Inject", "setup"]

S = TypeVar("S", bound=Server)

_KINDS = {
    (False, False): "unary_unary",
    (False, True): "unary_stream",
    (True, False): "stream_unary",
    (True, True): "stream_stream",
}


def setup(server: S, container: Container, *, patience: Patience = STOP_TIMEOUT) -> S:
    """Run the container with the server, and give each call of a method that injects a scope.

    Call it before the servicers are added. ``server.start()`` then starts the container first, and
    ``server.stop()`` stops it last. The ``grpc.aio.ServicerContext`` is supplied.

    Args:
        patience: Seconds that a call waits for a singleton's restart before it gets
            ``UNAVAILABLE``. The default is the container's ``stop_timeout``. None sets no limit.

    Returns:
        The same server.

    Example:
        ```python
        server = setup(grpc.aio.server(), container)
        add_OrdersServicer_to_server(Orders(), server)
        ```
    """
    if not isinstance(server, Server):
        raise TypeError(f"expected a server made by grpc.aio.server(), not {server!r}")
    hooks: _ServerHooks = vars(server).get("_stanchion") or _ServerHooks()
    hooks.host = _GrpcHost(server, container, patience, hooks.methods)
    hooks.install(server)
    return server


class _GrpcHost(Host):
    def __init__(
        self,
        server: Server,
        container: Container,
        patience: Patience,
        methods: list[InjectedFunction],
    ) -> None:
        super().__init__(container, app=server, patience=patience)
        self._methods = methods
        self._waits_out_crashes = False

    def check(self) -> None:
        for method in self._methods:
            method.check(self.container)

    async def serve(
        self,
        function: InjectedFunction,
        kind: str,
        request: Any,
        context: Any,
        finish: Callable[[Any], Awaitable[Any]],
    ) -> Any:
        """Make one call of a method in its scope.

        Args:
            finish: Awaited with the method's coroutine or generator, which it runs to its end.
        """
        if kind.startswith("stream"):
            context = Reader(context)
            request = context.confirming(request)
        work: LoopWork | None = None
        try:
            async with self._work({ServicerContext: context}) as work:
                with work.cutoff.block():
                    if kind != "unary_unary":
                        work.begin_stream()
                    injected = await work.provide(function, {})
                    response = await finish(function.bind((request, context), {})(**injected))
                if context.code() not in (None, grpc.StatusCode.OK):
                    work.fail(Aborted(f"the call ended with {context.code()}"))
                elif context.time_remaining() == 0:
                    # Blocking code has kept grpc's cancellation from arriving.
                    work.fail(Aborted("the call has passed its deadline"))
                    context.set_code(grpc.StatusCode.DEADLINE_EXCEEDED)
            return response
        except Aborted as error:
            was_cut = work is not None and work.cutoff.was_cut
            if self.container.running and not (was_cut or isinstance(error, Unavailable)):
                raise
        return await context.abort(grpc.StatusCode.UNAVAILABLE, "The service is starting again.")


class _ServerHooks:
    """Overrides methods of one server, which takes interceptors only as it is made.

    Attributes:
        host: That of the latest `setup`.
        methods: Those that generated code has added, and that can be checked at the start.
    """

    host: _GrpcHost

    def __init__(self) -> None:
        self.methods: list[InjectedFunction] = []
        self._stopping = asyncio.Lock()
        # A generic handler is asked at each call, and may answer with a new object every time.
        self._injecting = lru_cache(maxsize=1024)(self._make_injecting)

    def install(self, server: Server) -> None:
        vars(server)["_stanchion"] = self
        override(server, "add_generic_rpc_handlers", self._add_generic_handlers)
        override(server, "add_registered_method_handlers", self._add_registered_handlers)
        override(server, "start", self._start)
        override(server, "stop", self._stop)
        override(server, "wait_for_termination", self._wait_for_termination)

    def _add_generic_handlers(self, original: Any, generic_rpc_handlers: Iterable[Any]) -> None:
        original([_Generic(inner, self._adopt) for inner in generic_rpc_handlers])

    def _add_registered_handlers(
        self, original: Any, service_name: str, method_handlers: Mapping[str, Any]
    ) -> None:
        self.methods += [InjectedFunction(getattr(m, _kind(m))) for m in method_handlers.values()]
        original(service_name, {name: self._adopt(m) for name, m in method_handlers.items()})

    async def _start(self, original: Any) -> None:
        await self.host.start()
        async with self.host._stopping_on_error():
            await original()

    async def _stop(self, original: Any, grace: float | None) -> None:
        try:
            await original(grace)
        finally:
            await self._stop_container()

    async def _wait_for_termination(self, original: Any, timeout: float | None = None) -> bool:
        timed_out = bool(await original(timeout))
        if not timed_out:  # A program ends when this returns, whichever task called `stop`.
            await self._stop_container()
        return timed_out

    async def _stop_container(self) -> None:
        async with self._stopping:
            await self.host.stop()

    def _adopt(self, method: Any) -> Any:
        kind = _kind(method)
        injecting = self._injecting(getattr(method, kind), kind, method.response_serializer)
        if injecting is None:
            return method
        make = getattr(grpc, f"{kind}_rpc_method_handler")
        return make(injecting, method.request_deserializer, method.response_serializer)

    def _make_injecting(self, method: Any, kind: str, serialize: Any) -> Callable[..., Any] | None:
        """Return a function of the same kind, since the server and its interceptors go by that."""
        function = InjectedFunction(method)
        if not function:
            return None
        if not function.is_async:
            refuse_unfilled(function, "Make the method `async def`.", even_optional=True)

        async def call(request: Any, context: Any) -> Any:
            async def finish(pending: Awaitable[Any]) -> Any:
                response = await pending
                is_sent = context.code() in (None, grpc.StatusCode.OK)
                if serialize is not None and is_sent and kind.endswith("unary"):
                    # grpc would find a wrong type only after the commit. It encodes text first.
                    serialize(response.encode() if isinstance(response, str) else response)
                return response

            return await self.host.serve(function, kind, request, context, finish)

        async def iterate(request: Any, context: Any) -> AsyncIterator[Any]:
            relay = Relay(partial(self.host.serve, function, kind, request, context))
            while (response := await relay.take()) is not relay:
                yield response

        return wraps(method)(iterate if inspect.isasyncgenfunction(method) else call)


class _Generic(grpc.GenericRpcHandler):
    """A generic handler whose methods inject."""

    def __init__(self, inner: grpc.GenericRpcHandler, adopt: Callable[[Any], Any]) -> None:
        self._inner, self._adopt = inner, adopt

    def service(self, handler_call_details: grpc.HandlerCallDetails) -> Any:
        method = self._inner.service(handler_call_details)
        return None if method is None else self._adopt(method)


def _kind(method: Any) -> str:
    return _KINDS[method.request_streaming, method.response_streaming]
