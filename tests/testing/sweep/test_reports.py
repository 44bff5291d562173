import json
import signal
import sys
import threading
from contextlib import suppress
from dataclasses import dataclass

import anyio
import pytest
from anyio.lowlevel import checkpoint

from stanchion import Container, LifecycleError, Retry, lifecycle
from stanchion.testing import SweepError, sweep
from tests.testing.sweep.sweeping import Idle, sweep_of


class Careless(Idle):
    async def initialize(self):
        with suppress(BaseException):
            await anyio.sleep(0.03)


async def test_a_report_prints_and_turns_into_json(caplog):
    progress = []
    report = await sweep_of(Careless, on_progress=lambda *counts: progress.append(counts))
    line = Careless.initialize.__code__.co_firstlineno + 2
    assert str(report) == (
        f"{__file__}:{line}: Careless caught its cancellation and carried on\n"
        f"  when: Careless.initialize is cancelled at {__file__}:{line}\n"
        "  replay: only='Careless.initialize:cancel:1.1'\n"
        f"1 finding in {report.runs} runs"
    )
    data = json.loads(json.dumps(report.as_dict()))
    assert (data["findings"][0]["component"], data["findings"][0]["lineno"]) == ("Careless", line)
    assert progress == [(done + 1, report.runs) for done in range(report.runs)]
    assert caplog.records == []


async def test_each_await_is_cancelled_in_a_run_of_its_own():
    reached = []

    class Steps(Idle):
        async def initialize(self):
            step = 0
            try:
                await checkpoint()
                step = 1
                await checkpoint()
                step = 2
                await checkpoint()
            except BaseException:
                reached.append(step)
                raise

    await sweep_of(Steps)
    assert sorted(set(reached)) == [0, 1, 2]


async def test_a_container_that_does_not_start_is_an_error():
    class Broken(Idle):
        async def initialize(self):
            raise ConnectionError("no database")

    class Stuck(Idle):
        async def initialize(self):
            await anyio.sleep_forever()

    with pytest.raises(SweepError, match=r"does not start: Broken .*no database.*py:\d+") as caught:
        await sweep_of(Broken)
    assert isinstance(caught.value.__cause__, LifecycleError)
    with pytest.raises(SweepError, match=r"Stuck.initialize took over 0.1 s, and was at .*py:\d+"):
        await sweep_of(Stuck, timeout=0.02)


async def test_a_scenario_that_does_not_work_is_an_error():
    with pytest.raises(SweepError, match="the scenario fails: ZeroDivisionError"):
        await sweep_of(Idle, scenario=lambda container: 1 / 0)
    with pytest.raises(SweepError, match="the scenario took over"):
        await sweep_of(scenario=lambda container: anyio.sleep_forever(), timeout=0.02)


async def test_wrong_calls():
    container = Container(components=[Idle])
    with pytest.raises(TypeError, match="lambda"):
        await sweep(container)
    with pytest.raises(TypeError, match="must give a Container"):
        await sweep(dict)
    with pytest.raises(ValueError, match="a new container each time"):
        await sweep(lambda: container)
    with pytest.raises(ValueError, match="timeout="):
        await sweep(Container, timeout=0)
    with pytest.raises(ValueError, match=r"nearest is 'Idle\.dispose:fail'"):
        await sweep_of(Idle, only="Idle.dispose:fial")


async def test_a_cancelled_sweep_stops_its_container_and_restores_the_process():
    log = []

    class Logged(Idle):
        async def dispose(self):
            log.append("disposed")

    async def scenario(container):
        scope.cancel()
        await anyio.sleep_forever()

    hooks = sys.getprofile(), sys.gettrace(), signal.getsignal(signal.SIGURG)
    with anyio.CancelScope() as scope:
        await sweep_of(Logged, scenario=scenario)
    assert scope.cancelled_caught and log == ["disposed"]
    assert hooks == (sys.getprofile(), sys.gettrace(), signal.getsignal(signal.SIGURG))
    assert "stanchion sweep" not in [thread.name for thread in threading.enumerate()]


async def test_sweeps_that_overlap_take_turns():
    counts = []

    async def count(component):
        counts.append(len((await sweep_of(component)).findings))

    async with anyio.create_task_group() as tasks:
        tasks.start_soon(count, Careless)
        tasks.start_soon(count, Idle)
    assert sorted(counts) == [0, 1]


async def test_a_long_back_off_is_not_waited_out():
    @lifecycle(retry=Retry(delay=1000, max_delay=1000))
    class Patient(Idle): ...

    report = await sweep_of(Patient, only="Patient.initialize:fail", timeout=0.2)
    assert report.ok
    assert not [task for task in anyio.get_running_tasks() if task.name == "stanchion sweep"]


@pytest.mark.parametrize("delay", [0, 1000])
async def test_a_start_that_is_tried_for_ever_is_an_error(delay):
    @lifecycle(retry=Retry(attempts=None, delay=delay, max_delay=delay))
    class Hopeful(Idle):
        async def initialize(self):
            raise ConnectionError("no database")

    with pytest.raises(SweepError, match=r"does not start: Hopeful .*no database.*py:\d+"):
        await sweep_of(Hopeful, timeout=0.2)


async def test_an_exception_that_cannot_be_written_to_comes_out_as_itself():
    @dataclass(frozen=True)
    class Frozen(Exception): ...

    def make():
        raise Frozen

    with pytest.raises(Frozen):
        await sweep(make)
