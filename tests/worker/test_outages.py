"""Retried jobs, workers that wait out an outage, and how a job is cancelled."""

import asyncio
import gc
import logging
import threading
from collections.abc import AsyncIterator
from itertools import count

import anyio
import pytest

from stanchion import (
    Aborted,
    Container,
    Provider,
    Retry,
    Supplied,
    background,
    component,
    factory,
    lifecycle,
)
from stanchion.worker import JobCounts, Shutdown, run, run_jobs
from tests.runtime.clocks import run as run_virtually
from tests.runtime.clocks import virtual_options
from tests.runtime.world import Boom, Script
from tests.worker.support import finish, handle, make, process


@pytest.fixture(params=["asyncio", "trio"])
def backend(request):
    return request.param


@pytest.fixture
def anyio_backend(backend):
    return backend, virtual_options(backend)


@pytest.mark.parametrize("step", ["begin", "work", "end"])
async def test_a_failed_job_runs_again_in_a_new_scope_and_is_reported_once(step, caplog):
    seen = []
    container, record = make(listeners=[seen.append])
    record.hooks[step] = script = Script(Boom(), Boom())
    async with container:
        counts = await run_jobs(container, [1], handle, on_done=record.on_done, retry=Retry(3))
    assert (counts, record.endings, len(script.times)) == (JobCounts(succeeded=1), {1: None}, 3)
    assert record.jobs_with("commit") == [1]
    assert [(e.component, e.attempt) for e in seen if e.kind == "retrying"] == [
        *((handle, 2), (handle, 3))
    ]
    assert "job 1 failed; attempt 3 of 3" in caplog.text


async def test_on_done_gets_the_last_error_and_each_try_has_its_own_timeout():
    container, record = make()
    record.hooks["work"] = Script(100, 4, Boom())
    async with container:
        options = {"on_done": record.on_done, "timeout": 5, "concurrency": 1}
        await run_jobs(container, [1], handle, retry=Retry(2), **options)
        record.hooks["work"] = Script(100, last := Boom())
        await run_jobs(container, [2], handle, retry=Retry(2), **options)
        with pytest.raises(TypeError, match="retry="):
            await run_jobs(container, [3], handle, retry=2)
    assert record.reports == [(1, None), (2, last)]


@pytest.mark.parametrize("how", ["shutdown", "stop", "cancel"])
async def test_a_back_off_ends_at_once_and_the_job_is_handed_back(how):
    container, record = make(Shutdown)
    record.hooks["work"] = Script(last := Boom())

    async def end():
        await anyio.sleep(1)
        if how == "stop":
            await container.stop()
        else:
            (container[Shutdown].request if how == "shutdown" else group.cancel_scope.cancel)()

    began = anyio.current_time()
    async with container, anyio.create_task_group() as group:
        group.start_soon(end)
        await run_jobs(container, [1], handle, on_done=record.on_done, retry=Retry(5, 900, 900))
    assert (record.endings, anyio.current_time() - began) == ({1: Aborted}, 1)
    assert record.reports[0][1].__cause__ is last


@pytest.mark.parametrize(
    ("retry", "ending"), [(Retry(2), Aborted), (Retry(1), Boom), (Retry(on=KeyError), Boom)]
)
async def test_a_job_that_fails_during_the_grace_is_handed_back_if_it_has_tries_left(retry, ending):
    events, error = [], Boom()

    async def fail_late(job):
        container[Shutdown].request()
        raise error

    container, record = make(Shutdown, listeners=[events.append])
    record.hooks["work"] = fail_late
    async with container:
        counts = await run_jobs(container, [1], handle, on_done=record.on_done, retry=retry)
    assert record.endings == {1: ending}
    assert error in (record.reports[0][1], record.reports[0][1].__cause__)
    assert counts == (JobCounts(cancelled=1) if ending is Aborted else JobCounts(failed=1))
    assert "retrying" not in [event.kind for event in events]


async def test_a_later_try_that_is_cut_off_keeps_the_error_of_the_one_before(caplog):
    container, record = make()
    record.hooks["work"] = Script(first := Boom(), 100)
    async with container:
        with anyio.move_on_after(50):
            await run_jobs(container, [1], handle, retry=Retry(2))
    assert "cut off" in caplog.records[-1].getMessage()
    assert caplog.records[-1].exc_info[1] is first


async def test_a_wiring_error_is_not_retried():
    class Unbound: ...

    tries = []

    def handler(job: Supplied[int], container: Container):
        tries.append(job)
        container.resolve(Unbound)

    async with Container(components=[]) as container:
        assert await run_jobs(container, [1], handler, retry=Retry(5)) == JobCounts(failed=1)
    assert tries == [1]


async def test_an_error_that_repeats_has_one_traceback_for_retries_and_one_for_lost_jobs(caplog):
    def handler(job: Supplied[int]):
        raise KeyError if job == 9 else ConnectionError(f"port {job} refused")

    async with Container(components=[]) as container:
        await run_jobs(container, range(10), handler, retry=Retry(3), concurrency=1)
    assert len(caplog.records) == 30
    assert [(r.levelname, r.exc_info[0]) for r in caplog.records if r.exc_info] == [
        (level, kind) for kind in (ConnectionError, KeyError) for level in ("WARNING", "ERROR")
    ]
    assert "job 5 failed (ConnectionError: port 5 refused)" in caplog.messages


async def test_an_error_between_two_tries_ends_the_loop_and_hands_the_job_back(monkeypatch):
    def broken_filter(record):
        raise KeyError

    monkeypatch.setattr(logging.getLogger("stanchion.worker"), "filters", [broken_filter])
    container, record = make()
    record.hooks["work"] = Script(Boom())
    async with container:
        with pytest.raises(KeyError):
            await run_jobs(container, [1], handle, on_done=record.on_done, retry=Retry(2))
    assert record.endings == {1: Aborted}


class Database:
    """Down from the fifth second to the twentieth. A pool that has met the outage stays broken."""

    def __init__(self):
        self.began, self.checks, self.rows = anyio.current_time(), 0, []

    def is_down(self):
        return 5 <= anyio.current_time() - self.began < 20


class Pool:
    def __init__(self, database):
        self.database, self.broken = database, False

    async def use(self):
        await anyio.sleep(1)
        self.broken |= self.database.is_down()
        if self.broken:
            raise ConnectionError


async def ping(pool):
    pool.database.checks += 1
    await pool.use()


async def pool(database: Database) -> AsyncIterator[Pool]:
    await Pool(database).use()
    yield Pool(database)


async def store(job: Supplied[int], pool: Pool):
    await pool.use()
    pool.database.rows.append(job)


@pytest.mark.parametrize("retry", [None, Retry(2)])
async def test_a_worker_waits_out_an_outage(retry):
    database = Database()
    restartable = component(pool, retry=Retry(None, 1, 1), health_check=ping)
    async with Container(components=[restartable], instances={Database: database}) as container:
        counts = await run_jobs(container, range(200), store, retry=retry, timeout=3)
    lost = 0 if retry else 10
    assert counts == JobCounts(succeeded=200 - lost, failed=lost)
    assert len(set(database.rows)) == len(database.rows) == 200 - lost
    assert database.checks == 2  # One that fails, and one that passes.


# The holder's own task, too, is at some step cancelled before it has begun.
@pytest.mark.filterwarnings("ignore:coroutine 'sleep_forever' was never awaited")
@pytest.mark.parametrize("form", ["owner", "inline", "holder"])
def test_success_means_that_the_commit_ran_to_its_end(form):
    """All tasks are cancelled, as many a SIGTERM handler does, at each step of the loop in turn."""
    cut_short = 0
    for step in count():
        began, committed, reports, steps = [], [], [], count()

        async def commit(began=began, committed=committed):
            began.append(1)
            await anyio.sleep(1)
            committed.append(1)

        async def tx(commit=commit) -> AsyncIterator[int]:
            if form != "holder":
                yield 1
                await commit()
                return
            async with anyio.create_task_group() as group:
                group.start_soon(anyio.sleep_forever)
                yield 1
                await commit()
                group.cancel_scope.cancel()

        async def handler(job: Supplied[str], tx: int): ...

        async def worker(tx=tx, handler=handler, reports=reports):
            resource = factory(tx, scope="request", inline=form == "inline")
            async with Container(components=[resource]) as container:
                await run_jobs(container, "a", handler, on_done=lambda _, e: reports.append(e))

        async def main(step=step, steps=steps, worker=worker):
            me, loop, hits = asyncio.current_task(), asyncio.get_running_loop(), []
            task = asyncio.create_task(worker())

            def on_step():
                if next(steps) == step and not task.done():
                    hits.extend(each.cancel() for each in asyncio.all_tasks(loop) - {me})
                    return True
                return False

            loop.at_each_step(on_step)
            await asyncio.gather(task, return_exceptions=True)
            return hits

        hit = run_virtually("asyncio", main)
        assert committed or reports != [None], step
        cut_short += began != committed
        if not hit:
            assert reports == [None]
            break
    assert cut_short
    gc.collect()


@pytest.mark.parametrize("backend", ["asyncio"])
@pytest.mark.parametrize("step", ["begin", "work"])
@pytest.mark.parametrize("cause", ["timeout", "grace", "cancel"])
@pytest.mark.parametrize("wind_up", [1, 100])
async def test_on_asyncio_a_driver_may_await_once_more_and_no_longer(step, cause, wind_up):
    told = []

    async def query(job):
        try:
            await asyncio.sleep(1000)
        except asyncio.CancelledError:
            await asyncio.sleep(wind_up)
            told.append(job)
            raise

    container, record = make(Shutdown)
    record.hooks[step] = query
    began = anyio.current_time()
    async with container:
        asyncio.get_running_loop().call_later(
            2 if cause == "grace" else 900, container[Shutdown].request
        )
        with anyio.move_on_after(2 if cause == "cancel" else None):
            timeout = 2 if cause == "timeout" else None
            await run_jobs(container, [1], handle, on_done=record.on_done, timeout=timeout, grace=0)
    assert record.endings == {1: TimeoutError if cause == "timeout" else Aborted}
    assert (told, anyio.current_time() - began) == (([1], 3) if wind_up == 1 else ([], 7))


async def test_a_timeout_respects_a_shield_and_is_not_swallowed_by_a_task_group():
    log = []

    async def work(job):
        async with anyio.create_task_group() as group:
            with anyio.CancelScope(shield=True):
                await anyio.sleep(20)
                log.append("shielded")
            group.start_soon(anyio.sleep, 100)
            await anyio.sleep(100)
        log.append("went on")

    container, record = make()
    record.hooks["work"] = work
    async with container:
        await run_jobs(container, [1], handle, on_done=record.on_done, timeout=2)
    assert (log, record.endings) == (["shielded"], {1: TimeoutError})


def test_run_takes_backend_options():
    uvloop, loops = pytest.importorskip("uvloop"), []
    with pytest.raises(SystemExit):
        run(
            lambda: loops.append(asyncio.get_running_loop()),
            Container(),
            backend_options={"use_uvloop": True},
        )
    assert isinstance(loops[0], uvloop.Loop)


FORKS = """
import multiprocessing, sys, time, warnings
from stanchion import Container
from stanchion.worker import run

warnings.simplefilter("ignore", DeprecationWarning)  # Of forking beside threads.

def main():
    for pause in 0, 0, 0, 0.2:
        child = multiprocessing.get_context("fork").Process(target=time.sleep, args=[30])
        child.start()
        time.sleep(pause)
        child.terminate()
        child.join()
        print(child.exitcode)

run(main, Container(), backend=sys.argv[1])
"""


def test_a_forked_child_does_not_inherit_the_signal_handlers(backend):
    with process("-c", FORKS, backend) as child:
        assert finish(child) == (0, "-15\n" * 4)


async def lazy_pool(database: Database) -> AsyncIterator[Pool]:
    yield Pool(database)


def outage_of(factory, *others, **options):
    restartable = component(factory, retry=Retry(None, 1, 1), health_check=ping)
    components = [restartable, Shutdown, *others]
    return Container(components=components, instances={Database: Database()}, **options)


async def test_a_restart_of_the_consumer_hands_back_the_jobs_that_wait_for_another_try():
    reports, done = [], anyio.Event()

    def on_done(job, error):
        reports.append(error)
        done.set()

    @lifecycle
    class Consumer:
        def __init__(self, container: Container, pool: Pool):
            self.container = container

        @background
        async def consume(self):
            await anyio.sleep(5)
            await run_jobs(self.container, [1], store, retry=Retry(None), on_done=on_done)

    async with outage_of(pool, Consumer):
        await done.wait()
    assert [(type(e), type(e.__cause__)) for e in reports] == [(Aborted, ConnectionError)]


async def test_no_job_is_taken_until_a_check_has_passed():
    async with outage_of(lazy_pool) as container:
        assert (await run_jobs(container, range(200), store)).failed == 10


async def test_jobs_inside_a_scope_that_holds_the_restart_up_are_not_burnt():
    async def cursor(pool: Pool) -> AsyncIterator[str]:
        yield ""

    async with outage_of(pool, component(cursor, scope="batch"), scopes=["batch"]) as container:
        with pytest.raises(Aborted):
            async with container.create_scope("batch") as batch:
                counts = await run_jobs(batch, range(5000), store)
    assert (counts.failed, counts.cancelled) == (10, 0)


async def test_the_loop_does_not_wait_out_an_outage_for_jobs_that_are_not_there():
    async with outage_of(pool) as container:
        await anyio.sleep(5)
        assert await run_jobs(container, [1], store, concurrency=1) == JobCounts(failed=1)
        assert container[Database].is_down()


async def test_a_shutdown_hands_back_a_job_that_is_waiting_for_a_restart():
    async def jobs():
        yield 1
        await anyio.sleep(3)
        group.start_soon(request_later)
        yield 2

    async def request_later():
        await anyio.sleep(2)
        container[Shutdown].request()

    async with outage_of(pool) as container, anyio.create_task_group() as group:
        await anyio.sleep(5)
        assert await run_jobs(container, jobs(), store) == JobCounts(failed=1, cancelled=1)
        assert container[Database].is_down()


def test_a_thread_that_a_timed_out_job_has_left_learns_of_it(backend):
    ended, results = threading.Event(), []

    def work():
        assert ended.wait(60)
        try:
            anyio.from_thread.check_cancelled()
        except BaseException:
            results.append("cancelled")
        finished.set()

    async def handler(job: Supplied[int]):
        await anyio.to_thread.run_sync(work, abandon_on_cancel=True)

    async def main():
        async with Container(components=[]) as container:
            await run_jobs(container, [1], handler, timeout=0.5, on_done=lambda *_: ended.set())
            await anyio.to_thread.run_sync(finished.wait, 60)

    finished = threading.Event()
    anyio.run(main, backend=backend)
    assert results == ["cancelled"]


async def test_a_handler_that_reaches_the_pool_through_a_provider_waits_too():
    async def handler(job: Supplied[int], pool: Provider[Pool]):
        await pool.get().use()

    async with outage_of(pool) as container:
        assert (await run_jobs(container, range(200), handler)).failed == 10
