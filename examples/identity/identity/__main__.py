"""``python -m identity``: the command line, and one tool that has to import adapters."""

from pathlib import Path

import click

from identity.adapters.authority import Authority
from identity.adapters.files import save
from identity.cli import cli
from identity.domain import Invalid, SpiffeId


@cli.command()
@click.argument("folder", type=click.Path(file_okay=False, path_type=Path))
@click.argument("names", nargs=-1, required=True)
def issue(folder: Path, names: tuple[str, ...]) -> None:
    """Write a day's certificates for spiffe://example.org/NAME to FOLDER/NAME.

    Each run makes a new authority and discards its key, so name all the services at once.
    """
    authority = Authority()
    try:
        ids = {name: SpiffeId(f"spiffe://example.org/{name}") for name in names}
        for name, id in ids.items():
            save(folder / name, authority.issue(id))
            click.echo(f"Wrote {folder / name}")
    except (Invalid, OSError) as error:
        raise click.ClickException(str(error)) from error


if __name__ == "__main__":
    cli()
