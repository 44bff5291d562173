"""The processes that the commands start: workers, and perhaps a Redis."""

import os
import shutil
import signal
import socket
import subprocess
import sys
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any, NoReturn

from tasks.run import JOBS_PER_WORKER, Run

# isort: split
from indexer.console import say
from indexer.model import IndexerError

HERE = Path(__file__).resolve().parent
REDIS_GRACE = 10


@contextmanager
def running(
    name: str, command: list[str], grace: float, **options: Any
) -> Iterator["subprocess.Popen[bytes]"]:
    """Run a command during the block. Then it has ``grace`` seconds to stop before it is killed."""
    with subprocess.Popen(command, stdin=subprocess.DEVNULL, **options) as process:
        try:
            yield process
        finally:
            process.terminate()
            try:
                process.wait(grace)
            except subprocess.TimeoutExpired:
                say(f"{name} did not stop within {grace:g} s, and had to be killed.")
            finally:
                process.kill()


@contextmanager
def redis_server(folder: str) -> Iterator[str]:
    """Yields the URL of a new Redis on a free loopback port."""
    binary = shutil.which("redis-server")
    if binary is None:
        raise IndexerError("redis-server is not installed; install it, or pass --redis URL")
    with socket.create_server(("127.0.0.1", 0)) as probe:
        port = probe.getsockname()[1]
    log = Path(folder, "redis.log")
    log.touch()
    command = [binary, "--bind", "127.0.0.1", "--port", str(port), "--save", ""]
    command += ["--logfile", log.name]
    with running("Redis", command, REDIS_GRACE, cwd=folder, preexec_fn=_hold_ctrl_c) as server:
        while "eady to accept connections" not in log.read_text():
            if server.poll() is not None:
                raise IndexerError(f"redis-server did not start: {log.read_text()}")
            time.sleep(0.02)
        yield f"redis://127.0.0.1:{port}/0"


@contextmanager
def workers(run: Run, count: int, grace: float) -> Iterator[Callable[[], bool]]:
    """Start the workers of this run. Yields a function that is false once they have given up."""
    if count == 0:
        yield lambda: True
        return
    command = [*_supervisor(count), f"--max-fails={3 * count}"]
    environment = os.environ | run.to_environment()
    with running("The workers", command, grace, cwd=HERE, env=environment) as supervisor:
        yield lambda: supervisor.poll() is None


def become_workers(run: Run, count: int) -> NoReturn:
    """Replace this process with workers that never give up."""
    os.chdir(HERE)
    os.execve(sys.executable, _supervisor(count), os.environ | run.to_environment())


def _supervisor(count: int) -> list[str]:
    """The command of Taskiq's own supervisor, which replaces a worker that dies."""
    command = [sys.executable, "-m", "taskiq", "worker", "tasks:worker", f"--workers={count}"]
    return [*command, f"--max-async-tasks={JOBS_PER_WORKER}", "--log-level=WARNING"]


def _hold_ctrl_c() -> None:
    """Keep Ctrl-C from stopping Redis, which the workers need while they finish their jobs."""
    signal.pthread_sigmask(signal.SIG_BLOCK, [signal.SIGINT])
