"""The click group that holds the subcommands, loads each on demand and handles Ctrl-C."""

import sys
from importlib import import_module
from typing import Any

import click

from ._output import INTERRUPTED

_COMMANDS = ["check", "explain", "graph", "timeline", "chaos", "arch"]


class _Group(click.Group):
    def invoke(self, ctx: click.Context) -> Any:
        try:
            return super().invoke(ctx)
        except KeyboardInterrupt:
            sys.exit(INTERRUPTED)  # click would exit with 1, which here means findings.

    def list_commands(self, ctx: click.Context) -> list[str]:
        return _COMMANDS

    def get_command(self, ctx: click.Context, cmd_name: str) -> click.Command | None:
        """Import only the command that is to run, since the others would slow its start.

        For an unknown name all are imported, so that click can suggest the nearest.
        """
        for name in [cmd_name] if cmd_name in _COMMANDS else _COMMANDS:
            self.add_command(getattr(import_module(f".{name}", __package__), name))
        return super().get_command(ctx, cmd_name)


@click.group(cls=_Group, context_settings={"help_option_names": ["-h", "--help"]})
@click.version_option(package_name="stanchion")
def group() -> None:
    """Check, draw, time and stress an application's container.

    A TARGET is a package, or module:attribute for a container, an app that setup() was called on,
    or a function that makes either. It is looked for in the current folder, then in ./src, then
    among what is installed.

    Exits with 0 if all is well, 1 for findings, and 2 for a wrong call.
    """
