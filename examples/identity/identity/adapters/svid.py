"""The X.509-SVID rules: what SPIFFE asks of a certificate, beyond a valid chain."""

from typing import TypeVar

from cryptography import x509
from cryptography.x509.oid import ExtendedKeyUsageOID

from identity.domain import Invalid, Peer, SpiffeId

__all__ = ["PURPOSES", "identify"]

E = TypeVar("E", bound=x509.ExtensionType)

PURPOSES = (ExtendedKeyUsageOID.SERVER_AUTH, ExtendedKeyUsageOID.CLIENT_AUTH)


def identify(leaf: x509.Certificate) -> Peer:
    """Whom the certificate names. The caller must have verified its chain.

    Raises:
        Invalid: It is not the SVID of a workload.
    """
    names = _find(leaf, x509.SubjectAlternativeName)
    uris = names.value.get_values_for_type(x509.UniformResourceIdentifier) if names else []
    if len(uris) != 1:
        raise Invalid(f"an SVID has exactly one URI name, not {len(uris)}")

    constraints = _find(leaf, x509.BasicConstraints)
    if constraints and constraints.value.ca:
        raise Invalid("an authority's certificate cannot identify a workload")

    usage = _find(leaf, x509.KeyUsage)
    if not (usage and usage.critical and usage.value.digital_signature):
        raise Invalid("an SVID has a critical key usage that allows digital signatures")
    if usage.value.key_cert_sign or usage.value.crl_sign:
        raise Invalid("a workload's key may sign neither certificates nor revocation lists")

    purposes = _find(leaf, x509.ExtendedKeyUsage)
    if purposes and not set(PURPOSES) <= set(purposes.value):
        raise Invalid("an SVID's extended key usage allows both servers and clients")

    return Peer(SpiffeId(uris[0]), leaf.not_valid_after_utc)


def _find(leaf: x509.Certificate, kind: type[E]) -> x509.Extension[E] | None:
    try:
        return leaf.extensions.get_extension_for_class(kind)
    except x509.ExtensionNotFound:
        return None
    except (ValueError, x509.DuplicateExtension, x509.UnsupportedGeneralNameType) as error:
        raise Invalid(f"the certificate's extensions cannot be read: {error}") from error
