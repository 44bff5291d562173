"""Taking jobs, keeping them apart, and reporting each once."""

import asyncio
import contextvars

import anyio
import pytest
import trio
import trio.testing

from stanchion import Aborted, LifecycleError, Scope, Supplied, lifecycle, service
from stanchion.worker import JobCounts, run_jobs
from tests.groups import ExceptionGroup
from tests.worker.support import forever, handle, make, only


async def from_generator(jobs):
    for job in jobs:
        yield job


@pytest.mark.parametrize("source", [list, iter, from_generator])
@pytest.mark.parametrize("on_done", ["on_done", "on_done_later"])
async def test_each_job_is_reported_after_its_commit(source, on_done):
    container, record = make()
    async with container:
        counts = await run_jobs(
            container, source(range(25)), handle, on_done=getattr(record, on_done)
        )
    assert (counts, counts.taken) == (JobCounts(succeeded=25), 25)
    for job in range(25):
        assert [name for name, of in record.events if of == job] == ["begin", "commit", "done"]


async def test_no_jobs():
    container, _ = make()
    async with container:
        assert await run_jobs(container, [], handle) == JobCounts()


async def test_a_sync_handler_gets_any_value_as_its_job():
    seen = []

    def handler(job: Supplied[object]):
        seen.append(job)

    container, _ = make()
    async with container:
        await run_jobs(container, [None, 0, ""], handler, concurrency=1)
    assert seen == [None, 0, ""]


async def test_a_job_is_taken_only_when_on_done_has_freed_a_slot():
    container, record = make()
    finish, acknowledge = anyio.Event(), anyio.Event()
    record.hooks["work"] = lambda job: finish.wait() if job == 0 else forever()

    async def work():
        jobs = record.source(range(9))
        await run_jobs(
            container, jobs, handle, concurrency=3, on_done=lambda *_: acknowledge.wait()
        )

    async with container, anyio.create_task_group() as tasks:
        tasks.start_soon(work)
        taken = []
        for event in (anyio.Event(), finish, acknowledge):
            event.set()
            await anyio.wait_all_tasks_blocked()
            taken.append(len(record.taken))
        tasks.cancel_scope.cancel()
    assert taken == [3, 3, 4]


async def test_only_what_the_handler_needs_is_started():
    @service(scope=Scope.REQUEST)
    @lifecycle
    class Unwanted:
        async def initialize(self):
            raise AssertionError

        async def dispose(self): ...

    container, _ = make(Unwanted)
    async with container:
        assert await run_jobs(container, [1], handle) == JobCounts(succeeded=1)


async def test_jobs_do_not_share_context_variables():
    variable, seen = contextvars.ContextVar("variable"), []

    async def handler(job: Supplied[int]):
        seen.append(variable.get())
        variable.set(job)

    container, _ = make()
    variable.set("caller")
    async with container:
        await run_jobs(container, [1, 2], handler, concurrency=1)
    assert seen == ["caller", "caller"]


@pytest.mark.parametrize(
    ("step", "kind"), [("begin", LifecycleError), ("work", KeyError), ("end", LifecycleError)]
)
async def test_a_failure_affects_no_other_job(step, kind):
    container, record = make()
    record.hooks[step] = only(1, KeyError())
    async with container:
        counts = await run_jobs(container, range(3), handle, on_done=record.on_done)
    assert counts == JobCounts(succeeded=2, failed=1)
    assert record.endings == {0: None, 1: kind, 2: None}
    assert record.jobs_with("commit") == [0, 2]


async def test_without_on_done_failures_are_logged(caplog):
    container, record = make()
    record.hooks["work"] = only(1, error := KeyError())
    async with container:
        await run_jobs(container, range(3), handle)
        await run_jobs(container, range(3), handle, on_done=record.on_done)
    assert [(r.getMessage(), r.exc_info[1]) for r in caplog.records] == [("job 1 failed", error)]


@pytest.mark.parametrize("step", ["begin", "work"])
async def test_a_job_that_hangs_times_out(step):
    container, record = make()
    record.hooks[step] = forever
    async with container:
        counts = await run_jobs(container, [1, 2], handle, timeout=0.02, on_done=record.on_done)
    assert counts == JobCounts(failed=2)
    assert record.endings == {1: TimeoutError, 2: TimeoutError}
    assert record.jobs_with("rollback") == record.jobs_with("begin")


def test_the_timeout_is_per_job_names_the_line_and_spares_the_commit():
    container, record = make()
    record.hooks["work"] = lambda job: forever() if job == 0 else anyio.sleep(4)
    record.hooks["end"] = lambda job: anyio.sleep(4)

    async def main():
        async with container:
            await run_jobs(
                container, range(3), handle, concurrency=1, timeout=5, on_done=record.on_done
            )

    trio.run(main, clock=trio.testing.MockClock(autojump_threshold=0))
    assert record.endings == {0: TimeoutError, 1: None, 2: None}
    assert record.jobs_with("commit") == [1, 2]
    assert "handle did not finish within 5 s" in str(record.reports[0][1])
    assert "in forever" in str(record.reports[0][1])


def test_the_timeout_names_the_line_of_a_resource_that_is_still_starting():
    container, record = make()
    record.hooks["begin"] = forever

    async def main():
        async with container:
            await run_jobs(container, [0], handle, timeout=5, on_done=record.on_done)

    trio.run(main, clock=trio.testing.MockClock(autojump_threshold=0))
    assert record.endings == {0: TimeoutError}
    assert "in initialize, inside" in str(record.reports[0][1])
    assert "in forever" in str(record.reports[0][1])


@pytest.mark.parametrize("anyio_backend", ["asyncio"])
@pytest.mark.parametrize("how", ["raises", "cancels its task"])
async def test_a_handler_that_cancels_itself_has_failed(how, anyio_backend):
    async def cancel(job):
        asyncio.current_task().cancel()
        await forever()

    container, record = make()
    record.hooks["work"] = only(1, asyncio.CancelledError() if how == "raises" else cancel)
    async with container:
        await run_jobs(container, range(3), handle, on_done=record.on_done_later)
    assert record.endings == {0: None, 1: RuntimeError, 2: None}
    assert record.jobs_with("rollback") == [1]


@pytest.mark.parametrize("kind", [SystemExit, KeyboardInterrupt])
async def test_an_exit_in_a_handler_cuts_off_the_rest_and_comes_out_bare(kind):
    container, record = make()

    async def work(job):
        if job == 0:
            await forever()
        raise kind

    record.hooks["work"] = work
    async with container:
        with pytest.raises(kind):
            await run_jobs(container, range(9), handle, concurrency=2, on_done=record.on_done_later)
    assert record.endings == {0: Aborted, 1: kind}


@pytest.mark.parametrize("wrap", [iter, from_generator])
async def test_a_source_that_raises_lets_running_jobs_finish(wrap):
    def source():
        yield from (0, 1)
        raise ConnectionError

    container, record = make()
    async with container:
        with pytest.raises(ConnectionError):
            await run_jobs(container, wrap(source()), handle, on_done=record.on_done)
    assert record.endings == {0: None, 1: None}


@pytest.mark.parametrize("is_async", [False, True])
async def test_on_done_that_raises_stops_intake_and_drops_no_error(is_async, caplog):
    container, record = make()

    def on_done(job, error):
        record.on_done(job, error)
        raise ConnectionError(job)

    async def later(job, error):
        on_done(job, error)

    async with container:
        with pytest.raises(ConnectionError) as raised:
            jobs = record.source(range(9))
            await run_jobs(
                container, jobs, handle, concurrency=3, on_done=later if is_async else on_done
            )
    assert record.taken == [0, 1, 2]
    assert record.endings == {0: None, 1: None, 2: None}
    errors = [raised.value, *(r.exc_info[1] for r in caplog.records)]
    assert sorted(error.args[0] for error in errors) == [0, 1, 2]


async def test_a_group_from_a_handler_is_reported_as_it_is():
    container, record = make()
    record.hooks["work"] = only(1, group := ExceptionGroup("two", [KeyError(), OSError()]))
    async with container:
        await run_jobs(container, [1], handle, on_done=record.on_done)
    assert record.reports == [(1, group)]
