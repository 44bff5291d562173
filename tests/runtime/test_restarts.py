"""A singleton that crashes or fails its check is restarted, with just what depends on it."""

from collections.abc import AsyncIterator, Iterator
from contextvars import ContextVar

import anyio
import pytest

from stanchion import (
    Aborted,
    BindingConflictError,
    Container,
    LifecycleError,
    NotStartedError,
    Retry,
    background,
    factory,
    health_check,
    lifecycle,
)
from tests.runtime.clocks import run
from tests.runtime.world import Boom, Script, World, blamed, leaves, no_task_left, perform

# Waits from 5 to 10 seconds before each try.
SLOWLY = Retry(attempts=5, delay=10, max_delay=10)


@pytest.fixture
def shop(schedule):
    """A pool that crashes ten seconds after it first came up."""
    world = World("singleton", schedule)
    world.starts, world.runs, world.stops = Script(), Script([10, Boom("crash")]), Script()
    config = world.resource("Config", start=None, stop=None)
    world.pool = world.resource(
        "Pool", config, start=world.starts, run=world.runs, stop=world.stops, retry=SLOWLY
    )
    world.repo = world.plain("Repo", world.pool)
    return world


async def job(container, needs, body=None, results=None):
    try:
        async with container.create_scope(needs=needs):
            await perform(body)
    except Exception as error:
        results.append(error)


async def test_only_it_and_its_dependents_stop_and_start_again(shop):
    seen = []
    cache = shop.resource("Cache", shop.repo)
    shop.resource("Mail", run=1000)
    async with shop.open(listeners=[seen.append]) as container:
        before = container[cache], container[shop.pool]
        known = len(shop.log)
        await anyio.sleep(100)
        assert [entry for entry in shop.log[known:] if entry.endswith(("up", "down"))] == [
            *("Cache down", "Pool down", "Pool up", "Cache up")
        ]
        assert (container[cache], container[shop.pool]) == before
        assert container.running
        assert isinstance(shop.outcomes["Cache"], Aborted)
    [restart] = [event for event in seen if event.kind == "restarting"]
    assert (restart.name, restart.attempt, restart.error.args) == ("Pool", 2, ("crash",))
    assert shop.starts.times[1] - shop.stops.times[0] == pytest.approx(restart.delay)
    shop.assert_clean()


async def test_a_factorys_value_and_all_built_on_it_are_made_anew(singletons):
    crash = Script([5, Boom()], anyio.sleep_forever)

    class Client:
        pass

    @singletons.add
    @factory(retry=Retry())
    async def client() -> AsyncIterator[Client]:
        async with anyio.create_task_group() as group:
            group.start_soon(crash)
            yield Client()
            group.cancel_scope.cancel()

    keys = [Client, singletons.plain("Plain", Client), singletons.resource("User", Client)]
    other = singletons.plain("Other")
    async with singletons.open() as container:
        for _ in range(10):
            old = [container[key] for key in [*keys, other]]
        await anyio.sleep(20)
        assert [container[key] is was for key, was in zip([*keys, other], old, strict=True)] == [
            *(False, False, False, True)
        ]
        assert container[keys[2]].need0 is container[Client]


async def test_meanwhile_resolve_refuses_and_aresolve_and_new_scopes_wait(shop):
    handler = shop.plain("Handler", shop.repo, scope="request")
    mail = shop.resource("Mail")
    async with shop.open() as container, container.create_scope() as lasting:  # noqa: SIM117
        async with anyio.create_task_group() as group:
            for _ in range(10):
                kept = lasting[handler], container[shop.repo]
            await anyio.sleep(11)
            for key in shop.pool, shop.repo:
                with pytest.raises(NotStartedError, match="Pool is being restarted"):
                    container.resolve(key)
            with pytest.raises(NotStartedError), container.create_scope(needs=[handler]):
                pass
            with pytest.raises(BindingConflictError):
                container.override(shop.pool, None).__enter__()
            assert container.needs_awaiting(shop.repo)
            assert lasting[handler] is kept[0]
            await job(container, [mail], lambda: shop.note("Mail served"))
            assert shop.names("up").count("Pool") == 1
            group.start_soon(job, container, [handler], lambda: shop.note("Handler ran"))
            assert await container.aresolve(shop.repo) is kept[1]
            assert shop.names("up").count("Pool") == 2
    assert shop.at["Handler ran"] == shop.at["Pool up"]


async def test_scopes_with_a_resource_built_on_it_drain_and_are_served_meanwhile(shop):
    tx = shop.resource("Tx", shop.pool, scope="request", start=None)

    async def work():
        async with container.create_scope() as scope:
            await anyio.sleep(15)
            assert (await scope.aresolve(shop.repo)).need0 is scope[tx].need0 is scope[shop.pool]
            await job(container, [tx])

    async with shop.open() as container:
        await work()
        await anyio.sleep(1)
        assert shop.outcomes["Tx"] is None
        assert shop.at["Pool dispose"] == shop.at["Tx down"] == 17


async def test_a_scope_that_outstays_the_timeout_is_aborted(shop):
    shop.resource("Tx", shop.pool, scope="request")
    results = []
    async with shop.open(stop_timeout=5) as container:
        await job(container, None, 100, results)
    assert [type(result) for result in results] == [Aborted]
    assert shop.at["Tx dispose"] == 15
    assert shop.names("up").count("Pool") == 2


async def test_when_the_attempts_run_out_it_is_a_crash_with_all_their_errors(shop):
    errors = [Boom(number) for number in range(4)]
    shop.starts.parts = [None, *errors]
    shop.resource("Cache", shop.pool)
    with pytest.raises(LifecycleError) as caught:
        await shop.cycle([1000, pytest.fail])
    assert [error.args for error in leaves(caught.value)] == [("crash",), (0,), (1,), (2,), (3,)]
    assert shop.names("down") == ["Cache", "Pool", "Config"]


async def test_an_error_that_the_policy_does_not_cover_is_a_crash_at_once(singletons):
    singletons.resource("A", run=[1, Boom()], retry=Retry(on=ConnectionError))
    with pytest.raises(LifecycleError):
        await singletons.cycle([100, pytest.fail])
    assert singletons.names("init") == ["A"]


@pytest.mark.parametrize(("healthy", "survives"), [(1, False), (100, True)])
async def test_crashes_add_up_unless_a_long_run_lies_between(shop, healthy, survives):
    shop.runs.parts = [[healthy, Boom()] for _ in range(8)]
    if survives:
        await shop.cycle(2000)
    else:
        with pytest.raises(LifecycleError):
            await shop.cycle(2000)
    assert shop.names("up").count("Pool") == (9 if survives else 5)


async def test_failures_on_the_way_down_and_up_are_logged_and_do_not_end_it(shop, caplog):
    shop.stops.parts = [Boom("dispose")]
    start = Script(None, Boom("dependent"))
    shop.resource("Cache", shop.pool, start=start, stop=3, run=Script([10.5, Boom("along")]))
    shop.resource("Top", shop.components[-1], start=None, stop=3)
    await shop.cycle(100)
    logged = [record.exc_info[1].args[0] for record in caplog.records if record.exc_info]
    assert logged == ["crash", "along", "dispose", "dependent"]
    assert [shop.names("up").count(name) for name in ("Pool", "Cache", "Top")] == [2, 2, 2]


@pytest.mark.parametrize("moment", [10, 10.5, 12, 15, 21])
async def test_a_stop_at_any_stage_ends_it_at_once_and_in_order(shop, moment):
    shop.starts.parts = [None, 1000]
    shop.resource("Cache", shop.pool, start=None)
    results = []
    async with anyio.create_task_group() as group, shop.container() as container:
        await anyio.sleep(moment)
        group.start_soon(job, container, [shop.repo], None, results)
        await anyio.lowlevel.checkpoint()
    assert shop.names("down") == ["Cache", "Pool", "Config"]
    assert shop.at["Config down"] <= moment + 1


async def test_two_outages_do_not_wait_for_each_other(shop):
    broker = shop.resource("Broker", run=Script([8, Boom()]), retry=Retry(None, 500, 500))
    shop.resource("Both", shop.pool, broker)
    async with shop.open() as container:
        await anyio.sleep(100)
        assert container[shop.repo]
        assert [shop.names("up").count(name) for name in ("Pool", "Broker", "Both")] == [2, 1, 1]
        await anyio.sleep(500)
        assert [shop.names("up").count(name) for name in ("Pool", "Broker", "Both")] == [2, 2, 2]
    shop.assert_clean()


def test_the_end_of_the_loop_ends_a_restart(shop, backend):
    async def main():
        await shop.container().start()
        await anyio.sleep(12)

    run(backend, main)
    assert shop.names("down") == ["Pool", "Config"]


@pytest.mark.parametrize("retry", [None, Retry()])
async def test_a_periodic_check_restarts_only_a_resource_with_a_policy(singletons, retry, caplog):
    check = Script(None, Boom("sick"))

    @health_check(every=10)
    async def ping(value):
        await check()

    @singletons.add
    @factory(health_check=ping, retry=retry)
    async def pool() -> AsyncIterator[int]:
        singletons.note("pool up")
        yield 1

    await singletons.cycle(45)
    assert [time - check.times[0] for time in check.times] == [0, 10, 20, 30]
    assert singletons.names("up") == ["pool"] * (2 if retry else 1)
    assert "sick" in caplog.text


async def test_a_component_that_is_registered_later_is_checked_too():
    check = Script()

    class Late:
        @health_check(every=10)
        async def ping(self):
            await check()

    with no_task_left():
        async with Container() as container:
            container.register(Late)
            await anyio.sleep(25)
    assert len(check.times) == 2


async def test_health_only_reports():
    made = []

    @factory(health_check=lambda value: value > 1, retry=Retry())
    def number() -> int:
        made.append(1)
        return len(made)

    async with Container(components=[number]) as container:
        assert not (await container.health())[number]
        await anyio.lowlevel.checkpoint()
        assert container[int] == len(made) == 1


async def test_a_consumer_runs_only_while_the_whole_container_is_up(singletons):
    deep = singletons.resource("Deep", singletons.resource("Base"))
    singletons.resource("Tx", deep, scope="request")

    @singletons.add
    @lifecycle
    class Consumer:
        def __init__(self, container: Container):
            self.container = container

        @background
        async def consume(self):
            assert self.container.running
            try:
                while True:
                    await job(self.container, None, 1)
            finally:
                singletons.note("Consumer ended")

    async with singletons.open() as container:
        assert container[Consumer].container is container[Container] is container
        assert "Container" in container.explain(Consumer)
        assert "Container" in container.graph()
        await anyio.sleep(4)
    assert singletons.at["Tx init"] == 5
    assert singletons.log[-6:-3] == ["Tx down", "Consumer ended", "Deep dispose"]


@pytest.mark.parametrize("stop_at", [13, 50])
async def test_a_consumer_waits_out_a_restart_and_a_stop_is_no_failure(shop, stop_at):
    shop.resource("Tx", shop.pool, scope="request")

    @shop.add
    @lifecycle
    class Consumer:
        def __init__(self, container: Container):
            self.container = container

        @background
        async def consume(self):
            shop.note("Consumer began")
            while True:
                async with self.container.create_scope():
                    await anyio.sleep(1)

    await shop.cycle(stop_at)
    assert shop.names("began") == ["Consumer"]
    assert (shop.at["Tx up"] > 20) is (stop_at == 50)
    shop.assert_clean()


async def test_a_scoped_resource_is_not_restarted(scoped):
    scoped.resource("Tx", run=[1, Boom()], retry=Retry())
    with pytest.raises(LifecycleError) as caught:
        await scoped.cycle(100)
    assert blamed(caught.value) == [("Tx", "run")]


async def test_a_draining_scope_is_refused_what_an_earlier_restart_has_taken_down(shop):
    cache = shop.resource("Cache", shop.pool, run=Script([5, Boom()]), retry=SLOWLY, start=None)
    tx = shop.resource("Tx", shop.pool, scope="request", start=None)
    async with shop.open() as container:
        async with container.create_scope(needs=[tx]) as scope:
            await anyio.sleep(20)
            with pytest.raises(NotStartedError):
                scope.resolve(cache)
            with pytest.raises(Aborted):
                await scope.aresolve(cache)
        await container.aresolve(cache)
        assert shop.names("up") == ["Config", "Pool", "Cache", "Tx", "Pool", "Cache"]


async def test_the_tasks_of_a_draining_job_are_served_too(shop):
    tx = shop.resource("Tx", shop.pool, scope="request", start=None, stop=None)
    async with shop.open() as container, container.create_scope():
        await anyio.sleep(11)
        async with anyio.create_task_group() as group:
            group.start_soon(job, container, [tx])
            group.start_soon(container.aresolve, shop.repo)
    assert shop.at["Tx down"] == 11


async def test_a_background_method_that_is_being_stopped_may_still_use_what_it_needs(shop):
    async def work():
        try:
            await anyio.sleep(1000)
        finally:
            with anyio.CancelScope(shield=True):
                await container.aresolve(shop.pool)

    shop.resource("Worker", shop.pool, run=Script(work), start=None, stop=None)
    async with shop.open() as container:
        await anyio.sleep(11)
        assert shop.at["Pool down"] == 10


async def test_a_plain_generator_is_restarted_in_the_context_of_the_start(shop):
    variable, seen = ContextVar("variable", default=None), []

    @shop.add
    @factory
    def client(pool: shop.pool) -> Iterator[int]:
        seen.append(variable.get())
        yield 1

    variable.set("start")
    await shop.cycle(100)
    assert seen == ["start", "start"]


async def test_a_consumer_whose_scope_a_restart_aborted_is_called_again(shop):
    shop.resource("Tx", shop.pool, scope="request", start=None, stop=None)

    async def consume():
        async with container.create_scope():
            await anyio.sleep(20)

    shop.resource("Consumer", run=consume, start=None)
    async with (container := shop.container(stop_timeout=2)):
        await anyio.sleep(100)
    assert shop.names("run").count("Consumer") == 2


@pytest.mark.parametrize("answer", [False, 100])
async def test_a_check_that_says_no_or_nothing_restarts_whatever_on_says(singletons, answer):
    answers = [answer]

    @health_check(every=10)
    async def ping(value):
        if answers and (given := answers.pop()) is not False:
            await anyio.sleep(given)
        return len(singletons.log) > 1

    @singletons.add
    @factory(health_check=ping, retry=Retry(on=ConnectionError))
    async def pool() -> AsyncIterator[int]:
        singletons.note("pool up")
        yield 1

    await singletons.cycle(45)
    assert singletons.names("up") == ["pool"] * 2


async def test_a_scope_that_is_starting_waits_before_it_builds_on_what_has_gone_down(shop):
    shop.schedule = "levels"
    base = shop.resource("Base", shop.components[0], scope="request", start=None)
    shop.resource("Beside", scope="request", start=None)
    # These two are due together, and the pool crashes while the first is starting.
    shop.resource("Slow", base, scope="request", inline=True, start=12)
    shop.resource("Tx", shop.pool, scope="request", inline=True, start=None)
    async with shop.open() as container, container.create_scope():
        assert shop.at["Tx init"] == shop.at["Pool up"] > 12


async def test_a_restart_does_not_build_on_what_has_crashed_since_it_began(shop):
    runs = Script(1000, Boom())
    first = shop.resource("First", shop.pool, run=runs, retry=Retry(delay=0), start=None, stop=None)
    slow = shop.resource("Slow", shop.pool, start=5, stop=None)
    shop.resource("Top", first, slow, start=None)
    await shop.cycle(100)
    steps = [e for e in shop.log if e in ("First up", "First down", "Top up", "Top down")]
    assert steps[-6:] == ["First up", "First down", "First up", "Top up", "Top down", "First down"]


async def test_a_draining_scope_does_not_wait_for_another_restart(shop):
    broker = shop.resource("Broker", run=Script([5, Boom()]), retry=Retry(None, 500, 500))
    tx = shop.resource("Tx", shop.pool, scope="request", start=None, stop=None)
    async with shop.open() as container:
        with pytest.raises(Aborted):
            async with container.create_scope(needs=[tx]) as scope:
                await anyio.sleep(7)
                await scope.aresolve(broker)
        assert shop.at["Tx down"] == shop.at["Pool ran"]


async def test_an_exit_in_a_periodic_check_stops_everything_in_order(singletons):
    async def ping(self):
        raise SystemExit(3)

    singletons.resource("Base")
    singletons.plain("Checked", ping=health_check(every=5)(ping))
    with pytest.raises(SystemExit):
        await singletons.cycle([100, pytest.fail])
    assert singletons.at["Base dispose"] == 6


def add_consumer(shop, method):
    """A consumer that a restart of the pool takes down."""

    @shop.add
    @lifecycle
    class Consumer:
        def __init__(self, container: Container, pool: shop.pool):
            self.container = container

        @background
        async def consume(self):
            await method(self.container)


async def test_a_consumer_winds_up_before_its_siblings_are_disposed(shop):
    outbox = shop.resource("Outbox", shop.pool)
    batch = shop.resource("Batch", outbox, scope="request")

    async def consume(container):
        try:
            await anyio.sleep_forever()
        finally:
            with anyio.CancelScope(shield=True):
                await job(container, [batch], 3)

    add_consumer(shop, consume)
    await shop.cycle(50)
    steps = [entry for entry in shop.log if entry.endswith(("up", "dispose"))]
    assert steps[3:7] == ["Batch up", "Batch dispose", "Outbox dispose", "Pool dispose"]
    assert steps[-5:] == [*steps[3:7], "Config dispose"]  # The stop keeps the same order.
    assert shop.outcomes["Batch"] is None


async def test_a_consumer_begins_again_only_when_its_siblings_are_up(shop):
    outbox = shop.resource("Outbox", shop.pool, start=5)

    async def consume(container):
        container.resolve(outbox)
        shop.note("Consumer began")

    add_consumer(shop, consume)
    await shop.cycle(50)
    assert shop.names("began") == ["Consumer"] * 2


async def test_an_error_that_only_quotes_a_restart_is_a_crash(singletons):
    error = Aborted("a resource that it uses is being restarted")
    singletons.resource("A", run=Script([1, error]))
    with pytest.raises(LifecycleError):
        await singletons.cycle(5)
