"""The real `spiffe` client against an agent of the test's own."""

from dataclasses import replace

import anyio
import grpc
import pytest

from identity.adapters import workload_api
from identity.adapters.authority import Authority
from identity.api import CallFailed, Invalid, Refused, Settings
from identity.ports import Charges, IdentityProvider, Transport
from identity.services.ledger import Ledger
from identity.wiring import wire
from stanchion import LifecycleError, Profile
from tests.support import BILLING, EXPIRED, LEDGER, STRANGER, Holder, handmade, until


def production(service, id, peer, transport="http"):
    settings = Settings.of(id, peer, poll_seconds=0.02)
    return wire(service, Profile.PRODUCTION, transport, settings, "workload_api")


async def takes(container, credentials):
    await until(lambda: container[IdentityProvider].current() == credentials)


async def test_two_services_talk_before_and_after_a_new_authority(agent, authority, transport):
    agent.offer(authority.issue(STRANGER), authority.issue(LEDGER), authority.issue(BILLING))
    async with (
        production("ledger", LEDGER, BILLING, transport) as ledger,
        production("billing", BILLING, LEDGER, transport) as billing,
    ):
        assert await billing[Charges].charge(ledger[Ledger].port, 1) == 1
        new = Authority()
        svids = {ledger: new.issue(LEDGER), billing: new.issue(BILLING)}
        agent.offer(*svids.values())
        for container, svid in svids.items():
            await takes(container, svid)
        assert await billing[Charges].charge(ledger[Ledger].port, 1) == 2
    await until(lambda: not agent.streams)


async def test_a_chain_keeps_its_intermediate(agent):
    agent.offer(svid := handmade(LEDGER))
    async with production("ledger", LEDGER, BILLING) as ledger:
        assert ledger[IdentityProvider].current() == svid


async def test_a_federated_authority_cannot_vouch_for_our_names(agent, authority, transport):
    foreign = Authority()
    ours = authority.issue(LEDGER), authority.issue(BILLING)
    agent.offer(*ours, federated={"spiffe://example.com": foreign.bundle})

    def forged(id):
        container = wire("billing", Profile.TEST, transport, Settings.of(id, LEDGER, BILLING))
        holder = Holder(replace(foreign.issue(id), bundle=authority.bundle))
        with container.override(IdentityProvider, holder):
            return container[Transport]

    async def echo(caller, request):
        return request

    async with (
        production("ledger", LEDGER, BILLING, transport) as ledger,
        production("billing", BILLING, LEDGER, transport) as billing,
        forged(LEDGER).serve(echo) as impostor,
    ):
        with pytest.raises(CallFailed):
            await forged(BILLING).call(ledger[Ledger].port, b"1", lambda server: None)
        with pytest.raises(Refused, match="is not trusted"):
            await billing[Charges].charge(impostor, 1)
        assert not ledger[Ledger].balances


@pytest.mark.parametrize("ending", ["restart", "CANCELLED", "UNAVAILABLE", "withdrawn", "expired"])
async def test_it_keeps_its_svid_through_trouble_and_then_follows_again(
    agent, authority, ending, caplog
):
    agent.offer(first := authority.issue(LEDGER))
    async with production("ledger", LEDGER, BILLING) as ledger:
        if ending == "restart":
            await anyio.to_thread.run_sync(agent.stop)
            await anyio.sleep(0.1)  # A few polls pass with no agent.
        elif ending.isupper():
            (stream,) = agent.streams
            agent.end_streams(grpc.StatusCode[ending])
            await until(lambda: stream not in agent.streams)
        else:
            bad = (STRANGER,) if ending == "withdrawn" else (LEDGER, EXPIRED)
            agent.offer(authority.issue(*bad))
            await until(lambda: "Keeping the last good certificate" in caplog.text)
        assert ledger[IdentityProvider].current() == first

        agent.offer(second := authority.issue(LEDGER))
        if ending == "restart":
            agent.start()
        await takes(ledger, second)


@pytest.mark.parametrize(
    ("trouble", "cause"),
    [
        ("unset", "SPIFFE_ENDPOINT_SOCKET is not set"),
        ("no scheme", "scheme must be set"),
        ("no socket", "does not exist"),
        ("not registered", "Timeout waiting for the first update"),
        ("another id", f"it offers {STRANGER}, not {LEDGER}"),
        ("expired", "not valid at validation time"),
    ],
)
async def test_a_start_without_an_svid_says_why(agent, authority, monkeypatch, trouble, cause):
    addresses = {"unset": "", "no scheme": "agent.sock", "no socket": f"{agent.address}-not"}
    monkeypatch.setenv("SPIFFE_ENDPOINT_SOCKET", addresses.get(trouble, agent.address))
    if trouble == "not registered":
        monkeypatch.setattr(workload_api, "FIRST_UPDATE_SECONDS", 0.1)
    else:
        agent.offer(authority.issue(LEDGER if trouble == "expired" else STRANGER, EXPIRED))
    with pytest.raises(LifecycleError) as raised:
        await production("ledger", LEDGER, BILLING).start()
    assert raised.group_contains(Invalid, match=cause)
    await until(lambda: not agent.streams)
