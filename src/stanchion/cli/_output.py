"""Writing to terminals and pipes of any encoding, and ending with the right status."""

from __future__ import annotations

import json
import os
import sys
from collections.abc import Iterable, Iterator
from contextlib import ExitStack, redirect_stdout, suppress
from difflib import get_close_matches
from typing import IO, Any

import click

from .._blocks import block
from .._text import printable

CLEAN, FINDINGS, WRONG_CALL, INTERRUPTED = 0, 1, 2, 130

json_option = click.option("--json", "as_json", is_flag=True, help="Print the result as JSON.")


class WrongCall(click.ClickException):
    """The command cannot do what it was asked. Under ``--json``, stdout says so too."""

    exit_code = WRONG_CALL

    def __init__(self, message: str) -> None:
        super().__init__(message)
        self._as_json = click.get_current_context().params.get("as_json", False)

    def show(self, file: IO[Any] | None = None) -> None:
        if self._as_json:
            say_json({"ok": False, "error": self.message})
        say(f"Error: {self.message}", err=True)


def suggestion(given: str, known: Iterable[str]) -> str:
    """Return `` Did you mean 'x'?`` for the nearest known name, or "" if none is near."""
    by_folded = {name.casefold(): name for name in known}
    near = get_close_matches(given.casefold(), by_folded, n=1)
    return f" Did you mean {by_folded[near[0]]!r}?" if near else ""


def say(text: str | Iterable[str] = "", colour: str | None = None, *, err: bool = False) -> None:
    """Print one line, or each of several.

    Each line is escaped, so that the user's text in it cannot split the line, fail to encode or
    send control sequences to the terminal.
    """
    lines = [text] if isinstance(text, str) else text
    write(paint("\n".join(showable(line, err=err) for line in lines), colour, bold=True), err=err)


def say_json(document: object) -> None:
    write(json.dumps(document, indent=2))


def write(text: str | bytes, *, err: bool = False) -> None:
    """Print text that is already escaped. click strips the colours if the stream is a pipe."""
    try:
        click.echo(text, err=err)
    except BrokenPipeError:
        # The reader, such as `head`, has closed the pipe. Discard the rest of the output, so that
        # the command can still clean up and give its status.
        with open(os.devnull, "wb") as nowhere:
            os.dup2(nowhere.fileno(), (sys.stderr if err else sys.stdout).fileno())


def paint(text: str, colour: str | None, *, bold: bool = False) -> str:
    if colour is None or os.environ.get("NO_COLOR"):
        return text
    return click.style(text, fg=colour, bold=bold or None)


def showable(line: str, *, err: bool = False) -> str:
    """Escape the line's control characters, and any character that the stream cannot encode."""
    return encodable(printable(line.expandtabs()), err=err)


def encodable(text: str, *, err: bool = False) -> str:
    encoding = getattr(sys.stderr if err else sys.stdout, "encoding", None) or "utf-8"
    return text.encode(encoding, "backslashreplace").decode(encoding)


def can_show(characters: str) -> bool:
    return showable(characters) == characters


@block
def prints_to_stderr() -> Iterator[None]:
    """Send stdout to stderr during the block, so that the user's prints stay out of the result.

    The descriptor is redirected too, for what C code or a subprocess prints.
    """
    with ExitStack() as undo:
        with suppress(OSError, ValueError, AttributeError):  # A stream need not be a file.
            stdout, out, err = sys.stdout, sys.stdout.fileno(), sys.stderr.fileno()
            saved = os.dup(out)
            undo.callback(os.close, saved)
            undo.callback(os.dup2, saved, out)
            undo.callback(stdout.flush)
            os.dup2(err, out)
        undo.enter_context(redirect_stdout(sys.stderr))
        yield
