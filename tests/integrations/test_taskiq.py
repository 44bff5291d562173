"""What is particular to Taskiq. The rest is in life_cycle/."""

import asyncio
from contextlib import suppress
from functools import partial

import pytest
from redis.asyncio import Redis
from taskiq import (
    InMemoryBroker,
    SimpleRetryMiddleware,
    TaskiqDepends,
    TaskiqEvents,
    TaskiqMiddleware,
)
from taskiq.receiver import Receiver
from taskiq_redis import ListQueueBroker

from stanchion import Container, LifecycleError, NotStartedError
from stanchion.integrations.taskiq import Inject, setup
from tests.integrations.ledger import Transaction, make_container
from tests.integrations.life_cycle.shop import Cache, Pool, Shop
from tests.servers import PATIENCE


@pytest.fixture
def anyio_backend():
    return "asyncio"


@pytest.fixture
def broker(log):
    broker = InMemoryBroker(await_inplace=True)
    setup(broker, make_container(log))
    return broker


async def until(condition):
    while not condition():
        await asyncio.sleep(0.01)


async def test_a_workers_event_handlers_inject(broker, log):
    @broker.on_event(TaskiqEvents.WORKER_STARTUP)
    async def warm_up(state, tx: Inject[Transaction]):
        tx.append("up")

    @broker.on_event(TaskiqEvents.WORKER_SHUTDOWN)
    def wind_down(state, tx: Inject[Transaction]):
        tx.append("down")

    await broker.startup()
    await broker.shutdown()
    assert log == ["start", "commit ['up']", "commit ['down']", "stop"]


@pytest.mark.parametrize("place", ["dependency", "client's handler", "middleware"])
async def test_a_place_that_nothing_fills_is_refused_at_start_up(broker, log, place):
    def inner(tx: Inject[Transaction]): ...

    def outer(_=TaskiqDepends(inner)): ...  # noqa: B008

    class Middleware(TaskiqMiddleware):
        def post_execute(self, message, result, tx: Inject[Transaction]): ...

    if place == "dependency":

        @broker.task
        async def job(_=TaskiqDepends(outer)): ...  # noqa: B008

    elif place == "middleware":
        broker.add_middlewares(Middleware())
    else:
        broker.add_event_handler(TaskiqEvents.CLIENT_SHUTDOWN, inner)
    with pytest.raises(TypeError, match="Nothing would fill the parameter 'tx'"):
        await broker.startup()
    assert log == []


async def test_a_worker_that_stops_during_an_outage_sends_its_messages_back(redis_url):
    shop, broker = Shop(), ListQueueBroker(redis_url, queue_name="jobs")
    broker.is_worker_process = True
    setup(broker, Container(components=[Pool], instances={Shop: shop}))

    @broker.task
    async def job(pool: Inject[Pool]):
        pytest.fail("it ran")

    await broker.startup()
    shop.outage.set()
    await until(lambda: "stop" in shop.notes["pool"])
    sent = await job.kiq()
    async with Redis.from_url(redis_url) as redis:
        receiver = Receiver(broker, max_async_tasks=1)
        waiting = asyncio.create_task(receiver.callback(await redis.rpop("jobs")))
        await asyncio.sleep(0)
        with suppress(LifecycleError):  # The stop may meet an attempt to start that is failing.
            await broker.shutdown()
        with pytest.raises(NotStartedError):
            await waiting
        [message] = await redis.lrange("jobs", 0, -1)
    assert broker.formatter.loads(message).task_id == sent.task_id


async def test_a_plain_task_that_was_waiting_for_a_thread_waits_out_an_outage():
    shop, broker = Shop(), InMemoryBroker(sync_tasks_pool_size=1)
    setup(broker, Container(components=[Pool], instances={Shop: shop}))

    @broker.task
    def job(pool: Inject[Pool]):
        return pool.thread is not None

    def crash():
        shop.outage.set()
        asyncio.run(until(lambda: "stop" in shop.notes["pool"]))

    await broker.startup()
    broker.executor.submit(crash)
    sent = await job.kiq()
    await until(lambda: "failed" in shop.notes["pool"])
    shop.outage.clear()
    await broker.wait_all()
    await broker.shutdown()
    assert (await sent.get_result()).return_value is True


@pytest.mark.parametrize("kind", ["plain", "async"])
async def test_a_timeout_that_meets_the_commit_is_no_failure(log, kind):
    broker = InMemoryBroker()
    setup(broker, make_container(log))
    broker.add_middlewares(SimpleRetryMiddleware(default_retry_label=True))

    def plain(tx: Inject[Transaction]):
        tx.on_commit = partial(asyncio.sleep, 1)
        return "done"

    async def asynchronous(tx: Inject[Transaction]):
        return plain(tx)

    task = broker.register_task(plain if kind == "plain" else asynchronous, timeout=0.5)
    await broker.startup()
    result = await (await task.kiq()).wait_result(check_interval=0.01, timeout=PATIENCE)
    await broker.shutdown()
    assert (result.is_err, result.return_value) == (False, "done")
    assert log == ["start", "commit []", "stop"]


async def test_a_message_waits_for_one_singletons_restart_outside_its_timeout():
    shop, broker = Shop(), InMemoryBroker()
    setup(broker, Container(components=[Cache], instances={Shop: shop}))

    @broker.task(timeout=0.05)
    async def job(cache: Inject[Cache]):
        return cache.up

    await broker.startup()
    shop.cache_outage.set()
    await until(lambda: shop.notes["cache"])
    sent, tries = await job.kiq(), len(shop.notes["cache"])
    await until(lambda: len(shop.notes["cache"]) > tries + 10)
    shop.cache_outage.clear()
    result = await sent.wait_result(check_interval=0.01, timeout=PATIENCE)
    await broker.shutdown()
    assert result.return_value is True
