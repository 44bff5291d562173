"""A health check does no harm, misses nothing, and restarts a resource only when it should."""

import subprocess
import sys
import threading
from collections.abc import AsyncIterator
from typing import Annotated

import anyio
import anyio.from_thread
import anyio.to_thread
import pytest

from stanchion import Container, Named, Retry, Supplied, component, decorates, factory, health_check
from stanchion.worker import run_jobs
from tests.runtime.world import Boom, Script


def link_with(check, **settings):
    return type("Link", (), {"ping": health_check(**settings)(check)})


def pool_with(world, script, retry=None, **settings):
    """A restartable resource for the key ``int``, whose check performs the script."""

    @health_check(**settings)
    async def ping(value):
        await script()

    @world.add
    @factory(health_check=ping, retry=retry or Retry(attempts=None, delay=1, max_delay=1))
    async def pool() -> AsyncIterator[int]:
        world.note("pool up")
        yield 1

    return pool


def test_a_plain_check_does_not_queue_behind_the_applications_threads(backend):
    link = link_with(lambda self: True)

    async def main():
        limiter = anyio.to_thread.current_default_thread_limiter()
        limiter.total_tokens = 1
        async with limiter, Container(components=[link]) as container:
            return await container.health()

    assert anyio.run(main, backend=backend)[link].error is None


def test_a_plain_check_can_call_back_into_the_event_loop(backend):
    link = link_with(lambda self: anyio.from_thread.run(anyio.sleep, 0))
    assert anyio.run(Container(components=[link]).health, backend=backend)[link].error is None


def test_a_stuck_check_has_one_thread_and_runs_again_once_it_has_returned(backend):
    calls, inside, release = [], threading.Event(), threading.Event()

    def ping(self):
        calls.append(1)
        inside.set()
        release.wait(20)

    async def main():
        container = Container(components=[link := link_with(ping)])
        async with anyio.create_task_group() as group:
            group.start_soon(container.health, None)
            await anyio.to_thread.run_sync(inside.wait, 20)
            group.cancel_scope.cancel()
        for _ in range(5):
            error = (await container.health(0.001))[link].error
            assert f"its thread is still at {__file__}:" in str(error)
        assert len(calls) == 1
        release.set()
        assert (await container.health(20))[link]

    try:
        anyio.run(main, backend=backend)
    finally:
        release.set()


@pytest.mark.parametrize(("stuck", "recovers"), [(2, True), (3, False)])
def test_a_thread_that_is_stuck_on_an_old_value_does_not_condemn_the_new(backend, stuck, recovers):
    calls, inside, release = [], threading.Semaphore(0), threading.Event()

    def ping(value):
        calls.append(value)
        if len(calls) <= stuck:
            inside.release()
            release.wait(20)

    @factory(health_check=ping)
    async def pool() -> AsyncIterator[int]:
        yield 1

    async def main():
        container = Container(components=[pool])
        for _ in range(stuck):
            async with container, anyio.create_task_group() as group:
                group.start_soon(container.health, None)
                await anyio.to_thread.run_sync(inside.acquire, True, 20)
                group.cancel_scope.cancel()
        async with container:
            return await container.health(20 if recovers else 0.01)

    try:
        assert anyio.run(main, backend=backend)[pool].healthy is recovers
        assert len(calls) == 3
    finally:
        release.set()


def test_each_period_in_which_a_check_is_stuck_counts_as_a_failure(backend):
    release, starts = threading.Event(), []

    @health_check(every=0.001, timeout=0.05, failures=3)
    def ping(value):
        release.wait(20)

    async def main():
        restarted = anyio.Event()

        @factory(health_check=ping, retry=Retry(attempts=None, delay=0.001))
        async def pool() -> AsyncIterator[int]:
            starts.append(1)
            if len(starts) > 1:
                restarted.set()
            yield 1

        async with Container(components=[pool]):
            with anyio.move_on_after(10):
                await restarted.wait()
            return restarted.is_set()

    try:
        assert anyio.run(main, backend=backend)
    finally:
        release.set()


@pytest.mark.slow
def test_a_stuck_check_does_not_keep_the_process_from_exiting(backend):
    program = f"""
import threading, anyio, stanchion

class Link:
    @stanchion.health_check(timeout=0.2)
    def ping(self):
        threading.Event().wait()

print(all(anyio.run(stanchion.Container(components=[Link]).health, backend={backend!r}).values()))
"""
    done = subprocess.run([sys.executable, "-c", program], capture_output=True, timeout=30)
    assert (done.returncode, done.stdout.strip()) == (0, b"False")


@pytest.mark.parametrize(("first", "runs"), [("patient", 1), ("hasty", 2), ("cancelled", 2)])
async def test_callers_share_a_run_but_not_a_shorter_timeout_or_a_cancellation(
    singletons, first, runs
):
    pool = pool_with(singletons, check := Script(3, 3))

    async def ask():
        with anyio.move_on_after(2 if first == "cancelled" else None):
            await container.health(2 if first == "hasty" else 10)

    async with singletons.open() as container, anyio.create_task_group() as group:
        group.start_soon(ask)
        await anyio.sleep(1)
        assert (await container.health(10))[pool].error is None
    assert len(check.times) == runs


async def test_each_binding_of_a_component_has_its_own_result():
    answers = Script(None, Boom())

    async def ping(self):
        await answers()

    link = link_with(ping)
    async with Container(components=[component(link, name=n) for n in "ab"]) as container:
        results = await container.health()
    assert [*results] == [Annotated[link, Named(name)] for name in "ab"]
    assert [result.name for result in results.values()] == ["Link named 'a'", "Link named 'b'"]
    assert sorted(map(bool, results.values())) == [False, True]
    assert not results[link]
    with pytest.raises(KeyError):
        results[int]


@pytest.mark.parametrize(("answers", "starts"), [("xx.xx.", 1), ("xxx...", 2), ("xxxxx.", 2)])
async def test_only_enough_failures_in_a_row_restart_it(singletons, answers, starts):
    check = Script(*(Boom() if answer == "x" else None for answer in answers))
    pool_with(singletons, check, every=10, failures=3)
    await singletons.cycle(65)
    assert (len(check.times), len(singletons.names("up"))) == (6, starts)


async def run_one_job(world, while_down):
    """Run a job that fails for as long as ``while_down()``, with a single further try."""

    async def handle(job: Supplied[str], pool: int, search: float = 0.0):
        if while_down():
            raise Boom

    async with world.open() as container:
        return await run_jobs(container, ["job"], handle, retry=Retry(attempts=2, delay=0))


async def test_a_job_waits_while_a_check_fails_too_rarely_for_a_restart(singletons):
    pool_with(singletons, check := Script(Boom(), Boom()), failures=3)
    assert (await run_one_job(singletons, lambda: len(check.times) < 3)).succeeded == 1
    assert [time - check.times[0] for time in check.times] == [0, 1, 2]
    assert singletons.names("up") == ["pool"]


async def test_a_failed_check_is_not_forgotten_while_another_is_slow(singletons):
    pool_with(singletons, check := Script(Boom(), Boom(), Boom()))

    async def ask(value):
        await anyio.sleep(3)

    @singletons.add
    @factory(health_check=ask, retry=Retry())
    async def search() -> AsyncIterator[float]:
        yield 1.0

    assert (await run_one_job(singletons, lambda: len(check.times) < 4)).succeeded == 1


@pytest.mark.parametrize(
    ("failures", "error"), [(0, ValueError), (1.5, TypeError), (True, TypeError)]
)
def test_failures_is_a_count(failures, error):
    with pytest.raises(error, match="failures="):
        health_check(failures=failures)


@pytest.mark.parametrize("is_decorated", [False, True])
async def test_each_named_member_of_a_list_has_its_own_result(is_decorated):
    answers = Script(None, Boom())

    async def ping(self):
        await answers()

    link = link_with(ping)
    parts = [component(link, provides=link, multi=True, name=name) for name in "ab"]
    if is_decorated:

        @decorates(link)
        def traced(inner: link) -> link:
            return object()

        parts.append(traced)
    async with Container(components=parts) as container:
        container.resolve(list[link])
        results = await container.health()
    assert [*results] == [Annotated[link, Named(name)] for name in "ab"]
    assert [result.name for result in results.values()] == ["Link named 'a'", "Link named 'b'"]
    assert sorted(map(bool, results.values())) == [False, True]
