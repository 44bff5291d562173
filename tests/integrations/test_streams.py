"""Which streams a restart ends, whatever else the container holds. The hosts are in life_cycle/."""

from collections.abc import AsyncIterator
from typing import Generic, Protocol, TypeVar

import anyio
import pytest

from stanchion import (
    Aborted,
    Container,
    Retry,
    Scope,
    Supplied,
    background,
    component,
    factory,
    lifecycle,
    service,
)
from stanchion.integrations._work.on_loop import LoopWork
from tests.servers import PATIENCE

T = TypeVar("T")


class Source(Protocol): ...


@lifecycle(retry=Retry(delay=0))
class Feed:
    async def initialize(self):
        self.broken = anyio.Event()

    async def dispose(self): ...

    @background
    async def watch(self):
        await self.broken.wait()
        raise ConnectionError


class Subscription: ...


@factory(scope=Scope.REQUEST)
async def subscription(feed: Feed) -> AsyncIterator[Subscription]:
    yield Subscription()


@service(scope=Scope.REQUEST)
class Reader:
    def __init__(self, feed: Feed): ...


@service(scope="session")
class Visitor:
    def __init__(self, feed: Feed, name: Supplied[str], number: int): ...


@service
class Store(Generic[T]):
    def __init__(self, kind: type[T], feed: Feed): ...


async def test_only_a_running_resource_makes_a_stream_end():
    named = component(lambda: None, provides=Source, name="other")
    components = [Store, Visitor, Supplied[int], named, subscription, Reader, Feed]
    async with (
        Container(components=components, scopes=["session"], stop_timeout=None) as container,
        anyio.create_task_group() as group,
    ):

        async def spared(task_status):
            async with LoopWork(container) as stream:
                stream.scope.resolve(Reader)
                stream.begin_stream()
                with stream.cutoff.block():
                    task_status.started()
                    await anyio.sleep_forever()

        await group.start(spared)
        with pytest.raises(Aborted, match="The stream was ended"), anyio.fail_after(PATIENCE):
            async with LoopWork(container) as stream:
                await stream.scope.aresolve(Subscription)
                stream.begin_stream()
                with stream.cutoff.block():
                    container[Feed].broken.set()
                    await anyio.sleep_forever()
        assert not (await container.aresolve(Feed)).broken.is_set()
        group.cancel_scope.cancel()


async def test_the_watch_ends_with_the_last_stream():
    before = len(anyio.get_running_tasks())
    async with LoopWork(Container()) as stream:
        stream.begin_stream()
    await anyio.wait_all_tasks_blocked()
    assert len(anyio.get_running_tasks()) == before


async def test_the_scope_closes_whatever_an_unfinished_generator_raises_as_it_is_closed():
    class Leaving(BaseException): ...

    log = []

    @factory(scope=Scope.REQUEST)
    async def connection() -> AsyncIterator[int]:
        try:
            yield 1
        except BaseException as outcome:
            log.append(type(outcome))

    def rows():
        try:
            yield 1
        finally:
            raise Leaving

    async with Container(components=[connection], stop_timeout=0) as container:
        with pytest.raises(Leaving):
            async with LoopWork(container) as stream:
                await stream.scope.aresolve(int)
                await stream.in_thread(lambda: None)
                await anext(stream.thread.iterate(rows()))
        assert log == [Leaving]
