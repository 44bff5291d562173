"""When a background method is called, what a failed call leads to, and how health sees it."""

import anyio
import pytest

from stanchion import Container, LifecycleError, Retry, background, lifecycle
from tests.runtime.world import Boom, Script, blamed, leaves


def poller(script, **settings):
    @lifecycle(retry=settings.pop("restart", None))
    class Poller:
        async def initialize(self):
            self.period = 7

        @background(**settings)
        async def poll(self):
            await script()

    return Poller


async def call_times(script, seconds, **settings):
    began = anyio.current_time()
    async with Container(components=[poller(script, **settings)]):
        await anyio.sleep(seconds)
    return [round(time - began, 3) for time in script.times]


@pytest.mark.parametrize(
    ("settings", "times"),
    [
        ({"every": 10, "first_after": 3}, [3, 13, 23]),
        ({"every": 10, "first_after": 0}, [0, 10, 20]),
        ({"first_after": 3}, [3]),
        ({"first_after": 100}, []),
        ({"every": lambda it: it.period, "first_after": lambda it: it.period + 1}, [8, 15, 22]),
    ],
)
async def test_the_calls_follow_the_schedule(settings, times):
    assert await call_times(Script(), 25, **settings) == times


async def test_a_failed_call_is_logged_and_the_next_comes_at_its_period(caplog):
    script = Script([1, Boom("down")], [1, Boom("down")])
    assert await call_times(script, 25, every=10, on_error="log") == [0, 10, 20]
    assert [(r.levelname, r.getMessage(), bool(r.exc_info)) for r in caplog.records] == [
        ("ERROR", "Poller.poll failed", True),
        ("ERROR", "Poller.poll failed (Boom: down)", False),
    ]


async def test_each_period_has_its_own_attempts():
    script, retry = Script(*(Boom() for _ in range(3))), Retry(attempts=2, delay=0)
    times = await call_times(script, 25, every=10, on_error="log", retry=retry)
    assert times == [0, 0, 10, 10, 20]


async def test_an_exit_is_not_just_logged():
    with pytest.raises(SystemExit):
        await call_times(Script(SystemExit(2)), 25, every=10, on_error="log")


@pytest.mark.parametrize(
    ("every", "error"),
    [(lambda _: 0, ValueError), (lambda _: "5", TypeError), (lambda it: it.typo, AttributeError)],
)
async def test_a_bad_period_fails_the_start_whatever_the_policy(every, error):
    container = Container(components=[poller(Script(), every=every, restart=Retry(None))])
    with pytest.raises(LifecycleError) as caught:
        await container.start()
    assert blamed(caught.value) == [("Poller", "run")]
    assert [type(leaf) for leaf in leaves(caught.value)] == [error]


@pytest.mark.parametrize(
    ("settings", "error", "words"),
    [
        ({"on_error": "log"}, ValueError, "needs every="),
        ({"every": 1, "on_error": "ignore"}, ValueError, "'raise' or 'log'"),
        ({"first_after": -1}, ValueError, "first_after="),
        ({"first_after": "1"}, TypeError, "first_after="),
        ({"every": lambda: 1}, TypeError, "function of the instance"),
        ({"every": Script.__call__}, TypeError, "plain function"),
    ],
)
def test_bad_arguments_are_refused(settings, error, words):
    with pytest.raises(error, match=words):
        background(**settings)


async def health_at(component, *moments):
    began, found = anyio.current_time(), []
    async with Container(components=[component]) as container:
        for moment in moments:
            await anyio.sleep_until(began + moment)
            found.append((await container.health())[component].healthy)
    return found


@pytest.mark.parametrize("settings", [{"on_error": "log"}, {"retry": Retry(None, 0, 0)}])
async def test_a_periodic_method_is_unhealthy_from_a_failure_until_a_call_returns(settings):
    component = poller(Script(None, [1, Boom()], 13), every=10, **settings)
    assert await health_at(component, 5, 12, 23, 35) == [True, False, False, True]


async def test_a_consumer_that_keeps_failing_is_unhealthy_also_during_its_calls():
    script = Script(*([5, Boom()] for _ in range(4)), anyio.sleep_forever)
    component = poller(script, retry=Retry(None, delay=0))
    assert await health_at(component, 4, 5.5, 14, 19, 25, 27) == [
        *(True, False, False, False, False, True)
    ]


async def test_a_consumer_is_healthy_soon_after_a_single_failure():
    component = poller(Script([30, Boom()], anyio.sleep_forever), retry=Retry(None, delay=0))
    assert await health_at(component, 30.5, 31.5) == [False, True]
