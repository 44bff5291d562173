"""What differs between the supported versions of Python."""

import sys
from contextlib import suppress

if sys.version_info >= (3, 11):
    from builtins import BaseExceptionGroup, ExceptionGroup
else:
    from exceptiongroup import BaseExceptionGroup, ExceptionGroup

__all__ = ["BaseExceptionGroup", "ExceptionGroup", "add_note", "original_error"]


def add_note(error: BaseException, note: str) -> None:
    """Attach a note to an exception once, however often the same exception object is raised."""
    # A frozen exception refuses the assignment. The note is then dropped, since an error from here
    # would take the place of the user's exception.
    with suppress(Exception):
        notes = getattr(error, "__notes__", [])
        if note not in notes:
            setattr(error, "__notes__", [*notes, note])  # noqa: B010


def original_error(error: BaseException) -> BaseException:
    """Return the original exception, if ``error`` only came from assigning to a frozen exception's
    ``__traceback__``. Otherwise return ``error``.

    From Python 3.11, contextlib assigns ``__traceback__`` to each exception that passes through a
    generator. An exception that takes no attributes, such as a frozen dataclass, makes that
    assignment raise, and the new error then hides the one that the user cares about.
    """
    original, traceback, in_contextlib = error.__context__, error.__traceback__, False
    while original is not None and traceback is not None:
        frame = traceback.tb_frame
        if in_contextlib and frame.f_code.co_name == "__setattr__":
            return original
        in_contextlib = frame.f_globals.get("__name__") == "contextlib"
        traceback = traceback.tb_next
    return error
