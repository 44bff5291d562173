"""The rules for IDs, certificates and peers. Nothing here opens a socket."""

from datetime import datetime, timezone

import pytest
from cryptography import x509
from cryptography.x509.oid import ExtendedKeyUsageOID

from identity.adapters.authority import key_usage
from identity.adapters.given import Given
from identity.domain import Invalid, Peer, Refused, Settings, SpiffeId
from identity.services.policy import Policy
from tests.support import BILLING, LEDGER, handmade, names, peer_of


@pytest.mark.parametrize("text", ["spiffe://a/b", "spiffe://a-1_.b/Ns/.x/.../y_-"])
def test_well_formed_ids_are_kept_as_written(text):
    assert SpiffeId(text) == text


@pytest.mark.parametrize(
    "text",
    [
        *("https://a/b", "SPIFFE://a/b", "spiffe:///b", "spiffe://A/b", "spiffe://a:1/b"),
        *("spiffe://u@a/b", "spiffe://a", "spiffe://a/", "spiffe://a/b/", "spiffe://a//b"),
        *("spiffe://a/./b", "spiffe://a/b/..", "spiffe://a/%62", "spiffe://a/b?c"),
        *("spiffe://a/b#c", "spiffe://a/é", "spiffe://a/b\n"),
        pytest.param(f"spiffe://{'a' * 256}/b", id="long-domain"),
        pytest.param(f"spiffe://a/{'b' * 2048}", id="long-path"),
    ],
)
def test_malformed_ids_are_invalid(text):
    with pytest.raises(Invalid, match="not a SPIFFE ID"):
        SpiffeId(text)


@pytest.mark.parametrize(
    ("changes", "reason"),
    [
        ({"names": None}, "exactly one URI"),
        ({"names": names(dns=["localhost"])}, "exactly one URI"),
        ({"names": names(BILLING, "urn:other")}, "exactly one URI"),
        ({"names": names("spiffe://example.org")}, "not a SPIFFE ID"),
        ({"constraints": x509.BasicConstraints(True, None)}, "authority's certificate"),
        ({"usage": None}, "digital signatures"),
        ({"usage": key_usage()}, "digital signatures"),
        ({"usage": key_usage(digital_signature=True, key_cert_sign=True)}, "may sign neither"),
        ({"usage": key_usage(digital_signature=True, crl_sign=True)}, "may sign neither"),
        ({"purposes": x509.ExtendedKeyUsage([ExtendedKeyUsageOID.CLIENT_AUTH])}, "both servers"),
    ],
)
def test_a_certificate_that_is_no_svid_names_nobody(changes, reason):
    with pytest.raises(Invalid, match=reason):
        peer_of(handmade(BILLING, **changes))


def test_a_peer_in_another_trust_domain_cannot_be_listed():
    with pytest.raises(Invalid, match="outside the trust domain"):
        Settings.of(LEDGER, "spiffe://example.com/billing")


def test_a_listed_peer_is_refused_once_its_certificate_expires():
    policy = Policy(Given(Settings.of(LEDGER, BILLING)))
    with pytest.raises(Refused, match="has expired"):
        policy.authorize(Peer(SpiffeId(BILLING), datetime(2020, 1, 1, tzinfo=timezone.utc)))
