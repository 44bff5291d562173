"""Which adapters a service gets. They are named, not imported, so any layer may ask."""

from dataclasses import astuple
from pathlib import Path

from identity.choices import PROVIDERS, TRANSPORTS, Choices
from identity.domain import Settings, SettingsFile
from stanchion import Container, Profile

__all__ = ["PROVIDERS", "TRANSPORTS", "demo_ledger", "wire"]


def wire(
    service: str,
    profile: str,
    transport: str,
    settings: Settings | Path | None,
    provider: str = PROVIDERS[0],
) -> Container:
    """A container for one service.

    Args:
        settings: The settings, or a TOML file that holds them, or None for the environment.
        provider: Where production gets its certificates. Other profiles issue their own.
    """
    instances: dict[object, object]
    if settings is None:
        configuration, instances = "environment", {}
    elif isinstance(settings, Settings):
        configuration, instances = "given", {Settings: settings}
    else:
        configuration, instances = "toml", {SettingsFile: Path(settings)}
    choices = Choices(configuration, transport, provider)
    # All of identity.adapters would give the same graph, but import libraries that go unused.
    adapters = [*astuple(choices), "authority", "log"]
    return Container(
        profile,
        packages=[
            f"identity.services.{service}",
            "identity.services.policy",
            "identity.services.audit",
            *(f"identity.adapters.{name}" for name in adapters),
        ],
        instances={Choices: choices, **instances},
    )


def demo_ledger(profile: str = Profile.DEVELOPMENT) -> Container:
    """A ledger that needs no environment: ``stanchion chaos identity.wiring:demo_ledger``."""
    settings = Settings.of("spiffe://example.org/ledger", "spiffe://example.org/billing")
    return wire("ledger", profile, TRANSPORTS[0], settings)
