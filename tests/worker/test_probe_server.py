"""``run(..., probes=...)``, asked over loopback by a real HTTP client."""

import http.client
import json
import socket
import threading
from collections.abc import AsyncIterator

import anyio
import pytest

from stanchion import Container, Retry, background, factory, health_check, lifecycle
from stanchion.worker import Shutdown, _probe_server, run


@pytest.fixture(params=["asyncio", "trio"])
def backend(request):
    return request.param


class Worker:
    def __init__(self, backend):
        with socket.create_server(("127.0.0.1", 0)) as free:
            self.address = free.getsockname()
        self.backend = backend

    def run(self, main, *components):
        with pytest.raises(SystemExit) as ending:
            run(main, Container(components=components), backend=self.backend, probes=self.address)
        assert ending.value.code == 0

    def request(self, path, method="GET"):
        connection = http.client.HTTPConnection(*self.address, timeout=60)
        try:
            connection.request(method, path)
            response = connection.getresponse()
            assert response.headers["Content-Type"] == "application/json"
            return response.status, response.read()
        finally:
            connection.close()

    def ask_now(self):
        answers = map(self.request, ["/health/live", "/health/ready"])
        return [(code, json.loads(body)["status"]) for code, body in answers]

    async def ask(self):
        return await anyio.to_thread.run_sync(self.ask_now)


@pytest.fixture
def worker(backend):
    return Worker(backend)


LIVE = 200, "live"


def test_it_is_live_from_a_start_that_retries_to_the_last_dispose(worker, capfd):
    seen = []

    @factory(retry=Retry(3, delay=0))
    async def pool() -> AsyncIterator[str]:
        seen.append(await worker.ask())
        if len(seen) == 1:
            raise ConnectionError
        yield ""
        seen.append(await worker.ask())

    async def main(shutdown: Shutdown):
        seen.append(await worker.ask())
        shutdown.request()
        seen.append(await worker.ask())

    threads = threading.enumerate()
    worker.run(main, pool)
    statuses = [(503, "starting")] * 2 + [(200, "ready")] + [(503, "stopping")] * 2
    assert seen == [[LIVE, status] for status in statuses]
    assert "health" not in capfd.readouterr().err
    assert "stanchion probes" not in [t.name for t in threading.enumerate() if t not in threads]
    socket.create_server(worker.address).close()


def test_it_is_live_while_a_shutdown_disposes_under_a_cancelled_main(worker):
    seen = []

    @factory
    async def pool() -> AsyncIterator[str]:
        yield ""
        seen.append(await worker.ask())

    async def main(container: Container):
        container[Shutdown].request()
        await anyio.sleep_forever()

    worker.run(main, pool)
    assert seen == [[LIVE, (503, "stopping")]]


def test_during_an_outage_it_is_live_and_not_ready(worker):
    @lifecycle(retry=Retry(None, delay=0))
    class Pool:
        def __init__(self):
            self.starts = 0
            self.crash, self.down, self.mend = anyio.Event(), anyio.Event(), anyio.Event()

        async def initialize(self):
            self.starts += 1
            if self.starts == 2:
                self.down.set()
                await self.mend.wait()

        @background
        async def watch(self):
            if self.starts == 1:
                await self.crash.wait()
                raise ConnectionError("password=secret")

    async def main(pool: Pool):
        pool.crash.set()
        await pool.down.wait()
        assert await worker.ask() == [LIVE, (503, "restarting")]
        _, body = await anyio.to_thread.run_sync(worker.request, "/health/ready")
        assert b"Pool" in body and b"secret" not in body
        pool.mend.set()

    worker.run(main, Pool)


def test_a_blocked_event_loop_is_not_live(worker, monkeypatch):
    async def main():
        with monkeypatch.context() as patch:
            patch.setattr(_probe_server, "LOOP_TIMEOUT", 0.02)
            assert worker.ask_now() == [(503, "unresponsive")] * 2
        assert await worker.ask() == [LIVE, (200, "ready")]

    worker.run(main)


def test_a_slow_check_or_a_silent_client_holds_up_neither_liveness_nor_the_exit(worker):
    seen = []

    class Search:
        @health_check
        async def ping(self) -> bool:
            seen.append(await anyio.to_thread.run_sync(worker.request, "/health/live"))
            return False

    async def main():
        silent.connect(worker.address)
        assert await worker.ask() == [LIVE, (503, "failing")]

    with socket.socket() as silent:
        worker.run(main, Search)
    assert [code for code, _ in seen] == [200]


def test_head_a_query_and_other_paths(worker):
    def client():
        assert worker.request("/health/ready", "HEAD") == (200, b"")
        assert worker.request("/health/live?verbose")[0] == 200
        assert worker.request("/")[0] == 404

    async def main():
        await anyio.to_thread.run_sync(client)

    worker.run(main)


def test_an_error_of_main_comes_out_bare(worker):
    def main():
        raise KeyError

    with pytest.raises(KeyError):
        worker.run(main)


def test_a_port_that_is_taken_is_refused_before_anything_starts(worker):
    with socket.create_server(worker.address), pytest.raises(OSError) as raised:
        worker.run(lambda: pytest.fail("main was called"))
    assert "probes=('127.0.0.1'" in raised.value.__notes__[0]


@pytest.mark.parametrize("address", [8081, True, "/health", (8081,), (None, 80), ("::1", "80")])
def test_an_address_is_a_host_and_a_port(address):
    with pytest.raises(TypeError, match="probes= is a host and a port"):
        run(lambda: None, Container(components=[]), probes=address)


def test_a_port_is_in_range():
    with pytest.raises(ValueError, match="from 0 to 65535"):
        run(lambda: None, Container(components=[]), probes=("127.0.0.1", 70000))
