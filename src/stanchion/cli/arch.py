"""The `stanchion arch` command."""

import json
import os
import sys
from typing import NoReturn

import click

__all__ = ["arch"]


@click.command()
@click.argument("path", default=".", type=click.Path(readable=False))
@click.option("--graph", is_flag=True, help="Draw the imports by layer, in Mermaid.")
@click.option("--json", "as_json", is_flag=True, help="Print the result as JSON.")
def arch(path: str, graph: bool, as_json: bool) -> None:
    """Check imports against the layers in pyproject.toml.

    PATH is any file or folder of the project (default: the current folder), or a TOML file with a
    [tool.stanchion.architecture] table. The project's code is read, never run.

    Exits with 0 if the rules hold, 1 for a violation or a stale excuse, and 2 if the check could
    not be made.
    """
    if graph and as_json:
        raise click.UsageError("Give --graph or --json, not both.")
    try:
        # Imported here so that the other commands work without grimp.
        from stanchion.architecture import ProjectError, analyze
    except ImportError as error:
        _give_up(error, as_json)
    try:
        report = analyze(path)
    except ProjectError as error:
        _give_up(error, as_json)

    if as_json:
        click.echo(report.to_json())
    elif graph:
        click.echo(report.to_mermaid())
    else:
        _print_report(str(report), "green" if report.ok else "red")
    sys.exit(0 if report.ok else 1)


def _print_report(text: str, colour: str) -> None:
    # A pipe on Windows is often not UTF-8, and source lines may hold any character.
    encoding = sys.stdout.encoding or "utf-8"
    for line in text.encode(encoding, "backslashreplace").decode(encoding).splitlines():
        is_heading = line and not line.startswith(" ")
        styled = is_heading and not os.environ.get("NO_COLOR")
        click.echo(click.style(line, fg=colour, bold=True) if styled else line)


def _give_up(error: Exception, as_json: bool) -> NoReturn:
    if as_json:
        click.echo(json.dumps({"ok": False, "error": str(error)}, indent=2))
    click.echo(f"Error: {error}", err=True)
    sys.exit(2)
