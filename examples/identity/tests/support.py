"""Names, fakes, and certificates that the authority would not issue."""

from dataclasses import dataclass
from datetime import datetime, timedelta, timezone
from uuid import uuid4

import anyio
from cryptography import x509
from cryptography.hazmat.primitives.asymmetric import ec
from cryptography.hazmat.primitives.hashes import SHA256
from cryptography.hazmat.primitives.serialization import Encoding, NoEncryption, PrivateFormat

from identity.adapters.authority import key_usage
from identity.adapters.svid import identify
from identity.domain import Credentials

LEDGER, BILLING, STRANGER = (
    f"spiffe://example.org/{name}" for name in ("ledger", "billing", "stranger")
)
EXPIRED = timedelta(minutes=-1)


@dataclass
class Holder:
    """An identity provider that gives whatever it holds, good or not."""

    credentials: Credentials
    last_given: Credentials | None = None

    def current(self):
        self.last_given = self.credentials
        return self.credentials


def peer_of(credentials):
    return identify(x509.load_pem_x509_certificate(credentials.chain))


async def until(condition):
    with anyio.fail_after(30):
        while not condition():
            await anyio.sleep(0.01)


def names(*uris, dns=()):
    uris = map(x509.UniformResourceIdentifier, uris)
    return x509.SubjectAlternativeName([*uris, *map(x509.DNSName, dns)])


def handmade(id, **changes):
    """Credentials from a new root through an intermediate. A change of None drops an extension."""
    keys = {name: ec.generate_private_key(ec.SECP256R1()) for name in ("root", "middle", "leaf")}
    now, batch = datetime.now(timezone.utc), uuid4()

    def sign(subject, issuer, extensions):
        builder = x509.CertificateBuilder(
            issuer_name=x509.Name.from_rfc4514_string(f"CN={issuer} {batch}"),
            subject_name=x509.Name.from_rfc4514_string(f"CN={subject} {batch}"),
            public_key=keys[subject].public_key(),
            serial_number=x509.random_serial_number(),
            not_valid_before=now - timedelta(hours=1),
            not_valid_after=now + timedelta(hours=1),
        )
        for extension in filter(None, extensions):
            builder = builder.add_extension(extension, critical=True)
        return builder.sign(keys[issuer], SHA256()).public_bytes(Encoding.PEM)

    signing = [x509.BasicConstraints(True, None), key_usage(key_cert_sign=True)]
    leaf = {
        "names": names(id),
        "constraints": x509.BasicConstraints(False, None),
        "usage": key_usage(digital_signature=True),
    }
    return Credentials(
        sign("leaf", "middle", (leaf | changes).values()) + sign("middle", "root", signing),
        keys["leaf"].private_bytes(Encoding.PEM, PrivateFormat.PKCS8, NoEncryption()),
        sign("root", "root", signing),
    )
