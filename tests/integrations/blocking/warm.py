"""Starts ``python -m ...`` by forking a process that has imported the frameworks already.

Those imports are most of what a short-lived server costs. multiprocessing's fork server would not
do: its children skip the exit handlers, and do not die of the signal that interrupted them.
"""

import atexit
import gc
import importlib
import json
import os
import runpy
import signal
import socket
import subprocess
import sys
import threading
from contextlib import suppress
from functools import cache

IMPORTS = """
anyio._backends._asyncio anyio._backends._trio celery.apps.worker celery.backends.redis
celery.bin.celery click django.contrib.auth django.core.management django.db.models django.test
flask gunicorn.app.wsgiapp kombu.transport.redis pydantic.main stanchion.integrations.blocking
taskiq.cli.worker.cmd taskiq_redis uvicorn.main
""".split()  # noqa: SIM905

_sending = threading.Lock()


class WarmProcess:
    """As much of ``subprocess.Popen`` as the tests use. It leads a session of its own."""

    def __init__(self, arguments, cwd, env, log, pass_fds):
        log.write_text("")
        self._reports, theirs = socket.socketpair(type=socket.SOCK_SEQPACKET)
        order = {"argv": arguments, "cwd": str(cwd), "env": env, "log": str(log), "fds": pass_fds}
        with theirs, _sending:
            socket.send_fds(_orders(), [json.dumps(order).encode()], [theirs.fileno(), *pass_fds])
        self.returncode = None
        self.pid = int(self._reports.recv(32))

    def wait(self, timeout=None):
        if self.returncode is None:
            self._reports.settimeout(timeout)
            self.returncode = int(self._reports.recv(32))
            self._reports.close()
        return self.returncode

    def send_signal(self, number):
        if self.returncode is None:
            with suppress(ProcessLookupError):
                os.kill(self.pid, number)

    def terminate(self):
        self.send_signal(signal.SIGTERM)


@cache
def _orders():
    """The way to the warm process, which ends when this is closed."""
    ours, theirs = socket.socketpair(type=socket.SOCK_SEQPACKET)
    with theirs:
        process = subprocess.Popen([sys.executable, __file__], stdin=theirs)
    atexit.register(process.wait)
    atexit.register(ours.close)
    return ours


def _next_order():
    """Returns only in a new process, with what that is to run."""
    with socket.socket(fileno=os.dup(0)) as orders:
        while True:
            message, fds, _, _ = socket.recv_fds(orders, 1 << 20, 8)
            if not message:
                sys.exit()
            if os.fork() == 0:
                break
            for fd in fds:
                os.close(fd)
            with suppress(ChildProcessError):
                while os.waitpid(-1, os.WNOHANG)[0]:
                    pass
    # Only a parent can learn how a process has ended, so each has one that tells the test.
    if pid := os.fork():
        for fd in fds[1:]:
            os.close(fd)
        with suppress(OSError):
            os.write(fds[0], b"%d" % os.waitstatus_to_exitcode(os.waitpid(pid, 0)[1]))
        os._exit(0)
    os.setsid()
    os.write(fds[0], b"%d" % os.getpid())
    os.close(fds[0])
    return json.loads(message), fds[1:]


def _become(order, fds):
    import fcntl

    # Out of the way first, since one may have arrived under the number that another is to get.
    moved = [fcntl.fcntl(fd, fcntl.F_DUPFD, max(order["fds"]) + 1) for fd in fds]
    for fd in fds:
        os.close(fd)
    for fd, number in zip(moved, order["fds"], strict=True):
        os.dup2(fd, number)
        os.close(fd)
    with open(os.devnull) as nothing, open(order["log"], "a") as log:
        for file, number in (nothing, 0), (log, 1), (log, 2):
            os.dup2(file.fileno(), number)
    os.chdir(order["cwd"])
    os.environ.clear()
    os.environ.update(order["env"])
    sys.argv = order["argv"]
    sys.path.insert(0, order["cwd"])
    runpy.run_module(sys.argv[0], run_name="__main__", alter_sys=True)


if __name__ == "__main__":
    del sys.path[0]  # This folder, whose modules are not to be found by their bare names.
    for name in IMPORTS:
        importlib.import_module(name)
    gc.freeze()  # Or each child would walk, and so copy, all of that as it exits.
    _become(*_next_order())
