"""The ``stanchion`` command.

A command line comes in. Text, JSON or a picture goes out on stdout, with an exit status. Each
subcommand is the module of its name, and `check.py` is the one to read first. All but ``arch`` get
their container from `_targets.py`, report the target's exceptions through `_problems.py` and print
through `_output.py`. ``timeline`` records in `_recording.py`, analyses in `_timing.py`, and draws
in `_bars.py` and `_svg.py`.
"""

import atexit
import gc
import os
import sys
import threading

__all__ = ["main"]

_THREAD_GRACE = 2.0
_INSTALL = """\
The stanchion command needs {missing}, which comes with the "cli" extra. Install that with
  pip install "<path to a checkout of stanchion>[cli]"
or
  pip install "stanchion[cli] @ git+<URL of its repository>"\
"""


def main() -> None:
    """Run the command that ``sys.argv`` names, and exit."""
    if sys.argv[1:2] == ["arch"]:
        # `arch` runs none of the project's code and makes little garbage. Collecting only slows it.
        gc.disable()
        atexit.register(gc.freeze)
    try:
        # The commands import rich late. Import it here, where its absence gets a clear message.
        import rich  # noqa: F401

        from ._group import group
    except ModuleNotFoundError as error:
        missing = (error.name or "").partition(".")[0]
        if missing not in ("click", "rich"):
            raise
        print(_INSTALL.format(missing=missing), file=sys.stderr)
        sys.exit(2)
    try:
        group(prog_name="stanchion")
    except SystemExit as ending:
        # What the target's threads and exit handlers print is no part of the result.
        sys.stdout = sys.stderr
        _exit_despite_threads(ending.code if isinstance(ending.code, int) else 1)
        raise


def _exit_despite_threads(status: int) -> None:
    """Exit with ``status`` in a moment, even if the target has left threads running.

    Python would wait for such threads for ever.
    """

    def running() -> list[str]:
        main = threading.main_thread()
        return [t.name for t in threading.enumerate() if not t.daemon and t is not main]

    def leave() -> None:
        if names := running():
            print(f"Not waiting for these threads: {names!a}", file=sys.stderr, flush=True)
            os._exit(status)

    if running():
        timer = threading.Timer(_THREAD_GRACE, leave)
        timer.daemon = True
        timer.start()
