"""A real PostgreSQL and a real Redis, each in a temporary folder and on a free loopback port.

Tests get them from the fixtures in conftest.py.
"""

import atexit
import functools
import itertools
import os
import secrets
import shutil
import signal
import socket
import subprocess
import tempfile
import time
from pathlib import Path

import pytest

PATIENCE = 60


def eventually(condition, explain=lambda: ""):
    deadline = time.monotonic() + PATIENCE
    while not (result := condition()):
        assert time.monotonic() < deadline, explain()
        time.sleep(0.02)
    return result


def _free_port():
    """Below the ports that the system hands out, so no connection takes it while we are down."""
    while True:
        port = 12_000 + secrets.randbelow(20_000)
        with socket.socket() as probe:
            try:
                probe.bind(("127.0.0.1", port))
            except OSError:
                continue
        return port


def _find(program, folders=()):
    path = os.pathsep.join([*map(str, folders), os.environ.get("PATH", os.defpath)])
    found = shutil.which(program, path=path) if os.name == "posix" else None
    if found is None:
        end = pytest.fail if os.environ.get("STANCHION_REQUIRE_SERVERS") else pytest.skip
        end(f"{program} is not installed")
    return Path(found)


class _Server:
    """``with`` starts it, and at the end stops it and removes its data.

    Inside the block it can go down and start again, on the same port and with the same data.
    """

    def __init__(self):
        self.port = _free_port()
        self._process = None
        self._numbers = itertools.count(1)

    def __enter__(self):
        # Not under pytest's own folder, which only its owner may enter.
        self._folder = Path(tempfile.mkdtemp(prefix="stanchion-server-"))
        try:
            self._prepare()
            self.start()
        except BaseException:
            self.__exit__()
            raise
        return self

    def __exit__(self, *_):
        self.kill()
        shutil.rmtree(self._folder)

    def start(self):
        """Returns once it takes connections."""
        assert self._process is None, "the server is running already"
        with (self._folder / "log").open("w") as log:
            self._process = self._spawn(stdin=subprocess.DEVNULL, stdout=log, stderr=log)

        def ready():
            assert self._process.poll() is None, self.output()
            return self._READY in self.output()

        eventually(ready, self.output)

    def stop(self):
        """Shut down in good order, without waiting for clients to leave."""
        self._end(signal.SIGINT)

    def kill(self):
        """Crash: connections break, and the next start recovers what was committed."""
        self._end(self._crash_signal())

    def output(self):
        """Its log since the last start."""
        return (self._folder / "log").read_text(errors="replace")

    def _prepare(self):
        pass

    def _end(self, how):
        if self._process is not None:
            self._process.send_signal(how)
            self._process.wait(PATIENCE)
            self._process = None


class Redis(_Server):
    _READY = "eady to accept connections"

    def __init__(self):
        super().__init__()
        self._program = _find("redis-server")
        self.url = self._url_of(0)

    def new_database(self):
        """The URL of an empty database. Publish and subscribe reach across databases."""
        return self._url_of(next(self._numbers))

    def lose_data(self):
        """While it is down: have the next start find nothing."""
        shutil.rmtree(self._folder)
        self._folder.mkdir()

    def _url_of(self, database):
        return f"redis://127.0.0.1:{self.port}/{database}"

    def _crash_signal(self):
        return signal.SIGKILL

    def _spawn(self, **options):
        command = [self._program, "--bind", "127.0.0.1", "--port", str(self.port)]
        command += ["--databases", "1024", "--save", ""]
        # What has reached the system outlives the process, with or without an fsync.
        command += ["--appendonly", "yes", "--appendfsync", "no"]
        return subprocess.Popen(command, cwd=self._folder, **options)


class Postgres(_Server):
    _READY = "ready to accept connections"

    def __init__(self):
        super().__init__()
        self._programs, self._template, self._password = _postgres_template()
        self.url = self._url_of("postgres")

    def new_database(self):
        """The URL of an empty database."""
        import psycopg  # Here, so that a run with no such test does not pay for it.

        name = f"test_{next(self._numbers)}"
        with psycopg.connect(self.url, autocommit=True) as connection:
            connection.execute(f"CREATE DATABASE {name}")
        return self._url_of(name)

    def _url_of(self, database):
        return f"postgresql://test:{self._password}@127.0.0.1:{self.port}/{database}"

    def _crash_signal(self):
        # The "immediate" shutdown, which writes nothing. SIGKILL would leave the server's
        # children, and its shared memory, behind.
        return signal.SIGQUIT

    def _prepare(self):
        shutil.copytree(self._template, self._folder / "data")
        _hand_over(self._folder)

    def _spawn(self, **options):
        settings = {
            "listen_addresses": "127.0.0.1",
            "port": self.port,
            "unix_socket_directories": "",
            "fsync": "off",
            "autovacuum": "off",
            "jit": "off",
            "shared_buffers": "16MB",
            "max_connections": 200,
        }
        command = [self._programs / "postgres", "-D", "data"]
        command += [f"--{name}={value}" for name, value in settings.items()]
        return subprocess.Popen(command, cwd=self._folder, **_unprivileged(), **options)


@functools.cache
def _postgres_template():
    """The folder of the programs, a new cluster for each server to copy, and its password."""
    debian = sorted(
        Path("/usr/lib/postgresql").glob("*/bin"), key=lambda path: -float(path.parent.name)
    )
    initdb = _find("initdb", debian).resolve()
    folder = Path(tempfile.mkdtemp(prefix="stanchion-initdb-"))
    atexit.register(shutil.rmtree, folder)
    password = secrets.token_hex(8)
    (folder / "password").write_text(password)
    _hand_over(folder)
    command = [initdb, "-D", "data", "--username=test", "--pwfile=password", "--auth=password"]
    command += ["--encoding=UTF8", "--locale=C", "--no-sync", "--wal-segsize=1"]
    done = subprocess.run(command, cwd=folder, capture_output=True, text=True, **_unprivileged())
    assert done.returncode == 0, done.stdout + done.stderr
    return initdb.parent, folder / "data", password


def _unprivileged():
    """Options for a subprocess, because PostgreSQL refuses to run as root."""
    if os.geteuid() != 0:
        return {}
    import pwd  # Windows has none.

    nobody = pwd.getpwnam("nobody")
    return {"user": nobody.pw_uid, "group": nobody.pw_gid, "extra_groups": []}


def _hand_over(folder):
    if owner := _unprivileged():
        for path in [folder, *folder.rglob("*")]:
            os.chown(path, owner["user"], owner["group"])
