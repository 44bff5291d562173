"""The `stanchion graph` command."""

from collections.abc import Sequence
from typing import Literal

import click

from ._output import write
from ._profiles import TO_LOOK_AT, profile_option
from ._targets import load, target_options

__all__ = ["graph"]


@click.command()
@target_options
@profile_option
@click.option(
    "--format",
    "-f",
    type=click.Choice(["mermaid", "dot"], case_sensitive=False),
    default="mermaid",
    show_default=True,
    help="The language of the diagram.",
)
def graph(
    target: str, scopes: Sequence[str], profile: str | None, format: Literal["mermaid", "dot"]
) -> None:
    """Print the whole graph as a Mermaid or DOT diagram."""
    loaded = load(target, scopes)
    container = loaded.build(loaded.choose(profile, TO_LOOK_AT))
    write(container.graph(format).encode())  # Their readers expect UTF-8, whatever the locale.
