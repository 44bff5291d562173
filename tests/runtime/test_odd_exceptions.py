"""Exceptions that refuse to be written to, or to be split, come out as themselves."""

from collections.abc import AsyncIterator, Iterator
from contextlib import asynccontextmanager, contextmanager
from dataclasses import dataclass

import pytest

from stanchion import Container, LifecycleError, Supplied, factory
from stanchion.testing import fresh_container, isolated_registry
from stanchion.worker import run_jobs
from tests.groups import ExceptionGroup
from tests.runtime.world import Boom, leaves


@dataclass(frozen=True)
class Frozen(Exception):
    code: int = 0


@dataclass(frozen=True)
class FrozenExit(BaseException):
    pass


def forms(log):
    def plain() -> Iterator[int]:
        try:
            yield 1
        finally:
            log.append("down")

    async def awaited() -> AsyncIterator[int]:
        try:
            yield 1
        finally:
            log.append("down")

    async def nested() -> AsyncIterator[int]:
        async with asynccontextmanager(awaited)() as value:
            yield value

    return {
        "plain": plain,
        "async": awaited,
        "nested": nested,
        "manager": contextmanager(plain),
        "async manager": asynccontextmanager(awaited),
    }


@pytest.mark.parametrize("form", forms([]))
@pytest.mark.parametrize("inline", [False, True])
async def test_from_the_body_through_every_form_of_resource(lifetime, form, inline):
    log, error = [], Frozen()
    container = Container(components=[factory(forms(log)[form], scope=lifetime, inline=inline)])
    with pytest.raises(Frozen) as caught:
        async with container, container.create_scope():
            raise error
    assert caught.value is error
    assert log == ["down"]
    assert not container.running


@pytest.mark.parametrize("form", ["plain", "manager"])
def test_from_a_plain_with(form):
    log, error = [], Frozen()
    container = Container(components=[factory(forms(log)[form], scope="request")])
    with pytest.raises(Frozen) as caught, container.create_scope():
        raise error
    assert (caught.value, log) == (error, ["down"])


async def test_from_the_other_blocks():
    error = Frozen()
    with pytest.raises(Frozen) as caught, isolated_registry():
        async with fresh_container(instances={int: 1}) as container:
            with container.override(int, 2), container.listen(print):
                raise error
    assert caught.value is error
    assert container.resolve(int) == 1


async def test_from_a_job_loop():
    error = Frozen()

    def on_done(job, _):
        raise error

    def handler(job: Supplied[int]): ...

    async with Container(components=[]) as container:
        with pytest.raises(Frozen) as caught:
            await run_jobs(container, [1], handler, on_done=on_done)
    assert caught.value is error


@pytest.mark.parametrize("step", ["start", "run", "stop"])
async def test_from_a_resource(world, step):
    error = Frozen()
    world.resource("Top", world.resource("Base"), **{step: [1, error]})
    with pytest.raises(LifecycleError) as caught:
        await world.cycle(5)
    assert leaves(caught.value)[0] is error
    assert "Base down" in world.log


async def test_an_exit_still_gets_the_failures_as_its_cause(world):
    error, other = FrozenExit(), Boom()
    world.resource("A", stop=other)
    container = world.container()
    with pytest.raises(FrozenExit):
        async with container, container.create_scope():
            raise error
    assert leaves(error.__cause__) == [other]


async def test_a_group_that_cannot_be_split(scoped):
    class Rigid(ExceptionGroup):
        def derive(self, exceptions):
            raise TypeError("no")

    body, own = Boom("body"), Boom("dispose")
    scoped.resource("Top", scoped.resource("Base"), stop=Rigid("both", [body, own]))
    with pytest.raises(LifecycleError) as caught:
        await scoped.cycle(body)
    assert leaves(caught.value) == [body, own]
    assert "Base down" in scoped.log
