"""Identities from a certificate authority in memory, for tests and development."""

from datetime import datetime, timedelta, timezone
from functools import cache

from cryptography import x509
from cryptography.hazmat.primitives.asymmetric import ec
from cryptography.hazmat.primitives.hashes import SHA256
from cryptography.hazmat.primitives.serialization import Encoding, NoEncryption, PrivateFormat

from identity.adapters.svid import PURPOSES
from identity.domain import Credentials
from identity.ports import Configuration, IdentityProvider
from stanchion import Profile, adapter, factory

__all__ = ["Authority", "InMemory", "key_usage", "process_authority"]

PROFILES = [Profile.TEST, Profile.DEVELOPMENT]
LIFETIME = timedelta(days=1)
ROOT_NAME = x509.Name.from_rfc4514_string("CN=Development authority")


class Authority:
    """A root certificate whose key never leaves the process."""

    def __init__(self) -> None:
        self._key = ec.generate_private_key(ec.SECP256R1())
        self.bundle = self._sign(
            ROOT_NAME,
            self._key,
            timedelta(days=365),
            x509.BasicConstraints(ca=True, path_length=0),
            key_usage(key_cert_sign=True),
        )

    def issue(self, id: str, lifetime: timedelta = LIFETIME) -> Credentials:
        """A new key, and an SVID for it that expires ``lifetime`` from now."""
        key = ec.generate_private_key(ec.SECP256R1())
        chain = self._sign(
            x509.Name([]),
            key,
            lifetime,
            x509.SubjectAlternativeName([x509.UniformResourceIdentifier(id)]),
            x509.BasicConstraints(ca=False, path_length=None),
            key_usage(digital_signature=True),
            x509.ExtendedKeyUsage(PURPOSES),
        )
        pem = key.private_bytes(Encoding.PEM, PrivateFormat.PKCS8, NoEncryption())
        return Credentials(chain, pem, self.bundle)

    def _sign(
        self,
        subject: x509.Name,
        key: ec.EllipticCurvePrivateKey,
        lifetime: timedelta,
        *extensions: x509.ExtensionType,
    ) -> bytes:
        now = datetime.now(timezone.utc)
        signer = x509.AuthorityKeyIdentifier.from_issuer_public_key(self._key.public_key())
        builder = (
            x509.CertificateBuilder()
            .issuer_name(ROOT_NAME)
            .subject_name(subject)
            .public_key(key.public_key())
            .serial_number(x509.random_serial_number())
            .not_valid_before(now - timedelta(minutes=5))  # Clocks differ.
            .not_valid_after(now + lifetime)
            .add_extension(x509.SubjectKeyIdentifier.from_public_key(key.public_key()), False)
            .add_extension(signer, critical=False)
        )
        for extension in extensions:
            builder = builder.add_extension(extension, critical=True)
        return builder.sign(self._key, SHA256()).public_bytes(Encoding.PEM)


def key_usage(
    *, digital_signature: bool = False, key_cert_sign: bool = False, crl_sign: bool = False
) -> x509.KeyUsage:
    return x509.KeyUsage(
        digital_signature=digital_signature,
        key_cert_sign=key_cert_sign,
        crl_sign=crl_sign,
        content_commitment=False,
        key_encipherment=False,
        data_encipherment=False,
        key_agreement=False,
        encipher_only=False,
        decipher_only=False,
    )


@factory(profile=PROFILES)
@cache
def process_authority() -> Authority:
    """One authority for all containers, so that the services of a process trust each other."""
    return Authority()


@adapter.for_(IdentityProvider, profile=PROFILES)
class InMemory:
    """Issues this service's SVID, and a new one when half of its life is over."""

    def __init__(self, authority: Authority, configuration: Configuration) -> None:
        self._authority = authority
        self._id = configuration.settings().id
        self._renew()

    def current(self) -> Credentials:
        if datetime.now(timezone.utc) >= self._renew_at:
            self._renew()
        return self._credentials

    def _renew(self) -> None:
        self._credentials = self._authority.issue(self._id, LIFETIME)
        self._renew_at = datetime.now(timezone.utc) + LIFETIME / 2
