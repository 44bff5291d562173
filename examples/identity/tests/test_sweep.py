"""Whichever start or stop fails, hangs or is cancelled, nothing is left behind."""

import grpc
import pytest

from identity.adapters.files import save
from identity.domain import Settings
from identity.services.billing import Billing
from identity.services.ledger import Ledger
from identity.wiring import PROVIDERS, wire
from stanchion import Profile
from stanchion.testing import sweep
from tests.support import BILLING, LEDGER


@pytest.mark.parametrize("provider", PROVIDERS)
async def test_the_ledger_survives_a_sweep(tmp_path, authority, agent, transport, provider):
    agent.offer(authority.issue(LEDGER), authority.issue(BILLING))

    def production(service, id, peer):
        save(tmp_path / service, authority.issue(id))
        settings = Settings.of(id, peer, certificates=tmp_path / service)
        return wire(service, Profile.PRODUCTION, transport, settings, provider)

    async def charge_once(ledger):
        async with production("billing", BILLING, LEDGER) as billing:
            await billing[Billing].charge(ledger[Ledger].port, 1)

    # grpcio has one polling thread, which ends when its last object is collected. This keeps it
    # from coming and going with the garbage collector during the sweep.
    async with grpc.aio.insecure_channel(agent.address):
        report = await sweep(lambda: production("ledger", LEDGER, BILLING), charge_once)
    assert not report.findings, str(report)
