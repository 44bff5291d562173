"""Dramatiq's own features, with real workers on Redis."""

import asyncio
import queue
import sys
import threading
from contextlib import suppress

import pytest
from dramatiq import GenericActor, Message, Middleware, actor, pipeline
from dramatiq.middleware import (
    AsyncIO,
    CurrentMessage,
    MiddlewareError,
    SkipMessage,
    TimeLimit,
    TimeLimitExceeded,
)
from dramatiq.results import ResultFailure, ResultMissing

from stanchion import NotStartedError
from stanchion.integrations.blocking import Bridge
from stanchion.integrations.dramatiq import Inject, setup
from tests.integrations.blocking.processes import (
    Process,
    assert_each_process_stopped_its_own_pool,
    posix_only,
)
from tests.integrations.dramatiq_worker import redis_broker, working
from tests.integrations.ledger import Log, Transaction, Unbound, make_container
from tests.integrations.outages import Cache, Outages, Pool
from tests.servers import PATIENCE, eventually


class Watching(Middleware):
    """Logs how each attempt has ended, in its order with the commits."""

    def __init__(self, log):
        self.log, self.taken = log, queue.SimpleQueue()

    def before_process_message(self, broker, message):
        self.taken.put(message)

    def after_process_message(self, broker, message, *, result=None, exception=None):
        self.log.append("succeeded" if exception is None else f"failed {type(exception).__name__}")


@pytest.fixture
def watching(log):
    return Watching(log)


@pytest.fixture
def broker(redis_url, log, watching):
    with redis_broker(redis_url) as broker:
        broker.add_middleware(watching)
        setup(broker, make_container(log))
        yield broker


@pytest.fixture
def declare(broker):
    def declare(function, **options):
        return actor(function, broker=broker, **{"max_retries": 0, "min_backoff": 1, **options})

    return declare


@pytest.fixture
def expire(broker):
    """Has the time limit of each running actor pass, as TimeLimit's own thread would notice it."""
    manager = next(m for m in broker.middleware if isinstance(m, TimeLimit)).manager

    def expire():
        manager.deadlines.update({thread: at and 1e-9 for thread, at in manager.deadlines.items()})
        manager._handle_deadlines()

    return expire


def stored(broker, message):
    return message.get_result(backend=broker.get_results_backend())


def result_of(broker, message):
    """Wait for the message's result. A failure is given as the name of its exception."""

    def poll():
        try:
            return [stored(broker, message)]
        except ResultFailure as failure:
            return [failure.orig_exc_type]
        except ResultMissing:
            return []

    return eventually(poll)[0]


def record(entry, transaction: Inject[Transaction]):
    transaction.append(entry)
    return entry


def spin():
    while True:
        threading.Event().wait(0.005)


@pytest.mark.parametrize("catcher", ["nobody", "throws", "on_failure", "retry"])
@pytest.mark.parametrize("place", ["actor", "helper", "caught helper", "time limit", "commit"])
def test_the_answer_and_the_commit_agree(broker, declare, expire, log, place, catcher):
    """Each place fails in the first attempt only. Every attempt writes its number."""
    attempts, reported = [], queue.SimpleQueue()

    def fails(here):
        return place == here and len(attempts) == 1

    @declare
    def helper(here, transaction: Inject[Transaction]):
        assert transaction == attempts[-1:]
        if fails(here):
            raise KeyError(here)

    @declare
    def report(message, error):
        reported.put(error["type"])

    def work(transaction: Inject[Transaction]):
        attempts.append(len(attempts) + 1)
        transaction.append(attempts[-1])
        if fails("actor"):
            raise KeyError
        helper("helper")
        with suppress(KeyError):
            helper("caught helper")
        if fails("time limit"):
            threading.Thread(target=expire).start()
            spin()
        if fails("commit"):
            transaction.fail_to_commit(KeyError())
        return "done"

    error = "TimeLimitExceeded" if place == "time limit" else "KeyError"
    failure = [*([] if place == "commit" else ["rollback [1]"]), f"failed {error}"]
    if place == "caught helper":
        expected, answer = ["commit [1]", "succeeded"], "done"
    elif catcher == "retry":
        expected, answer = [*failure, "commit [2]", "succeeded"], "done"
    else:
        expected, answer = failure, error

    options = {
        "throws": {"throws": (KeyError, TimeLimitExceeded), "max_retries": 1},
        "on_failure": {"on_failure": "report"},
        "retry": {"max_retries": 1},
    }
    sender = declare(work, **options.get(catcher, {}))
    with working(broker):
        assert result_of(broker, sender.send()) == answer
        if catcher == "on_failure" and answer != "done":
            assert reported.get(timeout=PATIENCE) == error
            expected.append("succeeded")
    assert log == ["start", *expected, "stop"]


@pytest.mark.parametrize("interrupt", ["time limit", "shutdown"])
def test_an_interrupt_during_the_commit_does_not_fail_the_message(
    broker, declare, expire, log, interrupt
):
    def work(transaction: Inject[Transaction]):
        async def interrupt_now():
            expire() if interrupt == "time limit" else broker.emit_before("worker_shutdown", None)

        transaction.on_commit = interrupt_now
        return "done"

    sender = declare(work, notify_shutdown=True)
    with working(broker):
        assert result_of(broker, sender.send()) == "done"
    assert log == ["start", "commit []", "succeeded", "stop"]


def test_a_shutdown_notification_rolls_back(broker, declare, log):
    def work(transaction: Inject[Transaction]):
        log.append("begin")
        spin()

    declare(work, notify_shutdown=True).send()
    with working(broker):
        eventually(lambda: "begin" in log)
    assert log == ["start", "begin", "rollback []", "failed Shutdown", "stop"]


def test_a_time_limit_cancels_an_async_actor(broker, declare, expire, log):
    async def work(transaction: Inject[Transaction]):
        try:
            expire()
            await asyncio.Event().wait()
        finally:
            log.append("cancelled")

    sender = declare(work)
    with working(broker):
        assert result_of(broker, sender.send()) == "TimeLimitExceeded"
    assert log == ["start", "cancelled", "rollback []", "failed TimeLimitExceeded", "stop"]


def test_a_skipped_message_rolls_back(broker, declare, log):
    @declare
    def work(transaction: Inject[Transaction]):
        raise SkipMessage

    with working(broker):
        assert result_of(broker, work.send()) is None
    assert log == ["start", "rollback []", "stop"]


def test_a_pipeline_goes_on_only_after_a_commit(broker, declare, log):
    @declare
    def fails(transaction: Inject[Transaction], entry):
        transaction.fail_to_commit(OSError(entry))
        return entry

    first = declare(record)
    with working(broker):
        steps = pipeline([first.message("a"), fails.message(), first.message()], broker=broker)
        assert result_of(broker, steps.run().messages[1]) == "OSError"
        broker.join("default", interval=5, timeout=PATIENCE * 1000)
    assert log == ["start", "commit ['a']", "succeeded", "failed OSError", "stop"]


def test_an_async_actor_that_injects_runs_on_the_containers_loop(broker, declare):
    broker.add_middleware(AsyncIO())
    broker.add_middleware(CurrentMessage())

    @declare
    async def injects(transaction: Inject[Transaction]):
        return [threading.current_thread().name, CurrentMessage.get_current_message().actor_name]

    @declare
    async def does_not():
        return type(threading.current_thread()).__name__

    with working(broker):
        assert result_of(broker, injects.send()) == ["stanchion", "injects"]
        assert result_of(broker, does_not.send()) == "EventLoopThread"


def test_a_class_based_actor_injects_into_perform(broker, log):
    class Record(GenericActor):
        Meta = type("Meta", (), {"broker": broker})

        def perform(self, entry, transaction: Inject[Transaction]):
            return record(entry, transaction)

    with working(broker):
        assert result_of(broker, Record.send("a")) == "a"
    assert log == ["start", "commit ['a']", "succeeded", "stop"]


def test_an_actor_that_calls_itself_stays_in_one_scope(broker, declare, log):
    @declare
    def countdown(number, transaction: Inject[Transaction]):
        transaction.append(number)
        return countdown(number - 1) if number else "done"

    with working(broker):
        assert result_of(broker, countdown.send(1)) == "done"
    assert log == ["start", "commit [1, 0]", "succeeded", "stop"]


@pytest.fixture
def outages(broker, log):
    outages = Outages(log)
    setup(broker, outages.container)
    return outages


def needs_cache(cache: Inject[Cache], transaction: Inject[Transaction]):
    return record("a", transaction)


def attempts_in(log):
    return [entry for entry in log if entry not in ("start", "stop")]


@pytest.mark.parametrize("broken", [Pool, Cache])
def test_an_outage_uses_up_neither_the_time_limit_nor_a_retry(
    broker, declare, expire, log, watching, outages, broken
):
    sender, other = declare(needs_cache), declare(lambda: "done", actor_name="nothing")
    with working(broker):
        with outages.of(broken):
            eventually(lambda: not outages.are_over())
            assert result_of(broker, other.send()) == "done"
            message = sender.send()
            eventually(lambda: watching.taken.qsize() == 2)
            outages.wait_for_failed_starts()
            expire()
        assert result_of(broker, message) == "a"
    assert attempts_in(log) == ["succeeded", "commit ['a']", "succeeded"]


def test_an_actor_that_a_crash_cancels_runs_again(broker, declare, log, outages):
    @declare
    async def work(transaction: Inject[Transaction]):
        if "stop" not in log:
            with outages.of(Pool):
                await asyncio.Event().wait()
        return "done"

    with working(broker):
        assert result_of(broker, work.send()) == "done"
    assert attempts_in(log) == ["rollback []", "commit []", "succeeded"]


@pytest.mark.parametrize("broken", [Pool, Cache])
def test_a_worker_that_stops_in_an_outage_sends_its_message_back(
    broker, declare, log, watching, outages, broken
):
    sender = declare(needs_cache, notify_shutdown=True)
    with working(broker):
        outages.broken.add(broken)
        eventually(lambda: not outages.are_over())
        message = sender.send()
        watching.taken.get(timeout=PATIENCE)
        outages.wait_for_failed_starts()
    with pytest.raises(ResultMissing):
        stored(broker, message)

    outages.broken.clear()
    with working(broker):
        assert result_of(broker, message) == "a"
    assert not watching.taken.get_nowait().options.get("retries")
    assert attempts_in(log) == ["commit ['a']", "succeeded"]


@pytest.mark.parametrize("fault", ["start", "key"])
def test_a_worker_that_cannot_serve_takes_no_message(broker, declare, watching, outages, fault):
    def unbound(thing: Inject[Unbound]): ...

    broker.add_middleware(AsyncIO())
    outages.broken.add(Pool if fault == "start" else None)
    declare(record if fault == "start" else unbound).send("a")
    threads = set(threading.enumerate())
    with pytest.raises(MiddlewareError, match="failed to start"), working(broker):
        pass
    assert set(threading.enumerate()) <= threads
    assert watching.taken.empty()


def test_the_container_stops_if_a_shutdown_hook_raises(broker, log):
    class Failing(Middleware):
        def before_worker_shutdown(self, broker, worker):
            raise KeyError

        after_worker_shutdown = before_worker_shutdown

    broker.add_middleware(Failing())
    with working(broker):
        pass
    assert log == ["start", "stop"]


def test_sending_starts_nothing_and_a_direct_call_needs_a_running_container(broker, declare, log):
    setup(broker, container := make_container(log))
    sender = declare(record)
    assert isinstance(sender.send("a"), Message)
    assert sender("a", transaction=Transaction()) == "a"
    with pytest.raises(NotStartedError, match="Bridge"):
        sender("a")
    assert log == []
    with Bridge(container):
        assert sender("b") == "b"
    assert log == ["start", "commit ['b']", "stop"]


def test_setup_may_follow_the_actors_and_the_latest_holds(redis_url, log):
    with redis_broker(redis_url) as broker:
        sender = actor(record, broker=broker)
        setup(broker, make_container(replaced := Log()))
        setup(broker, lambda: make_container(log))
        with working(broker):
            assert result_of(broker, sender.send("a")) == "a"
    assert (replaced, log) == ([], ["start", "commit ['a']", "stop"])


def test_an_actor_that_injects_nothing_is_left_as_it_is(declare):
    def plain(): ...

    assert declare(plain).fn is plain


def test_bad_arguments_are_refused(declare, log):
    def by_position(transaction: Inject[Transaction], /): ...

    with pytest.raises(MiddlewareError, match="by keyword"):
        declare(by_position)
    with pytest.raises(TypeError, match=r"expected a dramatiq\.Broker"):
        setup(object(), make_container(log))


def test_the_check_command_takes_a_broker(check_app):
    check_app(
        """
        import dramatiq
        from dramatiq.brokers.stub import StubBroker
        from stanchion.integrations.dramatiq import Inject, setup

        app = StubBroker()
        setup(app, container)

        @dramatiq.actor(broker=app)
        def handler(thing: Inject[Key]): ...
        """
    )


WORKER = """
import os

import dramatiq
from dramatiq.brokers.redis import RedisBroker
from dramatiq.middleware import AsyncIO

from stanchion import Scope, Supplied, factory
from stanchion.integrations.dramatiq import Inject, setup
from tests.integrations.blocking.shop import Checkout, make_container
from tests.integrations.orders import Order, Unbound

@factory(scope=Scope.REQUEST)
def order(message: Supplied[dramatiq.Message]) -> Order:
    return Order(*message.args, LookupError)

broker = RedisBroker(url=os.environ["REDIS_URL"])
broker.add_middleware(AsyncIO())
setup(broker, make_container(order))

@dramatiq.actor(broker=broker)
def place(id, mode, checkout: Inject[Unbound if "UNBOUND" in os.environ else Checkout]):
    checkout.run()
"""


@pytest.mark.slow
@posix_only
def test_the_dramatiq_command(broker, declare, redis_url, tmp_path):
    (tmp_path / "actors.py").write_text(WORKER)
    command = [sys.executable, "-m", "dramatiq", "actors:broker", "-p", "1", "-P", tmp_path, "."]
    declare(lambda *args: None, actor_name="place").send("first", "ok")

    with Process(command, tmp_path, {"REDIS_URL": redis_url, "UNBOUND": "1"}) as worker:
        assert worker.wait() != 0
        assert "the parameter 'checkout'" in worker.output()

    with Process(command, tmp_path, {"REDIS_URL": redis_url}) as worker:
        assert "commit" in worker.until("first", "disconnect")
        assert worker.stop() == 0
        assert_each_process_stopped_its_own_pool(worker)
