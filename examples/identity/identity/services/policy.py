"""Whom this service talks to."""

from datetime import datetime, timezone

from identity.domain import Peer, Refused
from identity.ports import Configuration
from stanchion import service

__all__ = ["Policy"]


@service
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
