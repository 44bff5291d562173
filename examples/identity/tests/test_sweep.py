"""Whichever start or stop fails, hangs or is cancelled, nothing is left behind."""

from identity.adapters.files import save
from identity.domain import Settings
from identity.services.billing import Billing
from identity.services.ledger import Ledger
from identity.wiring import wire
from stanchion import Profile
from stanchion.testing import sweep
from tests.support import BILLING, LEDGER


async def test_the_ledger_survives_a_sweep(tmp_path, authority, transport):
    def production(service, id, peer):
        save(tmp_path / service, authority.issue(id))
        settings = Settings.of(id, peer, certificates=tmp_path / service)
        return wire(service, Profile.PRODUCTION, transport, settings)

    async def charge_once(ledger):
        async with production("billing", BILLING, LEDGER) as billing:
            await billing[Billing].charge(ledger[Ledger].port, 1)

    report = await sweep(lambda: production("ledger", LEDGER, BILLING), charge_once)
    assert not report.findings, str(report)
