"""The work that no request starts: the consumer and the periodic task."""

import logging
from dataclasses import dataclass

import anyio
from stanchion import Container, Retry, Supplied, background, lifecycle, service
from stanchion.worker import run_jobs

from orders.book import Order, OrderBook
from orders.queues import Message, Queue
from orders.settings import Settings

logger = logging.getLogger("orders")


async def record(message: Supplied[Message], book: OrderBook) -> None:
    await book.record(Order.model_validate_json(message.body))


@service
@lifecycle
@dataclass
class Consumer:
    container: Container
    queue: Queue

    @background(retry=Retry(attempts=None, max_delay=5))
    async def consume(self) -> None:
        await run_jobs(
            self.container,
            self.queue.take(),
            record,
            concurrency=5,
            timeout=10,
            retry=Retry(attempts=3),
            on_done=self.acknowledge,
        )

    async def acknowledge(self, message: Message, error: BaseException | None) -> None:
        if error is None:  # The job's transaction has committed.
            await self.queue.remove(message)
        else:
            logger.warning("%s stays in the queue: %r", message, error)


@service
@lifecycle
@dataclass
class Janitor:
    container: Container
    settings: Settings

    # After a failed call the process is not ready, so the next try must not wait for the period.
    @background(
        every=lambda self: self.settings.tidy_every, retry=Retry(attempts=None, max_delay=5)
    )
    async def tidy(self) -> None:
        with anyio.fail_after(30):
            async with self.container.create_scope() as scope:
                book = await scope.aresolve(OrderBook)
                await book.forget_older_than(self.settings.keep_for)
