"""Identities from certificate files that another program rotates, for production."""

import logging
import os
import tempfile
from pathlib import Path

import anyio
from cryptography import x509
from cryptography.exceptions import UnsupportedAlgorithm
from cryptography.hazmat.primitives.serialization import Encoding
from cryptography.x509.verification import ExtensionPolicy, PolicyBuilder, Store, VerificationError

from identity.adapters import tls
from identity.adapters.svid import identify
from identity.domain import Credentials, Invalid, SpiffeId
from identity.ports import Configuration, IdentityProvider
from stanchion import Profile, adapter, background, lifecycle

__all__ = ["CertificateFiles", "load", "save"]

CHAIN, KEY, BUNDLE = "svid.pem", "svid_key.pem", "bundle.pem"

logger = logging.getLogger(__name__)


@adapter.for_(IdentityProvider, profile=Profile.PRODUCTION)
@lifecycle
class CertificateFiles:
    """Gives the last set of files that was good. Only at the start is a bad set an error."""

    def __init__(self, configuration: Configuration) -> None:
        self._settings = configuration.settings()
        if self._settings.certificates is None:
            raise Invalid("production needs the certificates setting (IDENTITY_CERTIFICATES)")
        self._folder = self._settings.certificates

    async def initialize(self) -> None:
        self._credentials = await self._load()

    async def dispose(self) -> None:
        """Nothing is held open."""

    def current(self) -> Credentials:
        return self._credentials

    @background
    async def follow_rotation(self) -> None:
        complaint = None
        while True:
            await anyio.sleep(self._settings.poll_seconds)
            try:
                credentials = await self._load()
            except Invalid as error:
                if str(error) != complaint:
                    logger.warning("Keeping the last good certificate: %s", error)
                complaint = str(error)
            else:
                if credentials != self._credentials:
                    logger.info("Loaded new certificates from %s", self._folder)
                self._credentials, complaint = credentials, None

    async def _load(self) -> Credentials:
        return await anyio.to_thread.run_sync(load, self._folder, self._settings.id)


def load(folder: Path, id: SpiffeId) -> Credentials:
    """Read the three files. Raises `Invalid` unless together they prove that ID today."""
    try:
        chain, bundle = _read_certificates(folder / CHAIN), _read_certificates(folder / BUNDLE)
        if (named := identify(chain[0]).id) != id:
            raise Invalid(f"{CHAIN} names {named}, not {id}")
        _verify(chain, bundle)
        credentials = Credentials(_as_pem(chain), (folder / KEY).read_bytes(), _as_pem(bundle))
    except (OSError, ValueError, VerificationError) as error:
        raise Invalid(f"cannot use {folder}: {error}") from error
    try:
        tls.shared_context(credentials, server=True, alpn="http/1.1")
    except (OSError, TypeError, ValueError, UnsupportedAlgorithm) as error:
        raise Invalid(f"cannot use {folder}: {KEY} is no key for {CHAIN}: {error}") from error
    return credentials


def save(folder: Path, credentials: Credentials) -> None:
    """Write the three files, each in one step, for their owner alone to read."""
    folder.mkdir(parents=True, exist_ok=True)
    contents = {BUNDLE: credentials.bundle, KEY: credentials.key, CHAIN: credentials.chain}
    for name, content in contents.items():
        with tempfile.NamedTemporaryFile(dir=folder, delete=False) as file:
            file.write(content)
        os.replace(file.name, folder / name)


def _read_certificates(file: Path) -> list[x509.Certificate]:
    pem = file.read_bytes()
    # The parser would pass over a last certificate that is cut short.
    if not pem.rstrip().endswith(b"-----END CERTIFICATE-----"):
        raise Invalid(f"{file.name} does not end with a whole certificate")
    try:
        return x509.load_pem_x509_certificates(pem)
    except (ValueError, x509.InvalidVersion) as error:
        raise Invalid(f"{file.name} holds a malformed certificate") from error


def _verify(chain: list[x509.Certificate], bundle: list[x509.Certificate]) -> None:
    # `identify` judges the leaf's extensions, by SPIFFE's rules instead of the web's.
    policy = PolicyBuilder().extension_policies(
        ca_policy=ExtensionPolicy.webpki_defaults_ca(), ee_policy=ExtensionPolicy.permit_all()
    )
    policy.store(Store(bundle)).build_client_verifier().verify(chain[0], chain[1:])


def _as_pem(certificates: list[x509.Certificate]) -> bytes:
    return b"".join(certificate.public_bytes(Encoding.PEM) for certificate in certificates)
