"""Jobs take turns in the same tasks, and nothing passes from one to the next."""

import asyncio
import contextvars
import signal
import subprocess
import sys
from collections.abc import AsyncIterator

import anyio
import pytest

from stanchion import Container, Supplied, factory
from stanchion.worker import JobCounts, run_jobs
from tests.runtime.clocks import virtual_options
from tests.worker.support import handle, make


@pytest.fixture(params=["asyncio", "trio"])
def backend(request):
    return request.param


@pytest.fixture
def anyio_backend(backend):
    return backend, virtual_options(backend)


async def endings_of(first, **options):
    """Run `first` as job 0, and then two slow jobs in the same slot."""
    container, record = make()
    record.hooks["work"] = lambda job: anyio.sleep(4) if job else first()
    options = {"concurrency": 1, "timeout": 5, "on_done": record.on_done_later, **options}
    async with container:
        await run_jobs(container, range(3), handle, **options)
    return [*record.endings.values()]


@pytest.mark.parametrize("inline", [False, True])
async def test_a_task_is_used_again_although_a_driver_keeps_the_context_of_its_job(inline):
    contexts, uses = [], []

    @factory(scope="request", inline=inline)
    async def connection() -> AsyncIterator[str]:
        contexts.append(contextvars.copy_context())  # As loop.call_later does.
        yield ""

    async def handler(job: Supplied[int], connection: str):
        coroutine = anyio.get_current_task().coro
        uses.append(coroutine)

    async with Container(components=[connection]) as container:
        await run_jobs(container, range(5), handler, concurrency=1, timeout=5)
    assert (len(uses), len(set(uses))) == (5, 1)


async def test_each_job_has_the_whole_timeout_whatever_the_last_one_used():
    assert await endings_of(lambda: anyio.sleep(4)) == [None, None, None]
    assert await endings_of(anyio.sleep_forever) == [TimeoutError, None, None]


async def test_overlapping_tries_each_time_out_at_their_own_time():
    ended, began = {}, anyio.current_time()

    async def jobs():
        for job, gap in enumerate([0, 1, 2, 20]):
            await anyio.sleep(gap)
            yield job

    def on_done(job, error):
        ended[job] = round(anyio.current_time() - began, 3), error and type(error)

    container, record = make()
    record.hooks["work"] = lambda job: anyio.sleep(2 if job == 0 else 100)
    async with container:
        await run_jobs(container, jobs(), handle, timeout=5, on_done=on_done)
    late = TimeoutError
    assert ended == {0: (2, None), 1: (6, late), 2: (8, late), 3: (28, late)}


async def test_a_timeout_that_the_commit_outlasts_reaches_neither_the_report_nor_the_next_job():
    container, record = make()
    record.hooks["end"] = lambda job: anyio.sleep(10)

    async def on_done(job, error):
        await anyio.sleep(10)
        record.on_done(job, error)

    async with container:
        await run_jobs(container, range(2), handle, concurrency=1, timeout=5, on_done=on_done)
    assert record.endings == {0: None, 1: None}


@pytest.mark.parametrize("backend", ["asyncio"])
@pytest.mark.parametrize("kept", ["task", "method", "at once"])
async def test_a_cancellation_that_a_job_leaves_behind_does_not_reach_the_next(kept):
    async def first():
        task, loop = asyncio.current_task(), asyncio.get_running_loop()
        if kept == "task":
            loop.call_later(1, lambda: task.cancel())
        elif kept == "method":
            loop.call_later(1, task.cancel)
        else:
            task.cancel()

    assert (await endings_of(first))[1:] == [None, None]


@pytest.mark.parametrize("backend", ["asyncio"])
async def test_a_done_callback_is_called_when_its_job_has_ended():
    began, called = anyio.current_time(), []

    async def first():
        asyncio.current_task().add_done_callback(lambda _: called.append(anyio.current_time()))

    await endings_of(first)
    assert called == [began]


@pytest.mark.parametrize("backend", ["asyncio"])
async def test_each_job_gets_its_own_state_from_a_task_factory():
    found = []

    def with_locals(loop, coroutine, **options):
        task = asyncio.Task(coroutine, loop=loop, **options)
        task.locals = {}
        return task

    def handler(job: Supplied[int]):
        found.append(asyncio.current_task().locals.setdefault("job", job))

    asyncio.get_running_loop().set_task_factory(with_locals)
    async with Container(components=[]) as container:
        await run_jobs(container, range(3), handler, concurrency=1)
    assert found == [0, 1, 2]


async def test_a_job_and_its_report_share_one_context_and_one_task_even_after_a_timeout():
    variable, lock, tokens = contextvars.ContextVar("variable"), anyio.Lock(), []

    async def handler(job: Supplied[int]):
        tokens.append(variable.set(job))
        await lock.acquire()
        await anyio.sleep(job)

    def on_done(job, error):
        variable.reset(tokens.pop())
        lock.release()

    async with Container(components=[]) as container:
        options = {"concurrency": 1, "timeout": 5, "on_done": on_done}
        assert await run_jobs(container, [1, 9, 1], handler, **options) == JobCounts(2, 1)


async def test_a_cancel_scope_that_a_job_leaves_open_ends_the_loop():
    def handler(job: Supplied[int]):
        anyio.move_on_after(1).__enter__()

    taken = iter(range(3))
    async with Container(components=[]) as container:
        with pytest.raises(RuntimeError, match="ancel scope"):
            await run_jobs(container, taken, handler, concurrency=1)
    assert list(taken) == [1, 2]


CTRL_C = f"""
import signal, trio
from stanchion import Container, Supplied

async def main():
    async with Container(components=[]) as container:
        from stanchion.worker import run_jobs  # After the backend, which trio's rules are set by.

        def handler(job: Supplied[int]):
            signal.raise_signal({signal.SIGINT.value})
            print("went on")

        try:
            await run_jobs(container, [1], handler, on_done=lambda _, error: print(repr(error)))
        except KeyboardInterrupt:
            print("raised")

signal.signal(signal.SIGINT, signal.default_int_handler)
trio.run(main)
"""


@pytest.mark.slow
def test_on_trio_ctrl_c_lands_in_a_handler():
    child = subprocess.run([sys.executable, "-c", CTRL_C], capture_output=True, timeout=60)
    assert (child.stdout.split(), child.stderr) == ([b"KeyboardInterrupt()", b"raised"], b"")
