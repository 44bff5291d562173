"""Which adapters a service gets. They are named, not imported, so any layer may ask."""

from identity.domain import Invalid, Settings
from stanchion import Container, Profile

__all__ = ["TRANSPORTS", "demo_ledger", "wire"]

TRANSPORTS = ("http", "grpc")


def wire(service: str, profile: str, transport: str, settings: Settings | None) -> Container:
    """A container for one service. With no settings, it reads them from the environment."""
    if transport not in TRANSPORTS:
        raise Invalid(f"the transport is one of {', '.join(TRANSPORTS)}, not {transport!r}")
    configuration = "environment" if settings is None else "given"
    return Container(
        profile,
        packages=[
            f"identity.services.{service}",
            "identity.services.policy",
            f"identity.adapters.{configuration}",
            f"identity.adapters.{transport}",
            # The profile chooses between these two.
            "identity.adapters.authority",
            "identity.adapters.files",
        ],
        instances=None if settings is None else {Settings: settings},
    )


def demo_ledger(profile: str = Profile.DEVELOPMENT) -> Container:
    """A ledger that needs no environment: ``stanchion check identity.wiring:demo_ledger``."""
    settings = Settings.of("spiffe://example.org/ledger", "spiffe://example.org/billing")
    return wire("ledger", profile, TRANSPORTS[0], settings)
