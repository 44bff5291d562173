"""What differs between the supported versions of Python."""

import sys
from contextlib import suppress

if sys.version_info >= (3, 11):
    from builtins import BaseExceptionGroup, ExceptionGroup
else:
    from exceptiongroup import BaseExceptionGroup, ExceptionGroup

__all__ = ["BaseExceptionGroup", "ExceptionGroup", "add_note"]


def add_note(error: BaseException, note: str) -> None:
    """Attach a note once, however often the same exception object is raised."""
    notes = getattr(error, "__notes__", [])
    # A frozen exception takes no attributes, and it matters more than its note.
    with suppress(AttributeError, TypeError):
        if note not in notes:
            setattr(error, "__notes__", [*notes, note])  # noqa: B010
