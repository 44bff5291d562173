"""Cancel scopes: clean-up is shielded from them, and they take effect afterwards."""

import anyio
import pytest

from stanchion import Aborted, LifecycleError
from tests.runtime.world import Boom, blamed


@pytest.mark.parametrize(
    ("moment", "disposed"), [(0, ""), (0.5, ""), (1.5, "A"), (2.5, "BA"), (3.5, "BA"), (4.5, "BA")]
)
async def test_cancelling_at_any_stage_disposes_what_started(world, moment, disposed):
    world.resource("B", world.resource("A"))
    with anyio.move_on_after(moment) as scope:
        await world.cycle(1)
        await anyio.sleep(100)
    assert scope.cancelled_caught
    assert world.names("down") == list(disposed)
    world.assert_clean()


async def test_a_cancelled_body_arrives_as_aborted(world):
    world.resource("A")
    with anyio.move_on_after(5):
        await world.cycle(100)
    assert isinstance(world.outcomes["A"], Aborted)


async def test_an_inline_dispose_is_shielded(scoped):
    scoped.resource("B", scoped.resource("A", inline=True), inline=True)
    with anyio.move_on_after(5) as scope:
        await scoped.cycle(100)
    assert scope.cancelled_caught
    assert scoped.names("down") == ["B", "A"]


@pytest.mark.parametrize("moment", [3.5, 4.5])
@pytest.mark.parametrize("inline", ["A", "B", None])
async def test_a_block_that_is_cancelled_as_it_closes_ends_quietly(scoped, inline, moment):
    scoped.resource("B", scoped.resource("A", inline=inline == "A"), inline=inline == "B")
    async with scoped.container() as container:
        with anyio.move_on_after(moment) as scope:
            async with container.create_scope():
                await anyio.sleep(1)
            scoped.note("block ended")
            await anyio.sleep(100)
    assert scope.cancelled_caught
    assert scoped.log[-5:] == ["B dispose", "B down", "A dispose", "A down", "block ended"]


async def test_a_cancelled_inline_start_is_no_failure(scoped):
    scoped.resource("B", scoped.resource("A", inline=True), inline=True, start=100)
    with anyio.move_on_after(5) as scope:
        await scoped.cycle()
    assert scope.cancelled_caught
    assert scoped.names("down") == ["A"]


async def test_an_error_beats_the_cancellation_which_then_goes_on(world):
    world.resource("A", stop=[1, Boom()])
    with anyio.move_on_after(5) as scope:
        with pytest.raises(LifecycleError) as caught:
            await world.cycle(100)
        await anyio.sleep(100)
    assert scope.cancelled_caught
    assert blamed(caught.value) == [("A", "dispose")]


async def test_resources_serve_a_cancelled_bodys_own_clean_up(world):
    world.resource("A", run=100)
    with anyio.move_on_after(5):
        async with world.open():
            try:
                await anyio.sleep(100)
            finally:
                with anyio.CancelScope(shield=True):
                    await anyio.sleep(3)
    assert world.at["A ran"] == world.at["A dispose"] == 8


async def test_stop_finishes_in_a_cancelled_scope(singletons):
    singletons.resource("B", singletons.resource("A"))
    container = singletons.container()
    await container.start()
    with anyio.CancelScope() as scope:
        scope.cancel()
        await container.stop()
    assert singletons.names("down") == ["B", "A"]


async def test_start_leaves_nothing_in_its_callers_cancel_scope(singletons):
    singletons.resource("A", run=100)
    container = singletons.container()
    with anyio.move_on_after(5):
        await container.start()
        await anyio.sleep(100)
    await anyio.sleep(1)
    assert container.running
    assert "A ran" not in singletons.log
    await container.stop()
