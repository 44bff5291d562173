"""Which errors a policy retries, when its count starts afresh, and how much it logs."""

from collections.abc import AsyncIterator
from typing import Union

import anyio
import pytest

from stanchion import (
    Container,
    LifecycleError,
    Retry,
    ScopeError,
    ServiceNotFoundError,
    Supplied,
    background,
    factory,
    lifecycle,
)
from stanchion.worker import run_jobs
from tests.groups import ExceptionGroup
from tests.runtime.world import Boom, Script, blamed, leaves

FOR_EVER = Retry(attempts=None, delay=1, max_delay=1)


@pytest.fixture(params=["set-up", "background", "restart", "job"])
def try_under(request, singletons):
    """Performs a step under a policy, in each place that takes one. Returns the final errors."""

    async def run(retry, step):
        if request.param == "job":
            errors = []

            async def handle(job: Supplied[int]):
                await step()

            async with singletons.container() as run.container:
                with anyio.fail_after(100):
                    await run_jobs(
                        run.container,
                        [1],
                        handle,
                        retry=retry,
                        on_done=lambda _, e: errors.append(e),
                    )
            return leaves(errors[0])
        if request.param == "background":

            async def work(self):
                await step()

            singletons.add(lifecycle(type("A", (), {"work": background(retry=retry)(work)})))
        else:
            name = "start" if request.param == "set-up" else "run"
            singletons.resource("A", retry=retry, **{name: [1, step]})
        run.container = singletons.container()
        try:
            with anyio.fail_after(100):
                async with run.container:
                    await anyio.sleep(50)
        except LifecycleError as error:
            return leaves(error)
        return []

    return run


async def test_a_predicate_is_asked_about_each_leaf(try_under):
    last = Boom("fatal")
    step = Script(Boom("blip"), ExceptionGroup("", [Boom("blip"), Boom("blip")]), last)
    errors = await try_under(Retry(attempts=None, on=lambda e: e.args == ("blip",)), step)
    assert (errors[-1], len(step.times)) == (last, 3)


async def test_a_predicate_that_raises_loses_neither_error(try_under, caplog):
    error = Boom()
    assert await try_under(Retry(on=lambda e: e.errno), Script(error)) == [error]
    assert "AttributeError" in caplog.text


@pytest.mark.parametrize(
    "on",
    [Script.__call__, lambda: True, (OSError, callable), int, Union[OSError, KeyError]],  # noqa: UP007
)
def test_a_bad_predicate_is_refused(on):
    with pytest.raises(TypeError, match="on="):
        Retry(on=on)


@pytest.mark.parametrize("on", [Exception, lambda error: True])
@pytest.mark.parametrize("fault", [ServiceNotFoundError, ScopeError, KeyError])
async def test_a_wiring_error_or_a_singletons_constructor_is_not_retried(
    try_under, singletons, fault, on
):
    key = int
    if fault is ScopeError:
        key = singletons.plain("Session", scope="request")
    elif fault is KeyError:
        key = singletons.plain("Settings", __post_init__=lambda self: {}["DATABASE_URL"])
    errors = await try_under(Retry(None, on=on), lambda: try_under.container.resolve(key))
    assert [type(error) for error in errors] == [fault]


async def test_a_policy_that_names_the_class_of_such_an_error_retries_it(try_under):
    step = Script(lambda: try_under.container.resolve(int))
    assert await try_under(Retry(on=ServiceNotFoundError), step) == []
    assert len(step.times) == 2


@pytest.mark.parametrize("scope", [None, "factory"])
async def test_a_policy_does_not_cover_the_constructor_of_a_parameter(world, scope):
    settings = world.plain("Settings", scope=scope, __post_init__=lambda self: {}["DATABASE_URL"])
    world.resource("Pool", settings, retry=FOR_EVER)
    with pytest.raises(LifecycleError) as caught, anyio.fail_after(100):
        await world.cycle()
    assert [failure.component for failure in caught.value.failures] == [settings]


async def test_a_policy_covers_its_own_constructor_and_that_of_a_jobs_scoped_component():
    faults = {"pool": [Boom()], "session": [Boom()]}

    def stumble(name):
        if faults[name]:
            raise faults[name].pop()

    @lifecycle(retry=FOR_EVER)
    class Pool:
        def __init__(self):
            stumble("pool")

        async def initialize(self): ...

        async def dispose(self): ...

    @factory(scope="request")
    def session(pool: Pool) -> str:
        stumble("session")
        return "session"

    async def handle(job: Supplied[int], session: str): ...

    async with Container(components=[Pool, session]) as container:
        assert (await run_jobs(container, [1], handle, retry=FOR_EVER)).succeeded == 1


async def test_a_restart_retries_the_constructor_of_a_dependent(singletons):
    faults = [None, Boom(), None]

    def construct(self):
        if fault := faults.pop(0):
            raise fault

    @singletons.add
    @factory(retry=FOR_EVER)
    async def pool() -> AsyncIterator[int]:
        async with anyio.create_task_group() as group:
            group.start_soon(crash)
            yield 1
            group.cancel_scope.cancel()

    crash = Script([5, Boom()])
    singletons.resource("Cache", singletons.plain("Repo", int, __post_init__=construct))
    await singletons.cycle(50)
    assert singletons.names("up") == ["Cache", "Cache"]


@pytest.mark.parametrize(("between", "survives"), [(1000, True), (10, False)])
async def test_a_long_run_starts_a_dependents_count_afresh(singletons, between, survives):
    runs = Script(*([between, Boom()] for _ in range(5)))
    pool = singletons.resource("Pool", run=runs, retry=FOR_EVER)
    starts = Script(None, *(step for _ in range(5) for step in (Boom(), None)))
    singletons.resource("Cache", pool, start=starts, retry=Retry(attempts=3))
    if survives:
        await singletons.cycle(6000)
        assert singletons.names("up").count("Cache") == 6
    else:
        with pytest.raises(LifecycleError) as caught:
            await singletons.cycle(6000)
        assert blamed(caught.value).count(("Cache", "initialize")) == 3


async def test_each_distinct_error_has_one_traceback_and_each_try_one_line(try_under, caplog):
    refused = [Boom(f"port {port}\nrefused") for port in (40001, 40002, 5)]
    await try_under(FOR_EVER, Script(*refused[:2], Boom("starting up"), refused[2]))
    assert [bool(record.exc_info) for record in caplog.records] == [True, False, True, False]
    assert caplog.messages[1].endswith("(Boom: port 40002 refused)")


async def test_jobs_share_a_traceback_and_a_later_outage_has_its_own(caplog):
    step = Script(Boom(), Boom(), None, None, Boom())

    async def handle(job: Supplied[int]):
        await step()

    async with Container() as container:
        await run_jobs(container, [1, 2], handle, retry=FOR_EVER)
        await anyio.sleep(3600)
        await run_jobs(container, [3], handle, retry=FOR_EVER)
    assert [bool(record.exc_info) for record in caplog.records] == [True, False, True]
