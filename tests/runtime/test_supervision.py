"""Background methods, and the task groups and cancel scopes that resources hold open."""

from collections.abc import AsyncIterator
from contextlib import AsyncExitStack

import anyio
import pytest

from stanchion import Aborted, LifecycleError, factory
from tests.runtime.clocks import settle
from tests.runtime.world import Boom, blamed, leaves, no_task_left, perform, stubborn


async def test_a_background_task_runs_from_initialize_until_its_own_dispose(world):
    async def work():
        try:
            await anyio.sleep_forever()
        finally:
            await stubborn(2)()

    world.resource("Top", world.resource("Base", run=work))
    await world.cycle(1)
    assert world.at["Base run"] == world.at["Base up"]
    assert world.log[-4:] == ["Top down", "Base ran", "Base dispose", "Base down"]
    assert world.at["Base ran"] == world.at["Top down"] + 2


async def test_a_background_task_may_return(world):
    world.resource("A", run=1)
    await world.cycle(10)
    assert (world.at["A ran"], world.at["A dispose"]) == (2, 11)


async def test_a_crash_cancels_the_body_and_stops_everything_in_order(world):
    error = Boom()
    world.resource("Top", world.resource("Base", run=[5, error]), run=100)
    with pytest.raises(LifecycleError) as caught:
        await world.cycle([100, pytest.fail])
    assert leaves(caught.value) == [error]
    assert blamed(caught.value) == [("Base", "run")]
    assert (world.at["Top dispose"], world.at["Base dispose"]) == (6, 7)
    assert isinstance(world.outcomes["Top"], Aborted)


async def test_a_crash_during_the_start_fails_it(world):
    world.resource("Top", world.resource("Base", run=[1, Boom()]), start=100)
    with pytest.raises(LifecycleError) as caught:
        await world.cycle(pytest.fail)
    assert blamed(caught.value) == [("Base", "run")]
    assert world.at["Base dispose"] == 2


async def test_a_crash_during_the_stop_is_raised(world):
    world.resource("Top", world.resource("Base", run=[3, Boom()]), stop=10)
    with pytest.raises(LifecycleError) as caught:
        await world.cycle()
    assert blamed(caught.value) == [("Base", "run")]
    assert world.names("down") == ["Top", "Base"]


async def test_a_crash_is_raised_although_the_body_never_noticed(world):
    world.resource("A", run=[1, Boom()])
    with pytest.raises(LifecycleError):
        await world.cycle(stubborn(5))
    assert isinstance(world.outcomes["A"], Aborted)


async def test_a_crash_in_a_scope_spares_the_container(scoped):
    scoped.resource("Tx", scoped.resource("Pool", scope="singleton"), run=[1, Boom()])
    async with scoped.container() as container:
        with pytest.raises(LifecycleError):
            async with container.create_scope():
                await anyio.sleep(100)
        await anyio.sleep(1)
        assert container.running
        assert scoped.names("down") == ["Tx"]


async def test_after_start_a_crash_stops_at_once_and_stop_raises_it(singletons, caplog):
    error = Boom()
    singletons.resource("Top", singletons.resource("Base", run=[5, error]))
    container = singletons.container()
    with no_task_left():
        await container.start()
        await anyio.sleep(20)
    assert singletons.names("down") == ["Top", "Base"]
    assert not container.running
    assert [record.exc_info[1] for record in caplog.records if record.exc_info] == [error]
    with pytest.raises(LifecycleError) as caught:
        await container.stop()
    assert leaves(caught.value) == [error]
    await container.stop()


def holder(world, child, *, tidy=True):
    """A resource that holds a task group open, in which ``child`` is performed."""
    stack = AsyncExitStack()

    async def start():
        group = await stack.enter_async_context(anyio.create_task_group())
        stack.callback(group.cancel_scope.cancel)
        group.start_soon(perform, child)

    return world.resource("Client", start=start, stop=stack.aclose if tidy else 1)


async def test_a_resource_can_hold_a_task_group_under_timeouts(world):
    world.resource("User", holder(world, [50, lambda: world.note("child alive"), 100]))
    await world.cycle(60, start_timeout=5, stop_timeout=5)
    assert "child alive" in world.log
    assert world.names("down") == ["User", "Client"]


async def test_a_held_task_group_survives_a_cancelled_body_until_its_dispose(world):
    world.resource("User", holder(world, [7, lambda: world.note("child alive"), 100]), stop=5)
    with anyio.move_on_after(5):
        await world.cycle(100)
    assert "child alive" in world.log
    assert world.names("down") == ["User", "Client"]


async def test_a_crash_in_a_held_task_group_stops_everything_in_order(world):
    error = Boom()
    world.resource("User", holder(world, [5, error]))
    with pytest.raises(LifecycleError) as caught:
        await world.cycle([100, pytest.fail])
    assert leaves(caught.value) == [error]
    assert blamed(caught.value) == [("Client", "run")]
    assert (world.at["User dispose"], world.at["Client dispose"]) == (5, 6)


async def test_a_crash_in_a_generators_task_group_is_all_that_is_raised(world):
    error = Boom()

    @world.add
    @factory(scope=world.scope)
    async def client() -> AsyncIterator[int]:
        async with anyio.create_task_group() as group:
            group.start_soon(perform, [5, error])
            yield 1

    with pytest.raises(LifecycleError) as caught:
        await world.cycle(100)
    assert leaves(caught.value) == [error]


async def test_a_held_cancel_scope_that_expires_is_a_crash(world):
    @world.add
    @factory(scope=world.scope)
    async def lease() -> AsyncIterator[int]:
        with anyio.move_on_after(5):
            yield 1

    with pytest.raises(LifecycleError) as caught:
        await world.cycle([100, pytest.fail])
    assert blamed(caught.value) == [("lease", "run")]


async def test_a_task_group_that_is_left_open_is_reported_and_cancelled(world):
    world.resource("User", holder(world, anyio.sleep_forever, tidy=False), world.resource("Base"))
    container = world.container()
    with no_task_left():
        with pytest.raises(LifecycleError) as caught:
            async with container, container.create_scope():
                pass
        await settle()
    assert blamed(caught.value) == [("Client", "dispose")]
    assert "left a task group or cancel scope open" in str(leaves(caught.value)[0])
    world.assert_clean()


async def test_an_initialize_that_fails_with_its_task_group_open_reports_both(world):
    error = Boom()

    async def start():
        group = await anyio.create_task_group().__aenter__()
        group.start_soon(anyio.sleep_forever)
        raise error

    world.resource("Client", world.resource("Base"), start=start)
    container = world.container()
    with no_task_left():
        with pytest.raises(LifecycleError) as caught:
            async with container, container.create_scope():
                pass
        await settle()
    first, second = leaves(caught.value)
    assert first is error
    assert "left a task group" in str(second)
    assert world.names("down") == ["Base"]
