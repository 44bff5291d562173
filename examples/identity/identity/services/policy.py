"""Whom this service talks to."""

from contextlib import AbstractAsyncContextManager
from datetime import datetime, timezone

from identity.domain import LOOPBACK, Peer, Refused
from identity.ports import Authorize, Configuration, Handler, Transport

__all__ = ["Guarded", "Policy"]


class Policy:
    def __init__(self, configuration: Configuration) -> None:
        self._settings = configuration.settings()

    def authorize(self, peer: Peer) -> None:
        """Raise `Refused` unless the peer is listed and its certificate is still valid."""
        if peer.id not in self._settings.peers:
            raise Refused(f"{self._settings.id} does not accept {peer.id}")
        # TLS checks the date only at the handshake, and a connection can outlive a certificate.
        if peer.expires < datetime.now(timezone.utc):
            raise Refused(f"the certificate of {peer.id} has expired")


class Guarded:
    """The identity interceptor: on any transport, no handler hears from an unlisted caller."""

    def __init__(self, transport: Transport, policy: Policy) -> None:
        self._transport = transport
        self._policy = policy

    def serve(
        self, handler: Handler, *, host: str = LOOPBACK, port: int = 0
    ) -> AbstractAsyncContextManager[int]:
        async def guarded(caller: Peer, request: bytes) -> bytes:
            self._policy.authorize(caller)
            return await handler(caller, request)

        return self._transport.serve(guarded, host=host, port=port)

    async def call(
        self, port: int, request: bytes, authorize: Authorize, *, host: str = LOOPBACK
    ) -> bytes:
        return await self._transport.call(port, request, authorize, host=host)
