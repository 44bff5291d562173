"""What each service's container holds: its core, and the adapters that were chosen.

The core is declared here, so that it need not import stanchion. The adapters are named and not
imported, so that a primary adapter may import this module without breaking the layers.
"""

from dataclasses import astuple
from pathlib import Path

from identity.choices import PROVIDERS, TRANSPORTS, Choices
from identity.domain import Settings, SettingsFile
from identity.ports import Accounts, Charges, Transport
from identity.services.audit import Logged
from identity.services.billing import Billing
from identity.services.ledger import Books, Ledger
from identity.services.policy import Guarded, Policy
from stanchion import Container, Profile, component, decorates, group, service

__all__ = ["PROVIDERS", "TRANSPORTS", "demo_billing", "demo_ledger", "wire"]

# `decorates` marks the class itself, so a scan of the package finds these two. `service` lets the
# same scan find the policy that one of them needs.
INTERCEPTORS = group(
    decorates(Transport, priority=0)(Logged),
    decorates(Transport, priority=1)(Guarded),
    service(Policy),
)
CORES = {
    "ledger": group(
        INTERCEPTORS, component(Ledger, enter=True), component(Books, provides=Accounts)
    ),
    "billing": group(INTERCEPTORS, component(Billing, provides=[Billing, Charges])),
}


def wire(
    service: str,
    profile: str,
    transport: str,
    settings: Settings | Path | None,
    provider: str = PROVIDERS[0],
) -> Container:
    """A container for one service.

    Args:
        service: ``"ledger"`` or ``"billing"``.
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
        components=CORES[service],
        packages=[f"identity.adapters.{adapter}" for adapter in adapters],
        instances={Choices: choices, **instances},
    )


def demo_ledger(profile: str = Profile.DEVELOPMENT) -> Container:
    """A ledger that needs no environment: ``stanchion chaos identity.wiring:demo_ledger``."""
    settings = Settings.of("spiffe://example.org/ledger", "spiffe://example.org/billing")
    return wire("ledger", profile, TRANSPORTS[0], settings)


def demo_billing(profile: str = Profile.DEVELOPMENT) -> Container:
    """Billing that needs no environment: ``stanchion check identity.wiring:demo_billing``."""
    settings = Settings.of("spiffe://example.org/billing", "spiffe://example.org/ledger")
    return wire("billing", profile, TRANSPORTS[0], settings)
