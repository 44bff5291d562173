"""Following certificates that another program replaces, for the production providers to share."""

import logging
from abc import ABC, abstractmethod

import anyio
from cryptography import x509
from cryptography.exceptions import UnsupportedAlgorithm
from cryptography.hazmat.primitives.serialization import Encoding
from cryptography.x509.verification import ExtensionPolicy, PolicyBuilder, Store, VerificationError

from identity.adapters import tls
from identity.adapters.svid import identify
from identity.domain import Credentials, Invalid, Settings, SpiffeId
from stanchion import background, lifecycle

__all__ = ["Rotating", "verified"]

logger = logging.getLogger(__name__)


@lifecycle
class Rotating(ABC):
    """An identity provider that polls for new credentials, and gives the last that were valid.

    Invalid credentials are an error at the start, and only a warning afterwards.
    """

    def __init__(self, settings: Settings, origin: object) -> None:
        self._settings = settings
        self._origin = origin

    @abstractmethod
    def fetch(self) -> Credentials:
        """Return the newest credentials, or raise `Invalid`. This is called in a thread."""

    def close(self) -> None:  # noqa: B027
        """Release what `fetch` has opened. It is called in a thread."""

    async def initialize(self) -> None:
        try:
            self._credentials = await anyio.to_thread.run_sync(self.fetch)
        except BaseException:
            with anyio.CancelScope(shield=True):
                await self.dispose()
            raise

    async def dispose(self) -> None:
        await anyio.to_thread.run_sync(self.close)

    def current(self) -> Credentials:
        return self._credentials

    @background
    async def follow_rotation(self) -> None:
        complaint = None
        while True:
            await anyio.sleep(self._settings.poll_seconds)
            try:
                credentials = await anyio.to_thread.run_sync(self.fetch)
            except Invalid as error:
                if str(error) != complaint:
                    logger.warning("Keeping the last good certificate: %s", error)
                complaint = str(error)
            else:
                if credentials != self._credentials:
                    logger.info("Loaded new certificates from %s", self._origin)
                self._credentials, complaint = credentials, None


def verified(
    id: SpiffeId,
    chain: list[x509.Certificate],
    key: bytes,
    bundle: list[x509.Certificate],
    key_name: str = "the key",
) -> Credentials:
    """Return the credentials. Raises `Invalid` unless chain, key and bundle prove the ID today."""
    if (named := identify(chain[0]).id) != id:
        raise Invalid(f"the certificate names {named}, not {id}")
    # `identify` judges the leaf's extensions, by SPIFFE's rules instead of the web's.
    policy = PolicyBuilder().extension_policies(
        ca_policy=ExtensionPolicy.webpki_defaults_ca(), ee_policy=ExtensionPolicy.permit_all()
    )
    try:
        policy.store(Store(bundle)).build_client_verifier().verify(chain[0], chain[1:])
    except (ValueError, VerificationError) as error:
        raise Invalid(str(error)) from error
    credentials = Credentials(_as_pem(chain), key, _as_pem(bundle))
    try:
        tls.shared_context(credentials, server=True, alpn="http/1.1")
    except (OSError, TypeError, ValueError, UnsupportedAlgorithm) as error:
        raise Invalid(f"{key_name} does not fit the certificate: {error}") from error
    return credentials


def _as_pem(certificates: list[x509.Certificate]) -> bytes:
    return b"".join(certificate.public_bytes(Encoding.PEM) for certificate in certificates)
