"""examples/web: its own tests on fakes, and the service on uvicorn and SQLite."""

import os
import socket
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from pathlib import Path

import httpx
import pytest

EXAMPLE = Path(__file__).parents[2] / "examples" / "web"

pytestmark = pytest.mark.slow

posix = pytest.mark.skipif(os.name != "posix", reason="hands the server an open socket")


@pytest.fixture(autouse=True)
def _installed(install_as_readme):
    install_as_readme("web")


@contextmanager
def uvicorn(database):
    with socket.create_server(("127.0.0.1", 0)) as listener:
        command = [
            sys.executable,
            "-m",
            "uvicorn",
            "seats.main:app",
            "--fd",
            str(listener.fileno()),
        ]
        process = subprocess.Popen(
            [*command, "--no-access-log"],
            cwd=EXAMPLE,
            env={**os.environ, "SEATS_DATABASE": str(database)},
            pass_fds=[listener.fileno()],
            stderr=subprocess.PIPE,
            text=True,
        )
        url = f"http://127.0.0.1:{listener.getsockname()[1]}"
    with process, httpx.Client(base_url=url, timeout=60, trust_env=False) as client:
        try:
            yield process, client
        finally:
            process.terminate()


def book(client, guest, *seats):
    return client.post("/bookings", json={"guest": guest, "seats": seats}).status_code


def test_its_own_tests_pass():
    command = [sys.executable, "-m", "pytest", "-q", "-p", "no:cacheprovider", "-p", "no:asyncio"]
    done = subprocess.run(
        [*command, "-W", "error"], cwd=EXAMPLE, capture_output=True, text=True, timeout=180
    )
    assert done.returncode == 0, done.stdout + done.stderr


@posix
def test_bookings_are_all_or_nothing_and_outlive_the_server(tmp_path):
    database = tmp_path / "my seats?.db"
    with uvicorn(database) as (_, client), ThreadPoolExecutor(8) as pool:
        statuses = list(pool.map(lambda n: book(client, f"guest {n}", f"B{n + 1}", "A1"), range(8)))
    assert sorted(statuses) == [201, *[409] * 7]
    winner = statuses.index(201)

    with uvicorn(database) as (_, client):
        assert client.get("/seats").json() == dict.fromkeys(
            ["A1", f"B{winner + 1}"], f"guest {winner}"
        )
        assert client.get("/ready").json() == {"Database": True}
        database.unlink()
        assert client.get("/ready").status_code == 503


@posix
def test_a_database_that_cannot_be_opened_stops_the_server(tmp_path):
    with uvicorn(tmp_path / "missing" / "seats.db") as (process, _):
        _, errors = process.communicate(timeout=60)
    assert "Database failed to initialize" in errors
    assert process.returncode != 0
