"""One aiohttp request as a unit of work, whose response cannot complete before the commit.

An ordinary response is only an object until the middlewares have returned, so its scope simply
closes first. Two kinds need more. A handler may write its response itself, and then `_HeldStream`
keeps the end back. Or the body may be a generator, which aiohttp would run after the scope has
closed. Its scope then stays open until all middlewares have had the response, and `send_body` runs
the generator inside it.
"""

from __future__ import annotations

from collections.abc import AsyncIterator
from contextvars import ContextVar
from typing import Any

from aiohttp import payload, web
from aiohttp.typedefs import Handler

from ... import Aborted, Container
from ..._blocks import async_block
from ..._container.scope import lifetime_of
from ..._runtime.api import detach, wait_limit
from .._http.streaming import abandoned, has_no_body
from .._work.in_thread import setting
from .._work.on_loop import LoopWork
from .._work.outcome import as_outcome
from .._work.patience import Patience, poll_until

current: ContextVar[LoopWork | None] = ContextVar("stanchion work", default=None)


class RequestWork(LoopWork):
    """Call `call_handler`, and then `send_body` if that has left the work live, and `release`."""

    def __init__(self, container: Container, patience: Patience, request: web.Request) -> None:
        super().__init__(container, values_of(request), patience)
        self.request = request
        self._stream: _HeldStream | None = None

    def fail(self, error: BaseException) -> None:
        if isinstance(error, ConnectionError) and self._client_has_left():
            super().fail(abandoned())
        elif not _is_success(error):
            super().fail(error)

    async def client_leaves(self) -> None:
        await poll_until(self._client_has_left)

    async def call_handler(self, handler: Handler, *, can_keep_open: bool) -> web.StreamResponse:
        """Open the scope and call the handler. Close it, unless the body has yet to be generated.

        Args:
            can_keep_open: `send_body` would come after all middlewares. If not, it is used only
                for a request that has something to commit.
        """
        await self.open()
        self.live = True
        async with self._ending_on_error():
            response = await handler(self.request)
        if not isinstance(response, web.StreamResponse):
            self.fail(Aborted("the handler returned no response"))
        if self._generates(response) and (can_keep_open or self.has_injected):
            detach(lifetime_of(self.scope))
        else:
            await self.end()
        return response

    async def send_body(self, response: object) -> None:
        """Send the response that the middlewares have settled on, if its body is generated."""
        if not isinstance(response, web.StreamResponse) or response.status >= 500:
            self.fail(abandoned())  # A middleware has put a failure in the place of the body.
        async with self._ending_on_error():
            if isinstance(response, web.Response) and self._generates(response):
                body: Any = response.body
                await response.prepare(self.request)
                try:
                    await body.write(response)
                finally:
                    if hasattr(body, "close"):  # aiohttp 3.12.0 has none.
                        await body.close()
                response.body = None

    async def end(self, error: BaseException | None = None) -> None:
        """Close the scope. If it has not committed, break off a response that has begun."""
        has_committed = False
        try:
            await self.finish(error)
            has_committed = error is None and self.error is None
        finally:
            if self._stream is not None and not has_committed and self.has_injected:
                stream, self._stream = self._stream, None
                stream.discard()

    async def release(self) -> None:
        """Send what was kept back of a response that the handler has written."""
        stream, self._stream = self._stream, None
        if stream is not None:
            await stream.release()

    def on_prepare(self, response: web.StreamResponse) -> None:
        """The handler has begun to answer, and may go on for any length of time."""
        self.begin_stream()
        if self._stream is None and not isinstance(response, web.WebSocketResponse):
            self._stream = _HeldStream(self, response)

    @async_block
    async def _ending_on_error(self) -> AsyncIterator[None]:
        """The block in which users' code can inject, and a restart can cut a stream off."""
        try:
            with setting(current, self), setting(wait_limit, self), self.cutoff.block():
                yield
        except BaseException as error:
            self.fail(as_outcome(error))
            # A cancellation has to pass through the scope, which may be the one that sent it.
            await self.end(None if isinstance(error, Exception) else error)
            await self.release()
            raise

    def _generates(self, response: object) -> bool:
        """Whether sending the response's body would run users' code, which may use the scope."""
        if not isinstance(response, web.Response) or response.prepared or self.error is not None:
            return False
        body = response.body
        is_ready = isinstance(body, payload.BytesPayload | payload.IOBasePayload)
        is_sent = not has_no_body(self.request.method, response.status)
        return isinstance(body, payload.Payload) and is_sent and not is_ready

    def _client_has_left(self) -> bool:
        transport = self.request.transport
        return transport is None or transport.is_closing()


class _HeldStream:
    """Keeps back the end of a response that its handler writes. aiohttp has no hook for that.

    Nothing is kept back from a request that has injected nothing.
    """

    def __init__(self, work: RequestWork, response: web.StreamResponse) -> None:
        self._work, self._request, self._response = work, work.request, response
        self._write, self._write_eof = response.write, response.write_eof
        self._unsent = response.content_length
        self._held = b""
        self._held_headers: tuple[Any, ...] | None = None
        vars(response).update(write=self._hold_last, write_eof=self._hold_end)
        ends_with_headers = self._unsent == 0 or has_no_body(self._request.method, response.status)
        if ends_with_headers and work.has_injected:
            vars(self._request.writer)["write_headers"] = self._hold_headers

    async def release(self) -> None:
        """Send what was kept. aiohttp ends the response itself, once the middlewares return."""
        self._restore()
        if self._held_headers is not None:
            await self._request.writer.write_headers(*self._held_headers)
        if self._held:
            await self._write(self._held)

    def discard(self) -> None:
        """See to it that the client never has this response whole."""
        self._restore()
        if self._held_headers is None:
            self._disconnect()
        else:
            # Nothing has been sent, so an error response can still take its place.
            vars(self._response)["write_eof"] = self._end_unanswered

    def _disconnect(self) -> None:
        if self._request.transport is not None:
            self._request.transport.close()

    async def _end_unanswered(self, data: bytes = b"") -> None:
        self._disconnect()

    def _restore(self) -> None:
        del self._response.write, self._response.write_eof

    async def _hold_headers(self, *status_and_headers: Any) -> None:
        del self._request.writer.write_headers
        self._held_headers = status_and_headers

    async def _hold_last(self, data: bytes) -> None:
        # A client that was told the length does not wait for the end.
        if self._unsent is not None:
            self._unsent -= len(data)
        is_last = self._held_headers is not None or (self._unsent is not None and self._unsent <= 0)
        if is_last and self._work.has_injected:
            self._held += data
        else:
            await self._write(data)

    async def _hold_end(self, data: bytes = b"") -> None:
        if not self._work.has_injected:
            await self._write_eof(data)
        elif data:
            await self._hold_last(data)


def values_of(request: web.Request) -> dict[Any, object]:
    """Return what a request supplies to its scope."""
    return dict.fromkeys([web.BaseRequest, web.Request], request)


def _is_success(error: BaseException) -> bool:
    """Raising is aiohttp's way to redirect."""
    return isinstance(error, web.HTTPException) and error.status < 400
