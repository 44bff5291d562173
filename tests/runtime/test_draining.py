"""A container or scope that closes while scopes opened from it are still open."""

import threading
from collections.abc import Iterator
from contextlib import suppress

import anyio
import pytest

from stanchion import Aborted, Container, LifecycleError, ScopeError, factory
from tests.runtime.world import Boom, blamed, no_task_left, perform, stubborn


@pytest.fixture
def shop(scoped):
    scoped.pool = scoped.resource("Pool", scope="singleton")
    return scoped


async def job(parent, body, results, name=None):
    try:
        async with parent.create_scope(name) as scope:
            await perform(body(scope) if name else body)
    except Exception as error:
        results.append(error)
    else:
        results.append(None)


async def stop_under(world, body, **options):
    """Stop a container three seconds after a job began in another task. Gives the job's end."""
    results = []
    with no_task_left():
        async with anyio.create_task_group() as group, world.container(**options) as container:
            world.host = container
            group.start_soon(job, container, body, results)
            await anyio.sleep(3)
    return results[0]


@pytest.mark.parametrize("timeout", [30, None])
async def test_a_container_waits_for_open_scopes(shop, timeout, caplog):
    shop.resource("Tx", shop.pool)
    assert await stop_under(shop, 7, stop_timeout=timeout) is None
    assert shop.outcomes["Tx"] is None
    assert shop.at["Pool dispose"] == shop.at["Tx down"] == 10
    assert not caplog.records


async def test_a_cancelled_container_still_waits(shop):
    shop.resource("Tx", shop.pool)
    results = []
    async with anyio.create_task_group() as group:
        with anyio.move_on_after(3):
            async with shop.container() as container:
                group.start_soon(job, container, 7, results)
                await anyio.sleep(100)
    assert results == [None]
    assert shop.names("down") == ["Tx", "Pool"]


@pytest.mark.parametrize("inline", [False, True])
async def test_past_the_timeout_it_aborts_their_resources(shop, inline, caplog):
    shop.resource("Tx", shop.pool, inline=inline)
    assert isinstance(await stop_under(shop, 100, stop_timeout=5), Aborted)
    assert isinstance(shop.outcomes["Tx"], Aborted)
    assert (shop.at["Tx dispose"], shop.at["Pool dispose"]) == (9, 10)
    assert "1 of its scopes still open" in caplog.text
    shop.assert_clean()


async def test_an_aborted_scope_keeps_its_bodys_own_error(shop):
    shop.resource("Tx")
    error = Boom()
    assert await stop_under(shop, [100, error], stop_timeout=5) is error


@pytest.mark.parametrize("inline", [False, True])
@pytest.mark.parametrize("start", [100, stubborn(100)])
async def test_a_scope_that_is_aborted_while_it_starts_leaks_nothing(shop, inline, start):
    shop.resource("Tx", shop.resource("Conn", shop.pool), inline=inline, start=start)
    assert isinstance(await stop_under(shop, pytest.fail, stop_timeout=5), Aborted)
    shop.assert_clean()


async def test_a_scope_that_is_already_disposing_is_left_to_finish(shop):
    shop.resource("Tx", shop.pool, stop=20, stop_timeout=50)
    assert await stop_under(shop, 0, stop_timeout=5) is None
    assert shop.at["Pool dispose"] == shop.at["Tx down"]


async def test_the_container_raises_the_failures_of_scopes_that_it_aborted(shop):
    shop.resource("Tx", stop=Boom())
    container, results = shop.container(scopes=["batch"], stop_timeout=5), []
    async with anyio.create_task_group() as group:
        with pytest.raises(LifecycleError) as caught:
            async with container:
                group.start_soon(
                    job, container, lambda s: lambda: job(s, 100, results), [], "batch"
                )
                await anyio.sleep(3)
    assert blamed(caught.value) == [("Tx", "dispose")]
    assert [type(result) for result in results] == [Aborted]


async def test_a_named_scope_waits_for_its_own_scopes(scoped):
    scoped.resource("Tx", scoped.resource("Batch", scope="batch"))
    container, results = scoped.container(scopes=["batch"]), []
    async with anyio.create_task_group() as group, container.create_scope("batch") as batch:
        group.start_soon(job, batch, 5, results)
        await anyio.sleep(2)
    assert results == [None]
    assert scoped.at["Batch dispose"] == scoped.at["Tx down"]


async def test_a_scope_inside_a_plain_with_is_aborted_before_the_singletons(shop):
    shop.resource("Tx", shop.pool)

    async def work(container):
        with container.create_scope("batch") as batch:
            await job(batch, 100, [])

    container = shop.container(scopes=["batch"], stop_timeout=5)
    async with anyio.create_task_group() as group, container:
        group.start_soon(work, container)
        await anyio.sleep(3)
    assert shop.at["Pool dispose"] == shop.at["Tx down"]


async def test_a_closing_container_admits_only_the_jobs_that_it_waits_for(shop):
    results = []

    async def body():
        await anyio.sleep(5)
        await job(shop.host, 0, results)
        async with anyio.create_task_group() as group:
            group.start_soon(job, shop.host, 0, results)

    assert await stop_under(shop, body) is None
    assert results[0] is None
    assert isinstance(results[1], ScopeError)


async def test_stop_does_not_wait_for_the_scopes_that_its_caller_holds(shop):
    shop.resource("Tx", shop.pool)
    container = shop.container(scopes=["batch"])
    await container.start()
    with pytest.raises(Aborted):
        async with container.create_scope("batch") as batch, batch.create_scope():
            await container.stop()
    assert (shop.at["Tx dispose"], shop.at["Pool dispose"]) == (2, 3)


async def test_a_background_task_finishes_its_job_and_begins_no_other(shop):
    async def work():
        while True:
            async with container.create_scope():
                await anyio.sleep(3)

    shop.resource("Tx", shop.pool)
    shop.resource("Worker", shop.pool, run=work, scope="singleton")
    with no_task_left():
        async with (container := shop.container()):
            await anyio.sleep(7)
    assert shop.names("down") == ["Tx", "Tx", "Worker", "Pool"]
    assert shop.outcomes["Tx"] is None


async def test_a_background_task_whose_job_is_aborted_has_not_failed(shop):
    async def work():
        async with container.create_scope():
            await anyio.sleep(10)

    shop.resource("Tx")
    worker = shop.resource("Worker", run=work, scope="singleton")
    shop.resource("Top", worker, scope="singleton", stop=20, stop_timeout=50)
    async with (container := shop.container(stop_timeout=2)):
        await anyio.sleep(1)
    assert isinstance(shop.outcomes["Tx"], Aborted)


async def test_a_dispose_can_open_a_scope(shop):
    results = []
    shop.resource("Tx", shop.pool)
    shop.resource("Flush", shop.pool, scope="singleton", stop=lambda: job(container, 1, results))
    with no_task_left():
        async with (container := shop.container()):
            pass
    assert results == [None]
    assert shop.names("down") == ["Tx", "Flush", "Pool"]


@pytest.mark.parametrize("finishes", [True, False])
def test_a_container_waits_for_a_scope_in_a_thread(backend, finishes):
    opened, proceed, log = threading.Event(), threading.Event(), []

    @factory
    def pool() -> Iterator[str]:
        yield ""
        log.append("pool")

    @factory(scope="request")
    def tx(_: str) -> Iterator[int]:
        try:
            yield 1
            log.append("commit")
        except Aborted:
            log.append("rollback")

    container = Container(components=[pool, tx], stop_timeout=20 if finishes else 0)

    def work():
        try:
            with container.create_scope():
                opened.set()
                assert proceed.wait(20)
        except Aborted:
            log.append("aborted")

    async def let_it_finish():
        while container.running:
            await anyio.sleep(0)
        proceed.set()

    async def main():
        async with anyio.create_task_group() as group, container:
            thread.start()
            assert opened.wait(20)
            if finishes:
                group.start_soon(let_it_finish)

    thread = threading.Thread(target=work)
    anyio.run(main, backend=backend)
    proceed.set()
    thread.join()
    assert log == (["commit", "pool"] if finishes else ["rollback", "pool", "aborted"])


@pytest.mark.parametrize("holder", ["finishing thread", "stuck thread", "same thread"])
def test_a_plain_with_waits_for_other_threads_only(holder):
    opened, proceed, log = threading.Event(), threading.Event(), []

    @factory(scope="batch")
    def batch() -> Iterator[str]:
        yield ""
        log.append("batch")

    @factory(scope="request")
    def tx(_: str) -> Iterator[int]:
        try:
            yield 1
            log.append("commit")
        except Aborted:
            log.append("rollback")

    def work():
        with suppress(Aborted), outer.create_scope():
            opened.set()
            while not proceed.wait(0.001) and (holder == "stuck thread" or "open" in repr(outer)):
                pass

    timeout = 0 if holder == "stuck thread" else None
    container = Container(components=[batch, tx], scopes=["batch"], stop_timeout=timeout)
    thread = threading.Thread(target=work)
    with container.create_scope("batch") as outer:
        if holder == "same thread":
            outer.create_scope().__enter__()
        else:
            thread.start()
            assert opened.wait(20)
    proceed.set()
    if thread.ident is not None:
        thread.join()
    assert log == ["commit" if holder == "finishing thread" else "rollback", "batch"]
