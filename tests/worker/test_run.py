"""What run() calls, and how it exits."""

import asyncio
import signal
import sys
import threading

import anyio
import pytest

from stanchion import Container, LifecycleError, ServiceNotFoundError, background, lifecycle
from stanchion.worker import Shutdown, run, run_jobs
from tests.worker.support import SIGNALS, Record, forever, handle, make


@lifecycle
class Pool:
    def __init__(self, record: Record):
        self.record = record

    async def initialize(self):
        await self.record.step("open", None)
        self.record.events.append("open")

    async def dispose(self):
        await self.record.step("close", None)
        self.record.events.append("close")


@pytest.fixture(params=["asyncio", "trio"])
def backend(request):
    return request.param


@pytest.fixture
def code_of(backend):
    def code_of(main, container):
        with pytest.raises(SystemExit) as raised:
            run(main, container, backend=backend)
        return raised.value.code

    return code_of


@pytest.mark.parametrize(("result", "code"), [(None, 0), (3, 3), ("text", 0)])
def test_main_is_injected_and_its_result_is_the_code(code_of, result, code):
    container, record = make(Pool)

    async def main(own: Container, pool: Pool):
        record.events.append((own, pool))
        return result

    handlers = list(map(signal.getsignal, SIGNALS))
    assert code_of(main, container) == code
    assert record.events == ["open", (container, container[Pool]), "close"]
    assert list(map(signal.getsignal, SIGNALS)) == handlers


@pytest.mark.parametrize("code", [0, 4, "why"])
@pytest.mark.parametrize("in_group", [False, True])
def test_sys_exit_in_main(code_of, code, in_group):
    async def grouped():
        async with anyio.create_task_group():
            sys.exit(code)

    container, record = make(Pool)
    assert code_of(grouped if in_group else lambda: sys.exit(code), container) == code
    assert record.events == ["open", "close"]


def test_an_error_in_main_comes_out_as_itself_after_the_stop(backend):
    async def main():
        raise KeyError

    container, record = make(Pool)
    with pytest.raises(KeyError):
        run(main, container, backend=backend)
    assert record.events == ["open", "close"]


def test_a_main_that_cancels_itself_is_no_success():
    async def main():
        raise asyncio.CancelledError

    with pytest.raises(RuntimeError, match="main was cancelled"):
        run(main, Container())


@pytest.mark.parametrize("step", ["open", "close"])
def test_a_failed_resource_is_never_hidden_by_exit_0(backend, step):
    async def fail(_):
        raise ConnectionError

    container, record = make(Pool)
    record.hooks[step] = fail
    with pytest.raises(LifecycleError, match="Pool"):
        run(lambda: sys.exit(0), container, backend=backend)


def test_a_crash_in_the_background_cuts_off_jobs_and_is_raised(backend):
    @lifecycle
    class Heartbeat:
        async def initialize(self): ...
        async def dispose(self): ...

        @background
        async def beat(self):
            await anyio.wait_all_tasks_blocked()
            raise ConnectionError

    async def main():
        await run_jobs(container, [1], handle, on_done=record.on_done_later)

    container, record = make(Heartbeat)
    record.hooks["work"] = forever
    with pytest.raises(LifecycleError, match="Heartbeat"):
        run(main, container, backend=backend)
    assert record.events == [("begin", 1), ("rollback", 1), ("done", 1)]


def test_main_is_checked_before_anything_starts():
    async def main(missing: threading.Event): ...

    container, record = make(Pool)
    with pytest.raises(ServiceNotFoundError, match="Event"):
        run(main, container)
    with pytest.raises(TypeError, match="without calling it"):
        run(main(None), container)
    with pytest.raises(TypeError, match="main and then a Container"):
        run(container, main)
    with pytest.raises(ValueError, match="'asyncio' or 'trio'"):
        run(forever, container, backend="curio")
    assert record.events == []


async def test_inside_an_event_loop():
    with pytest.raises(RuntimeError, match="async with container"):
        run(forever, Container())


def test_a_request_during_start_up_keeps_main_from_being_called(code_of):
    async def request(_):
        container[Shutdown].request()

    container, record = make(Pool)
    record.hooks["open"] = request
    assert code_of(lambda: 5, container) == 0
    assert record.events == ["open", "close"]


def test_a_main_that_takes_shutdown_gets_to_finish_and_can_be_run_again(code_of):
    async def main(shutdown: Shutdown):
        shutdown.request()
        await anyio.wait_all_tasks_blocked()
        return 7

    container = Container()
    assert [code_of(main, container), code_of(main, container)] == [7, 7]


def test_main_gets_to_finish_after_its_jobs(code_of):
    async def main():
        await run_jobs(
            container, range(99), handle, on_done=lambda *_: container[Shutdown].request()
        )
        await anyio.wait_all_tasks_blocked()
        return 7

    container, record = make()
    assert code_of(main, container) == 7
    assert record.jobs_with("commit") == list(range(10))


def test_a_main_that_never_returns_is_cancelled_after_the_stop_timeout(code_of, caplog):
    async def main(shutdown: Shutdown):
        shutdown.request()
        while True:
            await run_jobs(container, [1], handle)

    container, _ = make(stop_timeout=0.02)
    assert code_of(main, container) == 0
    assert "main has not returned" in caplog.text


def test_jobs_in_the_background_finish_before_an_idle_main_is_cancelled(code_of):
    @lifecycle
    class Consumer:
        async def initialize(self): ...
        async def dispose(self): ...

        @background
        async def consume(self):
            await anyio.wait_all_tasks_blocked()
            await run_jobs(container, [1], handle)

    async def work(job):
        container[Shutdown].request()
        await anyio.wait_all_tasks_blocked()

    container, record = make(Consumer, stop_timeout=None)
    record.hooks["work"] = work
    assert code_of(forever, container) == 0
    assert record.jobs_with("commit") == [1]


def test_in_a_thread(code_of):
    codes = []
    thread = threading.Thread(target=lambda: codes.append(code_of(lambda: 3, Container())))
    thread.start()
    thread.join()
    assert codes == [3]
