"""``start()`` and ``stop()``: from any task, twice, and during each other."""

from collections.abc import Iterator

import anyio
import anyio.to_thread
import pytest

from stanchion import Aborted, Container, LifecycleError, ScopeError, factory
from tests.runtime.world import Boom, World, blamed, no_task_left

ONCE = ["A init", "A up", "B init", "B up", "B dispose", "B down", "A dispose", "A down"]


@pytest.fixture
def container(singletons):
    singletons.resource("B", singletons.resource("A"))
    return singletons.container()


async def together(*calls):
    """Make each ``(delay, call)`` in a task of its own. Gives when and how each ended."""
    began, results = anyio.current_time(), {}

    async def make(index, delay, call):
        await anyio.sleep(delay)
        error = None
        try:
            await call()
        except Exception as caught:
            error = type(caught)
        results[index] = anyio.current_time() - began, error

    async with anyio.create_task_group() as group:
        for index, (delay, call) in enumerate(calls):
            group.start_soon(make, index, delay, call)
    return [results[index] for index in range(len(calls))]


async def test_from_different_tasks_and_twice(singletons, container):
    with no_task_left():
        await container.stop()
        for call in container.start, container.start, container.stop, container.stop:
            await together((0, call))
            assert container.running is (call == container.start)
    assert singletons.log == ONCE


async def test_concurrent_calls_all_wait_for_the_work(singletons, container):
    assert await together((0, container.start), (1, container.start)) == [(2, None)] * 2
    assert await together((0, container.stop), (1, container.stop)) == [(2, None)] * 2
    assert singletons.log == ONCE


async def test_a_stop_during_the_start_aborts_it(singletons, container):
    with no_task_left():
        ends = await together((0, container.start), (1.5, container.stop))
    assert ends == [(2.5, Aborted), (2.5, None)]
    assert singletons.log == ["A init", "A up", "B init", "A dispose", "A down"]


async def test_a_start_during_the_stop_comes_after_it(singletons, container):
    await container.start()
    assert await together((0, container.stop), (1, container.start)) == [(2, None), (4, None)]
    await container.stop()
    assert singletons.log == ONCE * 2


@pytest.mark.parametrize("moments", [(0, 0, 0, 0), (0, 1, 1, 2), (0, 2, 2, 2), (2, 0, 2, 4)])
async def test_calls_at_the_same_moment_leave_it_consistent(singletons, container, moments):
    with no_task_left():
        ends = await together(*zip(moments, [container.start, container.stop] * 2, strict=True))
        await container.stop()
    assert {error for _, error in ends} <= {None, Aborted}
    singletons.assert_clean()


async def test_one_of_two_stops_raises_the_failure(singletons):
    singletons.resource("A", stop=[2, Boom()])
    container = singletons.container()
    await container.start()
    ends = await together((0, container.stop), (1, container.stop))
    assert ends == [(2, LifecycleError), (2, None)]


async def test_a_failed_start_can_be_tried_again(singletons):
    steps = [Boom()]
    singletons.resource("B", singletons.resource("A"), start=steps)
    container = singletons.container()
    with pytest.raises(LifecycleError):
        await container.start()
    assert not container.running
    steps.clear()
    async with container:
        assert container.running
    assert singletons.names("down") == ["A", "B", "A"]


async def test_an_instance_resolved_before_the_start_is_the_one_that_runs(singletons, container):
    key = singletons.components[-1]
    seeded = container.resolve(key)
    assert singletons.log == []
    for _ in range(2):
        async with container:
            assert container.resolve(key) is seeded
    assert singletons.log == ONCE * 2


async def test_a_generator_resolved_before_the_start_is_stopped_with_the_rest():
    log = []

    @factory
    def number() -> Iterator[int]:
        log.append("up")
        yield 1
        log.append("down")

    container = Container(components=[number])
    container.resolve(int)
    async with container:
        assert log == ["up"]
    container.resolve(int)
    await container.stop()
    assert log == ["up", "down"] * 2


async def test_entering_a_running_container_is_refused(singletons, container):
    async with container:
        with pytest.raises(ScopeError, match="already running"):
            await container.__aenter__()
        assert container.running
    assert singletons.log == ONCE


async def test_stop_inside_the_block(singletons, container):
    async with container:
        await container.stop()
        assert singletons.log == ONCE
    assert singletons.log == ONCE


async def test_a_restart_inside_the_block_ends_with_it_and_loses_no_error(singletons):
    steps, error = [], Boom("body")
    singletons.resource("A", stop=steps)
    with pytest.raises(LifecycleError) as caught:
        async with singletons.container() as container:
            await container.stop()
            await container.start()
            steps.append(Boom("dispose"))
            raise error
    assert caught.value.exceptions[0] is error
    assert blamed(caught.value) == [("A", "dispose")]
    assert not container.running


async def test_leaving_a_stopped_block_does_not_stop_a_later_one(singletons, container):
    async def block():
        async with container:
            await anyio.sleep(10)

    await together((0, block), (3, container.stop), (6, block))
    assert singletons.log == ONCE * 2
    assert singletons.at["B dispose"] == 18


async def test_a_crashed_container_refuses_scopes_until_its_error_is_collected(singletons):
    steps = [1, Boom()]
    singletons.resource("A", run=steps)
    container = singletons.container()
    await container.start()
    await anyio.sleep(5)
    with pytest.raises(ScopeError, match="crashed"):
        await container.create_scope().__aenter__()
    with pytest.raises(LifecycleError):
        await container.start()
    steps.clear()
    async with container, container.create_scope():
        assert container.running


@pytest.mark.parametrize(
    ("scope", "inline"), [("singleton", False), ("request", False), ("request", True)]
)
@pytest.mark.parametrize("step", ["start", "run", "stop"])
async def test_a_resource_can_stop_its_container(scope, inline, step):
    if inline and step == "run":
        pytest.skip("an inline resource has no background tasks")
    world = World(scope)
    pool = world.resource("Pool", scope="singleton")
    world.resource("A", pool, inline=inline, **{step: [1, lambda: container.stop()]})
    container = world.container()

    async def use():
        await container.start()
        async with container.create_scope():
            await anyio.sleep(5)

    with no_task_left():
        [(_, error)] = await together((0, use))
        await container.stop()
    assert error is (Aborted if (scope, step) == ("singleton", "start") else None)
    assert world.names("down") == ["A", "Pool"]
    assert world.at["Pool down"] < 15


async def test_a_resource_of_an_inner_container_can_stop_the_outer_one():
    outer, inner = World("singleton"), World("singleton")
    inner.resource("Plugin", run=lambda: container.stop())

    async def host():
        async with inner.container():
            await anyio.sleep(100)

    outer.resource("Host", run=host)
    container = outer.container()
    with no_task_left():
        await container.start()
        await anyio.sleep(10)
    assert (outer.names("down"), inner.names("down")) == (["Host"], ["Plugin"])
    await container.stop()


async def test_a_resource_can_call_start(singletons):
    singletons.resource("A", start=lambda: container.start(), stop=lambda: container.start())
    async with (container := singletons.container()):
        pass
    assert singletons.names("down") == ["A"]


def test_a_container_can_run_on_one_library_after_the_other(singletons):
    singletons.resource("A", start=0, stop=0)
    singletons.resource("Tx", start=0, stop=0, scope="request")
    container = singletons.container()

    async def main():
        async with container, container.create_scope():
            pass

    for backend in "asyncio", "trio", "asyncio":
        anyio.run(main, backend=backend)
    assert singletons.names("down") == ["Tx", "A"] * 3


def test_another_event_loop_cannot_start_or_stop_its_resources(singletons, backend):
    singletons.resource("A", start=0, stop=0)
    container = singletons.container()
    late = singletons.resource("Late", start=0, stop=0)

    async def elsewhere():
        with pytest.raises(ScopeError, match="event loop"):
            await container.aresolve(late)
        with pytest.raises(ScopeError, match="event loop"):
            await container.stop()

    async def main():
        async with container:
            container.register(late)
            await anyio.to_thread.run_sync(lambda: anyio.run(elsewhere, backend=backend))

    anyio.run(main, backend=backend)
    assert singletons.names("down") == ["A"]
