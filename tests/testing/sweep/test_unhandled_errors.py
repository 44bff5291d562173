"""An error that no caller can catch is a finding, and does not reach the test runner."""

import asyncio
import sys
import threading
from contextlib import suppress

import anyio
import pytest

from stanchion import Container, lifecycle
from stanchion.testing import sweep
from tests.testing.sweep.sweeping import Idle, blamed, sweep_of

on_asyncio = pytest.mark.parametrize(
    "anyio_backend", ["asyncio", ("asyncio", {"use_uvloop": True})], ids=["asyncio", "uvloop"]
)


def fail(*_):
    raise LookupError("lost")  # raised


async def fail_later():
    fail()


class Fragile:
    def __init__(self):
        self.cycle = self

    def __del__(self):
        fail()


async def in_a_callback(self):
    asyncio.get_running_loop().call_soon(fail)


async def in_a_task(self):
    self.task = asyncio.create_task(fail_later())


async def in_a_future(self):
    self.cycle, self.future = self, asyncio.get_running_loop().create_future()
    self.future.set_exception(LookupError("lost"))  # raised


async def in_a_message(self):
    asyncio.get_running_loop().call_exception_handler({"message": "lost"})  # raised


async def in_a_thread(self):
    thread = threading.Thread(target=fail)
    thread.start()
    thread.join()


async def in_a_finalizer(self):
    self.fragile = Fragile()


async def rows():
    try:
        yield
    finally:
        fail()


async def in_a_generator(self):
    await anext(rows())


async def in_a_kept_generator(self):
    self.rows = rows()
    await anext(self.rows)


async def check_that_it_is_found(lose_an_error):
    @lifecycle
    class Client(Idle):
        async def initialize(self):
            await lose_an_error(self)
            await anyio.sleep(0.001)

    report = await sweep_of(Idle, Client)
    assert blamed(report) == [("unhandled-error", "Client", "raised")]
    assert "'lost'" in report.findings[0].message
    excuses = {"Client:unhandled-error": "It is known."}
    assert (await sweep_of(Idle, Client, excuses=excuses, only="no-fault")).ok


@on_asyncio
@pytest.mark.parametrize("form", [in_a_callback, in_a_task, in_a_future, in_a_message])
async def test_what_reaches_the_loops_exception_handler(anyio_backend, form):
    await check_that_it_is_found(form)


@pytest.mark.parametrize("form", [in_a_thread, in_a_finalizer, in_a_generator, in_a_kept_generator])
async def test_what_reaches_the_other_hooks(form, caplog):
    await check_that_it_is_found(form)
    assert caplog.records == []


@on_asyncio
async def test_the_fault_that_brought_it_out_can_be_replayed(anyio_backend):
    @lifecycle
    class Client(Idle):
        async def initialize(self):
            self.greeting = asyncio.get_running_loop().create_future()
            try:
                await anyio.sleep(0.03)
            except BaseException:
                self.greeting.set_exception(ConnectionError())
                raise

    (finding,) = (await sweep_of(Client)).findings
    assert finding.replay == "Client.initialize:cancel:1.1"
    assert (await sweep_of(Client, only=finding.replay)).findings == [finding]


@on_asyncio
async def test_a_task_that_fails_just_after_the_run_is_traced_to_its_starter(anyio_backend):
    async def fail_when_stopped(container):
        while container.running:
            await asyncio.sleep(0)
        await asyncio.sleep(0.015)
        fail()

    async def scenario(container):
        asyncio.create_task(fail_when_stopped(container))  # noqa: RUF006

    report = await sweep(Container, scenario, only="no-fault")
    assert blamed(report) == [("unhandled-error", "the scenario", "raised")]


async def test_an_error_that_happens_only_once_is_not_lost():
    forms = iter([in_a_thread])

    @lifecycle
    class Client(Idle):
        async def initialize(self):
            for form in forms:
                await form(self)

    assert blamed(await sweep_of(Client)) == [("unhandled-error", "the container", "raised")]


@on_asyncio
async def test_an_error_in_the_tests_own_task_goes_to_the_tests_own_handler(anyio_backend):
    loop, requests, seen = asyncio.get_running_loop(), asyncio.Queue(), []

    async def serve():
        while await requests.get():
            asyncio.create_task(fail_later())  # noqa: RUF006

    async def scenario(container):
        requests.put_nowait(True)
        await anyio.sleep(0.005)

    previous, server = loop.get_exception_handler(), asyncio.create_task(serve())
    loop.set_exception_handler(lambda _, context: seen.append(type(context["exception"])))
    try:
        report = await sweep(Container, scenario, only="no-fault")
    finally:
        loop.set_exception_handler(previous)
        requests.put_nowait(False)
        await server
    assert report.ok, str(report)
    assert set(seen) == {LookupError}


async def test_the_hooks_are_put_back_when_a_sweep_fails():
    def hooks():
        handler = None
        with suppress(RuntimeError):
            handler = asyncio.get_running_loop().get_exception_handler()
        return sys.unraisablehook, threading.excepthook, handler

    before = hooks()
    with pytest.raises(LookupError):
        await sweep(fail)
    assert hooks() == before
