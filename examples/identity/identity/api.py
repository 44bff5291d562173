"""The Python API. With no settings, a service reads them from the environment."""

from collections.abc import AsyncIterator
from contextlib import asynccontextmanager

from identity.domain import CallFailed, Invalid, Refused, Settings
from identity.services.billing import Billing
from identity.services.ledger import Ledger
from identity.wiring import wire
from stanchion import Profile

__all__ = ["CallFailed", "Invalid", "Refused", "Settings", "open_billing", "open_ledger"]


@asynccontextmanager
async def open_ledger(
    settings: Settings | None = None, *, profile: str = Profile.PRODUCTION, transport: str = "http"
) -> AsyncIterator[Ledger]:
    """Run the ledger for the length of the block."""
    async with wire("ledger", profile, transport, settings) as container:
        yield container.resolve(Ledger)


@asynccontextmanager
async def open_billing(
    settings: Settings | None = None, *, profile: str = Profile.PRODUCTION, transport: str = "http"
) -> AsyncIterator[Billing]:
    """Run billing for the length of the block."""
    async with wire("billing", profile, transport, settings) as container:
        yield container.resolve(Billing)
