"""The `stanchion graph` command."""

from collections.abc import Sequence
from typing import Literal

import click

from .._graph.render.diagrams import too_much_for_mermaid
from ._keys import find_bindings, name_option
from ._output import WrongCall, say, write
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
@click.option("--focus", metavar="KEY", help="Draw only this, what it needs and what needs it.")
@name_option
@click.option("--depth", type=click.IntRange(0), metavar="N", help="Stop N steps from the focus.")
@click.option("--group", is_flag=True, help="Draw a frame around each package.")
@click.option("--collapse", is_flag=True, help="Draw each package as one box.")
@click.option(
    "--parts",
    type=click.IntRange(1),
    metavar="N",
    help="A package is the first N parts of a module's name. By default, one more than all share.",
)
def graph(
    target: str,
    scopes: Sequence[str],
    profile: str | None,
    format: Literal["mermaid", "dot"],
    focus: str | None,
    name: str | None,
    depth: int | None,
    group: bool,
    collapse: bool,
    parts: int | None,
) -> None:
    """Print the graph as a Mermaid or DOT diagram.

    For a large one, begin with --collapse, and then look closer with --focus.
    """
    if focus is None and (depth is not None or name is not None):
        raise WrongCall(f"{'--depth' if name is None else '--name'} needs --focus.")
    loaded = load(target, scopes)
    container = loaded.build(loaded.choose(profile, TO_LOOK_AT))
    key = None if focus is None else find_bindings(container, focus, name)[0].as_hint()
    diagram = container.graph(
        format, focus=key, depth=depth, group=parts or group, collapse=collapse
    )
    write(diagram.encode())  # Mermaid and Graphviz expect UTF-8, whatever the locale.
    if format == "mermaid" and (excess := too_much_for_mermaid(diagram)):
        advice = "Use --format dot, --collapse, or --focus with --depth."
        say(f"Mermaid will refuse this diagram: it has {excess}. {advice}", "yellow", err=True)
