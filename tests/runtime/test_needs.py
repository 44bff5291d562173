"""Container(needs=...): a start that brings up only part of the graph."""

from collections.abc import AsyncIterator, Iterator

import anyio
import pytest

from stanchion import (
    Container,
    NotStartedError,
    Retry,
    ServiceNotFoundError,
    attribute,
    health_check,
)
from tests.runtime.world import Boom, no_task_left


@pytest.fixture
def app(singletons):
    """A repository on a pool, and a scheduler on that pool with a background method."""
    singletons.Pool = singletons.resource("Pool")
    singletons.Orders = singletons.plain("Orders", singletons.Pool, scope="request")
    singletons.Scheduler = singletons.resource(
        "Scheduler", singletons.Pool, run=anyio.sleep_forever
    )
    return singletons


async def test_starts_only_what_the_keys_need(app):
    async with app.open(needs=[app.Orders]) as c:
        with c.create_scope() as scope:
            assert scope[app.Orders].need0 is c[app.Pool]
        with pytest.raises(NotStartedError, match=r"Container\(needs=...\)"):
            c.resolve(app.Scheduler)
    assert app.log == ["Pool init", "Pool up", "Pool dispose", "Pool down"]


async def test_the_rest_starts_once_on_demand_and_stops_in_order(app):
    async with app.open(needs=()) as c:
        assert app.log == []
        async with c.create_scope(needs=[app.Orders]):
            assert app.names("up") == ["Pool"]
        async with anyio.create_task_group() as tasks:
            for _ in range(3):
                tasks.start_soon(c.aresolve, app.Scheduler)
        await anyio.sleep(1)
        assert (app.names("up"), app.names("run")) == (["Pool", "Scheduler"], ["Scheduler"])
    assert app.names("down") == ["Scheduler", "Pool"]


async def test_the_next_run_hands_out_nothing_that_the_last_one_disposed(app):
    c = app.container(needs=())
    async with c:
        await c.aresolve(app.Scheduler)
    app.log.clear()
    async with c:
        with pytest.raises(NotStartedError):
            c.resolve(app.Pool)
    assert app.log == []


async def test_what_was_resolved_before_the_start_is_started(app):
    c = app.container(needs=())
    pool = c[app.Pool]
    async with c:
        assert (c[app.Pool], app.names("up")) == (pool, ["Pool"])


async def test_a_resource_that_was_never_asked_for_is_not_unhealthy(singletons, caplog):
    checked = []

    @health_check(every=10)
    async def ping(self):
        checked.append(type(self).__name__)

    pool = singletons.resource("Pool", start=5)
    pool.ping = ping
    users = singletons.plain("Users", pool, ping=ping)
    async with singletons.open(needs=()) as c:
        await anyio.sleep(21)
        assert (await c.health(), checked) == ({}, [])
        async with anyio.create_task_group() as tasks:
            tasks.start_soon(c.aresolve, pool)
            await anyio.sleep(1)
            assert await c.health() == {}
        await anyio.sleep(5)
        assert sorted(checked) == ["Pool", "Users"]
        assert {key: bool(h) for key, h in (await c.health()).items()} == {pool: True, users: True}
    assert caplog.records == []


async def test_a_restart_brings_back_only_what_was_running(singletons):
    crashes = [Boom()]

    async def run():
        await anyio.sleep(5)
        if crashes:
            raise crashes.pop()

    @health_check
    async def ping(self): ...

    pool = singletons.resource("Pool", run=run, start=10, retry=Retry())
    used, unused = singletons.resource("Used", pool), singletons.resource("Unused", pool)
    used.ping = unused.ping = ping
    async with singletons.open(needs=[used]) as c:
        await anyio.sleep(10)
        assert {key: bool(health) for key, health in (await c.health()).items()} == {used: False}
        await anyio.sleep(60)
        assert singletons.names("up") == ["Pool", "Used", "Pool", "Used"]


async def test_an_attribute_is_read_again_after_a_restart(singletons):
    class Connection: ...

    crashes = [Boom()]

    async def run():
        await anyio.sleep(5)
        if crashes:
            raise crashes.pop()

    pool = singletons.resource("Pool", run=run, retry=Retry())
    pool.connection = property(lambda self: Connection())
    singletons.add(attribute(pool, "connection", provides=Connection))
    async with singletons.open() as c:
        before = c[Connection]
        await anyio.sleep(60)
        assert c[Connection] is c[Connection] is not before


async def test_a_failed_start_on_demand_leaves_the_container_running(singletons):
    pool = singletons.resource("Pool", start=Boom())
    with no_task_left():
        async with singletons.container(needs=()) as c:
            with pytest.raises(Boom):
                await c.aresolve(pool)
            assert c.running


def test_misuse(app):
    with pytest.raises(ServiceNotFoundError) as caught:
        Container(needs=[app.Pool])
    assert caught.value.__notes__ == ["while checking the keys of needs="]
    with pytest.raises(TypeError, match=r"Write needs=\[...\]"):
        app.container(needs=app.Pool)


@pytest.mark.parametrize("is_async", [False, True])
async def test_a_periodic_check_behind_a_port_begins_when_its_resource_starts(is_async):
    checked = []

    class Store: ...

    class SqlStore(Store):
        @health_check(every=10)
        async def ping(self):
            checked.append(self)

    def plain() -> Iterator[Store]:
        yield SqlStore()

    async def awaited() -> AsyncIterator[Store]:
        yield SqlStore()

    async with Container(components=[awaited if is_async else plain], needs=()) as c:
        store = await c.aresolve(Store) if is_async else c.resolve(Store)
        await anyio.sleep(25)
    assert checked == [store, store]
