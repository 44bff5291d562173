"""What every identity provider does."""

from datetime import datetime, timezone

import pytest

from identity import contracts
from identity.adapters.authority import Authority
from identity.adapters.files import save
from identity.adapters.given import Given
from identity.domain import Settings
from identity.ports import Configuration, IdentityProvider
from stanchion.testing import contract
from tests.support import LEDGER, peer_of

each_provider = contract(IdentityProvider, packages="identity.adapters", instances="dependencies")


@pytest.fixture
def dependencies(tmp_path, authority, agent):
    agent.offer(authority.issue(LEDGER))
    save(tmp_path, authority.issue(LEDGER))
    return {Authority: authority, Configuration: Given(Settings.of(LEDGER, certificates=tmp_path))}


@each_provider
def test_it_gives_a_live_svid_for_the_configured_id(provider):
    peer = peer_of(provider.current())
    assert peer.id == LEDGER
    assert peer.expires > datetime.now(timezone.utc)


@each_provider
def test_the_key_certificate_and_bundle_belong_together(provider, authority):
    contracts.key_certificate_and_bundle_belong_together(provider, authority.bundle)


@each_provider
def test_it_gives_the_same_until_a_rotation(provider):
    contracts.gives_the_same_until_a_rotation(provider)


@each_provider
def test_the_key_stays_out_of_logs(provider):
    contracts.keeps_the_key_out_of_logs(provider)
