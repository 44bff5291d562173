"""Each test plants a bug, and marks with a comment the line that must be blamed."""

import asyncio
import os
import socket
import sqlite3
import threading
from collections.abc import AsyncIterator, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress

import anyio
import pytest
from anyio.abc import TaskGroup
from anyio.lowlevel import checkpoint

from stanchion import Container, Scope, Supplied, background, factory, lifecycle, service
from stanchion.testing import sweep
from tests.testing.sweep.sweeping import Idle, blamed, sweep_of

SCOPES = pytest.mark.parametrize("scope", [Scope.SINGLETON, Scope.REQUEST])
QUICK = 0.3


class Bystander(Idle):
    async def initialize(self):
        self.socket = socket.socket()
        try:
            await anyio.sleep(0.002)
        except BaseException:
            self.socket.close()
            raise

    async def dispose(self):
        self.socket.close()


@pytest.fixture
def over():
    """Ends the threads that a test has leaked."""
    before, event = set(threading.enumerate()), threading.Event()
    yield event
    event.set()
    for thread in set(threading.enumerate()) - before:
        if thread.name == "planted":
            thread.join()


@SCOPES
async def test_a_socket_that_only_the_garbage_collector_closes(scope):
    @service(scope=scope)
    class Client(Idle):
        async def initialize(self):
            connection = socket.socket()  # opened
            await checkpoint()
            await checkpoint()
            self.connection = connection

        async def dispose(self):
            self.connection.close()

    report = await sweep_of(Bystander, Client, timeout=QUICK)
    assert blamed(report) == [("file-descriptor", "Client", "opened")]
    (finding,) = report.findings
    assert finding.component is Client
    assert finding.trigger == f"Client.initialize is cancelled at {__file__}:{finding.lineno + 1}"

    replay = await sweep_of(Bystander, Client, timeout=QUICK, only=finding.replay)
    assert (replay.runs, replay.findings) == (2, [finding])


async def test_generators_that_skip_their_clean_up_when_a_job_fails():
    @factory(scope=Scope.REQUEST)
    async def connection() -> AsyncIterator[socket.socket]:
        made = socket.socket()  # socket
        yield made
        made.close()

    @factory(scope=Scope.REQUEST)
    def journal() -> Iterator[int]:
        file = open(os.devnull)  # noqa: SIM115
        yield 1
        file.close()

    report = await sweep_of(connection, journal, timeout=QUICK)
    assert blamed(report) == [
        ("file-descriptor", "connection", "socket"),
        ("file-descriptor", "journal", "noqa: SIM115"),
    ]


async def test_a_database_that_is_closed_only_by_being_dropped(tmp_path):
    @factory(scope=Scope.REQUEST)
    async def database() -> AsyncIterator[int]:
        connection = sqlite3.connect(tmp_path / "db")  # connected
        yield 1
        connection.close()

    report = await sweep_of(database, timeout=QUICK)
    assert blamed(report) == [("file-descriptor", "database", "connected")]


async def test_descriptors_from_a_constructor_a_worker_thread_and_a_method(tmp_path):
    class Eager(Idle):
        def __init__(self):
            self.socket = socket.socket()  # constructor

        async def dispose(self):
            self.socket.close()

    class Threaded(Idle):
        async def initialize(self):
            self.socket = await anyio.to_thread.run_sync(socket.socket)  # thread
            await checkpoint()

        async def dispose(self):
            self.socket.close()

    class Lazy(Idle):
        def query(self):
            self.database = sqlite3.connect(tmp_path / "db")  # method

    report = await sweep_of(
        Bystander, Eager, Threaded, Lazy, scenario=lambda c: c[Lazy].query(), timeout=QUICK
    )
    assert blamed(report) == [
        ("file-descriptor", "Eager", "constructor"),
        ("file-descriptor", "Lazy", "method"),
        ("file-descriptor", "Threaded", "thread"),
    ]


async def test_a_raw_descriptor_is_blamed_once_and_not_on_later_runs():
    opened = set()

    class Raw(Idle):
        async def initialize(self):
            self.number = os.open(os.devnull, os.O_RDONLY)  # raw
            opened.add(self.number)
            await checkpoint()

        async def dispose(self):
            opened.remove(self.number)
            os.close(self.number)

    class Later(Bystander):
        def __init__(self, raw: Raw): ...

    try:
        report = await sweep_of(Raw, Later, timeout=QUICK)
    finally:
        for number in opened:
            os.close(number)
    assert blamed(report) == [("file-descriptor", "Raw", "raw")]


async def test_a_leak_that_keeps_the_next_run_from_starting(free_tcp_port):
    held = []

    class Server(Idle):
        async def initialize(self):
            held.append(socket.create_server(("127.0.0.1", free_tcp_port)))  # port
            await checkpoint()

        async def dispose(self):
            held.pop().close()

    report = await sweep_of(Server, timeout=QUICK)
    held.pop().close()
    assert blamed(report) == [("file-descriptor", "Server", "port")]
    assert "Server failed to start by itself" in report.skipped[0]


@SCOPES
async def test_threads(scope, over):
    @service(scope=scope)
    class Poller(Idle):
        async def initialize(self):
            self.stop = stop = threading.Event()

            def poll():
                while not stop.wait(0.02) and not over.is_set():
                    pass

            threading.Thread(target=poll, name="planted").start()  # started
            await checkpoint()

        async def dispose(self):
            self.stop.set()

    @factory(scope=scope)
    async def executor() -> ThreadPoolExecutor:
        pool = ThreadPoolExecutor()
        pool.submit(int)  # executor
        return pool

    assert blamed(await sweep_of(Poller, executor, timeout=QUICK)) == [
        ("thread", "Poller", "started"),
        ("thread", "executor", "executor"),
    ]


@SCOPES
async def test_a_task_in_a_group_that_outlives_the_container(scope):
    @service(scope=scope)
    class Spawner(Idle):
        def __init__(self, tasks: TaskGroup):
            self.tasks, self.stop = tasks, anyio.Event()

        async def initialize(self):
            self.tasks.start_soon(self.stop.wait)  # spawned
            await checkpoint()

        async def dispose(self):
            self.stop.set()

    async with anyio.create_task_group() as tasks:
        report = await sweep_of(Spawner, Bystander, instances={TaskGroup: tasks}, timeout=QUICK)
        tasks.cancel_scope.cancel()
    assert blamed(report) == [("task", "Spawner", "spawned")]


@pytest.mark.parametrize("anyio_backend", ["asyncio"])
async def test_a_bare_asyncio_task_is_found_and_stopped(anyio_backend):
    tasks = []

    @factory
    async def heartbeat() -> AsyncIterator[int]:
        tasks.append(asyncio.create_task(asyncio.sleep(1000)))  # created
        await asyncio.sleep(0)
        yield 1
        tasks[-1].cancel()

    assert blamed(await sweep_of(heartbeat, timeout=QUICK)) == [("task", "heartbeat", "created")]
    assert all(task.done() for task in tasks)


@SCOPES
async def test_a_task_group_that_is_left_open(scope):
    @service(scope=scope)  # declared
    class Holder(Idle):
        async def initialize(self):
            self.tasks = await anyio.create_task_group().__aenter__()
            self.tasks.start_soon(anyio.sleep_forever)
            await checkpoint()

        async def dispose(self):
            self.tasks.cancel_scope.cancel()
            await self.tasks.__aexit__(None, None, None)

    assert blamed(await sweep_of(Holder, timeout=QUICK)) == [("task", "Holder", "declared")]


@pytest.mark.parametrize(
    ("scope", "inline"), [(Scope.SINGLETON, False), (Scope.REQUEST, False), (Scope.REQUEST, True)]
)
async def test_swallowed_cancellation(scope, inline):
    @service(scope=scope)
    @lifecycle(inline=inline)
    class Careless(Idle):
        async def initialize(self):
            with suppress(BaseException):
                await anyio.sleep(0.03)  # early
            await checkpoint()

    @factory(scope=scope, inline=inline)
    async def careless() -> int:
        await checkpoint()
        with suppress(anyio.get_cancelled_exc_class()):
            await checkpoint()  # last
        return 1

    assert blamed(await sweep_of(Careless, careless)) == [
        ("swallowed-cancellation", "Careless", "early"),
        ("swallowed-cancellation", "careless", "last"),
    ]


@pytest.mark.parametrize("anyio_backend", ["asyncio"])
async def test_a_wait_that_is_over_at_once_is_cancelled_all_the_same(anyio_backend):
    class Hasty(Idle):
        async def initialize(self):
            answer = asyncio.Event()
            asyncio.get_running_loop().call_soon(answer.set)
            with suppress(asyncio.CancelledError):
                await answer.wait()  # brief

    assert blamed(await sweep_of(Hasty)) == [("swallowed-cancellation", "Hasty", "brief")]


async def test_clean_up_that_fails_after_half_an_initialize():
    class Half(Idle):
        async def initialize(self):
            try:
                await checkpoint()
                self.parts = []
            except BaseException:
                await self.dispose()
                raise

        async def dispose(self):
            self.parts.clear()  # missing

    assert blamed(await sweep_of(Half)) == [("swallowed-cancellation", "Half", "missing")]


async def test_loops_that_no_cancellation_can_leave():
    class Retrier(Idle):
        async def initialize(self):
            while True:
                try:
                    await checkpoint()  # retry
                    return
                except BaseException:
                    continue

    class Poller(Idle):
        @background
        async def poll(self):
            while True:
                with suppress(BaseException):
                    await anyio.sleep(1000)  # poll

    assert blamed(await sweep_of(Retrier, timeout=0.1)) == [
        ("swallowed-cancellation", "Retrier", "retry")
    ]
    assert blamed(await sweep_of(Poller, timeout=0.1)) == [
        ("swallowed-cancellation", "Poller", "poll")
    ]


@SCOPES
@pytest.mark.parametrize("bug", ["raises", "waits", "shielded", "blocks"])
async def test_a_dispose_that_counts_on_a_complete_start(scope, bug):
    @service(scope=scope)
    class Broker(Idle):
        consumer = None

        async def dispose(self):
            if bug == "raises":
                self.consumer.clear()  # raises
            elif self.consumer is None and bug == "waits":
                await anyio.sleep_forever()  # waits
            elif self.consumer is None and bug == "shielded":
                with anyio.CancelScope(shield=True):
                    await anyio.Event().wait()  # shielded
            elif self.consumer is None:
                threading.Event().wait(60)  # blocks

    @factory(scope=scope)
    async def consumer(broker: Broker) -> list:
        broker.consumer = []
        return broker.consumer

    kind = "dispose-failed" if bug == "raises" else "hang"
    assert blamed(await sweep_of(Broker, consumer, timeout=QUICK)) == [(kind, "Broker", bug)]


async def test_a_factory_that_always_hangs_or_fails_in_its_clean_up():
    @factory
    async def stuck() -> AsyncIterator[int]:
        yield 1
        await anyio.sleep_forever()  # stuck

    @factory(scope=Scope.REQUEST)
    def broken() -> Iterator[str]:
        yield ""
        raise OSError  # broken

    report = await sweep_of(stuck, broken, timeout=0.1)
    assert blamed(report) == [("dispose-failed", "broken", "broken"), ("hang", "stuck", "stuck")]
    assert {finding.replay for finding in report.findings} == {"no-fault"}


async def test_a_scenario_reaches_resources_that_need_supplied_values():
    @factory(scope="tenant")
    async def session(name: Supplied[str]) -> AsyncIterator[int]:
        with suppress(BaseException):
            await checkpoint()  # swallowed
        yield 1

    async def make():
        await checkpoint()
        return Container(components=[session], scopes=["tenant"])

    async def scenario(container):
        async with container.create_scope("tenant", values={str: "acme"}):
            pass

    without = await sweep(make)
    assert (without.runs, without.findings) == (1, [])
    assert "session was never started" in str(without)
    report = await sweep(make, scenario)
    assert blamed(report) == [("swallowed-cancellation", "session", "swallowed")]
    assert report.skipped == []


async def test_resources_in_threads_of_their_own():
    @factory(in_thread=True)  # declared
    def leaky() -> Iterator[socket.socket]:
        yield socket.socket()

    @factory(in_thread=True, scope=Scope.REQUEST)
    def sound() -> Iterator[int]:
        with socket.socket():
            yield 1

    report = await sweep_of(leaky, sound, timeout=QUICK, only="sound.initialize:cancel:1.1")
    assert blamed(report) == [("file-descriptor", "leaky", "declared")]
