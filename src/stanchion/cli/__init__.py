"""The ``stanchion`` command."""

import atexit
import sys

__all__ = ["main"]

_INSTALL = """\
The stanchion command needs {missing}, which comes with the "cli" extra. Install that with
  pip install "<path to a checkout of stanchion>[cli]"
or
  pip install "stanchion[cli] @ git+<URL of its repository>"\
"""


def main() -> None:
    """Run the command that ``sys.argv`` names, and exit."""
    try:
        from ._group import group
    except ModuleNotFoundError as error:
        missing = (error.name or "").partition(".")[0]
        if missing not in ("click", "rich"):
            raise
        print(_INSTALL.format(missing=missing), file=sys.stderr)
        sys.exit(2)
    try:
        group(prog_name="stanchion")
    finally:
        # This runs before the target's own exit handlers, whose prints are no part of the result.
        atexit.register(setattr, sys, "stdout", sys.stderr)
