"""The processes that last as long as one run: the workers, and perhaps a Redis."""

import os
import shutil
import signal
import socket
import subprocess
import sys
import time
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from tasks import JOBS_PER_WORKER, Run

# isort: split
from indexer.model import IndexerError


@contextmanager
def running(command: list[str], **options: Any) -> Iterator["subprocess.Popen[bytes]"]:
    with subprocess.Popen(command, stdin=subprocess.DEVNULL, **options) as process:
        try:
            yield process
        finally:
            process.terminate()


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
    with running([*command, "--logfile", log.name], cwd=folder, preexec_fn=_hold_ctrl_c) as server:
        while "eady to accept connections" not in log.read_text():
            if server.poll() is not None:
                raise IndexerError(f"redis-server did not start: {log.read_text()}")
            time.sleep(0.02)
        yield f"redis://127.0.0.1:{port}/0"


@contextmanager
def workers(run: Run, count: int) -> Iterator["subprocess.Popen[bytes]"]:
    """Taskiq's own supervisor, which replaces a worker that dies."""
    command = [sys.executable, "-m", "taskiq", "worker", "tasks:worker", f"--workers={count}"]
    command += [f"--max-async-tasks={JOBS_PER_WORKER}", f"--max-fails={3 * count}"]
    command += ["--log-level=WARNING"]
    environment = {**os.environ, **run.to_environment()}
    with running(command, cwd=Path(__file__).parent, env=environment) as supervisor:
        yield supervisor


def _hold_ctrl_c() -> None:
    """The workers still need Redis while they finish their jobs."""
    signal.pthread_sigmask(signal.SIG_BLOCK, [signal.SIGINT])
