import asyncio
import itertools
import os
import socket
import sqlite3
import threading
from collections.abc import AsyncIterator, Iterator
from contextlib import AsyncExitStack, suppress

import anyio
import pytest
from anyio.abc import SocketAttribute
from anyio.lowlevel import checkpoint

from stanchion import Scope, background, factory, service
from tests.testing.sweep.sweeping import Idle, sweep_of


async def assert_clean(*components, **options):
    report = await sweep_of(*components, **options)
    assert not report.findings and not report.skipped, str(report)
    assert report.runs > 7
    return report


@pytest.mark.parametrize("scope", [Scope.SINGLETON, Scope.REQUEST])
async def test_resources_that_clean_up_after_themselves(scope):
    @factory(scope=scope)
    def journal() -> Iterator[int]:
        with open(os.devnull) as file:
            yield file.fileno()

    @factory(scope=scope, inline=True)
    async def connection(journal: int) -> AsyncIterator[socket.socket]:
        with socket.socket() as made:
            await checkpoint()
            yield made

    @factory(scope=scope)
    async def group() -> AsyncIterator[str]:
        async def serve(task_status):
            await checkpoint()
            task_status.started()
            await anyio.sleep_forever()

        async with anyio.create_task_group() as tasks:
            await tasks.start(serve)
            await checkpoint()
            yield ""
            tasks.cancel_scope.cancel()

    @service(scope=scope)
    class Client(Idle):
        def __init__(self, connection: socket.socket, group: str): ...

        async def initialize(self):
            async with AsyncExitStack() as stack:
                stop = threading.Event()
                threading.Thread(target=stop.wait).start()
                stack.callback(stop.set)  # Never joined, but on its way out.
                tasks = await stack.enter_async_context(anyio.create_task_group())
                tasks.start_soon(anyio.sleep_forever)
                stack.callback(tasks.cancel_scope.cancel)
                await checkpoint()
                self.stack = stack.pop_all()

        @background
        async def poll(self):
            with suppress(anyio.get_cancelled_exc_class()):
                await anyio.sleep_forever()

        async def dispose(self):
            await self.stack.aclose()

    await assert_clean(journal, connection, group, Client)


async def test_shields_timeouts_and_clean_up_that_awaits():
    class Careful(Idle):
        async def initialize(self):
            with anyio.move_on_after(0.001):
                await anyio.sleep_forever()
            try:
                await checkpoint()
            except BaseException:
                with anyio.CancelScope(shield=True):
                    await anyio.sleep(0.002)
                raise
            try:
                await checkpoint()
            finally:
                await checkpoint()
            async with anyio.create_task_group() as tasks:
                tasks.start_soon(anyio.sleep, 0.001)
                await checkpoint()
            with anyio.move_on_after(0.001, shield=True):
                await anyio.sleep_forever()

    await assert_clean(Careful)


async def test_thread_pools_and_what_is_set_up_on_first_use(anyio_backend_name):
    cache = []

    class Lazy(Idle):
        async def initialize(self):
            if not cache:
                cache.append(socket.socket())
                await checkpoint()
            async with anyio.create_task_group() as tasks:
                for _ in range(4):
                    tasks.start_soon(anyio.to_thread.run_sync, threading.Event().wait, 0.002)
            if anyio_backend_name == "asyncio":
                await asyncio.gather(*(asyncio.to_thread(int) for _ in range(4)))
                await asyncio.wait_for(asyncio.sleep(0.001), 10)

        async def dispose(self):
            import wave  # noqa: F401

    await assert_clean(Lazy)
    cache.pop().close()


async def test_a_client_of_a_server_that_the_test_runs():
    accepted = []

    async def keep(stream):
        accepted.append(stream)
        await anyio.sleep_forever()

    @factory
    async def client() -> AsyncIterator[socket.socket]:
        with socket.create_connection(("127.0.0.1", port)) as connection:
            await anyio.sleep(0.002)
            yield connection

    listener = await anyio.create_tcp_listener(local_host="127.0.0.1")
    port = listener.extra(SocketAttribute.local_port)
    async with listener, anyio.create_task_group() as tasks:
        tasks.start_soon(listener.serve, keep)
        await assert_clean(client)
        tasks.cancel_scope.cancel()
    for stream in accepted:
        await stream.aclose()


async def test_long_loops_and_await_counts_that_vary():
    counts = itertools.cycle([2000, 3, 0, 1500])

    class Busy(Idle):
        async def initialize(self):
            for _ in range(next(counts)):
                await checkpoint()

    assert (await assert_clean(Busy)).runs < 20


async def test_a_slow_step_is_measured_against_its_usual_time():
    class Slow(Idle):
        async def dispose(self):
            await anyio.sleep(0.15)

    report = await sweep_of(Slow, timeout=0.1, only="Slow.initialize:abort")
    assert report.findings == []


async def test_a_scenario_that_waits_in_vain_under_a_fault():
    class Feed(Idle):
        def __init__(self):
            self.fed = anyio.Event()

        @background
        async def feed(self):
            self.fed.set()

    await assert_clean(Feed, scenario=lambda c: c[Feed].fed.wait(), timeout=0.2)


async def test_a_closed_database_whose_cursor_is_still_referred_to(tmp_path):
    class Database(Idle):
        async def initialize(self):
            self.connection = sqlite3.connect(tmp_path / "db")
            self.cursor = self.connection.execute("select 1 union select 2")

        async def dispose(self):
            self.connection.close()

    await assert_clean(Database, timeout=0.2)


async def test_a_scenario_that_computes_while_the_watchdog_looks():
    report = await sweep_of(scenario=lambda container: threading.Event().wait(0.2))
    assert report.ok
