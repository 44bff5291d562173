"""The promises hold for any graph, any faults and any moment of cancellation."""

import asyncio
import os
from dataclasses import dataclass
from operator import attrgetter

import anyio
import anyio.lowlevel
from hypothesis import given, settings
from hypothesis import strategies as st

from stanchion import Aborted, Container, Retry, ScopeError, background, health_check
from stanchion.testing import isolated_registry
from tests.runtime.clocks import run
from tests.runtime.world import Boom, Script, World, leaves, no_task_left, perform, stubborn

EXAMPLES = int(os.environ.get("STANCHION_EXAMPLES", "200"))

# Few distinct times, so that things often happen at the same one.
pauses = st.sampled_from([None, 0, 1, 1, 2])
moments = st.tuples(st.integers(0, 9), st.integers(0, 6))
faults = st.sampled_from([None] * 9 + ["raise", "raise", "stubborn", "hang"])


@dataclass
class Spec:
    needs: set
    kind: str
    start: tuple
    stop: tuple
    run: tuple


@st.composite
def graphs(draw):
    specs = []
    for index in range(draw(st.integers(1, 7))):
        needs = draw(st.sets(st.integers(0, index - 1), max_size=3)) if index else set()
        kind = draw(st.sampled_from(["owned", "owned", "busy", "holder", "inline", "plain"]))
        specs.append(Spec(needs, kind, *(draw(st.tuples(pauses, faults)) for _ in range(3))))
    return specs, draw(st.integers(0, len(specs)))


class Trial:
    """The first ``singletons`` components are singletons, and the rest are scoped."""

    def __init__(self, specs, singletons, schedule, native):
        self.world = World("request", schedule)
        self.raised, self.reported, self.below = [], [], []
        self.specs = specs
        for index, spec in enumerate(specs):
            self.below.append({j for i in spec.needs for j in (i, *self.below[i])})
            self.add(f"R{index}", spec, "singleton" if index < singletons else None, native)

    def add(self, name, spec, scope, native):
        world = self.world
        needs = [world.components[index] for index in sorted(spec.needs)]
        if spec.kind == "plain":
            return world.plain(name, *needs, scope=scope)
        steps = {"start": self.step(*spec.start), "stop": self.step(*spec.stop)}
        if spec.kind == "busy":
            steps["run"] = self.step(*spec.run)
        if spec.kind == "holder":
            steps = self.holding(steps, self.step(*spec.run))
        inline = spec.kind == "inline" and not native
        return world.resource(
            name, *needs, scope=scope, inline=inline, start_timeout=4, stop_timeout=4, **steps
        )

    def step(self, pause, fault):
        return {
            None: pause,
            "raise": [pause, self.fail],
            "stubborn": stubborn(3),
            "hang": anyio.sleep_forever,
        }[fault]

    def holding(self, steps, child):
        """Steps that keep a task group open from the end of one to the start of the other."""
        groups = []

        async def enter():
            groups.append(await anyio.create_task_group().__aenter__())
            groups[-1].start_soon(perform, child)

        async def leave():
            groups[-1].cancel_scope.cancel()
            await groups.pop().__aexit__(None, None, None)

        return {"start": [steps["start"], enter], "stop": [leave, steps["stop"]]}

    def fail(self):
        self.raised.append(Boom())
        raise self.raised[-1]

    async def attempt(self, function, *args):
        try:
            await function(*args)
        except Exception as error:
            self.reported += leaves(error)

    async def job(self, container, askers, body):
        async with container.create_scope(needs=() if askers else None) as scope:
            async with anyio.create_task_group() as group:
                for index, moment in askers:
                    group.start_soon(self.attempt, self.ask, scope, index, moment)
                if askers:
                    await self.attempt(scope.aresolve, self.world.components[-1])
            await perform(self.step(*body))

    async def ask(self, scope, index, moment):
        async with anyio.create_task_group() as group:
            group.start_soon(at, moment, group.cancel_scope.cancel)
            await self.attempt(scope.aresolve, self.world.components[index % len(self.specs)])
            group.cancel_scope.cancel()

    def check(self, overlapping=()):
        """``overlapping`` are the scoped components that several scopes may have at once."""
        world = self.world
        world.assert_clean()
        running = []
        for entry in world.log:
            name, what = entry.split()
            index = int(name[1:])
            resources = {i for i in self.below[index] if self.specs[i].kind != "plain"}
            if what == "up":
                assert index not in running or index in overlapping
                running.append(index)
            if what == "dispose":
                running.remove(index)
            assert resources <= set(running), (entry, world.log)
        assert {e for e in self.reported if isinstance(e, Boom)} == set(self.raised)
        assert all(isinstance(e, Boom | TimeoutError | Aborted | ScopeError) for e in self.reported)


async def at(moment, action):
    seconds, steps = moment
    await anyio.sleep(seconds)
    for _ in range(steps):
        await anyio.lowlevel.checkpoint()
    await perform(action)


@settings(max_examples=EXAMPLES)
@given(
    graph=graphs(),
    schedule=st.sampled_from(["levels", "ready"]),
    how=st.sampled_from(["scope", "native", "stop"]),
    moment=moments,
    askers=st.lists(st.tuples(st.integers(0, 6), moments), max_size=3),
    body=st.tuples(pauses, st.sampled_from([None, "raise", "stubborn"])),
)
def test_nothing_is_leaked_or_lost(backend, graph, schedule, how, moment, askers, body):
    native = how == "native" and backend == "asyncio"

    async def main():
        container = trial.world.container(stop_timeout=None)

        async def program():
            async with container:
                await trial.job(container, askers, body)

        with no_task_left():
            if native:
                task = asyncio.create_task(trial.attempt(program))
                await at(moment, [task.cancel, 0, task.cancel])
                await asyncio.wait([task])
                return
            async with anyio.create_task_group() as group:
                group.start_soon(trial.attempt, program)
                if how == "stop":
                    await trial.attempt(at, moment, container.stop)
                else:
                    await at(moment, group.cancel_scope.cancel)

    with isolated_registry():
        trial = Trial(*graph, schedule, native)
        run(backend, main)
    trial.check()


@settings(max_examples=EXAMPLES)
@given(
    graph=graphs(),
    schedule=st.sampled_from(["levels", "ready"]),
    restartable=st.lists(st.booleans(), min_size=7, max_size=7),
    roles=st.lists(st.sampled_from([None, "consumer", "checked"]), min_size=7, max_size=7),
    crashes=st.lists(st.tuples(st.integers(0, 6), moments), min_size=1, max_size=4),
    jobs=st.lists(moments, max_size=3),
    how=st.sampled_from(["scope", "native", "stop"]),
    moment=st.tuples(st.integers(0, 40), st.integers(0, 6)),
)
def test_restarts_leak_and_lose_nothing(
    backend, graph, schedule, restartable, roles, crashes, jobs, how, moment
):
    """Crashes land on singletons, some of which have a policy, while jobs and a stop arrive.

    A consumer opens scopes all the time, and one more when it is cancelled. A checked singleton
    fails its periodic check where another would crash.
    """
    (specs, singletons), alarms, failed = graph, {}, []
    singletons, checking, overlaps = max(singletons, 1), set(), []

    async def consume(consumer):
        container = consumer.container
        try:
            while True:
                await trial.attempt(trial.job, container, [], (2, None))
                await anyio.sleep(7)
        finally:
            with anyio.move_on_after(20, shield=True):
                await trial.attempt(trial.job, container, [], (1, None))

    def check_for(index):
        async def check(instance):
            alarm = alarms.setdefault(index, anyio.Event())
            if instance in checking:
                overlaps.append(index)
            checking.add(instance)
            try:
                await anyio.sleep(1)
            finally:
                checking.discard(instance)
            if alarm.is_set():
                alarms[index] = anyio.Event()
                raise TimeoutError

        return health_check(every=4)(check)

    class Restarting(Trial):
        def add(self, name, spec, scope, native):
            index, world = len(self.world.components), self.world
            needs = [world.components[index] for index in sorted(spec.needs)]
            if spec.kind == "plain":
                return world.plain(name, *needs, scope=scope)

            async def run():
                alarms[index] = anyio.Event()
                await alarms[index].wait()
                self.fail()

            # Its fault strikes the second time, which is in a restart.
            start = Script(spec.start[0], self.step(*spec.start), spec.start[0])
            steps = {"start": start, "stop": self.step(*spec.stop)}
            if scope is not None:
                steps = self.holding(steps, run) if spec.kind == "holder" else {**steps, "run": run}
            retry = Retry(attempts=4, delay=2) if restartable[index] or not index else None
            timeouts = {"start_timeout": 4, "stop_timeout": 4}
            role = roles[index] if scope is not None else None
            if role == "consumer":
                needs.append(Container)
            if role == "checked":
                steps = {"start": start, "stop": self.step(*spec.stop)}
            cls = world.resource(name, *needs, scope=scope, retry=retry, **timeouts, **steps)
            if role == "consumer":
                cls.container = property(attrgetter(f"need{len(needs) - 1}"))
                cls.consume = background(consume)
            if role == "checked":
                cls.check = check_for(index)
            return cls

    def crash(index):
        if alarms:
            [*alarms.values()][index % len(alarms)].set()

    async def main():
        def listen(event):
            if event.kind == "failed":
                failed.extend(leaves(event.error))

        container = trial.world.container(stop_timeout=None, listeners=[listen])

        async def work():
            for moment in jobs:
                await at(moment, None)
                if container.running:
                    await trial.attempt(trial.job, container, [], (2, None))

        async def strike():
            for index, moment in crashes:
                await at(moment, lambda index=index: crash(index))

        async def program():
            async with container, anyio.create_task_group() as group:
                group.start_soon(work)
                group.start_soon(strike)
                group.start_soon(at, jobs[0] if jobs else (3, 0), container.health)
                await anyio.sleep(200)
                if container.running:
                    for component in trial.world.components[:singletons]:
                        container.resolve(component)

        with no_task_left():
            if how == "native" and backend == "asyncio":
                task = asyncio.create_task(trial.attempt(program))
                await at(moment, task.cancel)
                await asyncio.wait([task])
                return
            async with anyio.create_task_group() as group:
                group.start_soon(trial.attempt, program)
                if how == "stop":
                    await trial.attempt(at, moment, container.stop)
                elif moment[1]:
                    await at(moment, group.cancel_scope.cancel)

    with isolated_registry():
        trial = Restarting(specs, singletons, schedule, False)
        run(backend, main)
    trial.reported += [error for error in failed if error not in trial.reported]
    assert not overlaps
    trial.check(range(singletons, len(specs)) if "consumer" in roles[:singletons] else ())
