"""The Python API.

A service takes its settings as an object or as the path of a TOML file. With neither, it reads
them from the environment.
"""

from collections.abc import AsyncIterator
from contextlib import asynccontextmanager
from pathlib import Path

from identity.domain import CallFailed, Invalid, Refused, Settings
from identity.ports import Charges
from identity.services.ledger import Ledger
from identity.wiring import wire
from stanchion import Profile

__all__ = ["CallFailed", "Invalid", "Refused", "Settings", "open_billing", "open_ledger"]


@asynccontextmanager
async def open_ledger(
    settings: Settings | Path | None = None,
    *,
    profile: str = Profile.PRODUCTION,
    transport: str = "http",
    provider: str = "files",
) -> AsyncIterator[Ledger]:
    """Run the ledger for the length of the block."""
    async with wire("ledger", profile, transport, settings, provider) as container:
        yield container.resolve(Ledger)


@asynccontextmanager
async def open_billing(
    settings: Settings | Path | None = None,
    *,
    profile: str = Profile.PRODUCTION,
    transport: str = "http",
    provider: str = "files",
) -> AsyncIterator[Charges]:
    """Run billing for the length of the block."""
    async with wire("billing", profile, transport, settings, provider) as container:
        yield container.resolve(Charges)
