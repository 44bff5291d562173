"""The ledger's container, with two more singletons that a test can break from any thread."""

from contextlib import contextmanager

import anyio

from stanchion import Container, Retry, background, lifecycle
from tests.integrations.ledger import Database, Log, transaction
from tests.servers import PATIENCE, eventually


async def until(condition):
    with anyio.fail_after(PATIENCE):
        while not condition():
            await anyio.sleep(0.005)


class Outages:
    """Breaking `Pool` crashes the container. Breaking `Cache` restarts only the cache."""

    def __init__(self, log):
        self.broken, self.down, self.failed_starts = set(), set(), []
        components = [Database, transaction, Pool, Cache]
        self.container = Container(components=components, instances={Log: log, Outages: self})

    @contextmanager
    def of(self, kind):
        self.broken.add(kind)
        try:
            yield
        finally:
            self.broken.discard(kind)

    def wait_for_failed_starts(self):
        """Block until the outage has outlasted two more tries."""
        seen = len(self.failed_starts)
        eventually(lambda: len(self.failed_starts) >= seen + 2)

    def are_over(self):
        return self.container.running and not self.down


class Breakable:
    def __init__(self, outages: Outages):
        self.outages, self.up = outages, False

    async def initialize(self):
        if type(self) in self.outages.broken:
            self.outages.failed_starts.append(type(self))
            raise ConnectionError("there is no route")
        self.outages.down.discard(type(self))
        self.up = True

    async def dispose(self):
        self.outages.down.add(type(self))
        self.up = False

    @background(every=0.005)
    async def watch(self):
        if type(self) in self.outages.broken:
            raise ConnectionError("the connection broke")


@lifecycle
class Pool(Breakable):
    pass


@lifecycle(retry=Retry(attempts=None, delay=0.01, max_delay=0.02))
class Cache(Breakable):
    pass
