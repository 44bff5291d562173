"""The command line."""

import logging
import signal
from collections.abc import Awaitable, Callable

import anyio
import click

from identity.domain import IdentityError, Refused, Settings
from identity.services.billing import Billing
from identity.services.ledger import Ledger
from identity.wiring import TRANSPORTS, wire
from stanchion import LifecycleError, Profile

__all__ = ["cli"]

transport_option = click.option(
    "--transport", type=click.Choice(TRANSPORTS), default=TRANSPORTS[0], show_default=True
)


@click.group()
def cli() -> None:
    """Two services that authorize each other by SPIFFE ID."""
    logging.basicConfig(format="%(message)s")
    logging.getLogger("identity").setLevel(logging.INFO)


@cli.command()
@transport_option
def serve(transport: str) -> None:
    """Run the ledger until Ctrl-C or SIGTERM, with settings from IDENTITY_* variables."""

    async def main() -> None:
        with anyio.open_signal_receiver(signal.SIGINT, signal.SIGTERM) as signals:
            async with wire("ledger", Profile.PRODUCTION, transport, None) as container:
                click.echo(f"Listening on port {container[Ledger].port}")
                await anext(signals)

    _run(main)


@cli.command()
@click.argument("port", type=click.IntRange(1, 65535))
@click.argument("cents", type=int)
@transport_option
def charge(port: int, cents: int, transport: str) -> None:
    """Record CENTS with the ledger on PORT, with settings from IDENTITY_* variables."""

    async def main() -> None:
        async with wire("billing", Profile.PRODUCTION, transport, None) as container:
            click.echo(f"Balance: {await container[Billing].charge(port, cents)}")

    _run(main)


@cli.command()
@transport_option
def demo(transport: str) -> None:
    """Run a ledger and two callers in one process, with a certificate authority in memory."""
    ledger, billing, stranger = (
        f"spiffe://example.org/{name}" for name in ("ledger", "billing", "stranger")
    )

    async def call(caller: str, port: int) -> str:
        settings = Settings.of(caller, ledger)
        async with wire("billing", Profile.DEVELOPMENT, transport, settings) as container:
            try:
                return f"Balance: {await container[Billing].charge(port, 250)}"
            except Refused as error:
                return f"Refused: {error}"

    async def main() -> None:
        settings = Settings.of(ledger, billing)
        async with wire("ledger", Profile.DEVELOPMENT, transport, settings) as container:
            for caller in billing, stranger:
                click.echo(await call(caller, container[Ledger].port))

    _run(main)


def _run(main: Callable[[], Awaitable[None]]) -> None:
    """Run a command, and show an error of this application as a message."""
    try:
        anyio.run(main)
    except IdentityError as error:
        raise click.ClickException(str(error)) from error
    except LifecycleError as group:
        causes = [cause for failure in group.failures for cause in failure.exceptions]
        if not all(isinstance(cause, IdentityError) for cause in causes):
            raise
        raise click.ClickException("\n".join(map(str, causes))) from group
