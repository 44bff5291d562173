"""``health()``: all checks at once, each under a timeout, one result for each component."""

import asyncio
import threading

import anyio
import pytest

from stanchion import Container, NotStartedError, factory, health_check, lifecycle
from tests.runtime.world import Boom, no_task_left, perform


def checked(world, name, *steps, timeout=None, scope=None):
    def check(step):
        async def method(self):
            await perform(step)
            return step is not False

        return health_check(timeout=timeout)(method)

    methods = {f"check{index}": check(step) for index, step in enumerate(steps)}
    return world.plain(name, scope=scope, __module__=__name__, **methods)


async def test_checks_run_at_once_and_fail_alone(singletons):
    error = Boom()
    good = checked(singletons, "Good", 2, 3)
    bad = checked(singletons, "Bad", 1, [2, error])
    denies = checked(singletons, "Denies", False)
    checked(singletons, "Scoped", Boom(), scope="request")
    singletons.plain("Unchecked")
    async with singletons.open() as container:
        began, results = anyio.current_time(), await container.health()
        assert anyio.current_time() - began == 3
    assert list(results) == [good, bad, denies]
    assert results[good] == (good, "Good", None, 3)
    assert [bool(result) for result in results.values()] == [True, False, False]
    assert results[bad].error is error
    assert "returned False" in str(results[denies].error)


async def hang():
    async with anyio.create_task_group() as group:
        group.start_soon(anyio.sleep_forever)
        await anyio.sleep_forever()


async def test_each_check_has_a_timeout(singletons):
    hangs = checked(singletons, "Hangs", hang)
    patient = checked(singletons, "Patient", 8, timeout=10)
    with no_task_left():
        results = await singletons.container().health(timeout=2)
    assert results[patient].healthy
    assert type(results[hangs].error) is TimeoutError
    assert f"within 2 s: it was waiting at {__file__}:" in str(results[hangs].error)


async def test_the_caller_can_be_cancelled(singletons):
    checked(singletons, "Hangs", hang)
    with no_task_left(), anyio.move_on_after(1) as scope:
        await singletons.container().health()
    assert scope.cancelled_caught


@pytest.mark.parametrize("backend", ["asyncio"])
async def test_a_check_that_cancels_itself_has_failed(singletons):
    odd = checked(singletons, "Odd", asyncio.CancelledError())
    assert "was cancelled" in str((await singletons.container().health())[odd].error)


async def test_a_resource_is_healthy_only_while_it_runs():
    @lifecycle
    class Pool:
        async def initialize(self): ...

        async def dispose(self): ...

        @health_check
        async def ping(self): ...

    container = Container(components=[Pool])
    async with container:
        assert (await container.health())[Pool]
    assert type((await container.health())[Pool].error) is NotStartedError


class Client:
    @health_check
    def ping(self):
        return threading.current_thread() is not threading.main_thread()


def test_instances_and_factories_are_checked_and_plain_methods_run_in_a_thread(backend):
    class Other(Client):
        pass

    @factory
    async def other() -> Other:
        return Other()

    async def main():
        async with Container(components=[other], instances={Client: Client()}) as container:
            return await container.health(timeout=None)

    results = anyio.run(main, backend=backend)
    assert {key: result.healthy for key, result in results.items()} == {Client: True, other: True}
