"""The note that is added to a constructor's exception, with the path that led to it."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

from .._compat import add_note
from .._graph.model.node import Node
from .._graph.model.problems import draw_path


class _PathNote(str):
    """A note that also remembers who raised, so that the runtime need not parse its text.

    It pickles as a plain string, since the class or function may not be picklable.
    """

    node: Node

    def __reduce__(self) -> tuple[Any, ...]:
        return str, (str.__str__(self),)


def note_path(error: BaseException, path: Sequence[Node]) -> None:
    """Add a note that the last node on the path raised the error, and who was waiting for it."""
    note = _PathNote(f"while building {draw_path(path)}")
    note.node = path[-1]
    add_note(error, note)


def failed_node_of(error: BaseException) -> Node | None:
    """The node whose class or function raised the error while it was being built, if one did."""
    notes = vars(error).get("__notes__")
    if not isinstance(notes, list):
        return None
    return next((note.node for note in notes if isinstance(note, _PathNote)), None)
