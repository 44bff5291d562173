"""What the services need from the world. tests/test_*_contract.py hold each adapter to it."""

from collections.abc import Awaitable, Callable
from contextlib import AbstractAsyncContextManager
from typing import Protocol

from identity.domain import Credentials, Peer, Settings

__all__ = ["Authorize", "Configuration", "Handler", "IdentityProvider", "Transport"]

Authorize = Callable[[Peer], None]
"""Raises `Refused` unless the peer may be talked to."""

Handler = Callable[[Peer, bytes], Awaitable[bytes]]
"""Answers a caller's request, or raises `Refused`."""


class Configuration(Protocol):
    def settings(self) -> Settings:
        """This service's settings. Raises `Invalid` if one is missing or malformed."""


class IdentityProvider(Protocol):
    def current(self) -> Credentials:
        """The newest credentials for this service's ID. Any thread may ask."""


class Transport(Protocol):
    """Requests and replies over mutual TLS on loopback.

    A transport authenticates: each connection uses the provider's current credentials, and a
    `Peer` comes only from a valid X.509-SVID. Whom to authorize is for its user to say.
    """

    def serve(self, handler: Handler) -> AbstractAsyncContextManager[int]:
        """Answer requests for the length of the block, on the free port that it gives."""

    async def call(self, port: int, request: bytes, authorize: Authorize) -> bytes:
        """Send a request, at most once, and only after ``authorize`` has accepted the server.

        Raises:
            Refused: The server is not trusted or not authorized, or it refused the request.
            CallFailed: There was no answer.
        """
