import contextvars
import sqlite3
import threading
from collections.abc import AsyncIterator, Iterator
from concurrent.futures import ThreadPoolExecutor

import anyio
import pytest

from stanchion import (
    Aborted,
    Container,
    LifecycleError,
    NotStartedError,
    Scope,
    ScopeError,
    background,
    factory,
    lifecycle,
    service,
)
from stanchion.integrations.blocking import Bridge
from tests.integrations.blocking.processes import PATIENCE, eventually
from tests.integrations.blocking.shop import Checkout, Pool, make_container, read
from tests.integrations.orders import Client, Order

pytestmark = pytest.mark.usefixtures("journal")


@pytest.fixture(params=["asyncio", "trio"])
def backend(request):
    return request.param


@factory(scope=Scope.REQUEST)
def order() -> Order:
    return Order("order", "ok", LookupError)


@pytest.fixture
def bridge(backend):
    bridge = Bridge(make_container(order), backend)
    yield bridge
    bridge.stop()


def steps(journal):
    return [note.partition(":")[0] for note in read(journal, "pool")]


def test_it_runs_the_container_on_one_loop_and_leaves_no_thread(bridge, backend, journal):
    async def library():
        return anyio.get_cancelled_exc_class().__module__.partition(".")[0]

    before = set(threading.enumerate())
    with bridge:
        assert bridge.running
        assert bridge.run(library) == backend
        with ThreadPoolExecutor(4) as threads:
            assert len(set(threads.map(bridge.run, [bridge.resolve(Pool).ping] * 20))) == 1
    assert not bridge.running
    assert steps(journal) == ["start", "stop"]
    assert set(threading.enumerate()) <= before


def test_start_and_stop_may_be_repeated(bridge, journal):
    for _ in range(2):
        with ThreadPoolExecutor(4) as threads:
            for future in [threads.submit(bridge.start) for _ in range(4)]:
                future.result()
        bridge.stop()
        bridge.stop()
    assert steps(journal) == ["start", "stop"] * 2


def test_it_starts_again_after_async_code_stopped_the_container(bridge, journal):
    with bridge:
        bridge.run(bridge.container.stop)
        assert not bridge.running
        bridge.start()
        bridge.run(bridge.resolve(Pool).ping)
    assert steps(journal) == ["start", "stop"] * 2


def test_a_call_gets_arguments_and_context_and_passes_on_any_exception(bridge):
    variable = contextvars.ContextVar("variable")
    variable.set("caller's")

    async def fail(kind, *, function):
        raise kind(variable.get(), function)

    with bridge:
        for kind in LookupError, RuntimeError, SystemExit:
            with pytest.raises(kind) as caught:
                bridge.run(fail, kind, function=1)
            assert caught.value.args == ("caller's", 1)
        assert bridge.running


def test_a_scope_has_plain_and_async_resources_each_in_its_place(bridge, journal):
    with bridge, bridge.create_scope() as scope:
        checkout = scope.resolve(Checkout)
        assert checkout.run() == scope.run(checkout.arun)
    assert read(journal, "order") == ["begin", "commit", "disconnect"]


def test_a_scopes_exception_is_its_outcome(bridge, journal):
    with pytest.raises(KeyError), bridge, bridge.create_scope() as scope:
        scope.resolve(Checkout)
        raise KeyError
    assert read(journal, "order") == ["begin", "rollback:KeyError", "disconnect"]
    assert steps(journal) == ["start", "stop"]


def test_plain_generators_under_async_resources_stay_in_the_callers_thread(backend):
    threads = []

    def shared() -> Iterator[sqlite3.Connection]:
        connection = sqlite3.connect(":memory:")
        yield connection
        connection.close()

    @factory(scope="batch")
    def lock() -> Iterator[int]:
        threads.append(threading.get_ident())
        yield 1
        threads.append(threading.get_ident())

    @factory(scope=Scope.REQUEST)
    async def client(lock: int) -> AsyncIterator[Client]:
        yield Client()

    container = Container(components=[shared, lock, client], scopes=["batch"])
    with Bridge(container, backend) as bridge:
        assert bridge.resolve(sqlite3.Connection).execute("select 1").fetchone() == (1,)
        with bridge.create_scope("batch") as batch:
            for _ in range(2):
                with batch.create_scope() as scope:
                    scope.resolve(Client)
    assert threads == [threading.get_ident()] * 2


def test_a_scope_with_nothing_to_await_leaves_the_loop_alone(bridge):
    blocked, released = threading.Event(), threading.Event()

    @factory(scope=Scope.REQUEST)
    def session(pool: Pool) -> Iterator[str]:
        yield "session"

    async def block_the_loop():
        blocked.set()
        return released.wait(PATIENCE)

    bridge.container.register(session)
    with bridge, ThreadPoolExecutor(1) as threads:
        blocker = threads.submit(bridge.run, block_the_loop)
        blocked.wait()
        with bridge.create_scope() as scope:
            assert scope.resolve(str) == "session"
        released.set()
        assert blocker.result()


def test_a_resource_registered_while_running_starts_when_it_is_resolved(bridge):
    @factory(name="late")
    async def late() -> str:
        return "started"

    with bridge:
        bridge.container.register(late)
        assert bridge.resolve(str, "late") == "started"


def test_resources_with_threads_of_their_own_keep_them(backend):
    def connect():
        connection = sqlite3.connect(":memory:")
        yield threading.get_ident()
        connection.close()  # It raises in any other thread.

    @factory(in_thread=True)
    def shared() -> Iterator[int]:
        yield from connect()

    @factory(in_thread=True, scope=Scope.REQUEST, name="scoped")
    def scoped() -> Iterator[int]:
        yield from connect()

    container = Container(components=[shared, scoped])
    with Bridge(container, backend) as bridge, bridge.create_scope() as scope:
        assert len({threading.get_ident(), scope.resolve(int), scope.resolve(int, "scoped")}) == 3


def test_a_failed_start_names_the_component_and_can_be_tried_again(bridge, monkeypatch):
    monkeypatch.setenv("FAIL_START", "1")
    with pytest.raises(LifecycleError, match="Pool failed to initialize"):
        bridge.start()
    monkeypatch.delenv("FAIL_START")
    with bridge:
        assert bridge.running


async def break_and_wait(pool):
    pool.broken.set()
    await anyio.sleep_forever()


def test_a_crash_cancels_the_call_disposes_everything_and_is_raised(bridge, journal):
    crash = pytest.raises(LifecycleError, match="Pool failed to run")
    with crash as caught, bridge, bridge.create_scope() as scope:
        scope.run(break_and_wait, scope.resolve(Checkout).pool)
    assert len(caught.value.exceptions) == 1
    assert read(journal, "order") == ["begin", "rollback:Aborted", "disconnect"]
    assert steps(journal) == ["start", "stop"]


def test_a_crash_is_logged_at_once_and_raised_beside_the_bodys_error(bridge, journal, caplog):
    with pytest.raises(LifecycleError) as caught, bridge:
        with pytest.raises(Aborted):
            bridge.run(break_and_wait, bridge.resolve(Pool))
        eventually(lambda: "the pool broke" in caplog.text)
        assert steps(journal) == ["start", "stop"]
        with pytest.raises(Aborted, match="a component failed"):
            bridge.resolve(Pool)
        raise KeyError
    assert isinstance(caught.value.exceptions[0], KeyError)
    assert [failure.component for failure in caught.value.failures] == [Pool]


def test_a_scoped_crash_rolls_back_in_the_thread_when_it_leaves(bridge, journal):
    @service(scope=Scope.REQUEST)
    @lifecycle
    class Lease:
        async def initialize(self):
            self.lost = anyio.Event()

        async def dispose(self): ...

        @background
        async def renew(self):
            self.lost.set()
            raise TimeoutError

    bridge.container.register(Lease)
    with bridge, pytest.raises(LifecycleError, match="Lease"), bridge.create_scope() as scope:
        checkout = scope.resolve(Checkout)
        scope.run(scope.resolve(Lease).lost.wait)
        checkout.run()
    assert read(journal, "order") == ["begin", "rollback:Aborted", "disconnect"]


def test_stop_waits_for_another_threads_scope(bridge, journal):
    with bridge, ThreadPoolExecutor(1) as threads:
        with bridge.create_scope() as scope:
            checkout = scope.resolve(Checkout)
            stopping = threads.submit(bridge.stop)
            eventually(lambda: not bridge.running)
            scope.run(checkout.arun)
        stopping.result()
    assert read(journal, "order") == ["begin", "commit", "disconnect"]


def test_a_scope_that_stop_gave_up_on_is_no_success(backend):
    outcomes = []

    @factory(scope=Scope.REQUEST)
    async def client() -> AsyncIterator[Client]:
        try:
            yield Client()
        except Aborted as error:
            outcomes.append(error)

    with Bridge(Container(components=[client], stop_timeout=0.05), backend) as bridge:
        with pytest.raises(Aborted), bridge.create_scope() as scope:
            scope.resolve(Client)
            bridge.stop()
        assert len(outcomes) == 1


def test_misuse_is_explained(bridge):
    async def call(method, *arguments):
        method(*arguments)

    with pytest.raises(TypeError, match="Container or a function"):
        Bridge("app:container")
    with pytest.raises(TypeError, match="returned None"):
        Bridge(lambda: None).start()
    with pytest.raises(LookupError, match="curio"):
        Bridge(Container(), "curio").start()
    with pytest.raises(NotStartedError, match="with bridge"):
        bridge.resolve(Pool)
    with bridge:
        with pytest.raises(ScopeError, match="already running"), bridge:
            pass
        with pytest.raises(ScopeError, match="already running"):
            Bridge(bridge.container).start()
        for blocking in [(bridge.run, anyio.sleep, 0), (bridge.stop,)]:
            with pytest.raises(RuntimeError, match="await the call instead"):
                bridge.run(call, *blocking)
        assert bridge.running
