"""Identities from a SPIFFE agent, such as SPIRE's, for production."""

import os
import warnings

from cryptography.hazmat.primitives.serialization import Encoding, NoEncryption, PrivateFormat

from identity.adapters.rotation import Rotating, verified
from identity.choices import chosen
from identity.domain import Credentials, Invalid
from identity.ports import Configuration, IdentityProvider
from stanchion import Profile, adapter

with warnings.catch_warnings():
    # spiffe 0.4 names a DSA class as it is imported, in code for tokens that is not used here.
    warnings.filterwarnings("ignore", "DSA is deprecated")
    from spiffe import X509Source, X509Svid
    from spiffe.errors import PySpiffeError

__all__ = ["WorkloadApi"]

VARIABLE = "SPIFFE_ENDPOINT_SOCKET"
FIRST_UPDATE_SECONDS = 5.0


@adapter.for_(IdentityProvider, profile=Profile.PRODUCTION, when=chosen("workload_api"))
class WorkloadApi(Rotating):
    """Reads credentials from an `X509Source`, to which the agent streams each SVID and bundle."""

    def __init__(self, configuration: Configuration) -> None:
        self._socket = os.environ.get(VARIABLE, "")
        if not self._socket:
            raise Invalid(f"{VARIABLE} is not set; it looks like unix:///run/spire/agent.sock")
        super().__init__(configuration.settings(), self._socket)
        self._source: X509Source | None = None

    def fetch(self) -> Credentials:
        try:
            context = self._open_source().get_x509_context()
            svid = context.default_svid
            # Only this trust domain's. Beside it, a federated authority could forge our names.
            domain = svid.spiffe_id.trust_domain
            bundle = context.x509_bundle_set.get_bundle_for_trust_domain(domain)
            if bundle is None:
                raise Invalid(f"it gave no bundle for {domain}")
            # They come as a set, and the same roots should make the same credentials.
            roots = sorted(bundle.x509_authorities, key=lambda root: root.serial_number)
            key = svid.private_key.private_bytes(Encoding.PEM, PrivateFormat.PKCS8, NoEncryption())
            return verified(self._settings.id, svid.cert_chain, key, roots)
        except (Invalid, PySpiffeError) as error:
            raise Invalid(f"cannot use the agent at {self._socket}: {error}") from error

    def close(self) -> None:
        if self._source is not None:
            self._source.close()

    def _open_source(self) -> X509Source:
        # A source reconnects by itself, but closes for good after a bad update, or when an agent
        # that is stopping cancels the stream.
        if self._source is None or self._source.is_closed():
            self._source = X509Source(
                socket_path=self._socket,
                timeout_in_seconds=FIRST_UPDATE_SECONDS,
                svid_picker=self._pick,
            )
        return self._source

    def _pick(self, svids: list[X509Svid]) -> X509Svid:
        offered = {str(svid.spiffe_id): svid for svid in reversed(svids)}
        if self._settings.id not in offered:
            raise Invalid(f"it offers {', '.join(offered) or 'no ID'}, not {self._settings.id}")
        return offered[self._settings.id]
