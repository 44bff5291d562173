"""What an adapter must do to stand behind a port, as checks that raise `AssertionError`.

They are in the package so that an adapter written elsewhere can be held to them. Each takes a
started adapter and knows only its port, which the `contract` layer in pyproject.toml enforces. The
tests run them on every adapter here, beside further checks that need this package's own adapters.
"""

from cryptography import x509
from cryptography.hazmat.primitives.serialization import load_pem_private_key

from identity.domain import Peer, Refused, Settings, SpiffeId
from identity.ports import Configuration, IdentityProvider, Transport

__all__ = [
    "gives_the_same_until_a_rotation",
    "gives_what_was_set",
    "keeps_the_key_out_of_logs",
    "key_certificate_and_bundle_belong_together",
    "passes_on_a_handlers_refusal",
    "sends_nothing_to_an_unauthorized_server",
]


def gives_what_was_set(configuration: Configuration, expected: Settings) -> None:
    settings = configuration.settings()
    assert settings == expected
    assert {type(id) for id in (settings.id, *settings.peers)} == {SpiffeId}


def key_certificate_and_bundle_belong_together(provider: IdentityProvider, bundle: bytes) -> None:
    """``bundle`` holds the one authority that issued the provider's certificate."""
    credentials = provider.current()
    leaf = x509.load_pem_x509_certificate(credentials.chain)
    assert load_pem_private_key(credentials.key, None).public_key() == leaf.public_key()
    assert credentials.bundle == bundle
    leaf.verify_directly_issued_by(x509.load_pem_x509_certificate(credentials.bundle))


def gives_the_same_until_a_rotation(provider: IdentityProvider) -> None:
    assert provider.current() == provider.current()


def keeps_the_key_out_of_logs(provider: IdentityProvider) -> None:
    assert "PRIVATE KEY" not in repr(provider.current())


async def passes_on_a_handlers_refusal(client: Transport, server: Transport) -> None:
    """The two transports must trust each other's certificates."""

    async def refuse(caller: Peer, request: bytes) -> bytes:
        raise Refused("as you wish")

    async with server.serve(refuse) as port:
        try:
            await client.call(port, b"", lambda peer: None)
        except Refused as refusal:
            assert "as you wish" in str(refusal)
        else:
            raise AssertionError("the handler refused, and the call succeeded")


async def sends_nothing_to_an_unauthorized_server(client: Transport, server: Transport) -> None:
    """The two transports must trust each other's certificates."""
    requests = []

    async def note(caller: Peer, request: bytes) -> bytes:
        requests.append(request)
        return b""

    def authorize_nobody(peer: Peer) -> None:
        raise Refused("not you")

    async with server.serve(note) as port:
        try:
            await client.call(port, b"secret", authorize_nobody)
        except Refused as refusal:
            assert "not you" in str(refusal)
        else:
            raise AssertionError("the server was not authorized, and the call succeeded")
        await client.call(port, b"public", lambda peer: None)
    assert requests == [b"public"]
