"""Whatever fails, all that started is disposed and every error is raised."""

import asyncio
import re

import anyio
import pytest

from stanchion import Aborted, LifecycleError
from tests.runtime.world import Boom, blamed, leaves, stubborn


async def test_a_failed_start_rolls_back(world):
    error = Boom()
    base = world.resource("Base")
    world.resource("Done", base)
    world.resource("Slow", base, start=100)
    world.resource("Later", world.resource("Bad", base, start=[2, error]))
    with pytest.raises(LifecycleError, match="Bad failed to initialize") as caught:
        await world.cycle(pytest.fail)
    assert leaves(caught.value) == [error]
    assert blamed(caught.value) == [("Bad", "initialize")]
    assert "Later init" not in world.log
    assert world.names("down") == ["Done", "Base"]
    assert world.at["Done dispose"] == 3
    assert isinstance(world.outcomes["Done"], Aborted)
    world.assert_clean()


async def test_a_constructor_that_fails_is_named(world):
    def fail(self):
        raise Boom

    world.resource("Top", world.plain("Plain", world.resource("Base"), __post_init__=fail))
    with pytest.raises(LifecycleError) as caught:
        await world.cycle()
    assert blamed(caught.value) == [("Plain", "construct")]
    assert world.names("down") == ["Base"]


async def test_a_sibling_that_fails_while_it_is_cancelled_is_reported_too(world):
    async def fail_on_the_way_out():
        try:
            await anyio.sleep(100)
        finally:
            raise Boom("second")

    world.resource("First", start=[1, Boom("first")])
    world.resource("Second", start=fail_on_the_way_out)
    with pytest.raises(LifecycleError) as caught:
        await world.cycle()
    assert blamed(caught.value) == [("First", "initialize"), ("Second", "initialize")]


async def test_a_sibling_that_finishes_despite_its_cancellation_is_disposed(world):
    base = world.resource("Base")
    world.resource("Bad", base, start=[1, Boom()])
    world.resource("Late", base, start=stubborn(5), run=100)
    with pytest.raises(LifecycleError) as caught:
        await world.cycle()
    assert blamed(caught.value) == [("Bad", "initialize")]
    assert world.names("down") == ["Late", "Base"]
    assert "Late run" not in world.log


async def test_an_initialize_that_cancels_itself_has_failed(world, backend):
    if backend == "trio":
        pytest.skip("only trio can raise its Cancelled")
    world.resource("Odd", world.resource("Base"), start=asyncio.CancelledError())
    with pytest.raises(LifecycleError) as caught:
        await world.cycle(pytest.fail)
    assert blamed(caught.value) == [("Odd", "initialize")]
    assert "not by the container" in str(leaves(caught.value)[0])
    world.assert_clean()


async def test_failed_disposes_do_not_stop_the_others(world):
    errors = [Boom(1), Boom(2)]
    middle = world.resource("Middle", world.resource("Base"), stop=errors[1])
    world.resource("Top", middle, stop=[1, errors[0]])
    world.resource("Sibling", middle, stop=5)
    with pytest.raises(LifecycleError) as caught:
        await world.cycle()
    assert leaves(caught.value) == errors
    assert blamed(caught.value) == [("Middle", "dispose"), ("Top", "dispose")]
    assert world.names("down") == ["Sibling", "Base"]
    world.assert_clean()


async def test_a_failed_roll_back_is_reported_with_its_cause(world):
    world.resource("Top", world.resource("Base", stop=Boom()), start=Boom())
    with pytest.raises(LifecycleError) as caught:
        await world.cycle()
    assert blamed(caught.value) == [("Base", "dispose"), ("Top", "initialize")]


async def test_the_bodys_error_comes_out_unwrapped(world):
    world.resource("A")
    error = Boom()
    with pytest.raises(Boom) as caught:
        await world.cycle(error)
    assert caught.value is error
    world.assert_clean()


async def test_the_bodys_error_stands_beside_those_of_components(world):
    world.resource("A", stop=Boom("dispose"))
    error = Boom("body")
    with pytest.raises(LifecycleError) as caught:
        await world.cycle(error)
    assert caught.value.exceptions == (error, *caught.value.failures)
    assert blamed(caught.value) == [("A", "dispose")]


async def test_a_scopes_failures_are_listed_with_the_containers(scoped):
    scoped.resource("Tx", scoped.resource("Pool", scope="singleton", stop=Boom()), stop=Boom())
    with pytest.raises(LifecycleError, match="Tx failed to dispose; Pool failed") as caught:
        await scoped.cycle()
    assert blamed(caught.value) == [("Pool", "dispose"), ("Tx", "dispose")]


@pytest.mark.parametrize("kind", [KeyboardInterrupt, SystemExit])
@pytest.mark.parametrize("where", ["body", "start", "run", "stop"])
async def test_an_exit_comes_out_as_itself_after_clean_up(world, kind, where, caplog):
    error, other = kind(), Boom()
    steps = {} if where == "body" else {where: [1, error]}
    world.resource("Top", world.resource("Base", stop=[1, other]), **steps)
    with pytest.raises(kind) as caught:
        await world.cycle(error if where == "body" else 5)
    assert caught.value is error
    assert leaves(error.__cause__) == [other]
    assert [leaves(record.exc_info[1]) for record in caplog.records] == [[other]]
    world.assert_clean()


async def hang():
    await anyio.sleep_forever()


HANG = re.escape(f"{__file__}:{hang.__code__.co_firstlineno + 1} in hang")


async def test_each_dispose_has_a_fresh_timeout_that_names_the_line(world):
    middle = world.resource("Middle", world.resource("Base", stop=4), stop=hang, stop_timeout=2)
    world.resource("Top", middle, stop=hang)
    with pytest.raises(LifecycleError) as caught:
        await world.cycle(stop_timeout=5)
    top, middle = leaves(caught.value)
    assert type(top) is type(middle) is TimeoutError
    assert re.match(f"Top did not dispose within 5 s.*{HANG}", str(top))
    assert re.match(f"Middle did not dispose within 2 s.*{HANG}", str(middle))
    assert world.at["Base down"] == 3 + 5 + 2 + 4


@pytest.mark.parametrize("own", [False, True])
async def test_a_start_timeout_names_the_line(world, own):
    world.resource(
        "Top", world.resource("Base", start=2), start=hang, start_timeout=own * 3 or None
    )
    with pytest.raises(LifecycleError) as caught:
        await world.cycle(start_timeout=50 if own else 3)
    [error] = leaves(caught.value)
    assert type(error) is TimeoutError
    assert re.match(f"Top did not initialize within 3 s.*{HANG}", str(error))
    assert world.at["Base dispose"] == 5


async def test_the_start_timeout_ends_with_the_start(world):
    world.resource("A", run=1000)
    await world.cycle(100, start_timeout=2, stop_timeout=2)
    assert world.at["A ran"] == 101


@pytest.mark.parametrize("inline", [False, True])
async def test_a_start_that_outlasts_its_timeout_fails_and_is_disposed(world, inline):
    world.resource("Late", start=stubborn(5), start_timeout=1, inline=inline)
    with pytest.raises(LifecycleError) as caught:
        await world.cycle(pytest.fail)
    assert "ignored its cancellation" in str(leaves(caught.value)[0])
    assert world.names("down") == ["Late"]


@pytest.mark.parametrize("step", ["start", "stop"])
async def test_an_inline_resource_has_only_the_timeouts_that_it_states(scoped, step):
    patient = scoped.resource("Patient", inline=True, start=50, stop=50)
    scoped.resource("Strict", patient, inline=True, **{step: hang, f"{step}_timeout": 2})
    with pytest.raises(LifecycleError) as caught:
        await scoped.cycle(start_timeout=1, stop_timeout=1)
    [error] = leaves(caught.value)
    assert re.match(f"Strict did not .* within 2 s.*{HANG}", str(error))
    assert "Patient down" in scoped.log


async def test_a_dispose_may_take_any_time_without_a_timeout(world):
    world.resource("A", stop=1000)
    await world.cycle(stop_timeout=None)
    assert world.at["A down"] == 1001
