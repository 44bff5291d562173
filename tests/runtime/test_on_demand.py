"""Starting resources at their first use: from many tasks, and from other resources."""

import threading
from collections.abc import Iterator
from contextlib import asynccontextmanager

import anyio
import pytest

from stanchion import (
    Aborted,
    CircularDependencyError,
    Container,
    LifecycleError,
    Provider,
    ScopeError,
    factory,
    lifecycle,
)
from tests.runtime.world import Boom, blamed, leaves, no_task_left, stubborn


@asynccontextmanager
async def lazily(world):
    """As ``world.open()``, with nothing started. ``world.host`` is what it gives."""
    with no_task_left():
        async with Container(schedule=world.schedule) as container:
            container.register(*world.components)
            if world.scope == "singleton":
                world.host = container
                yield container
            else:
                async with container.create_scope(needs=()) as world.host:
                    yield world.host


async def ask(host, key, results, after=0, patience=None):
    await anyio.sleep(after)
    with anyio.move_on_after(patience):
        try:
            results.append(await host.aresolve(key))
        except Exception as error:
            results.append(error)


@pytest.mark.parametrize("inline", [False, True])
async def test_many_tasks_start_it_once(world, inline):
    top, results = world.resource("Top", world.resource("Base", inline=inline), inline=inline), []
    async with lazily(world) as host, anyio.create_task_group() as group:
        for index in range(10):
            group.start_soon(ask, host, top, results, index / 4)
        results.append(await host.aresolve(top))
    assert len(results) == 11
    assert {type(result) for result in results} == {top}
    assert len(set(results)) == 1
    assert world.names("init") == ["Base", "Top"]
    assert world.names("down") == ["Top", "Base"]


async def test_another_task_takes_over_when_the_first_is_cancelled(world):
    a, results = world.resource("A", start=5), []
    async with lazily(world) as host, anyio.create_task_group() as group:
        group.start_soon(ask, host, a, results, 0, 2)
        group.start_soon(ask, host, a, results, 1)
    assert [type(result) for result in results] == [a]
    assert world.log == ["A init", "A init", "A up", "A dispose", "A down"]


async def test_a_waiter_that_is_cancelled_leaves_the_start_alone(world):
    a, results = world.resource("A", start=5), []
    async with lazily(world) as host, anyio.create_task_group() as group:
        group.start_soon(ask, host, a, results)
        group.start_soon(ask, host, a, results, 1, 1)
    assert world.log == ["A init", "A up", "A dispose", "A down"]


async def test_a_start_that_returns_after_it_was_given_up_is_not_handed_out(world):
    a = world.resource("A", start=stubborn(5), run=100)
    async with lazily(world) as host:
        await ask(host, a, [], patience=1)
        assert world.log == ["A init", "A up", "A dispose", "A down"]
        assert isinstance(world.outcomes["A"], Aborted)
        await host.aresolve(a)
    assert world.names("run") == ["A"]
    world.assert_clean()


async def test_a_failure_comes_out_as_itself_and_a_waiter_tries_again(world):
    error, results = Boom(), []
    attempts = iter([error, None])

    def attempt():
        if (failure := next(attempts)) is not None:
            raise failure

    top = world.resource("Top", world.resource("Base"), start=[1, attempt])
    async with lazily(world) as host, anyio.create_task_group() as group:
        group.start_soon(ask, host, top, results)
        group.start_soon(ask, host, top, results, 1.5)
    assert results[0] is error
    assert error.__notes__ == ["while starting Top"]
    assert type(results[1]) is top
    assert world.names("init") == ["Base", "Top", "Top"]
    assert world.outcomes == {"Top": None, "Base": None}


async def test_several_failures_come_out_together(world):
    bad = [world.resource(name, start=[stubborn(1), Boom()]) for name in "AB"]
    both = world.plain("Both", *bad)
    async with lazily(world) as host:
        with pytest.raises(LifecycleError) as caught:
            await host.aresolve(both)
    assert blamed(caught.value) == [("A", "initialize"), ("B", "initialize")]


@pytest.mark.parametrize("start", [100, stubborn(5)])
async def test_closing_ends_a_start_that_is_under_way(world, start):
    top, results = world.resource("Top", world.resource("Base"), start=start), []

    async def ask_later():
        await anyio.sleep(0.5)
        await ask(world.host, top, results)

    async with anyio.create_task_group() as group:
        group.start_soon(ask_later)
        async with lazily(world):
            await anyio.sleep(2)
    assert [type(result) for result in results] == [ScopeError]
    assert "closing" in str(results[0])
    assert world.log[-1] == "Base down"
    world.assert_clean()


async def test_closing_under_a_background_tasks_start_is_no_failure(world):
    slow = world.resource("Slow", start=100)
    a = world.resource("A", run=lambda: world.host.aresolve(slow))
    world.resource("Top", a)
    async with lazily(world) as host:
        await host.aresolve(world.components[-1])
    assert world.names("down") == ["Top", "A"]


async def test_a_crash_of_a_resource_started_on_demand_cancels_the_body(world):
    a = world.resource("A", run=[1, Boom()])
    with pytest.raises(LifecycleError) as caught:
        async with lazily(world) as host:
            await host.aresolve(a)
            await anyio.sleep(100)
            pytest.fail("not cancelled")
    assert blamed(caught.value) == [("A", "run")]


@pytest.mark.parametrize("inline", [False, True])
async def test_what_an_initialize_resolves_outlives_it(world, inline):
    deep = world.resource("Deep", world.resource("Base"))
    through = world.plain("Through", deep)
    user = world.resource("User", start=lambda: world.host.aresolve(through), inline=inline)
    async with lazily(world) as host:
        await host.aresolve(user)
    assert world.names("up") == ["Base", "Deep", "User"]
    assert [world.at[f"{name} dispose"] for name in ("User", "Deep", "Base")] == [2, 3, 4]


async def test_an_initialize_can_resolve_a_later_level_during_the_start(singletons):
    later = singletons.resource("Later", singletons.resource("Base"))
    singletons.resource("User", start=lambda: container.aresolve(later))
    async with (container := singletons.container()):
        pass
    assert singletons.names("init").count("Later") == 1
    assert singletons.names("down") == ["User", "Later", "Base"]


@pytest.mark.parametrize("inline", [False, True])
async def test_an_initialize_that_resolves_its_dependent_is_a_cycle(world, inline):
    a = world.resource("A", start=lambda: world.host.aresolve(b), inline=inline)
    b = world.resource("B", a)
    async with lazily(world) as host:
        with pytest.raises(CircularDependencyError, match="A is asked for while"):
            await host.aresolve(a)
    assert world.log == ["A init"]


@pytest.mark.parametrize("inline", ["", "A", "B", "AB"])
@pytest.mark.parametrize("delays", [(1, 2), (2, 1)])
async def test_two_starts_that_wait_for_each_other_are_a_cycle(world, inline, delays):
    def waiting_for(index):
        return [delays[index], lambda: world.host.aresolve(world.components[index])]

    a = world.resource("A", start=waiting_for(1), inline="A" in inline)
    b = world.resource("B", start=waiting_for(0), inline="B" in inline)
    both = world.plain("Both", a, b)
    async with lazily(world) as host:
        with pytest.raises((CircularDependencyError, LifecycleError)) as caught:
            await host.aresolve(both)
    assert {type(error) for error in leaves(caught.value)} == {CircularDependencyError}
    assert world.names("up") == []


@lifecycle
class Bus:
    def __init__(self, handler: "Provider[Handler]"):
        self.handler = handler

    async def initialize(self):
        self.first = self.handler.get()
        self.second = await self.handler.aget()

    async def dispose(self): ...


class Handler:
    def __init__(self, bus: Bus):
        self.bus = bus


async def test_an_initialize_can_use_a_provider_that_leads_back_to_it():
    async with Container(components=[Bus, Handler]) as container:
        bus = container[Bus]
        assert bus.first is bus.second is container[Handler]
        assert bus.first.bus is bus


async def test_a_provider_starts_its_target_only_when_it_is_asked(scoped):
    user = scoped.resource("User", Provider[scoped.resource("Lazy")])
    async with scoped.container().create_scope(needs=[user]) as scope:
        assert scoped.names("up") == ["User"]
        await scope[user].need0.aget()
    assert scoped.log[-4:] == ["User dispose", "User down", "Lazy dispose", "Lazy down"]


def test_a_generator_that_resolves_itself_is_a_cycle(lifetime):
    @factory(scope=lifetime)
    def number() -> Iterator[int]:
        yield scope.resolve(int)

    scope = Container(components=[number]).create_scope(needs=())
    with scope, pytest.raises(CircularDependencyError, match="number"):
        scope.resolve(int)


def test_what_a_generator_resolves_outlives_it():
    stopped = []

    @factory(scope="request")
    def base() -> Iterator[bytes]:
        yield b""
        stopped.append("base")

    @factory(scope="request")
    def deep(_: bytes) -> Iterator[str]:
        yield ""
        stopped.append("deep")

    @factory(scope="request")
    def user() -> Iterator[int]:
        yield len(scope.resolve(str))
        stopped.append("user")

    with Container(components=[base, deep, user]).create_scope(needs=()) as scope:
        scope.resolve(int)
    assert stopped == ["user", "deep", "base"]


@pytest.mark.parametrize("paused_in", ["constructor", "generator"])
def test_a_thread_that_outlasts_its_scope_leaks_nothing(backend, paused_in):
    paused, closed, log, errors = threading.Event(), threading.Event(), [], []

    def pause(place):
        if place == paused_in:
            paused.set()
            assert closed.wait(20)

    class Slow:
        def __init__(self):
            pause("constructor")

    @factory(scope="request")
    def number() -> Iterator[int]:
        pause("generator")
        log.append("up")
        try:
            yield 1
        finally:
            log.append("down")

    @factory(scope="request")
    def handler(slow: Slow, value: int) -> str:
        return ""

    def work(scope):
        try:
            scope.resolve(str)
        except ScopeError as error:
            errors.append(error)

    async def main():
        container = Container(components=[Slow, number, handler], stop_timeout=0)
        async with container.create_scope(needs=()) as scope:
            thread = threading.Thread(target=work, args=[scope])
            thread.start()
            assert paused.wait(20)
        closed.set()
        thread.join()

    anyio.run(main, backend=backend)
    assert log == ([] if paused_in == "constructor" else ["up", "down"])
    assert len(errors) == 1


async def test_a_failure_cancels_an_inline_sibling():
    from_inline = []

    async def broken() -> int:
        raise ConnectionError

    async def waiting() -> str:
        try:
            await anyio.sleep_forever()
        finally:
            from_inline.append("cancelled")

    factory(broken, scope="request")
    factory(waiting, scope="request", inline=True)
    container = Container(components=[broken, waiting])

    async with container.create_scope(needs=()) as scope:
        with pytest.raises(ConnectionError):
            await scope.prepare(int, str)
        assert from_inline == ["cancelled"]


async def test_a_late_set_up_ends_the_start_before_it_has_been_disposed(scoped):
    keys = [
        scoped.resource("Late", start=stubborn(2), start_timeout=1, stop=10),
        scoped.resource("Sibling", start=5),
        scoped.resource("First", inline=True, start=3),
        scoped.resource("Second", inline=True),
    ]
    async with scoped.container() as container, container.create_scope(needs=()) as scope:
        with pytest.raises(TimeoutError):
            await scope.prepare(*keys)
        assert scoped.names("down") == ["Late"]
    assert scoped.names("up") == ["Late"]
    assert "Second init" not in scoped.log
