"""Shutdown and cancellation: however the loop ends, each job taken is reported once."""

import asyncio
import itertools
import threading
from contextlib import asynccontextmanager
from functools import partial

import anyio
import pytest
from anyio.lowlevel import checkpoint

from stanchion import Aborted, Container, Supplied, background, lifecycle
from stanchion.worker import JobCounts, Shutdown, run_jobs
from tests.worker.support import forever, handle, make, only


@asynccontextmanager
async def working(container, jobs, **options):
    """The block runs once the loop has blocked. Afterwards the list holds its counts."""
    result = []

    async def work():
        result.append(await run_jobs(container, jobs, handle, **options))

    async with anyio.create_task_group() as tasks:
        tasks.start_soon(work)
        await anyio.wait_all_tasks_blocked()
        yield result


async def test_shutdown_stops_intake_and_lets_running_jobs_finish():
    container, record = make()
    finish = anyio.Event()
    record.hooks["work"] = lambda job: finish.wait()
    jobs = record.source(range(5))
    async with container, working(container, jobs, concurrency=2) as counts:
        container[Shutdown].request()
        await anyio.wait_all_tasks_blocked()
        finish.set()
    assert counts == [JobCounts(succeeded=2)]
    assert list(jobs) == [2, 3, 4]


@pytest.mark.parametrize("grace", [0, 0.01])
async def test_jobs_past_the_grace_are_rolled_back_and_reported(grace):
    container, record = make()
    record.hooks["work"] = forever
    options = {"concurrency": 2, "grace": grace, "on_done": record.on_done_later}
    async with container, working(container, range(5), **options) as counts:
        container[Shutdown].request()
    assert counts == [JobCounts(cancelled=2)]
    assert record.endings == {0: Aborted, 1: Aborted}
    assert record.jobs_with("rollback") == [0, 1]


async def test_a_job_cut_off_while_it_commits_has_succeeded():
    container, record = make()
    commit = anyio.Event()
    record.hooks["end"] = lambda job: commit.wait()
    async with container, working(container, [1], grace=0) as counts:
        container[Shutdown].request()
        await anyio.wait_all_tasks_blocked()
        commit.set()
    assert (counts, record.jobs_with("commit")) == ([JobCounts(succeeded=1)], [1])


async def test_a_thread_can_stop_two_idle_loops_and_their_queue_stays_usable():
    container, _ = make()
    send, receive = anyio.create_memory_object_stream(1)
    with send, receive:
        async with container, working(container, receive) as a, working(container, receive) as b:
            thread = threading.Thread(target=container[Shutdown].request)
            thread.start()
        thread.join()
        send.send_nowait(1)
        assert (a, b, receive.receive_nowait()) == ([JobCounts()], [JobCounts()], 1)


async def test_a_job_that_arrives_after_the_request_is_still_run():
    container, _ = make()
    arrive = anyio.Event()

    async def source():
        with anyio.CancelScope(shield=True):
            await arrive.wait()
        yield 1
        yield 2

    async with container, working(container, source()) as counts:
        container[Shutdown].request()
        await anyio.wait_all_tasks_blocked()
        arrive.set()
    assert counts == [JobCounts(succeeded=1)]


async def test_a_generator_with_a_task_group_is_closed_after_the_last_report():
    container, record = make()
    record.hooks["work"] = forever

    async def source():
        try:
            async with anyio.create_task_group() as tasks:
                tasks.start_soon(forever)
                yield 1
        finally:
            await checkpoint()
            record.events.append(("closed", None))

    options = {"concurrency": 1, "grace": 0, "on_done": record.on_done_later}
    async with container, working(container, source(), **options):
        container[Shutdown].request()
    assert [name for name, _ in record.events] == ["begin", "rollback", "done", "closed"]


@pytest.mark.parametrize("hook", [checkpoint, forever], ids=["before", "after"])
async def test_on_done_cannot_hold_up_a_cut_off_for_ever(hook):
    container = Container(stop_timeout=0.02)

    async def handler(job: Supplied[int]):
        container[Shutdown].request()
        await hook()

    async with container:
        with pytest.raises(TimeoutError, match=r"on_done did not finish within 0\.02 s"):
            await run_jobs(container, [1], handler, grace=0.02, on_done=lambda *_: forever())


def check_nothing_is_lost(record):
    assert sorted(record.endings) == record.taken
    assert record.jobs_with("commit") == sorted(j for j, e in record.endings.items() if e is None)
    assert sorted(record.jobs_with("commit") + record.jobs_with("rollback")) == record.jobs_with(
        "begin"
    )
    assert set(record.endings.values()) <= {None, Aborted}


async def interrupt_at_every_step(interrupted):
    for steps in itertools.count():
        container, record = make()
        record.hooks = {step: lambda job: checkpoint() for step in ("begin", "work", "end")}

        async def source(record=record):
            for job in range(4):
                await checkpoint()
                record.taken.append(job)
                yield job

        async def pause(steps=steps):
            for _ in range(steps):
                await checkpoint()

        options = {"concurrency": 2, "grace": 0, "on_done": record.on_done_later}
        async with container:
            await interrupted(
                partial(run_jobs, container, source(), handle, **options), pause, container
            )
            check_nothing_is_lost(record)
        if len(record.jobs_with("commit")) == 4:
            break
    assert steps > 10


@pytest.mark.parametrize("how", ["shutdown", "cancel scope"])
async def test_stopping_at_every_step(how):
    async def interrupted(work, pause, container):
        container.register(Shutdown)
        async with anyio.create_task_group() as tasks:
            tasks.start_soon(work)
            await pause()
            container[Shutdown].request() if how == "shutdown" else tasks.cancel_scope.cancel()

    await interrupt_at_every_step(interrupted)


@pytest.mark.parametrize("anyio_backend", ["asyncio"])
@pytest.mark.parametrize("repeatedly", [False, True])
async def test_task_cancel_at_every_step(repeatedly, anyio_backend):
    async def interrupted(work, pause, container):
        task = asyncio.create_task(work())
        await pause()
        was_running = task.cancel()
        while repeatedly and task.cancel():
            await checkpoint()
        await asyncio.wait([task])
        assert task.cancelled() == was_running

    await interrupt_at_every_step(interrupted)


def test_jobs_are_cut_off_when_asyncio_run_ends_under_them(caplog):
    container, record = make()
    record.hooks["work"] = forever
    tasks = []

    async def work():
        async with container:
            await run_jobs(container, range(99), handle, on_done=record.on_done_later)

    async def main():
        tasks.append(asyncio.create_task(work()))
        await anyio.wait_all_tasks_blocked()

    asyncio.run(main())
    assert record.endings == dict.fromkeys(range(10), Aborted)
    assert caplog.records == []


async def test_an_error_of_on_done_is_not_lost_to_a_cancellation(caplog):
    container, record = make()

    async def on_done(job, error):
        raise ConnectionError

    async def cancel(job):
        scope.cancel()
        await forever()

    record.hooks["work"] = cancel
    async with container:
        with anyio.CancelScope() as scope:
            await run_jobs(container, [1], handle, on_done=on_done)
    assert scope.cancelled_caught
    assert [r.exc_info[0] for r in caplog.records] == [ConnectionError]


async def test_a_container_stopped_from_elsewhere_gets_no_more_jobs():
    container, record = make()
    finish = anyio.Event()
    record.hooks["work"] = only(0, lambda job: finish.wait())
    await container.start()
    async with (
        working(container, range(9), concurrency=1) as counts,
        anyio.create_task_group() as tasks,
    ):
        tasks.start_soon(container.stop)
        await anyio.wait_all_tasks_blocked()
        finish.set()
    assert counts == [JobCounts(succeeded=1)]


async def test_a_job_that_arrives_after_the_container_has_stopped_is_handed_back():
    container, record = make()
    send, receive = anyio.create_memory_object_stream(1)
    await container.start()
    with send, receive:
        async with working(container, receive, on_done=record.on_done):
            await container.stop()
            send.send_nowait(1)
    assert (record.endings, record.jobs_with("begin")) == ({1: Aborted}, [])


async def test_the_loop_can_be_a_background_method():
    @lifecycle
    class Consumer:
        async def initialize(self): ...
        async def dispose(self): ...

        @background
        async def consume(self):
            await run_jobs(container, record.source(itertools.count()), handle, on_done=on_done)

    def on_done(job, error):
        record.on_done(job, error)
        enough.set()

    enough = anyio.Event()
    container, record = make(Consumer)
    async with container:
        await enough.wait()
    check_nothing_is_lost(record)
    assert record.jobs_with("commit")


async def test_a_component_gets_shutdown_without_it_being_listed():
    class Poller:
        def __init__(self, shutdown: Shutdown):
            self.shutdown = shutdown

    container = Container(components=[Poller])
    shutdown = container[Poller].shutdown
    assert not shutdown.requested
    container[Shutdown].request()
    await shutdown.wait()
    assert (shutdown.requested, shutdown.signal) == (True, None)
    assert not Container(components=[Poller])[Shutdown].requested


@pytest.mark.parametrize("early", [False, True])
async def test_a_request_lasts_until_the_next_start(early):
    container, record = make(Shutdown)
    shutdown = container[Shutdown]
    if early:
        shutdown.request()
    async with container:
        await run_jobs(container, [], handle)
        shutdown.request()
        assert await run_jobs(container, record.source([1]), handle) == JobCounts()
    assert (shutdown.requested, record.taken) == (True, [])
    async with container:
        assert not shutdown.requested
        assert await run_jobs(container, [1], handle) == JobCounts(succeeded=1)
