"""Every form of resource, and what each learns about the end of the body."""

import traceback
from collections.abc import AsyncIterator, Iterator
from contextlib import asynccontextmanager, contextmanager
from contextvars import ContextVar

import anyio
import pytest

from stanchion import Aborted, Container, LifecycleError, NotStartedError, factory, lifecycle
from tests.runtime.world import Boom, blamed, leaves


class Tx:
    pass


FORMS = ["generator", "contextmanager", "async generator", "asynccontextmanager"]


def transaction(world, form, *, before=None, after=None, swallow=False, **settings):
    """Adds a factory of `Tx` that records its outcome."""

    @contextmanager
    def steps():
        if before:
            raise before
        try:
            yield Tx()
        except BaseException as error:
            world.outcomes["tx"] = error
            if not swallow and not after:
                raise
        else:
            world.outcomes["tx"] = None
        if after:
            raise after

    if form.startswith("async"):

        async def tx() -> AsyncIterator[Tx]:
            with steps() as value:
                await anyio.sleep(1)
                yield value
    else:

        def tx() -> Iterator[Tx]:
            with steps() as value:
                yield value

    wrap = {"contextmanager": contextmanager, "asynccontextmanager": asynccontextmanager}
    world.add(factory(scope=world.scope, **settings)(wrap.get(form, lambda f: f)(tx)))


@pytest.fixture(params=[*FORMS, "async generator, inline"])
def add_tx(request):
    inline = request.param.endswith("inline")
    return lambda world, **how: transaction(world, request.param, inline=inline, **how)


async def test_success(world, add_tx):
    add_tx(world)
    async with world.open() as host:
        assert type(host.resolve(Tx)) is Tx
        assert host[Tx] is await host.aresolve(Tx)
        assert world.outcomes == {}
    assert world.outcomes == {"tx": None}


@pytest.mark.parametrize("swallow", [False, True])
@pytest.mark.parametrize("kind", [Boom, StopAsyncIteration, SystemExit])
async def test_the_bodys_error_is_thrown_in_and_cannot_be_swallowed(scoped, add_tx, swallow, kind):
    add_tx(scoped, swallow=swallow)
    error = kind()
    with pytest.raises(kind) as caught:
        async with scoped.container().create_scope():
            raise error
    assert caught.value is scoped.outcomes["tx"] is error
    assert "tx" not in [frame.name for frame in traceback.extract_tb(error.__traceback__)]


async def test_cancellation_arrives_as_aborted(scoped, add_tx):
    add_tx(scoped)
    with anyio.move_on_after(5) as scope:
        await scoped.cycle(100)
    assert scope.cancelled_caught
    assert isinstance(scoped.outcomes["tx"], Aborted)


async def test_a_failed_start_arrives_as_aborted(scoped, add_tx):
    add_tx(scoped)
    scoped.resource("Bad", Tx, start=Boom())
    with pytest.raises(LifecycleError) as caught:
        await scoped.cycle()
    assert blamed(caught.value) == [("Bad", "initialize")]
    assert isinstance(scoped.outcomes["tx"], Aborted)


async def test_singleton_generators_resume_normally(singletons, add_tx):
    add_tx(singletons)
    with pytest.raises(Boom):
        await singletons.cycle(Boom())
    assert singletons.outcomes == {"tx": None}


async def test_a_failed_set_up(world, add_tx):
    add_tx(world, before=Boom())
    with pytest.raises(LifecycleError) as caught:
        await world.cycle(pytest.fail)
    assert blamed(caught.value) == [("tx", "initialize")]


async def test_a_failed_roll_back_is_raised_beside_the_bodys_error(scoped, add_tx):
    body, rollback = Boom("body"), Boom("rollback")
    add_tx(scoped, after=rollback)
    with pytest.raises(LifecycleError) as caught:
        await scoped.cycle(body)
    assert leaves(caught.value) == [body, rollback]
    assert blamed(caught.value) == [("tx", "dispose")]


async def test_passing_the_error_on_through_a_task_group_is_no_failure(scoped):
    @scoped.add
    @factory(scope="request")
    async def tx() -> AsyncIterator[Tx]:
        async with anyio.create_task_group() as group:
            group.start_soon(anyio.sleep_forever)
            yield Tx()

    error = Boom()
    scoped.resource("Reraises", stop=error)
    with pytest.raises(Boom) as caught:
        await scoped.cycle(error)
    assert caught.value is scoped.outcomes["Reraises"] is error


@pytest.mark.parametrize(("yields", "phase"), [(0, "initialize"), (2, "dispose")])
async def test_a_generator_must_yield_once(world, yields, phase):
    @world.add
    @factory(scope=world.scope)
    async def tx() -> AsyncIterator[Tx]:
        for _ in range(yields):
            yield Tx()

    with pytest.raises(LifecycleError) as caught:
        await world.cycle()
    assert blamed(caught.value) == [("tx", phase)]


async def test_a_coroutine_factory_is_awaited_once_and_may_give_none(world):
    @world.add
    @factory(scope=world.scope)
    async def tx() -> Tx:
        world.note("tx called")

    async with world.open() as host:
        assert host.resolve(Tx) is await host.aresolve(Tx) is None
    assert world.log == ["tx called"]


async def test_dispose_need_not_take_the_outcome():
    @lifecycle
    class Simple:
        async def initialize(self):
            self.open = True

        async def dispose(self):
            self.open = False

    with pytest.raises(Boom):
        async with Container(components=[Simple]) as container:
            raise Boom
    assert container.resolve(Simple).open is False


async def test_an_async_factory_is_there_only_while_running(singletons):
    transaction(singletons, "async generator")
    user = singletons.plain("User", Tx)
    container, seen = singletons.container(), []
    for _ in range(2):
        with pytest.raises(NotStartedError):
            container.resolve(user)
        async with container:
            seen.append(container.resolve(user).need0)
    assert seen[0] is not seen[1]


@pytest.mark.parametrize("inline", [False, True])
async def test_only_an_inline_resource_shares_the_openers_task_and_context(scoped, inline):
    variable, seen = ContextVar("variable"), []

    def look():
        seen.append((anyio.get_current_task().id, variable.get()))
        variable.set("resource")

    scoped.resource("A", start=look, stop=look, inline=inline)
    async with scoped.container() as container:
        variable.set("opener")
        async with container.create_scope():
            assert variable.get() == ("resource" if inline else "opener")
    (started_in, first), (stopped_in, second) = seen
    assert (first, second) == ("opener", "resource")
    assert started_in == stopped_in
    assert (started_in == anyio.get_current_task().id) is inline


async def test_a_start_from_another_task_still_gets_the_openers_context(scoped):
    variable, seen = ContextVar("variable"), []
    a = scoped.resource("A", start=lambda: seen.append(variable.get()))

    async def ask(scope):
        variable.set("asker")
        await scope.aresolve(a)

    variable.set("opener")
    async with scoped.container().create_scope(needs=()) as s, anyio.create_task_group() as group:
        group.start_soon(ask, s)
    assert seen == ["opener"]
