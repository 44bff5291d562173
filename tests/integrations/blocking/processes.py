"""Real servers and workers, each in a process group of its own."""

import os
import signal
import subprocess
import sys
from contextlib import suppress
from pathlib import Path

import pytest

from tests.integrations.blocking import shop
from tests.integrations.blocking.warm import WarmProcess
from tests.servers import PATIENCE as PATIENCE
from tests.servers import eventually

ROOT = Path(__file__).parents[3]


# gevent has to patch before the imports, and elsewhere a fork without an exec is not safe.
def can_be_warm(arguments):
    return sys.platform == "linux" and arguments[0] == "-m" and "gevent" not in arguments


posix_only = pytest.mark.skipif(os.name != "posix", reason="needs fork and process groups")


class Process:
    """With ``warm``, the command is ``python -m ...``, and is spared its imports."""

    def __init__(self, command, folder, env=None, cwd=ROOT, pass_fds=(), warm=False):
        self.journal, self._log = folder / "journal", folder / "log"
        private = dict.fromkeys(["HOME", "XDG_RUNTIME_DIR", "FOLDER"], str(folder))
        env = {**os.environ, **private, "JOURNAL": str(self.journal), **(env or {})}
        command = [str(part) for part in command]
        if warm:
            self.popen = WarmProcess(command[2:], cwd, env, self._log, pass_fds)
            return
        with self._log.open("w") as log:
            self.popen = subprocess.Popen(
                command,
                cwd=cwd,
                env=env,
                stdin=subprocess.DEVNULL,
                stdout=log,
                stderr=log,
                pass_fds=pass_fds,
                start_new_session=True,
            )

    def __enter__(self):
        return self

    def __exit__(self, *_):
        with suppress(ProcessLookupError):
            os.killpg(self.popen.pid, signal.SIGKILL)
        self.popen.wait()

    def output(self):
        return self._log.read_text()

    def notes(self, subject):
        return shop.read(self.journal, subject)

    def until(self, subject, what):
        """The subject's notes, once one of them is ``what``."""
        eventually(
            lambda: what in self.notes(subject), lambda: (self.notes(subject), self.output())
        )
        return self.notes(subject)

    def wait(self):
        return self.popen.wait(PATIENCE)

    def stop(self):
        self.popen.terminate()
        return self.wait()


def python(*arguments, folder, **options):
    return Process([sys.executable, *arguments], folder, warm=can_be_warm(arguments), **options)


def assert_each_process_stopped_its_own_pool(process):
    notes = process.notes("pool")
    pids = [note.removeprefix("start:") for note in notes if note.startswith("start:")]
    assert pids
    stops = [note for note in notes if note.startswith("stop:")]
    assert sorted(stops) == sorted(f"stop:{pid}:in:{pid}" for pid in pids), process.output()
