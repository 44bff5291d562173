"""Threads that use a bridge just as its container crashes or its loop ends."""

import asyncio
import random
import sys
import threading
from collections import Counter
from collections.abc import AsyncIterator, Iterator
from concurrent.futures import Future
from queue import SimpleQueue

import anyio
import flask
import pytest

from stanchion import (
    Aborted,
    Container,
    LifecycleError,
    NotStartedError,
    Retry,
    Scope,
    ScopedContainer,
    ScopeError,
    background,
    factory,
    lifecycle,
)
from stanchion.integrations._bridge import streams, waiter
from stanchion.integrations._bridge.blocking_scope import HostedScope
from stanchion.integrations._bridge.sharing import HostLoop
from stanchion.integrations.blocking import Bridge
from stanchion.integrations.flask import Inject, setup
from tests.integrations.blocking.processes import PATIENCE, eventually

backends = pytest.mark.parametrize("backend", ["asyncio", "trio"])


def in_thread(function, *arguments):
    """As an executor's submit, but a thread that hangs does not hang the tests."""
    future = Future()

    def run():
        try:
            future.set_result(function(*arguments))
        except BaseException as error:
            future.set_exception(error)

    threading.Thread(target=run, name="request", daemon=True).start()
    return future


def racing_loop(*, queued_before_close):
    """A loop class that stalls the request's call on its way in, until the loop's last turn."""
    arrived, go_on, queued = (threading.Event() for _ in range(3))

    class Loop(asyncio.SelectorEventLoop):
        def call_soon_threadsafe(self, *args, **kwargs):
            if threading.current_thread().name != "request":
                return super().call_soon_threadsafe(*args, **kwargs)
            arrived.set()
            go_on.wait(PATIENCE)
            try:
                return super().call_soon_threadsafe(*args, **kwargs)
            finally:
                queued.set()

        def close(self):
            if not queued_before_close:
                super().close()
            go_on.set()
            queued.wait(PATIENCE)
            super().close()

    return Loop, arrived


@pytest.mark.parametrize("queued", [True, False], ids=["dropped", "refused"])
def test_a_call_that_meets_the_end_of_the_loop_is_aborted(queued):
    loop, arrived = racing_loop(queued_before_close=queued)
    with Bridge(Container(), backend_options={"loop_factory": loop}) as bridge:
        call = in_thread(bridge.run, anyio.sleep, 0)
        arrived.wait(PATIENCE)
    assert type(call.exception(PATIENCE)) is Aborted


def test_a_call_that_a_hosts_own_loop_drops_is_aborted():
    loop, arrived = racing_loop(queued_before_close=True)

    async def serve():
        async with Container() as container:
            host = HostLoop(container)
            scope = HostedScope(host.container_link, {}).__enter__()
            call = in_thread(scope.run, anyio.sleep, 0)
            arrived.wait(PATIENCE)
            scope.__exit__(None, None, None)
        return call

    call = anyio.run(serve, backend_options={"loop_factory": loop})
    assert type(call.exception(PATIENCE)) is Aborted


@backends
def test_a_call_under_way_at_the_stop_has_ended_when_stop_returns(backend):
    began, ended = threading.Event(), threading.Event()

    async def linger():
        began.set()
        try:
            await anyio.sleep_forever()
        finally:
            with anyio.CancelScope(shield=True):
                await anyio.sleep(0.01)
            ended.set()

    with Bridge(Container(), backend) as bridge:
        call = in_thread(bridge.run, linger)
        began.wait(PATIENCE)
    assert ended.is_set()
    assert type(call.exception(PATIENCE)) is Aborted


@backends
def test_a_scope_made_before_the_stop_cannot_be_entered_after_it(backend):
    with Bridge(Container(), backend) as bridge:
        scope = bridge.create_scope()
    with pytest.raises(Aborted, match="has stopped"), scope:
        pass


@lifecycle
class Feed:
    async def initialize(self):
        self.up, self.broken = True, anyio.Event()

    async def dispose(self):
        self.up = False

    @background
    async def watch(self):
        await self.broken.wait()
        raise ConnectionError("the feed broke")

    async def crash(self):
        self.broken.set()
        await anyio.sleep_forever()


def crash(bridge):
    with pytest.raises(Aborted):
        bridge.run(bridge.resolve(Feed).crash)


@backends
def test_a_thread_does_not_wait_for_a_restart_that_waits_for_its_own_scope(backend):
    bridge = Bridge(Container(components=[Feed], stop_timeout=None), backend)
    with bridge:
        with bridge.create_scope():
            crash(bridge)
            with pytest.raises(Aborted, match="the scope that it holds"):
                bridge.start()
        bridge.start()


@backends
@pytest.mark.parametrize("scoped", [False, True], ids=["bridge", "scope"])
def test_a_resolve_that_a_restart_overtakes_waits_for_it(backend, scoped, monkeypatch):
    restarting, may_start, starts = threading.Event(), threading.Event(), []

    @lifecycle(retry=Retry(delay=0.001))
    class Flaky(Feed):
        async def initialize(self):
            if starts:
                restarting.set()
                await anyio.to_thread.run_sync(may_start.wait)
            starts.append(self)
            await super().initialize()

        async def trip(self):
            self.broken.set()

    kind = ScopedContainer if scoped else Container
    needs_awaiting = kind.needs_awaiting

    def overtaken(source, *keys):
        answer = needs_awaiting(source, *keys)
        if restarting.is_set():
            may_start.set()
        else:
            bridge.run(starts[0].trip)
            restarting.wait(PATIENCE)
        return answer

    with Bridge(Container(components=[Flaky]), backend) as bridge, bridge.create_scope() as scope:
        monkeypatch.setattr(kind, "needs_awaiting", overtaken)
        try:
            assert (scope if scoped else bridge).resolve(Flaky).up
        finally:
            may_start.set()
        assert len(starts) == 2


@backends
@pytest.mark.parametrize("reader", ["reads on", "has stalled"])
def test_an_open_stream_does_not_hold_up_a_restart(backend, reader, monkeypatch):
    monkeypatch.setattr(streams, "GRACE", 0 if reader == "has stalled" else PATIENCE)
    outcomes = []

    @factory(scope=Scope.REQUEST)
    def cursor(feed: Feed) -> Iterator[int]:
        try:
            yield 1
        except Exception as error:
            outcomes.append((type(error), feed.up, threading.current_thread().name))

    app = flask.Flask(__name__)

    @app.get("/")
    def events(cursor: Inject[int]):
        return iter(lambda: "event", None)

    with Bridge(Container(components=[Feed, cursor], stop_timeout=None), backend) as bridge:
        setup(app, bridge)
        with app.test_client().get("/") as response:
            chunks = response.iter_encoded()
            next(chunks)
            crash(bridge)
            if reader == "has stalled":
                in_thread(bridge.start).result(PATIENCE)
            with pytest.raises(Aborted):
                next(chunks)
        bridge.start()
    closer = "stanchion" if reader == "has stalled" else threading.current_thread().name
    assert outcomes == [(Aborted, True, closer)]


@backends
def test_under_stress_every_thread_is_answered_and_every_resource_is_closed(backend, caplog):
    caplog.set_level("CRITICAL", "stanchion")
    log, finished = [], threading.Event()

    class Session:
        committed = False

    @factory(scope=Scope.REQUEST)
    async def connection(feed: Feed) -> AsyncIterator[int]:
        await anyio.sleep(0)
        log.append("connect")
        try:
            yield 1
        finally:
            await anyio.sleep(0)
            log.append("disconnect" if feed.up else "disconnect too late")

    @factory(scope=Scope.REQUEST)
    def session(connection: int) -> Iterator[Session]:
        thread, made = threading.get_ident(), Session()
        log.append("begin")
        try:
            yield made
            made.committed = True
        finally:
            log.append("end" if thread == threading.get_ident() else "end elsewhere")

    bridge = Bridge(Container(components=[Feed, connection, session]), backend)

    def serve():
        while not finished.is_set():
            try:
                bridge.run(anyio.sleep, 0)
                with bridge.create_scope() as scope:
                    made = scope.resolve(Session)
                    scope.run(anyio.sleep, 0)
                log.append("served" if made.committed else "served without a commit")
            except (Aborted, NotStartedError):
                finished.wait(0.001)
            except ScopeError as error:
                assert "is closing" in str(error)

    choose, interval = random.Random(0), sys.getswitchinterval()
    sys.setswitchinterval(1e-5)
    try:
        threads = [in_thread(serve) for _ in range(4)]
        for _ in range(40):
            bridge.start()
            seen = len(log)
            eventually(lambda seen=seen: "served" in log[seen:])
            ending = choose.choice(["stop", "crash", "crash and stop"])
            if ending == "stop":
                bridge.stop()
                continue
            crash(bridge)
            if ending == "crash and stop":
                with pytest.raises(LifecycleError, match="Feed failed to run"):
                    bridge.stop()
    finally:
        finished.set()
        sys.setswitchinterval(interval)
    for thread in threads:
        thread.result(PATIENCE)
    bridge.start()
    bridge.stop()
    counts = Counter(log)
    assert set(counts) == {"connect", "disconnect", "begin", "end", "served"}
    assert (counts["connect"], counts["begin"]) == (counts["disconnect"], counts["end"])


def test_a_step_is_not_lost_to_a_ctrl_c_that_comes_as_its_thread_wakes(monkeypatch):
    class Interrupted(SimpleQueue):
        interruptions = iter([True])

        def get(self, timeout):
            item = super().get(timeout=timeout)
            if next(self.interruptions, False):
                raise KeyboardInterrupt
            return item

    monkeypatch.setattr(waiter, "SimpleQueue", Interrupted)
    waiting, result = waiter.Waiter(), Future()
    interruption = waiting.wait(lambda: waiting.offer(lambda: "ran", result), waiting.finish)
    assert isinstance(interruption, KeyboardInterrupt)
    assert result.result(timeout=0) == "ran"


@backends
def test_the_error_of_a_call_that_a_second_ctrl_c_has_abandoned_is_logged(
    backend, monkeypatch, caplog
):
    def give_up(self, begin, cancel, watch):
        begin()
        raise KeyboardInterrupt

    async def fail():
        raise LookupError("too late")

    with Bridge(Container(components=[]), backend) as bridge:
        with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
            patch.setattr(waiter.Waiter, "wait", give_up)
            bridge.run(fail)
        eventually(lambda: "LookupError: too late" in caplog.text)
    assert "nobody was waiting" in caplog.text
