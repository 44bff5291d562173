"""What every source of configuration does, and how the environment can be wrong."""

from dataclasses import replace

import pytest

from identity.adapters.environment import Environment
from identity.domain import Invalid, Settings, SpiffeId
from identity.ports import Configuration
from stanchion.testing import contract
from tests.support import BILLING, LEDGER, STRANGER

SETTINGS = replace(Settings.of(LEDGER, BILLING, STRANGER, certificates="certs"), poll_seconds=2.5)


@pytest.fixture(autouse=True)
def environment(monkeypatch):
    monkeypatch.setenv("IDENTITY_ID", LEDGER)
    monkeypatch.setenv("IDENTITY_PEERS", f"{BILLING}, {STRANGER}")
    monkeypatch.setenv("IDENTITY_CERTIFICATES", "certs")
    monkeypatch.setenv("IDENTITY_POLL_SECONDS", "2.5")


@contract(Configuration, packages="identity.adapters", instances={Settings: SETTINGS})
def test_it_gives_what_was_set_with_ids_parsed(configuration):
    settings = configuration.settings()
    assert settings == SETTINGS
    assert {type(id) for id in (settings.id, *settings.peers)} == {SpiffeId}


@pytest.mark.parametrize(
    ("name", "value", "cause"),
    [
        ("IDENTITY_PEERS", " ", "IDENTITY_PEERS is not set"),
        ("IDENTITY_ID", "ledger", "'ledger' is not a SPIFFE ID"),
        ("IDENTITY_POLL_SECONDS", "soon", "IDENTITY_POLL_SECONDS"),
        ("IDENTITY_POLL_SECONDS", "0", "IDENTITY_POLL_SECONDS"),
    ],
)
def test_a_bad_variable_is_explained(monkeypatch, name, value, cause):
    monkeypatch.setenv(name, value)
    with pytest.raises(Invalid, match=cause):
        Environment().settings()
