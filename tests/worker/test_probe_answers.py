"""What the liveness and readiness probes say, whichever server sends it."""

import json

import anyio
import pytest

from stanchion import LifecycleError, Retry, health_check
from stanchion.testing import isolated_registry
from stanchion.worker import Shutdown
from stanchion.worker._probes import Probes
from tests.runtime.clocks import virtual_options
from tests.runtime.world import Boom, Script, World, no_task_left


@pytest.fixture(params=["asyncio", "trio"])
def anyio_backend(request):
    return request.param, virtual_options(request.param)


@pytest.fixture
def world():
    with isolated_registry():
        yield World("singleton")


def checked(world, name, script):
    async def ping(self):
        await script()

    return world.plain(name, ping=health_check(ping))


async def look(probes):
    """The status of both probes, and the reason that the readiness probe gives."""
    ready = await probes.ready()
    return probes.live().status, ready.status, json.loads(ready.body)["status"]


async def test_it_is_live_throughout_and_ready_only_while_all_is_up(world):
    starts, runs = Script([5, Boom()]), Script([100, Boom()])
    world.resource("Pool", start=starts, run=runs, stop=4, retry=Retry(delay=10, max_delay=10))
    container = world.container()
    probes = Probes(container)
    assert await look(probes) == (200, 503, "stopped")
    async with anyio.create_task_group() as group:
        group.start_soon(container.start)
        await anyio.sleep(7)
        assert await look(probes) == (200, 503, "starting")
    assert await look(probes) == (200, 200, "ready")
    await anyio.sleep(102)
    assert await look(probes) == (200, 503, "restarting")
    assert json.loads((await probes.ready()).body)["components"] == {"Pool": "restarting"}
    await anyio.sleep(30)
    assert await look(probes) == (200, 200, "ready")
    async with anyio.create_task_group() as group:
        group.start_soon(container.stop)
        await anyio.sleep(1)
        assert await look(probes) == (200, 503, "stopping")


@pytest.mark.parametrize("step", ["start", "run"])
async def test_it_is_dead_from_giving_up_until_the_next_start(world, step):
    world.resource("Pool", **{step: Script([5, Boom()])})
    container = world.container()
    probes = Probes(container)
    with pytest.raises(LifecycleError):
        async with container:
            await anyio.sleep(10)
    assert await look(probes) == (503, 503, "crashed")
    async with container:
        assert await look(probes) == (200, 200, "ready")


async def test_a_start_that_is_cancelled_is_no_crash(world):
    world.resource("Pool", start=5)
    container = world.container()
    with anyio.move_on_after(1):
        await container.start()
    assert await look(Probes(container)) == (200, 503, "stopped")


async def test_a_failed_check_is_named_without_its_error(world):
    checked(world, "Good", Script())
    checked(world, "Bad", Script(Boom("password=hunter2")))
    async with world.open() as container:
        answer = await Probes(container).ready()
    assert answer.status == 503
    assert json.loads(answer.body) == {
        "status": "failing",
        "components": {"Good": "ok", "Bad": "failing"},
    }


async def test_a_shutdown_that_is_requested_during_the_checks_counts(world):
    world.add(Shutdown)
    checked(world, "Pool", Script(lambda: container[Shutdown].request()))
    async with world.open() as container:
        assert await look(Probes(container)) == (200, 503, "stopping")


async def test_probes_share_a_run_that_outlives_the_one_that_began_it(world):
    checked(world, "Pool", check := Script(3))
    statuses = []

    async def probe(after, patience):
        await anyio.sleep(after)
        with anyio.move_on_after(patience):
            statuses.append((await probes.ready()).status)

    async with world.open() as container, anyio.create_task_group() as group:
        probes = Probes(container)
        for after, patience in (0, 2), (1, 10), (1, 10):
            group.start_soon(probe, after, patience)
    assert (statuses, len(check.times)) == ([200, 200], 1)


async def test_a_stop_ends_the_checks_and_the_probe_is_answered(world):
    checked(world, "Pool", Script(anyio.sleep_forever))
    container = world.container()

    async def stop():
        await anyio.sleep(1)
        await container.stop()

    with no_task_left(), anyio.fail_after(2):
        await container.start()
        async with anyio.create_task_group() as group:
            group.start_soon(stop)
            assert (await Probes(container).ready()).status == 503


async def test_a_resource_that_nobody_has_asked_for_is_not_missed(world):
    async with world.open() as container:
        late = world.resource("Late")
        late.ping = health_check(lambda self: False)
        container.register(late)
        assert await look(Probes(container)) == (200, 200, "ready")
        await container.aresolve(late)
        assert (await Probes(container).ready()).status == 503
