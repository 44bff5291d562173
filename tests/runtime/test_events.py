"""What listeners and the log are told."""

import logging
from collections.abc import AsyncIterator, Iterator

import anyio
import pytest

from stanchion import Aborted, Container, LifecycleError, events, factory
from tests.runtime.world import Boom, stubborn


def kinds(seen, name):
    return [(event.kind, event.phase) for event in seen if event.name == name]


CLEAN = [
    ("starting", "initialize"),
    ("started", "initialize"),
    ("stopping", "dispose"),
    ("stopped", "dispose"),
]


@pytest.mark.parametrize("inline", [False, True])
async def test_each_step_is_an_event(world, inline):
    base, seen = world.resource("Base"), []
    top = world.resource("Top", world.plain("Plain", base), start=2, stop=3, inline=inline)
    await world.cycle(10, listeners=[seen.append])
    assert kinds(seen, "Base") == kinds(seen, "Top") == CLEAN
    own = [event for event in seen if event.component is top]
    assert list(map(type, own)) == [
        events.Starting,
        events.Started,
        events.Stopping,
        events.Stopped,
    ]
    assert [event.duration for event in own] == [None, 2, None, 3]
    assert [event.time - seen[0].time for event in own] == [1, 3, 13, 16]
    assert {(e.level, e.scope, e.needs, e.error) for e in own} == {(2, world.scope, (base,), None)}
    assert len({event.run_id for event in own}) == 1
    assert len({event.run_id for event in seen}) == 2


def test_plain_generators_have_events_too():
    @factory(scope="request")
    def number() -> Iterator[int]:
        yield 1

    seen = []
    with Container(components=[number], listeners=[seen.append]).create_scope():
        pass
    assert kinds(seen, "number") == CLEAN


async def test_a_failed_start_ends_every_step_that_began(world):
    error, seen = Boom(), []
    world.resource("Bad", start=[2, error])
    world.resource("Slow", start=100)
    world.resource("Late", start=stubborn(5))
    with pytest.raises(LifecycleError):
        await world.cycle(listeners=[seen.append])
    bad, slow = (event for event in seen if isinstance(event, events.Failed))
    assert (bad.name, bad.phase, bad.error, bad.duration) == ("Bad", "initialize", error, 2)
    assert (slow.name, type(slow.error)) == ("Slow", Aborted)
    assert kinds(seen, "Late") == CLEAN


async def test_a_crash_and_a_failed_dispose(world):
    seen = []
    world.resource("A", run=[1, Boom()], stop=Boom())
    with pytest.raises(LifecycleError):
        await world.cycle(100, listeners=[seen.append])
    assert kinds(seen, "A")[2:] == [("failed", "run"), CLEAN[2], ("failed", "dispose")]


async def test_a_listener_that_raises_breaks_nothing(world, caplog):
    def broken(event):
        raise Boom

    seen = []
    world.resource("A")
    await world.cycle(listeners=[broken, seen.append])
    assert kinds(seen, "A") == CLEAN
    assert [record.exc_info[0] for record in caplog.records] == [Boom] * 4


async def test_listen_adds_a_listener_for_a_block(singletons):
    singletons.resource("A")
    container, seen = singletons.container(), []
    with container.listen(seen.append):
        await container.start()
    await container.stop()
    assert kinds(seen, "A") == CLEAN[:2]


def test_a_listener_must_be_a_plain_function():
    with pytest.raises(TypeError, match="plain function"):
        Container(listeners=[anyio.sleep])


async def test_the_log_is_quiet(singletons, caplog):
    caplog.set_level(logging.DEBUG, "stanchion")
    singletons.resource("A")
    await singletons.cycle()
    assert {record.levelname for record in caplog.records} == {"DEBUG"}
    assert caplog.messages[:2] == ["A starting (level 1)", "A started in 1000.0 ms"]


def line(function, offset):
    return f"{__file__}:{function.__code__.co_firstlineno + offset} in {function.__name__}"


async def linger():
    await anyio.sleep(15)


@pytest.mark.parametrize(
    ("step", "verb", "phase"),
    [("start", "starting", "initialize"), ("stop", "stopping", "dispose")],
)
async def test_after_ten_seconds_the_log_says_who_waits_where(world, caplog, step, verb, phase):
    world.resource("Quick")
    world.resource("Slow", **{step: linger})
    await world.cycle()
    [message] = caplog.messages
    assert message.startswith(f"still {verb} after 10 s, waiting for:\n  Slow: {phase} at ")
    assert message.endswith(line(linger, 1))
    assert "Quick" not in message


async def test_the_slow_log_sees_into_generators_and_repeats_less_and_less(world, caplog):
    async def number() -> AsyncIterator[int]:
        await anyio.sleep(100)
        yield 1

    world.add(factory(scope=world.scope)(number))
    await world.cycle()
    assert caplog.messages == [
        f"still starting after {seconds} s, waiting for:\n  number: initialize at {line(number, 1)}"
        for seconds in (10, 30, 90)
    ]


async def test_the_slow_log_names_a_background_task_that_does_not_end(world, caplog):
    world.resource("A", run=stubborn(15))
    await world.cycle(1)
    [message] = caplog.messages
    assert "A: background task at " in message


async def test_the_slow_log_names_the_scopes_that_a_stop_waits_for(caplog):
    async def job():
        async with container.create_scope():
            await anyio.sleep(15)

    async with anyio.create_task_group() as group, Container() as container:
        group.start_soon(job)
        await anyio.sleep(1)
    [message] = caplog.messages
    assert message.startswith("still stopping after 10 s, waiting for open scopes:")
    assert message.endswith(line(job, 2))
