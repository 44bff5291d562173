"""The tasks that resources run in. Those of scopes are used again, and must carry nothing over."""

import asyncio
import gc
import signal
import sys
import time
import weakref
from collections.abc import AsyncIterator, Iterator
from contextvars import ContextVar

import anyio
import pytest
import trio
import trio.testing

from stanchion import Container, LifecycleError, Supplied, factory
from tests.runtime.clocks import run, settle
from tests.runtime.world import Boom, World, blamed, leaves, no_task_left, perform

variable = ContextVar("variable", default=None)


class Thing:
    pass


def jobs(**settings):
    """A container whose one resource performs the set-up and tear-down that a job supplies."""
    tasks = []

    @factory(scope="request", **settings)
    async def resource(steps: Supplied[tuple]) -> AsyncIterator[int]:
        tasks.append(anyio.get_current_task().id)
        await perform(steps[0])
        yield 1
        await perform(steps[1])

    container = Container(components=[resource])

    async def job(set_up=None, tear_down=None, body=None):
        async with container.create_scope(values={tuple: (set_up, tear_down)}):
            await perform(body)

    return container, job, tasks


async def test_owner_and_background_tasks_are_children_of_one_task_group(world):
    parents = []

    def note():
        parents.append(anyio.get_current_task().parent_id)

    world.resource("A", start=note, run=note)
    async with world.open():
        await settle()
        names = {task.id: task.name for task in anyio.get_running_tasks()}
    assert [names[parent] for parent in parents] == ["stanchion", "stanchion"]


async def test_a_task_serves_one_job_after_another_in_each_openers_context():
    container, job, tasks = jobs()
    seen = []

    def look():
        seen.append(variable.get())
        variable.set("left behind")

    async with container:
        for number in range(3):
            variable.set(number)
            await job([look, 1], [1, look])
            assert variable.get() == number
    assert seen == [0, "left behind", 1, "left behind", 2, "left behind"]
    assert len(set(tasks)) == 1


async def test_an_idle_task_holds_nothing_of_its_last_job():
    container, job, _ = jobs()
    things = []

    def leave_behind():
        variable.set(thing := Thing())
        things.append(weakref.ref(thing))

    async def opener():
        leave_behind()
        await job(leave_behind)

    async with container:
        for _ in range(2):
            async with anyio.create_task_group() as group:
                group.start_soon(opener)
        await settle()
        gc.collect()
        assert [thing() for thing in things] == [None] * 4


@pytest.mark.parametrize("incident", ["cancel", "start timeout", "stop timeout", "open scope"])
async def test_no_cancellation_reaches_the_next_job(incident):
    container, job, _ = jobs(start_timeout=5, stop_timeout=5)
    async with container:
        await job()
        if incident == "cancel":
            with anyio.move_on_after(1):
                await job(3)
        else:
            steps = {
                "start timeout": (10, None),
                "stop timeout": (None, 10),
                "open scope": (lambda: anyio.move_on_after(3).__enter__(), None),
            }
            with pytest.raises(LifecycleError):
                await job(*steps[incident])
        began = anyio.current_time()
        await job(4, 4, body=100)
        assert anyio.current_time() - began == 108


async def test_a_lock_that_a_job_never_released_is_not_held_by_the_next():
    container, job, _ = jobs()
    lock = anyio.Lock()

    def try_it():
        with pytest.raises(anyio.WouldBlock):
            lock.acquire_nowait()

    async with container:
        await job(lock.acquire)
        await job(try_it)


@pytest.mark.parametrize("backend", ["asyncio"])
async def test_a_task_that_a_job_has_kept_cannot_be_used_against_the_next():
    container, job, _ = jobs()
    kept = []
    async with container:
        await job(lambda: kept.append(asyncio.current_task()))
        await job(1, 1, body=[lambda: kept[0].cancel(), 5])
        assert kept[0].done()


async def test_idle_tasks_are_bounded_and_end_with_the_container():
    container, job, _ = jobs()
    with no_task_left():
        async with container:
            async with anyio.create_task_group() as group:
                for _ in range(400):
                    group.start_soon(job, 1)
            await settle()
            assert 200 < len(anyio.get_running_tasks()) < 300


@pytest.mark.parametrize("backend", ["asyncio"])
async def test_idle_tasks_end_when_all_tasks_are_cancelled_and_jobs_go_on():
    container, job, _ = jobs()
    before = asyncio.all_tasks()
    async with container:
        await job()
        ours = asyncio.all_tasks() - before
        for task in ours:
            task.cancel()
        await asyncio.gather(*ours, return_exceptions=True)
        await job(1, 1)
        assert container.running


@pytest.mark.parametrize("backend", ["asyncio"])
async def test_tasks_come_from_the_loops_factory(world):
    made, own = [], []

    def make(loop, coroutine, **options):
        made.append(asyncio.Task(coroutine, loop=loop, **options))
        return made[-1]

    def note():
        own.append(asyncio.current_task())

    asyncio.get_running_loop().set_task_factory(make)
    world.resource("A", start=note, run=note)
    await world.cycle(1)
    assert len(own) == 2
    assert set(own) <= set(made)


@pytest.mark.skipif(sys.version_info < (3, 11), reason="new in Python 3.11")
@pytest.mark.parametrize("backend", ["asyncio"])
async def test_an_asyncio_task_group_left_open_cannot_cancel_a_later_job():
    container, job, _ = jobs()

    async def leave_open():
        group = await asyncio.TaskGroup().__aenter__()
        group.create_task(perform([5, Boom()]))

    asyncio.get_running_loop().set_exception_handler(lambda loop, details: None)
    async with container:
        await job(leave_open)
        began = anyio.current_time()
        await job(4, 4, body=4)
        assert anyio.current_time() - began == 12


@pytest.mark.parametrize("step", ["start", "run"])
@pytest.mark.parametrize(("scope", "inline"), [("singleton", False), ("request", True)])
def test_on_trio_ctrl_c_lands_in_code_that_blocks(step, scope, inline):
    world = World(scope)
    steps = {step: [lambda: signal.raise_signal(signal.SIGINT), lambda: world.note("A went-on")]}
    world.resource("A", world.resource("Base"), inline=inline and step == "start", **steps)
    with pytest.raises(KeyboardInterrupt):
        run("trio", lambda: world.cycle(5))
    assert "A went-on" not in world.log
    assert "Base down" in world.log


async def test_inline_resources_unwind_last_in_first_out(scoped):
    def span(name, key, *needs):
        def make(*_) -> Iterator[key]:
            token = variable.set(name)
            yield key()
            variable.reset(token)

        def on(_: needs[0] if needs else Supplied[bool]) -> Iterator[key]:
            yield from make()

        scoped.add(factory(on, scope="request"))

    span("deep", int, scoped.resource("Client"))
    span("shallow", str)
    for schedule in "levels", "ready":
        scoped.schedule = schedule
        async with scoped.container().create_scope(needs=[int], values={bool: True}) as scope:
            await scope.aresolve(str)
            assert variable.get() == "shallow"
        assert variable.get() is None


def test_a_virtual_clock_is_not_sent_far_by_a_set_up_in_a_thread(singletons, caplog):
    singletons.resource("A", start=lambda: anyio.to_thread.run_sync(time.sleep, 0.2))

    async def main():
        await singletons.cycle()
        return trio.current_time()

    assert run("trio", main) < 300
    assert len(caplog.records) <= 4


@pytest.mark.parametrize("under_way", [False, True])
def test_a_tear_down_that_its_own_group_cuts_short_as_the_loop_ends_is_logged(under_way, caplog):
    @factory
    async def client() -> AsyncIterator[int]:
        async with anyio.create_task_group() as group:
            group.start_soon(anyio.sleep_forever)
            try:
                yield 1
            finally:
                await anyio.sleep(5)
                group.cancel_scope.cancel()

    async def main():
        container = Container(components=[client])
        await container.start()
        if under_way:
            stops.append(asyncio.create_task(container.stop()))
        await anyio.sleep(1)

    stops = []
    run("asyncio", main)
    assert "client was cancelled" in caplog.text


@pytest.mark.parametrize("backend", ["asyncio"])
@pytest.mark.parametrize("stubborn", [False, True])
async def test_on_asyncio_a_cancelled_set_up_may_await_once_more(world, stubborn):
    async def query():
        try:
            await asyncio.sleep(100)
        except asyncio.CancelledError:
            await asyncio.sleep(100 if stubborn else 1)
            world.note("A told-the-server")
            raise

    world.resource("A", world.resource("Base"), start=query, start_timeout=2)
    with pytest.raises(LifecycleError) as caught:
        await world.cycle()
    assert blamed(caught.value) == [("A", "initialize")]
    assert type(leaves(caught.value)[0]) is TimeoutError
    assert ("A told-the-server" in world.log) is not stubborn
    assert world.at["Base dispose"] == (8 if stubborn else 4)


@pytest.mark.parametrize("backend", ["asyncio"])
async def test_what_a_job_attaches_to_its_task_ends_with_it():
    container, job, _ = jobs()
    ended = []

    def look():
        assert not hasattr(asyncio.current_task(), "session")

    async with container:
        await job(lambda: setattr(asyncio.current_task(), "session", Thing()))
        await job([look, lambda: asyncio.current_task().add_done_callback(ended.append)])
        await settle()
        assert len(ended) == 1


@pytest.mark.parametrize("step", [1, None], ids=["steps that wait", "steps that do not"])
async def test_idle_tasks_do_not_stay_for_ever(step):
    container, job, _ = jobs()
    async with container:
        for _ in range(2):
            with no_task_left():
                await job(step, step, body=25)
                await anyio.sleep(11)


async def test_a_set_up_can_see_its_deadline(world):
    left = []
    world.resource(
        "A",
        start=lambda: left.append(anyio.current_effective_deadline() - anyio.current_time()),
        start_timeout=7,
    )
    await world.cycle()
    assert left == [pytest.approx(7)]


@pytest.mark.parametrize("backend", ["asyncio"])
@pytest.mark.parametrize("start_timeout", [None, 50])
@pytest.mark.parametrize("step", ["set_up", "tear_down"])
async def test_a_timer_that_one_job_has_left_does_not_cancel_the_next(step, start_timeout, caplog):
    container, job, _ = jobs(start_timeout=start_timeout)
    loop = asyncio.get_running_loop()
    async with container:
        await job(**{step: lambda: loop.call_later(3, asyncio.current_task().cancel)})
        await job(2, 2, body=2)
    assert not caplog.records


@pytest.mark.parametrize("backend", ["asyncio"])
async def test_a_cancel_method_that_a_set_up_has_kept_still_cancels_its_resource(world):
    loop = asyncio.get_running_loop()
    world.resource(
        "A", start=lambda: loop.call_later(3, asyncio.current_task().cancel), start_timeout=50
    )
    with pytest.raises(LifecycleError) as caught:
        await world.cycle(10)
    assert blamed(caught.value) == [("A", "run")]


@pytest.mark.parametrize("backend", ["asyncio"])
@pytest.mark.parametrize("hook", ["factory", "attribute", "weak dict"])
async def test_state_that_each_new_task_is_given_does_not_reach_the_next_job(hook):
    container, job, _ = jobs()
    loop, seen = asyncio.get_running_loop(), []
    states = {} if hook == "factory" else weakref.WeakKeyDictionary()

    def make(coroutine, **options):
        task = asyncio.Task(coroutine, loop=loop, **options)
        if hook == "attribute":
            task.state = {}
        else:
            states[task] = {}
        return task

    def look(user):
        task = asyncio.current_task()
        state = task.state if hook == "attribute" else states[task]
        seen.append(state.setdefault("user", user))

    async with container:
        if hook == "factory":
            await job()  # This leaves an idle task that the factory has never seen.
            loop.set_task_factory(lambda _, coroutine, **options: make(coroutine, **options))
        else:
            loop.create_task = make
        for user in "ann", "bob":
            await job(lambda user=user: look(user))
    assert seen == ["ann", "bob"]


@pytest.mark.parametrize("backend", ["trio"])
async def test_state_that_an_instrument_keeps_for_each_task_does_not_reach_the_next_job():
    container, job, _ = jobs()
    states, seen = weakref.WeakKeyDictionary(), []

    class Locals(trio.abc.Instrument):
        def task_spawned(self, task):
            states[task] = {}

    def look(user):
        seen.append(states[trio.lowlevel.current_task()].setdefault("user", user))

    trio.lowlevel.add_instrument(Locals())
    async with container:
        for user in "ann", "bob":
            await job(lambda user=user: look(user))
    assert seen == ["ann", "bob"]
