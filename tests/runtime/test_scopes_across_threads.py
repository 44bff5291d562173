"""One scope, used from the event loop and from worker threads at once."""

import threading
from collections.abc import AsyncIterator, Iterator
from concurrent.futures import ThreadPoolExecutor

import anyio
import pytest
from anyio import to_thread

from stanchion import Container, Provider, Scope, ScopeError, factory, lifecycle, service
from stanchion.events import Started

PATIENCE = 60  # Only reached by a test that fails.

# A key is interpreted at first, and compiled once it has been used often.
cold_and_hot = pytest.mark.parametrize("warm_ups", [0, 12], ids=["interpreted", "compiled"])
scoped = service(scope=Scope.REQUEST)


class Gate:
    """Holds a thread, once it has been armed."""

    def __init__(self):
        self.armed = False
        self.reached, self.opened = threading.Event(), threading.Event()

    def hold(self):
        if self.armed:
            self.reached.set()
            assert self.opened.wait(PATIENCE)

    async def wait_until_reached(self):
        assert await to_thread.run_sync(self.reached.wait, PATIENCE)


def warm(container, times, *keys):
    for key in keys:
        for _ in range(times):
            with container.create_scope() as scope:
                scope.resolve(key)


@cold_and_hot
def test_a_slow_constructor_holds_up_only_those_who_need_it(warm_ups):
    gate, built = Gate(), []

    @scoped
    class Slow:
        def __init__(self):
            gate.hold()
            built.append(self)

    @scoped
    class Quick: ...

    @scoped
    class Both:
        def __init__(self, slow: Slow, quick: Quick):
            self.slow, self.quick = slow, quick

    container = Container(components=[Slow, Quick, Both])
    warm(container, warm_ups, Both, Slow, Quick)
    gate.armed = True
    built.clear()
    with container.create_scope() as scope, ThreadPoolExecutor(2) as pool:
        both = pool.submit(scope.resolve, Both)
        assert gate.reached.wait(PATIENCE)
        slow = pool.submit(scope.resolve, Slow)
        quick = scope.resolve(Quick)
        gate.opened.set()

        assert both.result().quick is quick
        assert built == [both.result().slow] == [slow.result()]


@cold_and_hot
def test_a_constructor_may_wait_for_another_thread_to_resolve(warm_ups):
    @scoped
    class Part: ...

    @scoped
    class Whole:
        def __init__(self, part: Provider[Part]):
            self.part = pool.submit(part.get).result(PATIENCE)

    container = Container(components=[Part, Whole])
    with ThreadPoolExecutor(1) as pool:
        warm(container, warm_ups, Whole)
        with container.create_scope() as scope:
            assert scope.resolve(Whole).part is scope.resolve(Part)


async def test_a_stop_does_not_wait_for_a_constructor_past_its_timeout():
    gate = Gate()
    gate.armed = True

    @scoped
    class Stuck:
        def __init__(self):
            gate.hold()

    container = Container(components=[Stuck], stop_timeout=0)
    async with anyio.create_task_group() as tasks:
        async with container:
            tasks.start_soon(to_thread.run_sync, warm, container, 1, Stuck)
            await gate.wait_until_reached()
        assert not container.running
        gate.opened.set()


async def test_a_generator_that_a_thread_is_setting_up_ends_before_what_it_needs():
    gate, log = Gate(), []
    gate.armed = True

    @scoped
    @lifecycle(inline=True)
    class Connection:
        async def initialize(self): ...

        async def dispose(self):
            log.append("connection closed")

    @factory(scope=Scope.REQUEST)
    def cursor(connection: Connection) -> Iterator[str]:
        gate.hold()
        try:
            yield "cursor"
        finally:
            log.append("cursor closed")

    def ask(scope):
        with pytest.raises(ScopeError, match="closing"):
            scope.resolve(str)

    async def open_once_closing(scope):
        while "closing" not in repr(scope) and "closed" not in repr(scope):
            await anyio.lowlevel.checkpoint()
        gate.opened.set()

    container = Container(components=[Connection, cursor], stop_timeout=None)
    async with anyio.create_task_group() as tasks, container:
        scope = container.create_scope(needs=[Connection])
        async with scope:
            tasks.start_soon(to_thread.run_sync, ask, scope)
            await gate.wait_until_reached()
            tasks.start_soon(open_once_closing, scope)

    assert log == ["cursor closed", "connection closed"]


@pytest.mark.parametrize("other", ["asyncio", "trio"])
async def test_another_event_loop_cannot_start_a_resource_of_the_scope(other):
    @factory(scope=Scope.REQUEST)
    async def client() -> AsyncIterator[str]:
        yield "client"

    def ask(scope):
        with pytest.raises(ScopeError, match="another event loop"):
            anyio.run(scope.aresolve, str, backend=other)

    async with Container(components=[client]) as container:
        scope = container.create_scope(needs=())
        async with scope:
            await to_thread.run_sync(ask, scope)
            assert await scope.aresolve(str) == "client"


def test_a_scope_that_closes_just_as_a_generator_has_started_refuses_it():
    @factory(scope=Scope.REQUEST)
    def number() -> Iterator[int]:
        yield 1

    def close(event):
        # In the listener, since another thread cannot be made to come at this very moment.
        if isinstance(event, Started):
            scope.__exit__(None, None, None)

    scope = Container(components=[number], listeners=[close]).create_scope(needs=()).__enter__()
    with pytest.raises(ScopeError, match="clos"):
        scope.resolve(int)
