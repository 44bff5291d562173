"""Scopes that span callbacks: start(), stop() and find_scope()."""

import gc

import anyio
import pytest

from stanchion import (
    Aborted,
    LifecycleError,
    NotStartedError,
    Retry,
    ScopedContainer,
    ScopeError,
    background,
    component,
    lifecycle,
)
from tests.runtime.world import Boom, Script, blamed, no_task_left


async def in_a_task(function, *args):
    async with anyio.create_task_group() as tasks:
        tasks.start_soon(function, *args)


@pytest.mark.parametrize("error", [None, Boom()])
@pytest.mark.parametrize("inline", [False, True])
async def test_starts_in_one_task_and_stops_in_another(scoped, inline, error):
    tasks = []

    def note_task():
        tasks.append(anyio.get_current_task().id)

    chat = scoped.resource("Chat", start=note_task, stop=note_task, inline=inline, scope="chat")
    message = scoped.plain("Message", chat)
    with no_task_left():
        async with scoped.container(scopes=["chat"]) as c:
            scope = c.create_scope("chat")
            scope_id = scope.scope_id
            assert c.find_scope(scope_id) is None
            await in_a_task(scope.start)
            await scope.start()
            del scope
            gc.collect()
            found = c.find_scope(scope_id)
            async with found.create_scope() as inner:
                assert inner[message].need0 is found[chat]
                assert c.find_scope(inner.scope_id) is inner
            await in_a_task(found.stop, error)
            await found.stop()
            assert c.find_scope(scope_id) is c.find_scope("unknown") is None
    assert scoped.outcomes == {"Chat": error}
    assert len(tasks) == 2 and tasks[0] == tasks[1]


async def test_an_inline_resource_that_starts_later_gets_a_task_too(scoped):
    tasks = []
    chat = scoped.resource(
        "Chat", start=lambda: tasks.append(anyio.get_current_task().id), inline=True
    )
    async with scoped.container() as c:
        scope = c.create_scope(needs=())
        await scope.start()
        assert scoped.log == []
        await scope.aresolve(chat)
        await scope.stop()
    assert tasks != [anyio.get_current_task().id] and scoped.names("down") == ["Chat"]


async def test_a_failed_start_closes_it(scoped):
    scoped.resource("Second", scoped.resource("First"), start=Boom())
    async with scoped.container() as c:
        scope = c.create_scope()
        with pytest.raises(LifecycleError):
            await scope.start()
        assert type(scoped.outcomes["First"]) is Aborted
        assert c.find_scope(scope.scope_id) is None
        await scope.stop()
        with pytest.raises(ScopeError, match="only once"):
            await scope.start()


async def test_a_second_start_waits_for_the_first(scoped):
    scoped.resource("Chat", start=5)
    async with scoped.container() as c, anyio.create_task_group() as tasks:
        scope = c.create_scope()
        tasks.start_soon(scope.start)
        await anyio.sleep(1)
        await scope.start()
        assert scoped.log == ["Chat init", "Chat up"]
        await scope.stop()


async def test_a_stop_during_the_start_aborts_it(scoped):
    scoped.resource("Second", scoped.resource("First"), start=100)

    async def start():
        with pytest.raises(Aborted):
            await scope.start()

    with no_task_left():
        async with scoped.container() as c, anyio.create_task_group() as tasks:
            scope = c.create_scope()
            tasks.start_soon(start)
            await anyio.sleep(5)
            await scope.stop(Boom())
    assert scoped.names("down") == ["First"]


async def test_a_crash_cancels_nobody_and_is_raised_by_the_stop(scoped):
    scoped.resource("Chat", run=[5, Boom()])
    async with scoped.container() as c:
        scope = c.create_scope()
        await scope.start()
        await anyio.sleep(10)
        assert (scoped.names("down"), c.find_scope(scope.scope_id)) == (["Chat"], None)
        with pytest.raises(LifecycleError) as caught:
            await scope.stop()
    assert blamed(caught.value) == [("Chat", "run")]


async def test_a_cancelled_stop_still_finishes(scoped):
    scoped.resource("Chat", stop=5)
    async with scoped.container() as c:
        scope = c.create_scope()
        await scope.start()
        with anyio.move_on_after(1):
            await scope.stop()
        assert scoped.names("down") == ["Chat"]


async def test_one_that_is_never_stopped_is_aborted_with_the_container(scoped):
    scoped.resource("Chat")
    with no_task_left():
        async with scoped.container() as c:
            scope = c.create_scope()
            await in_a_task(scope.start)
    assert type(scoped.outcomes["Chat"]) is Aborted
    with pytest.raises(Aborted):
        await scope.stop()


@pytest.mark.parametrize("error", [None, Boom()])
async def test_its_own_background_method_may_stop_it(scoped, error):
    @lifecycle
    class Timeout:
        def __init__(self, scope: ScopedContainer):
            self.scope = scope

        @background
        async def expire(self):
            await anyio.sleep(60)
            await self.scope.stop(error)

    scoped.resource("Chat")
    scoped.add(component(Timeout, scope="request"))
    async with scoped.container() as c:
        await c.create_scope().start()
        await anyio.sleep(70)
        assert isinstance(scoped.outcomes["Chat"], Aborted if error else type(None))


async def test_misuse(scoped):
    async with scoped.container() as c, c.create_scope() as scope:
        with pytest.raises(ScopeError, match="which closes it"):
            await scope.stop()
        with pytest.raises(ScopeError, match="only once"):
            await scope.start()
        with pytest.raises(TypeError, match="error="):
            await scope.stop("timeout")
        with pytest.raises(TypeError, match="scope_id"):
            c.find_scope(scope)


def chat_on_a_pool(world):
    """The pool crashes at 10 s, once, and takes 100 s to start again."""
    pool = world.resource(
        "Pool",
        scope="singleton",
        start=Script(0, 100),
        run=Script([10, Boom()], 10_000),
        retry=Retry(None, 0),
    )
    world.resource("Chat", pool)
    return pool


async def test_a_stop_ends_a_start_that_is_waiting_out_a_restart(scoped):
    chat_on_a_pool(scoped)

    async def start():
        with pytest.raises(Aborted):
            await scope.start()

    with no_task_left():
        async with scoped.container() as c, anyio.create_task_group() as tasks:
            await anyio.sleep(20)
            scope = c.create_scope()
            tasks.start_soon(start)
            await anyio.sleep(1)
            await scope.stop(Boom())
    assert "Chat init" not in scoped.log


async def test_the_container_waits_for_a_scope_that_the_stopping_task_started(scoped):
    async def stop_later(scope):
        await anyio.sleep(5)
        await scope.stop()

    scoped.resource("Chat")
    async with anyio.create_task_group() as tasks, scoped.container() as c:
        scope = c.create_scope()
        await scope.start()
        tasks.start_soon(stop_later, scope)
    assert scoped.outcomes == {"Chat": None}


async def test_the_task_that_started_a_scope_is_not_given_what_is_being_restarted(scoped):
    pool = chat_on_a_pool(scoped)
    async with scoped.container() as c:
        scope = c.create_scope()
        await scope.start()
        await anyio.sleep(12)
        assert isinstance(scope[pool], pool)
        with pytest.raises(NotStartedError, match="being restarted"):
            c.resolve(pool)
        await scope.stop()


async def test_a_background_method_that_takes_the_scope_ends_before_any_dispose(scoped):
    chat = scoped.resource("Chat", stop=0)

    @lifecycle
    class Reader:
        def __init__(self, scope: ScopedContainer):
            self.scope = scope

        @background
        async def read(self):
            await self.scope.aresolve(chat)
            try:
                await anyio.sleep_forever()
            finally:
                with anyio.CancelScope(shield=True):
                    await anyio.sleep(1)
                scoped.note("Reader ended")

    scoped.add(component(Reader, scope="request"))
    await scoped.cycle(5)
    assert scoped.log[-3:] == ["Reader ended", "Chat dispose", "Chat down"]
