"""`Retry` on a set-up and on a background method, and periodic methods."""

from collections.abc import Iterator
from itertools import pairwise

import anyio
import pytest

from stanchion import (
    Aborted,
    Container,
    LifecycleError,
    ResolutionError,
    Retry,
    background,
    component,
    events,
    factory,
    health_check,
    lifecycle,
)
from stanchion.testing import Chaos
from tests.groups import ExceptionGroup
from tests.runtime.world import Boom, Script, blamed, leaves, no_task_left


def gaps(times):
    return [later - earlier for earlier, later in pairwise(times)]


@pytest.mark.parametrize("inline", [False, True])
async def test_a_set_up_is_tried_again_with_a_delay_that_doubles(world, inline, caplog):
    start, seen = Script(*[Boom() for _ in range(4)]), []
    retry = Retry(attempts=5, delay=1, max_delay=4)
    world.resource("Top", world.resource("A", start=start, retry=retry, inline=inline))
    await world.cycle(listeners=[seen.append])
    assert all(d / 2 <= gap <= d for d, gap in zip([1, 2, 4, 4], gaps(start.times), strict=True))
    assert world.names("down") == ["Top", "A"]
    retries = [event for event in seen if isinstance(event, events.Retrying)]
    assert [(e.name, e.phase, e.attempt) for e in retries] == [
        ("A", "initialize", number) for number in (2, 3, 4, 5)
    ]
    assert [event.delay for event in retries] == pytest.approx(gaps(start.times))
    assert "A failed to initialize; attempt 2 of 5 in" in caplog.text


@pytest.mark.parametrize("inline", [False, True])
async def test_when_the_attempts_run_out_all_their_errors_are_raised(world, inline):
    errors = [Boom(number) for number in range(3)]
    base = world.resource("Base")
    world.resource("A", base, start=Script(*errors), retry=Retry(attempts=3), inline=inline)
    with pytest.raises(LifecycleError) as caught:
        await world.cycle(pytest.fail)
    assert leaves(caught.value) == errors
    assert world.names("down") == ["Base"]


@pytest.mark.parametrize(
    ("error", "retried"),
    [
        (ConnectionError(), True),
        (Boom(), False),
        (ExceptionGroup("", [ConnectionError(), ExceptionGroup("", [TimeoutError()])]), True),
        (ExceptionGroup("", [ConnectionError(), Boom()]), False),
    ],
)
async def test_on_is_matched_against_every_leaf(singletons, error, retried):
    start = Script(error, Boom())
    singletons.resource("A", start=start, retry=Retry(on=(ConnectionError, TimeoutError)))
    with pytest.raises(LifecycleError):
        await singletons.cycle()
    assert len(start.times) == 1 + retried


@pytest.mark.parametrize("kind", [KeyboardInterrupt, SystemExit])
@pytest.mark.parametrize("step", ["start", "run"])
async def test_an_exit_is_never_retried(singletons, kind, step):
    singletons.resource("A", retry=Retry(), **{step: kind()})
    with pytest.raises(kind):
        await singletons.cycle(100)
    assert singletons.names("init") == ["A"]


@pytest.mark.parametrize("inline", [False, True])
async def test_each_try_has_the_whole_timeout(world, inline):
    start = Script(100, 2.5)
    world.resource("A", start=start, retry=Retry(delay=10), start_timeout=3, inline=inline)
    await world.cycle()
    assert (len(start.times), world.names("down")) == (2, ["A"])


async def test_a_sibling_does_not_wait_for_a_back_off(world):
    world.resource("A", start=Script(Boom()), retry=Retry(delay=20))
    world.resource("B", start=2)
    await world.cycle()
    assert world.at["B up"] == 2


@pytest.mark.parametrize("inline", [False, True])
async def test_a_stop_ends_a_back_off_at_once(world, inline):
    world.resource("A", start=Boom(), retry=Retry(None, 1000, 1000), inline=inline)
    container, ends = world.container(), []

    async def use():
        with pytest.raises((Aborted, LifecycleError)):
            await container.start()
            await container.create_scope().__aenter__()
        ends.append(anyio.current_time())

    with no_task_left():
        async with anyio.create_task_group() as group:
            group.start_soon(use)
            await anyio.sleep(5)
            began = anyio.current_time()
            await container.stop()
    assert ends == [began]


def test_a_plain_with_retries_a_generator():
    errors = [Boom(), Boom()]

    @factory(scope="request", retry=Retry(delay=0))
    def number() -> Iterator[int]:
        if errors:
            raise errors.pop()
        yield 1

    with Container(components=[number]).create_scope() as scope:
        assert (scope[int], errors) == (1, [])


async def test_chaos_lets_a_resource_recover(singletons):
    pool = singletons.resource("Pool", retry=Retry(attempts=4))
    container = singletons.container()
    with Chaos(container).fail(pool, times=3) as chaos:
        async with container:
            assert (chaos.injected, singletons.names("up")) == (3, ["Pool"])
    with Chaos(container).fail(pool, times=4), pytest.raises(LifecycleError) as caught:
        await container.start()
    assert len(caught.value.failures) == 4


def poller(script, **rhythm):
    @lifecycle
    class Poller:
        @background(**rhythm)
        async def poll(self):
            await script()

    return Poller


async def test_a_background_method_is_called_again_and_nothing_else_stops(singletons):
    script, seen = Script(Boom(), Boom(), anyio.sleep_forever), []
    singletons.resource("Top", singletons.add(poller(script, retry=Retry(attempts=3))))
    await singletons.cycle(100, listeners=[seen.append])
    assert len(script.times) == 3
    assert singletons.names("init") == ["Top"]
    assert [(e.phase, e.attempt) for e in seen if e.kind == "retrying"] == [("run", 2), ("run", 3)]


async def test_a_background_method_crashes_when_its_attempts_run_out(singletons):
    errors = [Boom(1), Boom(2)]
    singletons.add(poller(Script(*errors), retry=Retry(attempts=2)))
    with pytest.raises(LifecycleError) as caught:
        await singletons.cycle(100)
    assert leaves(caught.value) == errors
    assert blamed(caught.value) == [("Poller", "run")] * 2


async def test_a_long_healthy_run_resets_the_count(singletons):
    script = Script(*[[100, Boom()]] * 5)
    singletons.add(poller(script, retry=Retry(attempts=2)))
    await singletons.cycle(1000)
    assert len(script.times) == 6


async def test_periodic_calls_never_overlap_and_missed_ones_are_dropped(singletons):
    script = Script(1, 25, None, 1)
    singletons.add(poller(script, every=10))
    await singletons.cycle(65)
    assert [time - script.times[0] for time in script.times] == [0, 10, 40, 50, 60]


async def test_a_periodic_call_that_succeeds_resets_the_count(singletons):
    script = Script(*[Boom(), None] * 4)
    singletons.add(poller(script, every=10, retry=Retry(attempts=2)))
    await singletons.cycle(45)
    assert len(script.times) == 9


async def asynchronous() -> int: ...


@pytest.mark.parametrize(
    ("mistake", "name"),
    [
        (lambda: Retry(attempts=0), "attempts="),
        (lambda: Retry(attempts=2.5), "attempts="),
        (lambda: Retry(delay=-1), "delay="),
        (lambda: Retry(max_delay=float("nan")), "max_delay="),
        (lambda: Retry(on=KeyboardInterrupt), "on="),
        (lambda: Retry(on=[OSError]), "on="),
        (lambda: lifecycle(retry=3), "retry="),
        (lambda: factory(retry=Retry), "retry="),
        (lambda: background(retry=True), "retry="),
        (lambda: background(every=0), "every="),
        (lambda: health_check(every="often"), "every="),
        (lambda: factory(health_check=lambda: True), "health_check="),
        (lambda: factory(asynchronous, in_thread=True), "in_thread="),
        (lambda: component(asynchronous, in_thread=True), "in_thread="),
        (lambda: factory(in_thread=True, inline=True), "in_thread="),
    ],
)
def test_bad_arguments_are_refused_by_name(mistake, name):
    with pytest.raises((TypeError, ValueError), match=name):
        mistake()


def test_a_health_check_on_a_scoped_factory_is_refused():
    with pytest.raises(ResolutionError, match="only singletons are checked"):
        Container(components=[component(asynchronous, scope="request", health_check=bool)])


async def test_a_long_pause_is_logged_without_an_exponent(world, caplog):
    seen = []
    world.resource("A", start=Script(Boom()), retry=Retry(attempts=5, delay=900, max_delay=900))
    await world.cycle(listeners=[seen.append])
    (delay,) = [event.delay for event in seen if isinstance(event, events.Retrying)]
    assert f"attempt 2 of 5 in {round(delay)} s" in caplog.text
