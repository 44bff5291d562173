"""Mutual TLS with the `ssl` module, for the adapters to share."""

import secrets
import socket
import ssl
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from functools import lru_cache
from pathlib import Path
from typing import Any

import anyio
from cryptography import x509
from cryptography.hazmat.primitives import serialization

from identity.domain import CallFailed, Credentials, Invalid, Refused

__all__ = [
    "MAX_BYTES",
    "address",
    "calling",
    "cannot_listen",
    "listening_address",
    "new_context",
    "no_answer",
    "peer_certificate",
    "shared_context",
]

MAX_BYTES = 2**20
CALL_SECONDS = 10


def new_context(credentials: Credentials, *, server: bool, alpn: str) -> ssl.SSLContext:
    """A context that presents the credentials, and accepts only what their bundle vouches for."""
    context = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER if server else ssl.PROTOCOL_TLS_CLIENT)
    context.minimum_version = ssl.TLSVersion.TLSv1_3
    context.check_hostname = False  # A peer is known by its SPIFFE ID.
    context.verify_mode = ssl.CERT_REQUIRED
    context.load_verify_locations(cadata=credentials.bundle.decode())
    context.set_alpn_protocols([alpn])
    if server:
        context.num_tickets = 0  # A resumed session would skip the check against a newer bundle.

    # `ssl` reads keys only from files, so this one goes to disk under a password used once.
    password = secrets.token_hex().encode()
    key = serialization.load_pem_private_key(credentials.key, None).private_bytes(
        serialization.Encoding.PEM,
        serialization.PrivateFormat.PKCS8,
        serialization.BestAvailableEncryption(password),
    )
    with tempfile.TemporaryDirectory() as folder:
        file = Path(folder, "svid.pem")
        file.write_bytes(key + credentials.chain)
        context.load_cert_chain(file, password=password)
    return context


shared_context = lru_cache(maxsize=16)(new_context)


def peer_certificate(connection: Any) -> x509.Certificate:
    """The verified certificate at the other end of an asyncio transport or stream writer."""
    tls = connection and connection.get_extra_info("ssl_object")
    if tls is None:
        raise ConnectionResetError("the peer hung up")
    return x509.load_der_x509_certificate(tls.getpeercert(binary_form=True))


def address(host: str, port: int) -> str:
    return f"[{host}]:{port}" if ":" in host else f"{host}:{port}"


async def listening_address(host: str) -> str:
    """One IP address, because a name with several would get a different free port on each."""
    try:
        found = await anyio.getaddrinfo(host, None, type=socket.SOCK_STREAM)
    except OSError as error:
        raise cannot_listen(host, error.strerror) from error
    return found[0][4][0]


def cannot_listen(host: str, reason: object) -> Invalid:
    return Invalid(f"cannot listen on {host}: {reason}")


@contextmanager
def calling(port: int) -> Iterator[None]:
    """Give a call its deadline, and turn what goes wrong into the errors of the port."""
    try:
        with anyio.fail_after(CALL_SECONDS):
            yield
    except (ssl.SSLCertVerificationError, Invalid) as error:
        reason = getattr(error, "verify_message", error)
        raise Refused(f"the server on port {port} is not trusted: {reason}") from error
    except OSError as error:
        raise no_answer(port, str(error) or type(error).__name__) from error


def no_answer(port: int, reason: object) -> CallFailed:
    return CallFailed(
        f"no answer on port {port}: {reason}\n"
        "Is the server running, on the same transport, and does it trust this certificate?"
    )
