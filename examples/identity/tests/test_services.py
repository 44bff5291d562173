"""Both services through the Python API, on each transport."""

import socket
import sys

import pytest

from identity.api import Invalid, Refused, Settings, open_billing, open_ledger
from stanchion import Profile
from tests.support import BILLING, LEDGER, STRANGER


@pytest.fixture
def options(transport):
    return {"profile": Profile.TEST, "transport": transport}


@pytest.fixture
async def ledger(options):
    async with open_ledger(Settings.of(LEDGER, BILLING), **options) as ledger:
        yield ledger


async def test_charges_add_up_under_the_callers_id(ledger, options):
    async with open_billing(Settings.of(BILLING, LEDGER), **options) as billing:
        assert await billing.charge(ledger.port, 250) == 250
        assert await billing.charge(ledger.port, 50) == 300
    assert ledger.balances == {BILLING: 300}


@pytest.mark.parametrize(
    ("settings", "cents", "reason"),
    [
        (Settings.of(STRANGER, LEDGER), 1, f"{LEDGER} does not accept {STRANGER}"),
        (Settings.of(BILLING, STRANGER), 1, f"{BILLING} does not accept {LEDGER}"),
        (Settings.of(BILLING, LEDGER), -1, "whole number of cents"),
    ],
    ids=["unknown caller", "unknown server", "bad amount"],
)
async def test_a_refused_charge_is_not_recorded(ledger, options, settings, cents, reason):
    async with open_billing(settings, **options) as billing:
        with pytest.raises(Refused, match=reason):
            await billing.charge(ledger.port, cents)
    assert not ledger.balances


@pytest.mark.skipif(sys.platform != "linux", reason="needs a second loopback address")
async def test_the_host_comes_from_the_settings(options, tmp_path):
    file = tmp_path / "ledger.toml"
    file.write_text(f'id = "{LEDGER}"\npeers = ["{BILLING}"]\nhost = "127.0.0.2"')
    async with (
        open_ledger(file, **options) as ledger,
        open_billing(Settings.of(BILLING, LEDGER, host="127.0.0.2"), **options) as billing,
    ):
        assert await billing.charge(ledger.port, 1) == 1
        socket.create_connection(("127.0.0.2", ledger.port)).close()


async def test_an_unknown_transport_is_named():
    with pytest.raises(Invalid, match="http, grpc, not 'smtp'"):
        async with open_ledger(transport="smtp"):
            pass
