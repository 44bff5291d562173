"""examples/service, as a whole process: on its embedded default, and on servers that go down."""

import json
import signal
import socket
import sqlite3
import sys
from contextlib import closing, contextmanager

import httpx
import psycopg
import pytest
from prometheus_client.parser import text_string_to_metric_families
from redis import Redis

from tests.integrations.blocking.processes import ROOT, Process, posix_only
from tests.servers import PATIENCE, eventually

pytestmark = [posix_only, pytest.mark.slow]


@pytest.fixture(autouse=True)
def _installed(install_as_readme):
    install_as_readme("service")


class Service:
    """The running example, as its clients and its operator see it."""

    def __init__(self, process, client):
        self.process, self.client = process, client

    def until(self, condition):
        return eventually(condition, self.process.output)

    def status(self, probe):
        try:
            response = self.client.get(f"/health/{probe}")
        except httpx.ConnectError:
            assert self.process.popen.poll() is None, self.process.output()
            return None
        return response.status_code, response.json()["status"]

    def until_ready(self):
        self.until(lambda: self.status("ready") == (200, "ready"))

    def place(self, numbers):
        for number in numbers:
            order = {"id": str(number), "item": "tea", "quantity": 1}
            assert self.client.post("/orders", json=order).status_code == 202

    def until_total(self, quantity):
        self.until(lambda: self.client.get("/totals").json() == {"tea": quantity})

    def metric(self, name, **labels):
        """The sum of the samples that have these labels, or None if there are none."""
        wanted = {(f"stanchion_{label}", value) for label, value in labels.items()}
        values = [
            sample.value
            for family in text_string_to_metric_families(self.client.get("/metrics").text)
            for sample in family.samples
            if sample.name == f"stanchion_{name}" and wanted <= sample.labels.items()
        ]
        return sum(values) if values else None

    def terminate(self):
        # After a clean stop, uvicorn raises the signal again.
        assert self.process.stop() == -signal.SIGTERM, self.process.output()
        assert "Application shutdown complete" in self.process.output()


@contextmanager
def launch(folder, **settings):
    """Run the README's command in ``folder``, which gets the log and the default database."""
    with socket.create_server(("127.0.0.1", 0)) as free:
        port = free.getsockname()[1]
    env = {f"ORDERS_{k.upper()}": str(v) for k, v in {"http_port": port, **settings}.items()}
    env["PYTHONPATH"] = str(ROOT / "examples" / "service")
    with (
        Process([sys.executable, "-W", "error", "-m", "orders"], folder, env, folder) as process,
        httpx.Client(base_url=f"http://127.0.0.1:{port}", timeout=PATIENCE, trust_env=False) as web,
    ):
        yield Service(process, web)


def rows(url, query):
    with psycopg.connect(url) as connection:
        return connection.execute(query).fetchall()


def queued(url):
    with Redis.from_url(url) as redis:
        return [int(json.loads(fields[b"body"])["id"]) for _, fields in redis.xrange("orders")]


@contextmanager
def jobs_held_before_their_commit(service, url, numbers):
    """Place orders while `totals` is locked, so that jobs stop between their two writes."""
    with closing(psycopg.connect(url)) as locker:
        locker.execute("lock table totals")
        service.place(numbers)
        service.until(lambda: rows(url, "select from pg_locks where not granted"))
        yield


def test_the_embedded_default_records_each_order_once_and_forgets_old_ones(tmp_path):
    def count(table):
        with closing(sqlite3.connect(tmp_path / "orders.db")) as database:
            return database.execute(f"select count(*) from {table}").fetchone()[0]

    with launch(tmp_path) as service:
        service.until_ready()
        components = service.client.get("/health/ready").json()["components"]
        assert components == dict.fromkeys(["database", "Consumer", "Janitor"], "ok")
        assert service.client.post("/orders", json={"id": "1"}).status_code == 422
        service.place([1, 2, 3, 2])
        service.until(lambda: service.metric("job_endings_total", job_ending="succeeded") == 4)
        assert service.client.get("/totals").json() == {"tea": 3}
        assert service.metric("job_duration_seconds_count", component="record") == 4
        assert service.metric("resource_up", component="database") == 1
        service.terminate()
    assert (count("orders"), count("queue")) == (3, 0)

    with launch(tmp_path, keep_for=0.001) as service:
        service.until(lambda: count("orders") == 0)
        service.until_ready()
        assert service.client.get("/totals").json() == {"tea": 3}


def test_sigterm_in_an_outage_leaves_each_job_committed_or_queued(
    tmp_path, own_postgres, own_redis
):
    urls = {"database_url": own_postgres.url, "redis_url": own_redis.url}
    with launch(tmp_path, **urls) as service:
        service.until_ready()
        service.place(range(10))
        service.until_total(10)
        with jobs_held_before_their_commit(service, own_postgres.url, range(10, 20)):
            own_postgres.kill()  # A stop in good order could free the lock before the jobs end.
        service.until(lambda: service.status("ready") == (503, "restarting"))
        assert service.status("live") == (200, "live")
        service.until(lambda: service.metric("resource_up", component="database") == 0)
        assert service.metric("job_active") > 0
        refusal = service.client.get("/totals")
        assert (refusal.status_code, refusal.headers["Retry-After"]) == (503, "1")
        service.place(range(20, 30))
        service.terminate()

    own_postgres.start()
    assert rows(own_postgres.url, "select id::int from orders order by 1") == [*zip(range(10))]
    assert queued(own_redis.url) == [*range(10, 30)]

    with launch(tmp_path, **urls, redeliver_after=0.5) as service:
        service.until(lambda: not queued(own_redis.url))
    assert rows(own_postgres.url, "select id::int from orders order by 1") == [*zip(range(30))]
    assert rows(own_postgres.url, "select * from totals") == [("tea", 30)]


def test_it_recovers_when_the_database_comes_back_and_when_redis_comes_back_empty(
    tmp_path, own_postgres, own_redis
):
    # No order is delivered again, so the jobs that the outage catches must themselves go on.
    urls = {"database_url": own_postgres.url, "redis_url": own_redis.url}
    with launch(tmp_path, **urls, redeliver_after=3600) as service:
        service.until_ready()
        with jobs_held_before_their_commit(service, own_postgres.url, range(10)):
            own_postgres.kill()
        service.until(lambda: service.status("ready") == (503, "restarting"))
        own_postgres.start()
        service.until_ready()
        service.until(lambda: not queued(own_redis.url))
        assert service.client.get("/totals").json() == {"tea": 10}
        assert service.metric("restarts_total", component="database") >= 1
        assert service.metric("resource_up", component="database") == 1

        own_redis.kill()
        service.until(lambda: service.status("ready")[0] == 503)
        own_redis.lose_data()
        own_redis.start()
        service.until_ready()
        service.place(range(10, 15))
        service.until_total(15)
        service.terminate()


@pytest.mark.parametrize(
    ("settings", "expected"),
    [
        (
            {"database_url": "mysql://me:secret@127.0.0.1/shop", "redis_url": "", "tidy_every": 0},
            ["ORDERS_DATABASE_URL", "ORDERS_REDIS_URL", "ORDERS_TIDY_EVERY"],
        ),
        ({"redis_url": "redis://:secret@127.0.0.1:1"}, ["ORDERS_DATABASE_URL"]),
    ],
    ids=["wrong", "missing"],
)
def test_bad_settings_get_a_line_each_and_no_password_is_shown(tmp_path, settings, expected):
    with launch(tmp_path, **settings) as service:
        assert service.process.wait() == 1
    output = service.process.output()
    assert [line.partition(": ")[0] for line in output.splitlines()] == expected
    assert "secret" not in output
