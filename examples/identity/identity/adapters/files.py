"""Identities from certificate files that another program rotates, for production."""

import os
import tempfile
from pathlib import Path

from cryptography import x509

from identity.adapters.rotation import Rotating, verified
from identity.choices import chosen
from identity.domain import Credentials, Invalid, SpiffeId
from identity.ports import Configuration, IdentityProvider
from stanchion import Profile, adapter

__all__ = ["CertificateFiles", "load", "save"]

CHAIN, KEY, BUNDLE = "svid.pem", "svid_key.pem", "bundle.pem"


@adapter.for_(IdentityProvider, profile=Profile.PRODUCTION, when=chosen("files"))
class CertificateFiles(Rotating):
    def __init__(self, configuration: Configuration) -> None:
        settings = configuration.settings()
        if settings.certificates is None:
            raise Invalid("production needs the certificates setting (IDENTITY_CERTIFICATES)")
        super().__init__(settings, settings.certificates)
        self._folder = settings.certificates

    def fetch(self) -> Credentials:
        return load(self._folder, self._settings.id)


def load(folder: Path, id: SpiffeId) -> Credentials:
    """Read the three files. Raises `Invalid` unless together they prove the given ID today."""
    try:
        chain, bundle = _read_certificates(folder / CHAIN), _read_certificates(folder / BUNDLE)
        return verified(id, chain, _read_pem(folder / KEY), bundle, key_name=KEY)
    except (OSError, Invalid) as error:
        raise Invalid(f"cannot use {folder}: {error}") from error


def save(folder: Path, credentials: Credentials) -> None:
    """Write the three files, each in one step, for their owner alone to read."""
    folder.mkdir(parents=True, exist_ok=True)
    contents = {BUNDLE: credentials.bundle, KEY: credentials.key, CHAIN: credentials.chain}
    for name, content in contents.items():
        with tempfile.NamedTemporaryFile(dir=folder, delete=False) as file:
            file.write(content)
        os.replace(file.name, folder / name)


def _read_pem(file: Path) -> bytes:
    pem = file.read_bytes()
    # Windows PowerShell's `>` writes UTF-16, in which the parsers find no PEM at all.
    if "-----BEGIN".encode("utf-16-le") in pem:
        raise Invalid(f"{file.name} is in UTF-16; save it as UTF-8")
    return pem


def _read_certificates(file: Path) -> list[x509.Certificate]:
    pem = _read_pem(file)
    # The parser would pass over a last certificate that is cut short.
    if not pem.rstrip().endswith(b"-----END CERTIFICATE-----"):
        raise Invalid(f"{file.name} does not end with a whole certificate")
    try:
        return x509.load_pem_x509_certificates(pem)
    except (ValueError, x509.InvalidVersion) as error:
        raise Invalid(f"{file.name} holds a malformed certificate") from error
