"""What every transport does. Each test calls a real server of the same kind as its client."""

import asyncio
import socket
import ssl
from contextlib import closing, suppress
from dataclasses import replace

import anyio
import pytest

from identity import contracts
from identity.adapters import tls
from identity.adapters.authority import Authority
from identity.domain import LOOPBACK, CallFailed, Invalid, Refused
from identity.ports import IdentityProvider, Transport
from stanchion.testing import contract
from tests.support import BILLING, EXPIRED, LEDGER, STRANGER, Holder, handmade, names, peer_of

each_transport = contract(Transport, packages="identity.adapters", instances="dependencies")

untrusted = pytest.mark.parametrize(
    "issue",
    [
        lambda authority, id: authority.issue(id, EXPIRED),
        lambda authority, id: replace(Authority().issue(id), bundle=authority.bundle),
    ],
    ids=["expired", "foreign"],
)


class Echo:
    """A server that notes who called and what they sent."""

    def __init__(self, credentials):
        self.identity = Holder(credentials)
        self.callers, self.requests = [], []

    def serving(self, client, **where):
        return type(client)(self.identity).serve(self.answer, **where)

    async def answer(self, caller, request):
        self.callers.append(caller)
        self.requests.append(request)
        return request


@pytest.fixture
def server(authority):
    return Echo(authority.issue(LEDGER))


@pytest.fixture
def caller(authority):
    return Holder(authority.issue(BILLING))


@pytest.fixture
def dependencies(caller):
    return {IdentityProvider: caller}


def anyone(peer):
    pass


def trust_each_other(*holders):
    bundle = b"".join(holder.credentials.bundle for holder in holders)
    for holder in holders:
        holder.credentials = replace(holder.credentials, bundle=bundle)


@each_transport
@pytest.mark.parametrize("message", [b"", bytes(range(256))], ids=["empty", "binary"])
async def test_each_side_learns_who_the_other_is(client, server, caller, message):
    seen = []
    async with server.serving(client) as port:
        assert await client.call(port, message, seen.append) == message
    assert seen == [peer_of(server.identity.credentials)]
    assert server.callers == [peer_of(caller.credentials)]


@each_transport
@pytest.mark.parametrize("dns", [[], ["ledger.example.org"]], ids=["URI only", "with a DNS name"])
async def test_an_svid_needs_no_host_name(client, server, caller, dns):
    server.identity.credentials = handmade(LEDGER, names=names(LEDGER, dns=dns))
    caller.credentials = handmade(BILLING, names=names(BILLING, dns=dns))
    trust_each_other(server.identity, caller)
    async with server.serving(client) as port:
        assert await client.call(port, bytes(tls.MAX_BYTES // 2), anyone) == server.requests[0]


@each_transport
@pytest.mark.parametrize("host", ["127.0.0.2", "::1", "localhost"])
async def test_it_listens_and_calls_where_it_is_told(client, server, host):
    try:
        socket.create_server((host, 0), family=socket.getaddrinfo(host, 0)[0][0]).close()
    except OSError:
        pytest.skip(f"this machine has no {host}")
    async with server.serving(client, host=host) as port:
        assert await client.call(port, b"here", anyone, host=host) == b"here"
        with pytest.raises(Invalid, match=f"cannot listen on {host}"):
            async with server.serving(client, host=host, port=port):
                pass


@each_transport
async def test_a_handlers_refusal_reaches_the_caller(client, server):
    await contracts.passes_on_a_handlers_refusal(client, type(client)(server.identity))


@each_transport
async def test_nothing_is_sent_to_an_unauthorized_server(client, server):
    await contracts.sends_nothing_to_an_unauthorized_server(client, type(client)(server.identity))


@each_transport
async def test_a_request_goes_to_the_very_certificate_that_was_authorized(
    client, server, authority
):
    seen = []

    def swap_once_authorized(peer):
        if not seen:
            server.identity.credentials = authority.issue(STRANGER)
        seen.append(peer)

    async with server.serving(client) as port:
        await client.call(port, b"secret", swap_once_authorized)
    assert seen[-1] == peer_of(server.identity.last_given)


@each_transport
@untrusted
async def test_an_untrusted_server_is_refused(client, server, authority, issue):
    server.identity.credentials = issue(authority, LEDGER)
    async with server.serving(client) as port:
        with pytest.raises(Refused, match="is not trusted"):
            await client.call(port, b"secret", anyone)
    assert not server.requests


@each_transport
@untrusted
async def test_an_untrusted_caller_is_turned_away(client, server, caller, authority, issue):
    async with server.serving(client) as port:
        await client.call(port, b"trusted", anyone)
        caller.credentials = issue(authority, BILLING)
        with pytest.raises(CallFailed, match="does it trust this certificate"):
            await client.call(port, b"untrusted", anyone)
    assert server.requests == [b"trusted"]


@each_transport
async def test_a_caller_with_no_certificate_is_hung_up_on(client, server, authority):
    context = ssl.create_default_context(cadata=authority.bundle.decode())
    context.check_hostname = False
    context.set_alpn_protocols(["h2", "http/1.1"])
    async with server.serving(client) as port:
        with suppress(ConnectionError):
            reader, writer = await asyncio.open_connection(LOOPBACK, port, ssl=context)
            with closing(writer), suppress(ssl.SSLError):
                assert await asyncio.wait_for(reader.read(), 30) == b""


@each_transport
@pytest.mark.parametrize("side", ["server", "caller"])
async def test_a_trusted_certificate_that_is_no_svid_is_refused(client, server, caller, side):
    holder = server.identity if side == "server" else caller
    holder.credentials = handmade(LEDGER, names=names(LEDGER, BILLING))
    trust_each_other(server.identity, caller)
    async with server.serving(client) as port:
        with pytest.raises(Refused, match="exactly one URI"):
            await client.call(port, b"secret", anyone)
    assert not server.requests


@each_transport
async def test_new_connections_use_new_certificates_and_bundles(client, server, caller):
    seen, old = [], caller.credentials
    async with server.serving(client) as port:
        await client.call(port, b"", anyone)
        server.identity.credentials, caller.credentials = handmade(LEDGER), handmade(BILLING)
        trust_each_other(server.identity, caller)
        await client.call(port, b"", seen.append)
        assert seen == [peer_of(server.identity.credentials)]
        assert server.callers[-1] == peer_of(caller.credentials)

        caller.credentials = replace(old, bundle=caller.credentials.bundle)
        with pytest.raises(CallFailed):
            await client.call(port, b"", anyone)


@each_transport
async def test_an_oversized_request_is_not_handled(client, server):
    async with server.serving(client) as port:
        with pytest.raises(CallFailed):
            await client.call(port, bytes(tls.MAX_BYTES + 1), anyone)
    assert not server.requests


@each_transport
async def test_a_silent_server_fails_the_call(client, monkeypatch):
    monkeypatch.setattr(tls, "CALL_SECONDS", 0.05)
    with socket.create_server((LOOPBACK, 0)) as silent, pytest.raises(CallFailed, match="Timeout"):
        await client.call(silent.getsockname()[1], b"", anyone)


@each_transport
async def test_a_call_can_be_cancelled_while_it_waits_for_the_answer(client, server):
    released = anyio.Event()

    async def cancel_the_caller(caller, request):
        scope.cancel()
        await released.wait()
        return b""

    server.answer = cancel_the_caller
    async with server.serving(client) as port:
        try:
            with anyio.CancelScope() as scope:
                await client.call(port, b"", anyone)
        finally:
            released.set()
    assert scope.cancelled_caught


@each_transport
async def test_proxy_settings_are_ignored(client, server, monkeypatch):
    with socket.create_server((LOOPBACK, 0)) as silent:
        proxy = f"{LOOPBACK}:{silent.getsockname()[1]}"
        for name in "grpc_proxy", "https_proxy", "http_proxy":
            monkeypatch.setenv(name, f"http://{proxy}")
        for name in "no_grpc_proxy", "no_proxy", "NO_PROXY":
            monkeypatch.delenv(name, raising=False)
        monkeypatch.setenv("GRPC_ADDRESS_HTTP_PROXY", proxy)
        monkeypatch.setenv("GRPC_ADDRESS_HTTP_PROXY_ENABLED_ADDRESSES", LOOPBACK)
        async with server.serving(client) as port:
            assert await client.call(port, b"direct", anyone) == b"direct"
