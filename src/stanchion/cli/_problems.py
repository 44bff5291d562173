"""Turning a target's exceptions into short messages that begin with the file and line at fault."""

from __future__ import annotations

import os
import re
import sysconfig
import traceback
import warnings
from collections.abc import Callable, Iterable, Iterator
from pathlib import Path
from types import FrameType
from typing import IO, Any, NamedTuple

import click

from stanchion import ComponentError, StanchionError, StanchionWarning

from .._blocks import block
from .._compat import BaseExceptionGroup
from .._text import printable
from ._encodings import undecodable_source
from ._output import FINDINGS, say, say_json

_STANCHION = str(Path(__file__).parent.parent) + os.sep
_LIBRARIES = tuple(
    sysconfig.get_path(name) + os.sep for name in ("stdlib", "platstdlib", "purelib", "platlib")
)
_MACHINERY = {"anyio", "click", "outcome", "trio"}
_TRACEBACK = "stanchion.traceback"

traceback_option = click.option(
    "--traceback",
    is_flag=True,
    expose_value=False,
    callback=lambda context, _, wanted: context.meta.update({_TRACEBACK: wanted}),
    help="Also print the traceback of what the target raises.",
)


class Place(NamedTuple):
    file: str
    line: int

    def __str__(self) -> str:
        return f"{self.file}:{self.line}"


class Problem(NamedTuple):
    """One error or warning, as a command prints it.

    Attributes:
        error: The name of the exception's or the warning's class.
    """

    error: str
    message: str
    place: Place | None

    def lines(self, indent: str = "") -> list[str]:
        """Return the message's lines. The first begins with the place. The rest are indented."""
        first, *others = self.message.split("\n")
        first = first if self.place is None else f"{self.place}: {first}"
        return [indent + first, *(f"{indent}  {line.removeprefix('  ')}" for line in others)]

    def as_json(self) -> dict[str, Any]:
        file, line = self.place or (None, None)
        return {"error": self.error, "message": self.message, "file": file, "line": line}


class BrokenTarget(click.ClickException):
    """The target did not import, raised, or has a graph that is not valid."""

    exit_code = FINDINGS

    def __init__(self, error: BaseException, advice: str = "") -> None:
        super().__init__(str(error))
        self.problems = problems_in(error)
        self.advice = advice
        self._as_json = click.get_current_context().params.get("as_json", False)

    def show(self, file: IO[Any] | None = None) -> None:
        if self._as_json:
            say_json({"ok": False, "problems": [problem.as_json() for problem in self.problems]})
        lines = [line for problem in self.problems for line in problem.lines()]
        say([*lines, self.advice] if self.advice else lines, err=True)


def problems_in(error: BaseException) -> list[Problem]:
    """Return a problem for each error in ``error``, and print the traceback under --traceback."""
    if click.get_current_context().meta.get(_TRACEBACK):
        say("".join(traceback.format_exception(error)).split("\n"), err=True)
    return list(_problems(error, ""))


@block
def collecting_warnings() -> Iterator[Callable[[], list[Problem]]]:
    """Hold back each `StanchionWarning` during the block.

    The block gets a function that returns the warnings held since it was last called.
    """
    held: list[Problem] = []
    show = warnings.showwarning

    def hold(message: Any, category: type[Warning], file: str, line: int, *rest: Any) -> None:
        if category is StanchionWarning:
            held.append(Problem(category.__name__, str(message), _place(file, line)))
        else:
            show(message, category, file, line, *rest)

    def take() -> list[Problem]:
        taken, held[:] = held[:], []
        return taken

    with warnings.catch_warnings():
        warnings.simplefilter("always", StanchionWarning)
        warnings.showwarning = hold  # type: ignore[assignment]
        yield take


def own_line(lines: Iterable[tuple[FrameType, int]]) -> Place | None:
    """Return the line to show the user, from frames that are listed outermost first.

    That is the innermost line in the user's project, or else the outermost in an installed library.
    """
    places = [
        (frame.f_code.co_filename, number)
        for frame, number in lines
        if not frame.f_code.co_filename.startswith((_STANCHION, "<"))
        and frame.f_globals.get("__name__", "").partition(".")[0] not in _MACHINERY
    ]
    own = [place for place in places if not place[0].startswith(_LIBRARIES)]
    installed = [place for place in places if place[0].startswith(_LIBRARIES[2:])]
    return next((_place(*place) for place in [*reversed(own), *installed]), None)


def shorten_paths(text: str) -> str:
    """Write the paths below the current folder as relative ones."""
    here = Path.cwd()
    return text if here == here.parent else text.replace(f"{here}{os.sep}", "")


def _problems(error: BaseException, prefix: str) -> Iterator[Problem]:
    """Yield the problems in an error or group. ``prefix`` names the component that raised it."""
    if isinstance(error, BaseExceptionGroup):
        prefix = f"{printable(error.message)}: " if isinstance(error, ComponentError) else prefix
        for inner in error.exceptions:
            yield from _problems(inner, prefix)
    elif isinstance(error, StanchionError):
        for problem in error.problems:
            message, place = str(problem), _raised_at(error)
            if problem.filename and problem.lineno:
                place = _place(problem.filename, problem.lineno)
                message = re.sub(r"\n  declared at .*", "", message, count=1)
            yield Problem(type(problem).__name__, prefix + shorten_paths(message), place)
    elif found := undecodable_source(error):
        file, fault = found
        yield Problem(type(error).__name__, f"{prefix}{fault}", _place(file, fault.line))
    else:
        name, message, place = type(error).__name__, str(error), _raised_at(error)
        if isinstance(error, SyntaxError) and error.filename and error.lineno:
            message, place = error.msg, _place(error.filename, error.lineno)
        lines = [f"{name}: {message}" if message else name, *getattr(error, "__notes__", ())]
        yield Problem(name, prefix + shorten_paths("\n  ".join(lines)), place)


def _raised_at(error: BaseException | None) -> Place | None:
    """Return the user's line at which the error was raised, or else at which its cause was.

    An error that the container made, such as a timeout, has the user's frames only in its cause.
    """
    place, seen = None, set()
    while place is None and error is not None and id(error) not in seen:
        seen.add(id(error))
        place = own_line(traceback.walk_tb(error.__traceback__))
        error = error.exceptions[0] if isinstance(error, BaseExceptionGroup) else error.__cause__
    return place


def _place(filename: str, line: int) -> Place:
    return Place(shorten_paths(filename), line)
