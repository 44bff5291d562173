"""Count the words of a folder's files into a SQLite database.

Ctrl-C lets the running jobs finish. Another run with the same --db does the rest.

Exit codes: 0 all is indexed, 1 some files failed, 2 the folder or the database cannot be used,
130 or 143 stopped early by SIGINT or SIGTERM.
"""

import argparse
import importlib.util
import io
import os
import signal
import sys
import time
from pathlib import Path

from indexer.console import Progress, reason, say, summary
from indexer.model import IndexerError, Settings
from indexer.ports import Index
from indexer.services import Planner, index_file

from stanchion import Container, LifecycleError, Profile
from stanchion.worker import Shutdown, run, run_jobs


def make_container(
    settings: Settings | None = None, profile: str = Profile.PRODUCTION
) -> Container:
    return Container(profile, packages="indexer", instances={Settings: settings or Settings()})


async def main(container: Container, settings: Settings, index: Index, shutdown: Shutdown) -> int:
    began = time.monotonic()
    say(f"Indexing {settings.folder or 'the top-level modules of the standard library'}")
    async with container.create_scope() as scope:
        plan = await scope.resolve(Planner).plan()

    progress = Progress(len(plan.jobs))
    try:
        counts = await run_jobs(
            container, plan.jobs, index_file, on_done=progress.job_done, grace=5
        )
    finally:
        progress.clear()

    print(summary(plan, counts, await index.totals(), time.monotonic() - began), flush=True)
    if counts.succeeded + counts.failed < len(plan.jobs):
        again = "The same command does the rest." if settings.db else "Use --db to keep the index."
        say(f"Stopped early. {again}")
        return 128 + (shutdown.signal or signal.SIGINT)
    return 1 if counts.failed else 0


def parse_arguments() -> argparse.Namespace:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument(
        "folder",
        nargs="?",
        type=existing_folder,
        metavar="FOLDER",
        help="with its subfolders, but for hidden and linked ones "
        "(default: the top-level modules of the standard library)",
    )
    parser.add_argument("--db", type=Path, help="the database to keep (default: a temporary one)")
    parser.add_argument("--backend", choices=["asyncio", "trio"], default="asyncio")
    arguments = parser.parse_args()
    if arguments.backend == "trio" and importlib.util.find_spec("trio") is None:
        parser.exit(2, "error: --backend trio needs trio: pip install trio\n")
    return arguments


def existing_folder(text: str) -> Path:
    if not os.path.isdir(text):
        problem = "is not a folder" if os.path.exists(text) else "does not exist"
        raise argparse.ArgumentTypeError(f"{text!r} {problem}")
    return Path(text)


if __name__ == "__main__":
    arguments = parse_arguments()
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="backslashreplace")  # The words may be in any script.
    try:
        run(
            main,
            make_container(Settings(arguments.folder, arguments.db)),
            backend=arguments.backend,
        )
    except (IndexerError, LifecycleError) as error:
        say(f"error: {reason(error)}")
        sys.exit(2)
    except KeyboardInterrupt:  # Before run() had taken over the signals.
        sys.exit(130)
    except BrokenPipeError:
        # The reader has gone, as `head` does. Python would complain again as it flushes at exit.
        for stream in (sys.stdout, sys.stderr):
            os.dup2(os.open(os.devnull, os.O_WRONLY), stream.fileno())
        sys.exit(141)
