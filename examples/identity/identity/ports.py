"""What the services offer, and what they need. `identity.contracts` holds adapters to it."""

from collections.abc import Awaitable, Callable, Mapping
from contextlib import AbstractAsyncContextManager
from typing import Protocol

from identity.domain import LOOPBACK, Call, Credentials, Peer, Settings, SpiffeId

__all__ = [
    "Accounts",
    "Authorize",
    "Charges",
    "Configuration",
    "Handler",
    "IdentityProvider",
    "Log",
    "Transport",
]

Authorize = Callable[[Peer], None]
"""Raises `Refused` unless the peer may be talked to."""

Handler = Callable[[Peer, bytes], Awaitable[bytes]]
"""Answers a caller's request, or raises `Refused`."""


# Inbound: the services implement these, and the outside calls them.


class Charges(Protocol):
    async def charge(self, port: int, cents: int) -> int:
        """Record an amount with the ledger on that port, and return the new balance.

        Raises:
            Refused: Either service turned the other down, or the ledger turned the amount down.
            CallFailed: There was no answer, so the amount may or may not have been recorded.
        """


class Accounts(Protocol):
    async def record(self, account: SpiffeId, cents: int) -> int:
        """Add an amount to an account, and return its new balance."""

    def balances(self) -> Mapping[SpiffeId, int]: ...


# Outbound: the services call these, and adapters implement them.


class Configuration(Protocol):
    def settings(self) -> Settings:
        """This service's settings. Raises `Invalid` if one is missing or malformed."""


class IdentityProvider(Protocol):
    def current(self) -> Credentials:
        """The newest credentials for this service's ID. Any thread may ask."""


class Log(Protocol):
    def write(self, call: Call) -> None:
        """Note a call that has ended."""


class Transport(Protocol):
    """Requests and replies over mutual TLS.

    A transport authenticates: each connection uses the provider's current credentials, and a
    `Peer` comes only from a valid X.509-SVID. Whom to authorize is for its user to say.
    """

    def serve(
        self, handler: Handler, *, host: str = LOOPBACK, port: int = 0
    ) -> AbstractAsyncContextManager[int]:
        """Answer requests for the length of the block, which gets the port. 0 takes a free one.

        Raises:
            Invalid: It cannot listen there.
        """

    async def call(
        self, port: int, request: bytes, authorize: Authorize, *, host: str = LOOPBACK
    ) -> bytes:
        """Send a request, at most once, and only after ``authorize`` has accepted the server.

        Raises:
            Refused: The server is not trusted or not authorized, or it refused the request.
            CallFailed: There was no answer.
        """
