"""A record of each call, in and out."""

import time
from collections.abc import Awaitable, Callable
from contextlib import AbstractAsyncContextManager

from identity.domain import LOOPBACK, Call, Peer, Refused, SpiffeId
from identity.ports import Authorize, Handler, Log, Transport

__all__ = ["Logged"]


class Logged:
    """The logging interceptor. It is nearer to the wire than `Guarded`, so it sees refusals."""

    def __init__(self, transport: Transport, log: Log) -> None:
        self._transport = transport
        self._log = log

    def serve(
        self, handler: Handler, *, host: str = LOOPBACK, port: int = 0
    ) -> AbstractAsyncContextManager[int]:
        async def logged(caller: Peer, request: bytes) -> bytes:
            return await self._watch(handler(caller, request), lambda: caller.id, incoming=True)

        return self._transport.serve(logged, host=host, port=port)

    async def call(
        self, port: int, request: bytes, authorize: Authorize, *, host: str = LOOPBACK
    ) -> bytes:
        server_id = None

        def note_and_authorize(server: Peer) -> None:
            nonlocal server_id
            server_id = server.id
            authorize(server)

        reply = self._transport.call(port, request, note_and_authorize, host=host)
        return await self._watch(reply, lambda: server_id, incoming=False)

    async def _watch(
        self, reply: Awaitable[bytes], peer: Callable[[], SpiffeId | None], *, incoming: bool
    ) -> bytes:
        began, outcome = time.monotonic(), "answered"
        try:
            return await reply
        except Refused:
            outcome = "refused"
            raise
        except BaseException:
            outcome = "failed"
            raise
        finally:
            self._log.write(Call(incoming, peer(), outcome, time.monotonic() - began))
