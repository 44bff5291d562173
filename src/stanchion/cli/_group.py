"""The commands under one name, and the ways in which any of them can end early."""

import sys
from typing import Any

import click

from ._output import INTERRUPTED
from .arch import arch
from .chaos import chaos
from .check import check
from .explain import explain
from .graph import graph
from .timeline import timeline


class _Group(click.Group):
    def invoke(self, ctx: click.Context) -> Any:
        try:
            return super().invoke(ctx)
        except KeyboardInterrupt:
            sys.exit(INTERRUPTED)  # click would exit with 1, which here means findings.

    def list_commands(self, ctx: click.Context) -> list[str]:
        return list(self.commands)


@click.group(
    cls=_Group,
    commands=[check, explain, graph, timeline, chaos, arch],
    context_settings={"help_option_names": ["-h", "--help"]},
)
@click.version_option(package_name="stanchion")
def group() -> None:
    """Check, draw, time and stress an application's container.

    A TARGET is a package, or module:attribute for a container or a function that makes one. It is
    looked for in the current folder, then in ./src, then among what is installed.

    Exits with 0 if all is well, 1 for findings, and 2 for a wrong call.
    """
