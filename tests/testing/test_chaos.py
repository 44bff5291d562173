from collections.abc import AsyncIterator, Iterator
from typing import Protocol

import anyio
import pytest

from stanchion import (
    AdapterNotFoundError,
    Container,
    LifecycleError,
    Scope,
    ServiceNotFoundError,
    adapter,
    background,
    factory,
    lifecycle,
    service,
)
from stanchion.testing import Chaos, InjectedFault


class Log(list): ...


class Store(Protocol):
    def get(self): ...


class Unbound(Protocol): ...


@lifecycle
class Resource:
    def __init__(self, log: Log):
        self.log = log

    async def initialize(self):
        self.log.append("up")

    async def dispose(self):
        self.log.append("down")

    def get(self): ...


class Plain: ...


def make(*components, **options):
    log = Log()
    return Container(components=components, instances={Log: log}, **options), log


def failures(caught):
    return [(f.component, f.phase, type(f.exceptions[0])) for f in caught.value.failures]


@pytest.mark.parametrize("phase", ["construct", "initialize", "dispose"])
async def test_a_failure_strikes_in_its_phase_and_only_inside_the_block(phase):
    container, log = make(Resource)
    before = dict(vars(Resource))
    with Chaos(container).fail(Resource, phase, ConnectionError()) as chaos:
        assert dict(vars(Resource)) == before
        with pytest.raises(LifecycleError) as caught:
            async with container:
                pass
    assert failures(caught) == [(Resource, phase, ConnectionError)]
    assert log == (["up", "down"] if phase == "dispose" else [])
    assert chaos.injected == 1
    async with container:
        assert log[-1] == "up"


@pytest.mark.parametrize("phase", ["initialize", "dispose"])
async def test_a_hang_meets_the_containers_timeout_and_leaks_nothing(phase):
    limit = "start_timeout" if phase == "initialize" else "stop_timeout"
    container, log = make(Resource, **{limit: 0.01})
    with Chaos(container).hang(Resource, phase), pytest.raises(LifecycleError) as caught:
        async with container:
            pass
    assert failures(caught) == [(Resource, phase, TimeoutError)]
    assert log == (["up", "down"] if phase == "dispose" else [])


async def test_leaving_the_block_ends_a_hang():
    container, log = make(Resource)
    async with anyio.create_task_group() as tasks:
        with Chaos(container).hang(Resource) as chaos:
            tasks.start_soon(container.start)
            while not chaos.injected:
                await anyio.lowlevel.checkpoint()
            assert log == []
    await container.stop()
    assert log == ["up", "down"]


async def test_faults_chain_in_order():
    container, _ = make(Resource)
    began = anyio.current_time()
    chaos = Chaos(container).delay(Resource, "initialize", 0.03).fail(Resource, times=1)
    with chaos:
        with pytest.raises(LifecycleError):
            await container.start()
        async with container:
            assert anyio.current_time() - began >= 0.05
    assert chaos.injected == 3


async def test_a_port_a_bound_port_and_multi_adapters_can_be_aimed_at():
    @adapter.for_(Store)
    class Single(Resource): ...

    @adapter.for_(Store, multi=True)
    class Member(Resource): ...

    bound = make(Resource)[0]
    bound.bind(Store, Resource)
    cases = [(make(Single)[0], Store, Single), (make(Single)[0], Single, Single)]
    cases += [(make(Member)[0], Store, Member), (bound, Store, Resource)]
    for container, target, culprit in cases:
        with Chaos(container).fail(target), pytest.raises(LifecycleError) as caught:
            await container.start()
        assert failures(caught) == [(culprit, "initialize", InjectedFault)]


async def test_a_background_task_can_be_crashed():
    class Poller(Resource):
        @background
        async def poll(self):
            await anyio.sleep_forever()

    container, log = make(Poller)
    with Chaos(container).fail(Poller, "run", OSError), pytest.raises(LifecycleError) as caught:
        async with container:
            await anyio.sleep_forever()
    assert failures(caught) == [(Poller, "run", OSError)]
    assert log == ["up", "down"]


async def test_a_dispose_fault_strikes_a_task_group_that_passes_the_outcome_on():
    @factory(scope=Scope.REQUEST)
    async def group() -> AsyncIterator[int]:
        async with anyio.create_task_group():
            yield 1

    container, _ = make(group)
    async with container:
        with Chaos(container).fail(group, "dispose"), pytest.raises(LifecycleError) as caught:
            async with container.create_scope():
                raise KeyError
    (failure,) = caught.value.failures
    assert failure.subgroup(InjectedFault) and not failure.subgroup(KeyError)


def test_a_plain_scope_is_reached_without_an_event_loop():
    @factory(scope=Scope.REQUEST)
    def session(log: Log) -> Iterator[int]:
        yield 1
        log.append("closed")

    container, log = make(session)
    chaos = Chaos(container).fail(int, "dispose")
    with chaos, pytest.raises(LifecycleError), container.create_scope():
        pass
    assert log == ["closed"]
    chaos = Chaos(container).hang(session)
    with chaos, pytest.raises(LifecycleError) as caught, container.create_scope():
        pass
    assert caught.group_contains(RuntimeError, match="cannot hang")


def strikes(container, count):
    outcomes = []
    for _ in range(count):
        try:
            container.resolve(container.list_registered()[-1])
            outcomes.append(None)
        except Exception as error:
            outcomes.append(type(error))
    return outcomes


@pytest.fixture
def transient():
    @service(scope=Scope.FACTORY)
    class Transient: ...

    container = make(Transient)[0]
    assert not any(strikes(container, 50))  # By now it is built by the fast path.
    return container, Transient


def test_probability_is_seeded(transient):
    container, target = transient

    def pattern(seed):
        with Chaos(container, seed=seed).fail(target, "construct", probability=0.3):
            return strikes(container, 200)

    assert pattern(1) == pattern(1) != pattern(2)
    assert 40 < pattern(1).count(InjectedFault) < 80


def test_blocks_nest_and_may_end_in_any_order(transient):
    container, target = transient
    outer = Chaos(container).fail(target, "construct", KeyError).__enter__()
    with Chaos(container).fail(target, "construct", OSError, times=2):
        assert strikes(container, 3) == [OSError, OSError, KeyError]
    assert strikes(container, 1) == [KeyError]
    with Chaos(container).fail(target, "construct", OSError):
        outer.__exit__()
        assert strikes(container, 1) == [OSError]
    assert strikes(container, 1) == [None]


@pytest.mark.parametrize(
    ("aim", "error", "message"),
    [
        (lambda c: c.fail(bytes), ServiceNotFoundError, "bytes"),
        (lambda c: c.fail(make), ServiceNotFoundError, "make"),
        (lambda c: c.hang(Unbound), AdapterNotFoundError, "Unbound"),
        (lambda c: c.fail(Log, "construct"), ValueError, "ready object"),
        (lambda c: c.fail(Plain), ValueError, "not a resource"),
        (lambda c: c.hang(Plain, "construct"), ValueError, "without awaiting"),
        (lambda c: c.fail(Resource, "run"), ValueError, "no @background"),
        (lambda c: c.fail(Resource, "start"), ValueError, "phase is one of"),
        (lambda c: c.fail(Resource, "dispose", "boom"), TypeError, "exception"),
        (lambda c: c.fail(Resource, times=-1), ValueError, "times="),
        (lambda c: c.fail(Resource, probability=30), ValueError, "probability="),
        (lambda c: c.delay(Resource, "dispose", -1), ValueError, "seconds"),
    ],
)
def test_a_fault_that_could_never_strike_is_refused(aim, error, message):
    with pytest.raises(error, match=message):
        aim(Chaos(make(Resource, Plain)[0]))
