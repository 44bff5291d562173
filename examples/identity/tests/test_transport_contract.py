"""What every transport does. Each test has a real server, and a client with its own identity."""

import socket
from dataclasses import replace

import pytest
from identity.adapters import tls
from identity.adapters.authority import Authority
from identity.domain import CallFailed, Refused
from identity.ports import IdentityProvider, Transport

from stanchion import Container
from tests.support import BILLING, EXPIRED, LEDGER, Holder, handmade, names, peer_of


def anyone(peer):
    pass


@pytest.fixture
def server_identity(authority):
    return Holder(authority.issue(LEDGER))


@pytest.fixture
def client_identity(authority):
    return Holder(authority.issue(BILLING))


@pytest.fixture
def server(transport, server_identity):
    return Container(
        packages=f"identity.adapters.{transport}", instances={IdentityProvider: server_identity}
    )[Transport]


@pytest.fixture
def client(server, client_identity):
    return type(server)(client_identity)


@pytest.fixture
def received():
    return []


@pytest.fixture
async def port(server, received):
    async def echo(caller, request):
        received.append((caller, request))
        return request

    async with server.serve(echo) as port:
        yield port


def trust_each_other(*holders):
    bundle = b"".join(holder.credentials.bundle for holder in holders)
    for holder in holders:
        holder.credentials = replace(holder.credentials, bundle=bundle)


@pytest.mark.parametrize("message", [b"", bytes(range(256))], ids=["empty", "binary"])
async def test_each_side_learns_who_the_other_is(
    client, port, received, server_identity, client_identity, message
):
    servers = []
    assert await client.call(port, message, servers.append) == message
    assert servers == [peer_of(server_identity.credentials)]
    assert received == [(peer_of(client_identity.credentials), message)]


async def test_a_handlers_refusal_reaches_the_caller(server, client):
    async def refuse(caller, request):
        raise Refused("not today")

    async with server.serve(refuse) as port:
        with pytest.raises(Refused, match="not today"):
            await client.call(port, b"", anyone)


async def test_nothing_is_sent_to_an_unauthorized_server(client, port, received):
    def nobody(peer):
        raise Refused("not you")

    with pytest.raises(Refused, match="not you"):
        await client.call(port, b"secret", nobody)
    await client.call(port, b"public", anyone)
    assert [request for _, request in received] == [b"public"]


async def test_a_server_that_changes_once_authorized_is_authorized_again(
    client, port, received, authority, server_identity
):
    first, second = server_identity.credentials, authority.issue(f"{LEDGER}/other")

    def only_the_first(peer):
        server_identity.credentials = second
        if peer != peer_of(first):
            raise Refused("not you")

    # Either the request goes over the connection that was authorized, or it does not go.
    try:
        await client.call(port, b"secret", only_the_first)
    except Refused:
        assert not received
    else:
        assert server_identity.last_given == first


UNTRUSTED = {
    "expired": lambda authority, id: authority.issue(id, EXPIRED),
    "foreign": lambda authority, id: replace(Authority().issue(id), bundle=authority.bundle),
}


@pytest.mark.parametrize("issue", UNTRUSTED.values(), ids=UNTRUSTED)
async def test_an_untrusted_server_is_refused(
    client, port, received, authority, server_identity, issue
):
    server_identity.credentials = issue(authority, LEDGER)
    with pytest.raises(Refused, match="is not trusted"):
        await client.call(port, b"secret", anyone)
    assert not received


@pytest.mark.parametrize("issue", UNTRUSTED.values(), ids=UNTRUSTED)
async def test_an_untrusted_caller_is_turned_away(
    client, port, received, authority, client_identity, issue
):
    await client.call(port, b"trusted", anyone)
    client_identity.credentials = issue(authority, BILLING)
    with pytest.raises(CallFailed, match="does it trust this certificate"):
        await client.call(port, b"untrusted", anyone)
    assert [request for _, request in received] == [b"trusted"]


@pytest.mark.parametrize("side", ["server_identity", "client_identity"])
async def test_a_trusted_certificate_that_is_no_svid_is_refused(
    client, port, received, server_identity, client_identity, request, side
):
    request.getfixturevalue(side).credentials = handmade(LEDGER, names=names(LEDGER, BILLING))
    trust_each_other(server_identity, client_identity)
    with pytest.raises(Refused, match="exactly one URI"):
        await client.call(port, b"secret", anyone)
    assert not received


async def test_new_connections_use_new_certificates_and_bundles(
    client, port, received, server_identity, client_identity
):
    await client.call(port, b"", anyone)
    server_identity.credentials, client_identity.credentials = handmade(LEDGER), handmade(BILLING)
    trust_each_other(server_identity, client_identity)
    servers = []
    await client.call(port, b"", servers.append)
    assert servers == [peer_of(server_identity.credentials)]
    assert received[-1][0] == peer_of(client_identity.credentials)


async def test_an_oversized_request_is_not_handled(client, port, received):
    with pytest.raises(CallFailed):
        await client.call(port, bytes(tls.MAX_BYTES + 1), anyone)
    assert not received


async def test_a_silent_server_fails_the_call(client, monkeypatch):
    monkeypatch.setattr(tls, "CALL_SECONDS", 0.05)
    with socket.create_server((tls.HOST, 0)) as silent, pytest.raises(CallFailed, match="Timeout"):
        await client.call(silent.getsockname()[1], b"", anyone)


async def test_proxy_settings_are_ignored(client, port, monkeypatch):
    with socket.create_server((tls.HOST, 0)) as silent:
        proxy = f"{tls.HOST}:{silent.getsockname()[1]}"
        for name in "grpc_proxy", "https_proxy", "http_proxy":
            monkeypatch.setenv(name, f"http://{proxy}")
        for name in "no_grpc_proxy", "no_proxy", "NO_PROXY":
            monkeypatch.delenv(name, raising=False)
        monkeypatch.setenv("GRPC_ADDRESS_HTTP_PROXY", proxy)
        monkeypatch.setenv("GRPC_ADDRESS_HTTP_PROXY_ENABLED_ADDRESSES", tls.HOST)
        assert await client.call(port, b"direct", anyone) == b"direct"
