"""The `stanchion explain` command."""

from __future__ import annotations

from collections.abc import Sequence

import click

from ._keys import find_bindings, name_option
from ._output import can_show, say
from ._profiles import TO_LOOK_AT, profile_option
from ._targets import load, target_options

__all__ = ["explain"]

_PLAIN_LINES = str.maketrans("├└│─", "|`|-")


@click.command()
@target_options
@click.argument("key")
@profile_option
@name_option
def explain(
    target: str, scopes: Sequence[str], key: str, profile: str | None, name: str | None
) -> None:
    """Show what one key is built from.

    KEY is a type as hints spell it, such as Orders or 'Repo[User]'. Put its module in front to
    tell two of one name apart.
    """
    loaded = load(target, scopes)
    container = loaded.build(loaded.choose(profile, TO_LOOK_AT))
    tree = "\n\n".join(container.explain(*each) for each in find_bindings(container, key, name))
    say((tree if can_show("├└│─") else tree.translate(_PLAIN_LINES)).split("\n"))
