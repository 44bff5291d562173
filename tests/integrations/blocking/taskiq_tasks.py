from __future__ import annotations

import os

from taskiq import TaskiqEvents, TaskiqMessage
from taskiq_redis import ListQueueBroker, RedisAsyncResultBackend

from stanchion import Scope, Supplied, factory
from stanchion.integrations.taskiq import Inject, setup
from tests.integrations.blocking.shop import Checkout, make_container, note
from tests.integrations.orders import Order, Unbound


@factory(scope=Scope.REQUEST)
def order(message: Supplied[TaskiqMessage]) -> Order:
    return Order(*message.args, LookupError)


def add_tasks(broker):
    container = make_container(order)

    @broker.task("plain")
    def plain(checkout: Inject[Checkout], id: str, mode: str):
        assert id == checkout.order.id
        return checkout.run()

    @broker.on_event(TaskiqEvents.WORKER_STARTUP, TaskiqEvents.WORKER_SHUTDOWN)
    def own_handler(state):
        note("handler", container.running)

    setup(broker, container)

    @broker.task("async")
    async def asynchronous(checkout: Inject[Checkout], id: str, mode: str):
        return await checkout.arun()

    @broker.task("nothing")
    async def nothing(id, mode):
        return "nothing"

    if "UNBOUND" in os.environ:

        @broker.task
        async def unbound(thing: Inject[Unbound]): ...

    return broker


def make_broker(url=None, queue=None):
    url = url or os.environ["REDIS_URL"]
    broker = ListQueueBroker(url, queue_name=queue or os.environ["QUEUE"], socket_timeout=None)
    return add_tasks(broker.with_result_backend(RedisAsyncResultBackend(url)))
