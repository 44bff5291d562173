"""The `stanchion arch` command."""

import sys

import click

from ._output import CLEAN, FINDINGS, WrongCall, encodable, json_option, paint, write

__all__ = ["arch"]


@click.command()
@click.argument("path", default=".", type=click.Path(readable=False))
@click.option("--graph", is_flag=True, help="Draw the imports by layer, in Mermaid.")
@json_option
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
        raise WrongCall(str(error)) from None
    try:
        report = analyze(path)
    except ProjectError as error:
        raise WrongCall(str(error)) from None

    if as_json:
        write(report.to_json())
    elif graph:
        write(report.to_mermaid())
    else:
        _print_report(str(report), "green" if report.ok else "red")
    sys.exit(CLEAN if report.ok else FINDINGS)


def _print_report(text: str, colour: str) -> None:
    lines = encodable(text).split("\n")
    write("\n".join(paint(x, colour, bold=True) if x[:1].strip() else x for x in lines))
