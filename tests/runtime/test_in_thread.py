"""Blocking resources, each in a thread of its own."""

import sqlite3
import threading
from collections.abc import Iterator

import anyio
import pytest

from stanchion import Aborted, Container, LifecycleError, StanchionWarning, factory
from tests.runtime.world import Boom, blamed, leaves

PATIENCE = 60  # Only reached by a test that fails.


@pytest.fixture
def anyio_backend(backend):
    return backend  # A virtual clock would run away while a thread works.


async def test_both_steps_share_one_thread_and_a_level_starts_together(lifetime):
    together, threads = threading.Barrier(2, timeout=PATIENCE), []

    @factory(in_thread=True, scope=lifetime)
    def database() -> Iterator[sqlite3.Connection]:
        connection = sqlite3.connect(":memory:")
        together.wait()
        threads.append(threading.current_thread())
        yield connection
        connection.close()  # sqlite3 refuses this from another thread.

    @factory(in_thread=True, scope=lifetime)
    def model() -> str:
        together.wait()
        threads.append(threading.current_thread())
        return "weights"

    async with Container(components=[database, model]) as c, c.create_scope() as scope:
        assert scope[str] == "weights"
    assert len({*threads, threading.current_thread()}) == 3
    assert not any(thread.is_alive() for thread in threads)


async def test_it_gets_the_outcome_and_its_errors_are_raised():
    body, own = Boom("body"), Boom("dispose")

    @factory(in_thread=True, scope="request")
    def tx() -> Iterator[int]:
        try:
            yield 1
        except Boom as outcome:
            assert outcome is body
            raise own from None

    @factory(in_thread=True, scope="request")
    def broken() -> str:
        raise own

    container = Container(components=[tx, broken])
    with pytest.raises(LifecycleError) as caught:
        async with container.create_scope(needs=[int]):
            raise body
    assert leaves(caught.value) == [body, own]
    with pytest.raises(LifecycleError) as caught:
        await container.create_scope(needs=[str]).__aenter__()
    assert blamed(caught.value) == [("broken", "initialize")]


def held_up(log, **settings):
    reached, proceed, threads = threading.Event(), threading.Event(), []

    @factory(in_thread=True, scope="request", **settings)
    def slow() -> Iterator[int]:
        threads.append(threading.current_thread())
        reached.set()
        assert proceed.wait(PATIENCE)
        try:
            yield 1
        except Aborted:
            log.append("rolled back")

    return Container(components=[slow]), reached, proceed, threads


async def test_a_cancelled_set_up_is_waited_for_and_torn_down():
    log = []
    container, reached, proceed, _ = held_up(log)
    async with anyio.create_task_group() as group:
        group.start_soon(container.create_scope().__aenter__)
        await anyio.to_thread.run_sync(reached.wait, PATIENCE)
        group.cancel_scope.cancel()
        with anyio.CancelScope(shield=True):
            await anyio.wait_all_tasks_blocked()
        proceed.set()
    assert log == ["rolled back"]


async def test_past_its_timeout_the_thread_is_left_to_tear_itself_down():
    log = []
    container, reached, proceed, threads = held_up(log, start_timeout=0.05)
    with pytest.raises(LifecycleError) as caught:
        await container.create_scope().__aenter__()
    [error] = leaves(caught.value)
    assert type(error) is TimeoutError
    assert "its thread is still at" in str(error)
    assert reached.wait(PATIENCE)
    proceed.set()
    threads[0].join(PATIENCE)
    assert log == ["rolled back"]


@pytest.mark.parametrize("timeout", ["start_timeout", "stop_timeout"])
def test_a_timeout_that_nothing_can_enforce_is_warned_of(timeout):
    def generator() -> Iterator[int]:
        yield 1

    def function() -> int:
        return 1

    for target in generator, function:
        with pytest.warns(StanchionWarning, match="in_thread=True") as warned:
            Container(components=[factory(target, **{timeout: 1})])
        assert warned[0].filename == __file__
