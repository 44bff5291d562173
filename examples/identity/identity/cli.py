"""The command line."""

import logging
import signal
from collections.abc import Awaitable, Callable
from pathlib import Path

import anyio
import click

from identity.domain import IdentityError, Refused, Settings
from identity.ports import Charges
from identity.services.ledger import Ledger
from identity.wiring import PROVIDERS, TRANSPORTS, wire
from stanchion import LifecycleError, Profile

__all__ = ["cli"]

transport_option = click.option(
    "--transport", type=click.Choice(TRANSPORTS), default=TRANSPORTS[0], show_default=True
)
provider_option = click.option(
    "--provider",
    type=click.Choice(PROVIDERS),
    default=PROVIDERS[0],
    show_default=True,
    help="Where certificates come from: a folder, or the agent at SPIFFE_ENDPOINT_SOCKET.",
)
config_option = click.option(
    "--config",
    type=click.Path(path_type=Path),
    help="A TOML file of settings, to use instead of the IDENTITY_* variables.",
)


@click.group()
def cli() -> None:
    """Two services that authorize each other by SPIFFE ID."""
    logging.basicConfig(format="%(message)s")
    logging.getLogger("identity").setLevel(logging.INFO)
    # Each error that it logs also reaches the adapter, which reports it once.
    logging.getLogger("spiffe").setLevel(logging.CRITICAL)


@cli.command()
@transport_option
@provider_option
@config_option
def serve(transport: str, provider: str, config: Path | None) -> None:
    """Run the ledger until Ctrl-C or SIGTERM."""

    async def main() -> None:
        with anyio.open_signal_receiver(signal.SIGINT, signal.SIGTERM) as signals:
            async with wire("ledger", Profile.PRODUCTION, transport, config, provider) as container:
                click.echo(f"Listening on port {container[Ledger].port}")
                await anext(signals)

    _run(main)


@cli.command()
@click.argument("port", type=click.IntRange(1, 65535))
@click.argument("cents", type=int)
@transport_option
@provider_option
@config_option
def charge(port: int, cents: int, transport: str, provider: str, config: Path | None) -> None:
    """Record CENTS with the ledger on PORT."""

    async def main() -> None:
        async with wire("billing", Profile.PRODUCTION, transport, config, provider) as container:
            click.echo(f"Balance: {await container[Charges].charge(port, cents)}")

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
                return f"Balance: {await container[Charges].charge(port, 250)}"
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
