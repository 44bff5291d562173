"""Keeping a streaming gRPC call that has been cancelled from committing half of its work."""

from __future__ import annotations

import asyncio
from collections.abc import AsyncIterator, Awaitable, Callable, Iterator
from contextlib import aclosing
from typing import Any

import grpc

from .._blocks import block

_LAST_CHANCE = object()

# Seconds to wait for grpc to confirm the end of requests that came through an interceptor.
_CONFIRMATION = 0.1


class Reader:
    """A context on which a stream of requests ends only if the client has really finished it.

    When a call is cancelled, grpc first reports the end of the requests, and only then cancels
    the method, which would commit half an upload. One more read lets the cancellation arrive.
    """

    def __init__(self, context: Any) -> None:
        self._context = context

    def __getattr__(self, name: str) -> Any:
        return getattr(self._context, name)

    async def read(self) -> Any:
        with _server_stop_as_cancellation():
            request = await self._context.read()
            return await self._context.read() if request is grpc.aio.EOF else request

    async def confirming(self, requests: AsyncIterator[Any]) -> AsyncIterator[Any]:
        """Yield the requests, and end only once a cancellation has had its chance to arrive."""
        with _server_stop_as_cancellation():
            async for request in requests:
                yield request
            if type(requests).__module__.startswith("grpc"):
                await self._context.read()
            else:
                await self._confirm_behind_interceptor()

    async def _confirm_behind_interceptor(self) -> None:
        # An interceptor may have ended the requests early. The client then has not finished, and
        # the read would wait for it.
        read = asyncio.ensure_future(self._context.read())
        read.add_done_callback(lambda _: read.cancelled() or read.exception())
        try:
            if (await asyncio.wait([read], timeout=_CONFIRMATION))[0]:
                read.result()
        finally:
            read.cancel()


@block
def _server_stop_as_cancellation() -> Iterator[None]:
    """A read that meets the server's stop gets a private error, just before the cancellation."""
    try:
        yield
    except (grpc.aio.AbortError, grpc.aio.UsageError):
        raise
    except grpc.aio.BaseError as error:
        raise asyncio.CancelledError from error


class Relay:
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
        self._call = call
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
        if self._call.done():  # The method has swallowed the cancellation from `_abandon`.
            raise asyncio.CancelledError
        self._wanted.clear()
        self._responses.put_nowait(response)
        await self._wanted.wait()

    def _abandon(self, call: object) -> None:
        self._task.cancel()  # asyncio logs an error of its clean-up, which nobody collects.
