"""asyncio's own cancellation, which goes through every cancel scope."""

import asyncio
import sys
from collections.abc import AsyncIterator
from itertools import count

import pytest

from stanchion import LifecycleError, Retry, factory
from tests.runtime.clocks import run
from tests.runtime.world import Boom, World, blamed, leaves, perform, stubborn

needs_311 = pytest.mark.skipif(sys.version_info < (3, 11), reason="new in Python 3.11")


@pytest.fixture
def backend():
    return "asyncio"


def diamond(world, **top):
    base = world.resource("Base", run=100)
    world.resource(
        "Top", world.resource("Left", base), world.resource("Right", base, start=2), **top
    )


def assert_in_order(world):
    world.assert_clean()
    for upper, lower in ("Top", "Left"), ("Top", "Right"), ("Left", "Base"), ("Right", "Base"):
        if f"{upper} down" in world.log:
            assert world.log.index(f"{upper} down") < world.log.index(f"{lower} dispose")


def cancel_at(step, main, victims, *, again=False):
    """Run ``main`` in a task, and cancel at that loop step. None if it was over by then."""

    async def supervise():
        loop, me, steps, hits = asyncio.get_running_loop(), asyncio.current_task(), count(), []
        task = asyncio.create_task(main())

        def on_step():
            now = next(steps)
            if task.done() or not (now == step or (again and step < now < step + 40)):
                return False
            hits.append(now)
            for victim in victims(task, asyncio.all_tasks(loop) - {me}):
                victim.cancel()
            return True

        loop.at_each_step(on_step)
        await asyncio.wait([task])
        assert asyncio.all_tasks() == {me}
        return task if hits else None

    return run("asyncio", supervise)


@pytest.mark.parametrize("again", [False, True])
def test_task_cancel_at_every_loop_step(lifetime, schedule, again):
    for step in count():
        world = World(lifetime, schedule)
        diamond(world)
        task = cancel_at(step, lambda w=world: w.cycle(1), lambda task, _: [task], again=again)
        assert_in_order(world)
        assert sorted(world.names("down")) == sorted(world.names("up"))
        if task is None:
            break
        assert task.cancelled(), step
    assert step > 20


@pytest.mark.parametrize("phase", ["start", "run", "stop"])
def test_no_error_is_lost_to_task_cancel_at_any_step(lifetime, phase):
    for step in count():
        world, error = World(lifetime), Boom()
        diamond(world, **{phase: [1, lambda w=world: w.note("Top raises"), error]})
        outcome = []

        async def main(world=world, outcome=outcome):
            try:
                await world.cycle(2)
            except LifecycleError as caught:
                outcome += leaves(caught)

        task = cancel_at(step, main, lambda task, _: [task])
        assert outcome == [error] * ("Top raises" in world.log), step
        assert_in_order(world)
        if task is None:
            break


def test_task_cancel_at_every_step_of_starts_on_demand():
    for step in count():
        world = World("request")
        diamond(world)

        async def main(world=world):
            async with world.container() as container, container.create_scope(needs=()) as scope:
                asks = [scope.aresolve(key) for key in reversed(world.components)]
                for result in await asyncio.gather(*asks, return_exceptions=True):
                    assert not isinstance(result, Exception)

        task = cancel_at(step, main, lambda task, _: [task])
        assert_in_order(world)
        if task is None:
            break
        assert task.cancelled(), step


def test_cancelling_all_tasks_at_every_loop_step(lifetime, schedule, caplog):
    for step in count():
        world = World(lifetime, schedule)
        diamond(world)
        caplog.clear()
        task = cancel_at(step, lambda w=world: w.cycle(1), lambda _, tasks: tasks)
        assert_in_order(world)
        if task is None:
            break
        assert task.cancelled(), (step, task.exception())
        for name in set(world.names("dispose")) - set(world.names("down")):
            assert f"a dispose did not finish: {name}" in caplog.text


async def test_the_cancellation_outlives_an_error_raised_in_its_place(world):
    world.resource("A", stop=[5, Boom()])

    async def main():
        with pytest.raises(LifecycleError):
            await world.cycle()
        world.note("main recovered")
        await asyncio.sleep(100)

    task = asyncio.create_task(main())
    await asyncio.sleep(3)
    task.cancel()
    await asyncio.wait([task])
    assert task.cancelled()
    assert "main recovered" in world.log


async def cancel_after(seconds, block):
    """The error that the block raised, once it is clear that the cancellation went on as well."""
    raised = []

    async def main():
        try:
            await block()
        except Exception as error:
            raised.append(error)
        await asyncio.sleep(1000)

    task = asyncio.create_task(main())
    await asyncio.sleep(seconds)
    task.cancel()
    await asyncio.wait([task])
    assert task.cancelled()
    [error] = raised
    return error


def failing_clean_up(error):
    async def step():
        try:
            await asyncio.sleep(100)
        finally:
            raise error

    return step


async def test_a_cancellation_outlives_the_wait_for_a_failed_starts_siblings(world):
    world.resource("Bad", start=[1, Boom()])
    world.resource("Slow", start=stubborn(5))
    assert blamed(await cancel_after(3, world.cycle)) == [("Bad", "initialize")]
    world.assert_clean()


async def test_a_cancellation_outlives_an_error_and_a_crash_that_comes_after_it(scoped):
    scoped.resource("Broker", scope="singleton", start=None, run=[4, Boom()])
    scoped.resource("Tx", stop=[5, Boom()])
    assert len(leaves(await cancel_after(3, scoped.cycle))) == 2


@pytest.mark.parametrize("alone", [True, False])
async def test_a_timeout_outlives_a_cancellation_of_the_inline_dispose_after_it(scoped, alone):
    scoped.resource("Late", inline=True, start=stubborn(2), start_timeout=1, stop=5)
    if not alone:
        scoped.resource("Other")
    assert TimeoutError in map(type, leaves(await cancel_after(3, scoped.cycle)))


@needs_311
@pytest.mark.parametrize("inline", [False, True])
@pytest.mark.parametrize("retry", [None, Retry(delay=0)])
async def test_a_cancellation_outlives_the_error_that_a_set_up_answers_it_with(
    scoped, inline, retry
):
    error = Boom()
    scoped.resource("A", inline=inline, retry=retry, start=failing_clean_up(error))
    assert leaves(await cancel_after(3, scoped.cycle)) == [error]
    assert scoped.log == ["A init"]


@needs_311
async def test_a_cancellation_outlives_the_error_that_an_inline_dispose_answers_it_with(scoped):
    error = Boom()
    scoped.resource("A", inline=True, stop=failing_clean_up(error))
    assert leaves(await cancel_after(3, scoped.cycle)) == [error]


@needs_311
async def test_an_inline_set_up_is_tried_again_in_the_clean_up_of_a_cancelled_task(scoped):
    tries = iter([Boom(), None])
    scoped.resource("A", inline=True, retry=Retry(delay=0), start=lambda: perform(next(tries)))

    async def main():
        try:
            await asyncio.sleep(100)
        finally:
            await scoped.cycle()

    task = asyncio.create_task(main())
    await asyncio.sleep(1)
    task.cancel()
    await asyncio.wait([task])
    assert scoped.log == ["A init", "A init", "A up", "A dispose", "A down"]


@needs_311
@pytest.mark.parametrize("moment", [1.5, 2.5, 3.5, 4.5])
async def test_asyncio_timeout_waits_for_the_clean_up(world, moment):
    world.resource("B", world.resource("A"))
    with pytest.raises(TimeoutError):
        async with asyncio.timeout(moment):
            await world.cycle(1)
    assert world.log[-1] == "A down"
    assert asyncio.current_task().cancelling() == 0


@needs_311
async def test_a_timeout_that_an_error_has_left_cancels_nothing_later(world):
    world.resource("A", stop=[5, Boom()])
    with pytest.raises(LifecycleError):
        async with asyncio.timeout(3):
            await world.cycle()
    await asyncio.sleep(1)
    assert asyncio.current_task().cancelling() == 0


async def test_a_crash_leaves_no_cancellation_behind(world):
    world.resource("A", run=[1, Boom()])
    with pytest.raises(LifecycleError):
        await world.cycle(100)
    await asyncio.sleep(1)
    assert sys.version_info < (3, 11) or asyncio.current_task().cancelling() == 0


async def test_task_cancel_interrupts_one_inline_dispose_and_says_so(scoped, caplog):
    scoped.resource("B", scoped.resource("A", inline=True), inline=True, stop=10)
    task = asyncio.create_task(scoped.cycle())
    await asyncio.sleep(5)
    task.cancel()
    await asyncio.wait([task])
    assert task.cancelled()
    assert scoped.names("down") == ["A"]
    assert "interrupted the inline dispose of B" in caplog.text


@pytest.mark.parametrize(("step", "phase"), [("run", "run"), ("stop", "dispose")])
async def test_a_cancellation_of_its_own_is_a_failure(world, step, phase):
    world.resource("Odd", **{step: asyncio.CancelledError()})
    with pytest.raises(LifecycleError) as caught:
        await world.cycle(1)
    assert blamed(caught.value) == [("Odd", phase)]


async def test_a_background_task_may_answer_with_a_new_cancellation(world):
    async def work():
        try:
            await asyncio.sleep(100)
        except asyncio.CancelledError:
            world.note("A tidies")
        raise asyncio.CancelledError

    world.resource("A", run=work)
    await world.cycle(1)
    assert world.log[-4:] == ["A tidies", "A ran", "A dispose", "A down"]


@needs_311
async def test_a_crash_in_a_held_asyncio_task_group_stops_everything(world):
    error = Boom()

    async def crash():
        await asyncio.sleep(5)
        raise error

    @world.add
    @factory(scope=world.scope)
    async def client() -> AsyncIterator[int]:
        async with asyncio.TaskGroup() as group:
            group.create_task(crash())
            yield 1

    world.resource("User", int)
    with pytest.raises(LifecycleError) as caught:
        await world.cycle(100)
    assert leaves(caught.value) == [error]
    assert blamed(caught.value) == [("client", "run")]
    assert world.at["User dispose"] == 5


@pytest.mark.skipif(sys.version_info < (3, 12), reason="new in Python 3.12")
@pytest.mark.parametrize("pause", [None, 1])
async def test_an_eager_task_factory(world, pause):
    asyncio.get_running_loop().set_task_factory(asyncio.eager_task_factory)
    base = world.resource("Base", start=pause, stop=pause, run=100)
    world.resource("Top", base, start=pause, stop=pause, run=[pause, Boom()])
    with pytest.raises(LifecycleError) as caught:
        await asyncio.create_task(world.cycle(100))
    assert blamed(caught.value) == [("Top", "run")]
    assert world.names("down") == ["Top", "Base"]


@pytest.mark.parametrize("crash", [False, True])
async def test_a_block_can_be_left_in_another_task_once_its_opener_has_ended(world, crash):
    world.resource("A", run=[1, Boom()] if crash else 100)
    container = world.container()
    block = container if world.scope == "singleton" else container.create_scope()
    await asyncio.create_task(block.__aenter__())
    await asyncio.sleep(5)
    [result] = await asyncio.gather(block.__aexit__(None, None, None), return_exceptions=True)
    assert blamed(result) == [("A", "run")] if crash else result is None
    assert world.names("down") == ["A"]
