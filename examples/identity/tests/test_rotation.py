"""Certificates that change under running services."""

from dataclasses import replace
from datetime import timedelta

import anyio
import pytest

from identity.adapters.authority import Authority, InMemory
from identity.adapters.files import load, save
from identity.adapters.given import Given
from identity.domain import Invalid, Settings
from identity.ports import IdentityProvider
from identity.services.billing import Billing
from identity.services.ledger import Ledger
from identity.wiring import wire
from stanchion import Profile
from tests.support import BILLING, EXPIRED, LEDGER, STRANGER, handmade, until

FAULTS = {
    "half a chain": lambda ca, good: replace(good, chain=good.chain[:200]),
    "half a key": lambda ca, good: replace(good, key=good.key[:100]),
    "half a bundle": lambda ca, good: replace(good, bundle=good.bundle + good.bundle[:200]),
    "empty": lambda ca, good: replace(good, chain=b""),
    "another key": lambda ca, good: replace(good, key=ca.issue(LEDGER).key),
    "another bundle": lambda ca, good: replace(good, bundle=Authority().bundle),
    "another id": lambda ca, good: ca.issue(STRANGER),
    "expired": lambda ca, good: ca.issue(LEDGER, EXPIRED),
}


@pytest.fixture
def production(tmp_path, authority, transport):
    def container(service, id, peer):
        save(tmp_path / service, authority.issue(id))
        settings = Settings.of(id, peer, certificates=tmp_path / service)
        return wire(service, Profile.PRODUCTION, transport, replace(settings, poll_seconds=0.02))

    return container


@pytest.fixture
async def ledger(production):
    async with production("ledger", LEDGER, BILLING) as container:
        yield container


@pytest.fixture
async def billing(production):
    async with production("billing", BILLING, LEDGER) as container:
        yield container


async def rotate(container, folder, credentials):
    save(folder, credentials)
    await until(lambda: container[IdentityProvider].current() == credentials)


async def test_no_call_fails_while_the_authority_is_replaced(tmp_path, authority, ledger, billing):
    old, new, charges = authority, Authority(), []
    both = old.bundle + new.bundle

    async def keep_charging():
        while True:
            charges.append(await billing[Billing].charge(ledger[Ledger].port, 1))

    async with anyio.create_task_group() as tasks:
        tasks.start_soon(keep_charging)
        for issuer, bundle in (old, both), (new, both), (new, new.bundle):
            for container, name, id in (ledger, "ledger", LEDGER), (billing, "billing", BILLING):
                await rotate(container, tmp_path / name, replace(issuer.issue(id), bundle=bundle))
                # A call that began with the last set may still be on its way.
                enough = len(charges) + 2
                await until(lambda enough=enough: len(charges) >= enough)
        tasks.cancel_scope.cancel()
    assert charges == list(range(1, len(charges) + 1))


async def test_bad_files_leave_the_service_up(tmp_path, authority, ledger, billing, caplog):
    good = ledger[IdentityProvider].current()
    for name in "svid.pem", "svid_key.pem":
        caplog.clear()
        save(tmp_path / "ledger", good)
        (tmp_path / "ledger" / name).write_text("-----BEGIN")
        await until(lambda name=name: f"{name} " in caplog.text)
        assert ledger[IdentityProvider].current() == good
        assert await billing[Billing].charge(ledger[Ledger].port, 0) == 0
    await rotate(ledger, tmp_path / "ledger", authority.issue(LEDGER))
    assert await billing[Billing].charge(ledger[Ledger].port, 0) == 0


@pytest.mark.parametrize("spoil", FAULTS.values(), ids=FAULTS)
def test_a_bad_set_is_not_loaded(tmp_path, authority, spoil):
    save(tmp_path, spoil(authority, authority.issue(LEDGER)))
    with pytest.raises(Invalid, match="cannot use"):
        load(tmp_path, LEDGER)


def test_a_chain_is_loaded_with_its_intermediate(tmp_path):
    save(tmp_path, credentials := handmade(LEDGER))
    assert load(tmp_path, LEDGER) == credentials


def test_an_svid_in_memory_is_renewed_when_due(authority, monkeypatch):
    monkeypatch.setattr("identity.adapters.authority.LIFETIME", timedelta(0))
    provider = InMemory(authority, Given(Settings.of(LEDGER)))
    assert provider.current().chain != provider.current().chain


@pytest.mark.parametrize("name", ["svid.pem", "svid_key.pem", "bundle.pem"])
def test_files_are_read_as_windows_saves_them_or_the_encoding_is_named(tmp_path, authority, name):
    save(tmp_path, credentials := authority.issue(LEDGER))
    text = (tmp_path / name).read_text()
    (tmp_path / name).write_text(text, encoding="utf-8-sig", newline="\r\n")
    assert load(tmp_path, LEDGER).chain == credentials.chain
    for encoding in "utf-16", "utf-16-be":
        (tmp_path / name).write_text(text, encoding=encoding)
        with pytest.raises(Invalid, match=f"{name} is in UTF-16; save it as UTF-8"):
            load(tmp_path, LEDGER)
