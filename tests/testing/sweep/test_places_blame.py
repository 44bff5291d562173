"""Scenarios that are cancelled, borrowers, libraries and excuses."""

import importlib
import io
import socket
import sys
from collections.abc import AsyncIterator
from contextlib import suppress

import anyio
import pytest
from anyio.lowlevel import checkpoint

from stanchion import Scope, Supplied, factory, service
from stanchion.worker import run_jobs
from tests.testing.sweep.sweeping import Idle, blamed, sweep_of

QUICK = 0.1


@pytest.fixture(params=["asyncio", "trio"])
def anyio_backend(request):
    return request.param


async def careless(job: Supplied[int]):
    await checkpoint()
    connection = socket.socket()  # opened
    await anyio.sleep(0.03)
    connection.close()


async def careful(job: Supplied[int]):
    with socket.socket():
        await anyio.sleep(0.001)


@pytest.mark.parametrize(
    "play",
    [lambda c, handler: handler(1), lambda c, handler: run_jobs(c, [1], handler)],
    ids=["in its own task", "in a job"],
)
async def test_the_scenario_is_cancelled_at_each_await(play):
    report = await sweep_of(scenario=lambda c: play(c, careless), timeout=QUICK)
    assert blamed(report) == [("file-descriptor", "the scenario", "opened")]
    [finding] = report.findings
    assert finding.trigger == f"the scenario is cancelled at {__file__}:{finding.lineno + 1}"
    assert finding.replay == "scenario:cancel:2.1"
    replay = await sweep_of(
        scenario=lambda c: play(c, careless), only=finding.replay, timeout=QUICK
    )
    assert replay.findings == [finding]
    sound = await sweep_of(scenario=lambda c: play(c, careful), timeout=QUICK)
    assert (sound.findings, sound.runs) == ([], 2)


async def test_a_scenario_that_no_cancellation_can_end():
    async def scenario(container):
        while True:
            with suppress(BaseException):
                return await anyio.sleep(0.03)  # retry

    report = await sweep_of(scenario=scenario, timeout=QUICK)
    assert blamed(report) == [("swallowed-cancellation", "the scenario", "retry")]


@pytest.mark.parametrize("scope", [Scope.SINGLETON, Scope.REQUEST])
async def test_a_reader_task_is_not_cancelled_before_its_client_closes(scope):
    @factory(scope=scope)
    async def client() -> AsyncIterator[int]:
        async def read():
            await closing.wait()
            closed.set()

        closing, closed = anyio.Event(), anyio.Event()
        async with anyio.create_task_group() as tasks:
            tasks.start_soon(read)
            await checkpoint()
            try:
                yield 1
            finally:
                closing.set()
                await closed.wait()

    report = await sweep_of(client, only="client.initialize:abort", timeout=QUICK)
    assert report.findings == []


class Pool(Idle):
    """Its dispose closes the idle connections."""

    async def initialize(self):
        self.idle = [socket.socket(), socket.socket()]  # pooled

    async def dispose(self):
        for connection in self.idle:
            connection.close()

    async def query(self):
        connection = self.idle.pop()
        await checkpoint()
        self.idle.append(connection)


class PatientPool(Pool):
    async def dispose(self):
        await super().dispose()
        if len(self.idle) < 2:
            await anyio.sleep_forever()  # patient


def borrowers(pool_class):
    @factory(scope=Scope.REQUEST)
    async def keeper(pool: pool_class) -> AsyncIterator[int]:
        connection = pool.idle.pop()
        yield 1  # kept
        pool.idle.append(connection)

    @factory(scope=Scope.REQUEST)
    async def returner(pool: pool_class) -> AsyncIterator[str]:
        connection = pool.idle.pop()
        try:
            yield ""
        finally:
            pool.idle.append(connection)

    return keeper, returner


POOLS = pytest.mark.parametrize(
    ("pool", "kind"), [(Pool, "file-descriptor"), (PatientPool, "hang")], ids=["leak", "hang"]
)


@POOLS
async def test_a_resource_that_keeps_a_connection_is_blamed_and_not_the_pool(pool, kind):
    keeper, _ = borrowers(pool)
    report = await sweep_of(pool, keeper, timeout=QUICK)
    assert blamed(report) == [(kind, "keeper", "kept")]
    [finding] = report.findings
    assert finding.message.startswith(f"kept what it took from {pool.__name__}, which then ")
    assert (await sweep_of(pool, keeper, timeout=QUICK, only=finding.replay)).findings == [finding]


@POOLS
async def test_a_scenario_that_keeps_a_connection(pool, kind):
    async def scenario(container):
        async with container.create_scope():
            connection = container[pool].idle.pop()
            await checkpoint()  # kept
            container[pool].idle.append(connection)

    _, returner = borrowers(pool)
    report = await sweep_of(pool, returner, scenario=scenario, timeout=QUICK)
    assert blamed(report) == [(kind, "the scenario", "kept")]


async def test_a_borrower_that_never_gives_back():
    @service(scope=Scope.REQUEST)  # declared
    class Hoarder(Idle):
        def __init__(self, pool: Pool):
            self.pool = pool

        async def initialize(self):
            self.connection = self.pool.idle.pop()

    assert blamed(await sweep_of(Pool, Hoarder, timeout=QUICK)) == [
        ("file-descriptor", "Hoarder", "declared")
    ]


@pytest.mark.parametrize("order", [1, -1])
async def test_a_sound_borrower_in_the_same_scope_is_not_blamed(order):
    [finding] = (await sweep_of(Pool, *borrowers(Pool)[::order], timeout=QUICK)).findings
    assert finding.name != "returner"
    assert "keeper" in f"{finding.name} {finding.message}"


async def test_borrowers_that_no_run_tells_apart_are_both_named():
    @factory(scope=Scope.REQUEST)
    async def backwards(pool: Pool) -> AsyncIterator[int]:
        connection = pool.idle.pop()
        try:
            yield 1
        except BaseException:
            pool.idle.append(connection)
            raise

    _, returner = borrowers(Pool)
    [finding] = (await sweep_of(Pool, backwards, returner, timeout=QUICK)).findings
    assert finding.name == "Pool"
    assert finding.message == "left a socket open after backwards or returner had used it"


async def test_a_pool_that_loses_a_connection_in_its_own_method_is_blamed():
    report = await sweep_of(Pool, scenario=lambda c: c[Pool].query(), timeout=QUICK)
    assert blamed(report) == [("file-descriptor", "Pool", "pooled")]


LIBRARY = """
import socket, anyio

class Client:
    async def connect(self):
        self.socket = socket.socket()
        await anyio.sleep(0.03)
        return self

    def close(self):
        self.socket.close()

async def connect():
    return await Client().connect()
"""


@pytest.fixture
def driver(tmp_path, monkeypatch):
    (tmp_path / "site-packages").mkdir()
    (tmp_path / "site-packages" / "driver.py").write_text(LIBRARY)
    monkeypatch.syspath_prepend(tmp_path / "site-packages")
    yield importlib.import_module("driver")
    del sys.modules["driver"]


async def test_a_finding_says_whose_code_it_is_in_and_can_be_excused(driver):
    @factory
    async def helpless() -> AsyncIterator[int]:
        client = await driver.connect()
        yield 1
        client.close()

    @factory
    async def negligent(first: int) -> AsyncIterator[str]:
        client = driver.Client()
        await client.connect()  # It could close the client when this is cancelled.
        yield ""
        client.close()

    excuses = {"helpless:file-descriptor:driver": "reported upstream", "gone:hang": "fixed since"}
    report = await sweep_of(helpless, negligent, timeout=QUICK, excuses=excuses)
    assert [(f.name, f.library) for f in report.findings] == [("negligent", None)]
    assert [(f.name, f.library) for f in report.excused] == [("helpless", "driver")]
    assert "inside: driver. To accept it, excuse 'helpless:file-desc" in str(report.excused[0])
    assert str(report).endswith(
        f"stale excuse: nothing matches 'gone:hang'\n"
        f"1 finding in {report.runs} runs, 1 excused, 1 stale excuse"
    )
    replay = await sweep_of(helpless, only="helpless.dispose:fail", excuses=excuses)
    assert replay.ok
    assert not (await sweep_of(excuses=excuses)).ok


@pytest.mark.parametrize(
    ("excuses", "error"), [(["a:hang"], TypeError), ({1: "a"}, TypeError), ({"a": " "}, ValueError)]
)
async def test_an_excuse_needs_a_reason(excuses, error):
    with pytest.raises(error, match="excuse"):
        await sweep_of(excuses=excuses)


@pytest.mark.parametrize("terminal", [True, False])
async def test_progress_is_shown_on_a_terminal(terminal, monkeypatch):
    monkeypatch.setattr(sys, "stderr", stream := io.StringIO())
    stream.isatty = lambda: terminal
    report = await sweep_of(Idle)
    assert (f"2/{report.runs} runs" in stream.getvalue()) == terminal
    assert not stream.getvalue().rstrip("\r").rpartition("\r")[2].strip()
