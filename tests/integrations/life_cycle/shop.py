"""The components behind every host, and what they have been through."""

import sqlite3
import threading
from collections import defaultdict
from collections.abc import Iterator

import anyio

from stanchion import (
    Container,
    Provider,
    Retry,
    Scope,
    background,
    component,
    factory,
    lifecycle,
    service,
)
from tests.integrations.orders import Backend, Order, client, transaction

NEVER_ENDING = "endless", "silent"


class Shop:
    """Shared by a test and the host's threads.

    Attributes:
        refusal: Makes the exception that the host answers with something other than a failure.
        notes: What has happened, by the id of an order, or under "pool" or "cache".
        speak: Lets a thread that is blocked in a silent stream go on.
    """

    def __init__(self):
        self.refusal = None
        self.notes = defaultdict(list)
        self.outage, self.cache_outage = threading.Event(), threading.Event()
        self.speak = threading.Event()

    def container(self, order):
        """``order`` makes an `Order` of what the host supplies."""
        pool, order = component(Pool, provides=[Pool, Backend]), factory(scope=Scope.REQUEST)(order)
        components = [pool, Cache, client, transaction, lease, Checkout, order]
        # With no limit, a stop or restart that waits for something in vain hangs the test.
        return Container(components=components, instances={Shop: self}, stop_timeout=None)

    def order(self, text):
        id, mode = text.rpartition("/")[2].split(".")
        # A restart may have to roll back such a stream from another thread.
        return Order(id, mode, self.refusal, tied_to_thread=not mode.startswith(NEVER_ENDING))


@lifecycle
class Pool:
    def __init__(self, shop: Shop):
        self.shop = shop

    async def initialize(self):
        if self.shop.outage.is_set():
            self.shop.notes["pool"].append("failed")
            raise ConnectionError("no route to the database")
        self.thread = threading.get_ident()
        self.shop.notes["pool"].append("start")

    async def dispose(self):
        self.thread = None
        self.shop.notes["pool"].append("stop")

    @background
    async def watch(self):
        while not self.shop.outage.is_set():
            await anyio.sleep(0.02)
        raise ConnectionError("the pool broke")

    async def ping(self):
        assert self.thread == threading.get_ident()
        await anyio.sleep(0)

    def note(self, subject, what):
        self.shop.notes[subject].append(what)


@lifecycle(retry=Retry(attempts=None, delay=0.01, max_delay=0.02))
class Cache:
    """Unlike the pool, it restarts by itself, and the container goes on running."""

    def __init__(self, shop: Shop):
        self.shop, self.up = shop, False

    async def initialize(self):
        if self.shop.cache_outage.is_set():
            self.shop.notes["cache"].append("failed")
            raise ConnectionError("no route to the cache")
        self.up = True

    async def dispose(self):
        self.up = False

    @background(every=0.02)
    async def watch(self):
        if self.shop.cache_outage.is_set():
            raise ConnectionError("the cache broke")


class Lease:
    pass


@factory(scope=Scope.REQUEST)
def lease(cache: Cache) -> Iterator[Lease]:
    """A restart of the cache waits for a scope that has one."""
    yield Lease()


@service(scope=Scope.REQUEST)
class Checkout:
    def __init__(
        self,
        order: Order,
        connection: sqlite3.Connection,
        pool: Pool,
        cache: Cache,
        lease: Provider[Lease],
    ):
        assert cache.up
        if order.mode.endswith("-with-lease"):
            lease.get()
        self.order, self.connection, self.pool = order, connection, pool

    def run(self):
        assert threading.get_ident() != self.pool.thread, "it would block the event loop"
        self.connection.execute("select 1")
        return self._end()

    async def arun(self):
        await self.pool.ping()
        return self._end()

    def chunks(self):
        yield b"do"
        if self.order.mode.startswith("silent"):
            self.pool.shop.speak.wait()
        while self.order.mode.startswith(NEVER_ENDING):
            threading.Event().wait(0.01)
            yield b"."
        yield b"ne"
        self._end()

    async def achunks(self):
        yield b"do"
        if self.order.mode.startswith("silent"):
            await anyio.sleep_forever()
        while self.order.mode.startswith(NEVER_ENDING):
            await anyio.sleep(0.01)
            yield b"."
        yield b"ne"
        self._end()

    def _end(self):
        self.pool.note(self.order.id, "handled")
        self.order.raise_if_asked()
        return "done"
