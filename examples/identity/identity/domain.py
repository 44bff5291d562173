"""Identities and the rules about them, in the standard library alone."""

from __future__ import annotations

import ipaddress
import re
from dataclasses import dataclass, field
from datetime import datetime
from pathlib import Path
from typing import Any, NewType

__all__ = [
    "LOOPBACK",
    "Call",
    "CallFailed",
    "Credentials",
    "IdentityError",
    "Invalid",
    "Peer",
    "Refused",
    "Settings",
    "SettingsFile",
    "SpiffeId",
]

LOOPBACK = "127.0.0.1"

SettingsFile = NewType("SettingsFile", Path)

_HOST_NAME = re.compile(r"(?:[A-Za-z0-9_-]{1,63}\.)*[A-Za-z0-9_-]{1,63}\.?")
_SEGMENT = r"/(?!\.\.?(?:/|$))[A-Za-z0-9._-]+"  # Any but "." and "..".
_WORKLOAD_ID = re.compile(rf"spiffe://[a-z0-9._-]{{1,255}}(?:{_SEGMENT})+")


class IdentityError(Exception):
    """The base of this application's errors."""


class Invalid(IdentityError, ValueError):
    """An ID, a setting or a certificate cannot be used."""


class Refused(IdentityError):
    """One side turned the other down, and the request had no effect."""


class CallFailed(IdentityError):
    """No answer came. A server that distrusts the caller's certificate just hangs up."""


class SpiffeId(str):
    """The name of a workload, such as ``spiffe://example.org/billing``."""

    __slots__ = ()

    def __new__(cls, text: str) -> SpiffeId:
        if len(text) > 2048 or not _WORKLOAD_ID.fullmatch(text):
            raise Invalid(f"{text!r} is not a SPIFFE ID like spiffe://example.org/billing")
        return super().__new__(cls, text)

    @property
    def trust_domain(self) -> str:
        return self.split("/")[2]


@dataclass(frozen=True)
class Peer:
    """Whom a certificate names, and until when."""

    id: SpiffeId
    expires: datetime


@dataclass(frozen=True)
class Call:
    """How one request ended. It holds neither the request nor the reply."""

    incoming: bool
    peer: SpiffeId | None
    """None if the server was never identified."""
    outcome: str
    """``answered``, ``refused`` or ``failed``."""
    seconds: float


@dataclass(frozen=True)
class Credentials:
    """What a service needs for mutual TLS, each in PEM."""

    chain: bytes
    """Its own certificate, followed by any intermediates."""
    key: bytes = field(repr=False)
    bundle: bytes
    """The authorities of its trust domain."""


@dataclass(frozen=True)
class Settings:
    """Who a service is, whom it talks to, and where production keeps its certificates."""

    id: SpiffeId
    peers: frozenset[SpiffeId]
    certificates: Path | None = None
    poll_seconds: float = 1.0
    host: str = LOOPBACK
    """Where the ledger listens, and where billing looks for it."""
    port: int = 0
    """Where the ledger listens. 0 takes a free port."""

    def __post_init__(self) -> None:
        # The bundle speaks for one trust domain, so it must never vouch for a name in another.
        for peer in self.peers:
            if peer.trust_domain != self.id.trust_domain:
                raise Invalid(f"the peer {peer} is outside the trust domain of {self.id}")
        if not self.poll_seconds > 0:
            raise Invalid(f"the seconds between polls must be above 0, not {self.poll_seconds}")
        if not 0 <= self.port <= 65535:
            raise Invalid(f"the port must be from 0 to 65535, not {self.port}")
        if not _HOST_NAME.fullmatch(self.host):
            try:
                ipaddress.IPv6Address(self.host)
            except ValueError:
                raise Invalid(f"{self.host!r} is no IP address or host name") from None

    @classmethod
    def of(
        cls, id: str, *peers: str, certificates: str | Path | None = None, **others: Any
    ) -> Settings:
        """Settings from plain strings. The other fields can be given by name."""
        folder = Path(certificates) if certificates else None
        return cls(SpiffeId(id), frozenset(map(SpiffeId, peers)), folder, **others)
