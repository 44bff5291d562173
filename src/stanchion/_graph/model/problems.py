"""The shape of an error message: what is wrong, the path, the place and the fix."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any, TypeVar

from ..._declare.marks import DeclarationSite
from ...errors import StanchionError
from .node import Node, location_of

E = TypeVar("E", bound=StanchionError)

IMPORT_IT = "If that name is imported only under TYPE_CHECKING, import it at run time."

_PATH_ENDS = 8
_MOST_LISTED = 20


def problem(
    error_type: type[E], what: str, fix: str, *, at: Any = None, path: Sequence[Node | str] = ()
) -> E:
    """Make an error whose message says what is wrong, the path to it, the place and the fix.

    Args:
        at: The node, class, function or `DeclarationSite` of the faulty declaration.
        path: The chain of components that leads to the fault.
    """
    lines = [what]
    if len(path) > 1:
        lines.append(f"path: {draw_path(path)}")
    location = _location(at)
    if location is not None:
        lines.append("declared at {}:{}".format(*location))
    # A line break in a user's name is escaped, or it would pass for a line of the message.
    error = error_type("\n  ".join(line.replace("\n", "\\n") for line in [*lines, fix]))
    if location is not None:
        error.filename, error.lineno = location
    return error


def _location(at: Any) -> tuple[str, int] | None:
    if isinstance(at, Node | DeclarationSite):
        return at.location if isinstance(at, Node) else at.place
    return None if at is None else location_of(at)


def draw_path(steps: Sequence[Node | str]) -> str:
    """``A -> B -> C``, with the middle of a long path left out."""
    hidden = len(steps) - 2 * _PATH_ENDS
    if hidden > 1:
        steps = [*steps[:_PATH_ENDS], f"({hidden} more)", *steps[-_PATH_ENDS:]]
    return " -> ".join(step if isinstance(step, str) else step.name for step in steps)


def combine(problems: Sequence[StanchionError]) -> StanchionError:
    """One error that lists all the problems, and has them in ``problems``.

    It has the type of the first, so that ``except ServiceNotFoundError`` works for one or for many.
    """
    first, *others = problems
    if not others:
        return first
    heading = f"{len(others)} more problem{'s' * (len(others) > 1)}:"
    parts = [str(first), heading, *map(str, others[: _MOST_LISTED - 1])]
    if len(problems) > _MOST_LISTED:
        parts.append(f"... and {len(problems) - _MOST_LISTED} more, in this error's .problems.")
    error = type(first)("\n\n".join(parts))
    error.filename, error.lineno = first.filename, first.lineno
    error._stand_for(problems)
    return error
