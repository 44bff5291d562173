"""Many threads and tasks asking at once."""

import sys
import threading
from concurrent.futures import Future

import anyio
import pytest

from stanchion import CircularDependencyError, Container, Scope, ServiceNotFoundError
from tests.wiring.parts import HOT, Cache, Db, component

PATIENCE = 60


def together(*functions):
    """Each function's result or exception. The threads are daemons, so a hang only fails."""
    barrier = threading.Barrier(len(functions))

    def run(function, future):
        barrier.wait()
        try:
            future.set_result(function())
        except BaseException as error:
            future.set_result(error)

    futures = [Future() for _ in functions]
    for pair in zip(functions, futures, strict=True):
        threading.Thread(target=run, args=pair, daemon=True).start()
    return [future.result(PATIENCE) for future in futures]


@pytest.fixture(autouse=True)
def _switch_threads_often():
    interval = sys.getswitchinterval()
    sys.setswitchinterval(1e-5)
    yield
    sys.setswitchinterval(interval)


@pytest.mark.parametrize("scope", [Scope.SINGLETON, Scope.REQUEST])
@pytest.mark.parametrize("failure", [OSError, KeyboardInterrupt])
def test_fifty_threads_build_one_at_a_time_and_retry_after_a_failure(scope, failure):
    asking, alone, attempts = threading.Semaphore(0), threading.Lock(), []

    def slowly(self, arguments):
        assert alone.acquire(blocking=False)
        attempts.append(self)
        if len(attempts) == 1:
            assert all(asking.acquire(timeout=PATIENCE) for _ in range(50))
        alone.release()
        if len(attempts) == 1:
            raise failure

    def ask():
        asking.release()
        return inner[shared]

    shared = component("Shared", scope=scope, body=slowly)
    with Container(components=[shared]).create_scope() as inner:
        results = together(*[ask] * 50)
    assert len(attempts) == 2
    assert results.count(attempts[1]) == 49
    assert sum(isinstance(result, failure) for result in results) == 1


@pytest.mark.parametrize("first", ["is cancelled", "fails"])
async def test_fifty_tasks_get_one_instance_whatever_happens_to_the_first(first):
    go, running, made, results = anyio.Event(), [], [], []

    async def pool() -> Db:
        assert not running
        running.append(1)
        try:
            await go.wait()
        finally:
            running.clear()
        if first == "fails" and not results:
            raise OSError
        made.append(Db())
        return made[-1]

    async def ask(cancel_scope):
        with cancel_scope:
            try:
                await c.aresolve(Db)
            except OSError:
                results.append("failed")
            results.append(await c.aresolve(Db))

    async with Container() as c, anyio.create_task_group() as tasks:
        c.register(pool)
        scopes = [anyio.CancelScope() for _ in range(50)]
        for cancel_scope in scopes:
            tasks.start_soon(ask, cancel_scope)
            if cancel_scope in (scopes[0], scopes[-1]):
                await anyio.wait_all_tasks_blocked()
        if first == "is cancelled":
            scopes[0].cancel()
            await anyio.wait_all_tasks_blocked()
        go.set()
    assert len(made) == 1
    assert results.count(made[0]) == (50 if first == "fails" else 49)


def test_unrelated_types_are_built_in_parallel():
    meeting = threading.Barrier(2, timeout=PATIENCE)

    def meet(self, arguments):
        meeting.wait()

    parts = [component(name, Db, body=meet) for name in "AB"]
    c = Container(components=[*parts, Db])
    assert list(map(type, together(lambda: c[parts[0]], lambda: c[parts[1]]))) == parts


@pytest.mark.parametrize("scope", [Scope.SINGLETON, Scope.REQUEST])
@pytest.mark.parametrize("reads", [1, HOT])
def test_cached_read_does_not_wait_for_a_build(scope, reads):
    def read_from_another_thread(self, arguments):
        [self.read] = together(lambda: inner[cached])

    cached = component("Cached", scope=scope)
    slow = component("Slow", cached, scope=scope, body=read_from_another_thread)
    with Container(components=[cached, slow]).create_scope() as inner:
        [instance] = {inner[cached] for _ in range(reads)}
        assert inner[slow].read is instance


def test_factory_may_call_back_even_from_another_thread():
    c = Container(components=[Db])
    c.register_singleton(Cache, lambda: (c[Db], *together(lambda: c[Db])))
    assert c[Cache] == (c[Db], c[Db])


@pytest.mark.parametrize("scope", list(Scope))
def test_cycle_through_a_call_back_raises(scope):
    first = component("First", scope=scope, body=lambda *_: inner[second])
    second = component("Second", first, scope=scope)
    with Container(components=[first, second]).create_scope() as inner:
        for _ in range(2):
            with pytest.raises(CircularDependencyError, match="Second -> First"):
                inner[second]


def test_cycle_across_threads_raises_in_each():
    begun = [threading.Event() for _ in range(3)]

    def link(index):
        def body(self, arguments):
            begun[index].set()
            assert all(event.wait(PATIENCE) for event in begun)
            c[ring[index - 1]]

        return component(f"Link{index}", body=body)

    ring = [link(index) for index in range(3)]
    c = Container(components=ring)
    results = together(*(c.provider(part).get for part in ring))
    assert list(map(type, results)) == [CircularDependencyError] * 3


def test_changes_while_other_threads_resolve():
    user = component("User", Db, scope=Scope.FACTORY)
    extras = [component(f"Extra{index}", Db) for index in range(200)]
    c = Container(components=[Db, user])

    def read():
        for _ in range(300):
            assert isinstance(c[user].needs[0], Db)
            with pytest.raises(ServiceNotFoundError):
                c[Cache]

    def register(some):
        for extra in some:
            c.register(extra)

    def churn():
        for _ in range(100):
            with c.override(Db, fake := Db()):
                assert c[user].needs == (fake,)
            c.reset()

    writers = (lambda: register(extras[:100]), lambda: register(extras[100:]), churn)
    assert together(read, read, *writers) == [None] * 5
    assert {c[key].needs for key in [user, *extras]} <= {(c[Db],)}
