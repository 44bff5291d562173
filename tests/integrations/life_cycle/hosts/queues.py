"""The shop on each framework that takes messages."""

import asyncio
import queue
import types
from collections import defaultdict
from concurrent.futures import ThreadPoolExecutor
from contextlib import asynccontextmanager, contextmanager
from functools import partial

from stanchion import Supplied
from stanchion.integrations import Inject
from tests.integrations.life_cycle.hosts.serving import (
    answer_for,
    bridge_to,
    on_a_loop,
)
from tests.integrations.orders import Order
from tests.servers import PATIENCE


@contextmanager
def faststream(shop, key, redis_url):
    from faststream import BaseMiddleware, FastStream, StreamMessage
    from faststream.redis import RedisBroker, StreamSub

    from stanchion.integrations.faststream import setup

    def order(message: Supplied[StreamMessage]) -> Order:
        return shop.order(message.body.decode())

    answers = queue.SimpleQueue()

    class Reporting(BaseMiddleware):
        async def after_processed(self, exc_type=None, exc_val=None, exc_tb=None):
            answers.put("done" if exc_val is None else answer_for(exc_val))

    broker = RedisBroker(redis_url, middlewares=[Reporting], logger=None)
    app = FastStream(broker, logger=None)
    setup(app, shop.container(order))

    def subscriber(kind):
        return broker.subscriber(stream=StreamSub(kind, group="shop", consumer="only"))

    @subscriber("plain")
    def plain(checkout: Inject[key], order: str):
        assert order.startswith(checkout.order.id)
        checkout.run()

    @subscriber("async")
    async def asynchronous(order: str, checkout: Inject[key]):
        await checkout.arun()

    @subscriber("nothing")
    async def nothing(order: str): ...

    @asynccontextmanager
    async def serving():
        async with app.lifespan_context():
            try:
                await app.start()
                yield
            finally:
                await app.stop()

    def ask(kind, order):
        portal.call(partial(broker.publish, order, stream=kind))
        return answers.get(timeout=PATIENCE)

    shop.refusal = LookupError
    with on_a_loop(serving()) as (portal, _):
        yield types.SimpleNamespace(ask=ask)


@contextmanager
def taskiq(shop, key, redis_url):
    from taskiq import TaskiqMessage
    from taskiq.brokers.inmemory_broker import InmemoryResultBackend
    from taskiq.receiver import Receiver
    from taskiq_redis import ListQueueBroker

    from stanchion.integrations.taskiq import setup

    def order(message: Supplied[TaskiqMessage]) -> Order:
        return shop.order(*message.args)

    broker = ListQueueBroker(redis_url, socket_timeout=None)
    broker.with_result_backend(InmemoryResultBackend()).is_worker_process = True
    setup(broker, shop.container(order))

    @broker.task("plain")
    def plain(order: str, checkout: Inject[key]):
        return checkout.run()

    @broker.task("async")
    async def asynchronous(order: str, checkout: Inject[key]):
        return await checkout.arun()

    @broker.task("nothing")
    async def nothing(order: str):
        return "done"

    @asynccontextmanager
    async def serving():
        with ThreadPoolExecutor(2) as threads:
            receiver = Receiver(broker, threads, max_async_tasks=4, run_startup=False)
            try:
                await broker.startup()
                listening = asyncio.create_task(receiver.listen(finish := asyncio.Event()))
                yield
                finish.set()
                await listening
            finally:
                await broker.shutdown()

    async def ask(kind, order):
        sent = await broker.find_task(kind).kiq(order)
        result = await sent.wait_result(check_interval=0.01, timeout=PATIENCE)
        return answer_for(result.error) if result.is_err else result.return_value

    shop.refusal = LookupError
    with on_a_loop(serving()) as (portal, _):
        yield types.SimpleNamespace(ask=partial(portal.call, ask))


@contextmanager
def celery(shop, key):
    from celery.app.task import Context

    from stanchion.integrations.celery import inject, setup
    from tests.integrations.celery_worker import in_memory_app, working

    def order(request: Supplied[Context]) -> Order:
        return shop.order(*request.args)

    app = in_memory_app()

    @app.task(name="plain", shared=False)
    @inject
    def plain(order, checkout: Inject[key]):
        return checkout.run()

    @app.task(name="async", shared=False)
    @inject
    async def asynchronous(order, checkout: Inject[key]):
        return await checkout.arun()

    @app.task(name="nothing", shared=False)
    def nothing(order):
        return "done"

    def ask(kind, order):
        result = app.tasks[kind].delay(order).get(PATIENCE, interval=0.01, propagate=False)
        return answer_for(result) if isinstance(result, Exception) else result

    shop.refusal = LookupError
    with bridge_to(shop.container(order)) as bridge:
        setup(app, bridge)
        with working(app):
            yield types.SimpleNamespace(ask=ask)


@contextmanager
def dramatiq(shop, key, redis_url):
    from dramatiq import Message, Middleware, actor

    from stanchion.integrations.dramatiq import setup
    from tests.integrations.dramatiq_worker import redis_broker, working

    def order(message: Supplied[Message]) -> Order:
        return shop.order(*message.args)

    def plain(order, checkout: Inject[key]):
        return checkout.run()

    async def asynchronous(checkout: Inject[key], order):
        assert order.startswith(checkout.order.id)
        return await checkout.arun()

    def nothing(order):
        return "done"

    answers = defaultdict(queue.SimpleQueue)

    class Reporting(Middleware):
        def after_process_message(self, broker, message, *, result=None, exception=None):
            answers[message.message_id].put(result if exception is None else answer_for(exception))

    def ask(kind, order):
        message = broker.get_actor(kind).message(order)
        answer = answers[message.message_id]
        broker.enqueue(message)
        return answer.get(timeout=PATIENCE)

    shop.refusal = LookupError
    with redis_broker(redis_url) as broker:
        broker.add_middleware(Reporting())
        setup(broker, shop.container(order))
        for name, function in {"plain": plain, "async": asynchronous, "nothing": nothing}.items():
            actor(function, actor_name=name, broker=broker, max_retries=0)
        with working(broker):
            yield types.SimpleNamespace(ask=ask)


@contextmanager
def aiogram(shop, key):
    from aiogram import Dispatcher
    from aiogram.filters import Command
    from aiogram.types import Update

    from stanchion.integrations.aiogram import setup
    from tests.integrations.telegram import fake_telegram

    def order(update: Supplied[Update]) -> Order:
        return shop.order(update.message.text.split()[1])

    dispatcher = Dispatcher()
    setup(dispatcher, shop.container(order))

    @dispatcher.message(Command("plain"))
    def plain(message, checkout: Inject[key]):
        return message.answer(checkout.run())

    @dispatcher.message(Command("async"))
    async def asynchronous(message, checkout: Inject[key]):
        return message.answer(await checkout.arun())

    @dispatcher.message(Command("nothing"))
    async def nothing(message):
        return message.answer("done")

    @dispatcher.error()
    async def apologize(event):
        return event.update.message.answer(answer_for(event.exception))

    @asynccontextmanager
    async def serving():
        async with fake_telegram() as telegram, telegram.polled_by(dispatcher):
            yield telegram

    def ask(kind, order):
        return portal.call(telegram.ask, f"/{kind} {order}")

    shop.refusal = LookupError
    with on_a_loop(serving()) as (portal, telegram):
        yield types.SimpleNamespace(ask=ask)
