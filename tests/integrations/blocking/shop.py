"""The components behind every host. They write what happens to the file named by JOURNAL."""

import os
import sqlite3
import threading
from pathlib import Path

import anyio

from stanchion import Container, Scope, background, component, lifecycle, service
from tests.integrations.orders import Backend, Order, client, transaction


def note(subject, what):
    with open(os.environ["JOURNAL"], "a") as journal:
        journal.write(f"{subject} {what}\n")


@lifecycle
class Pool:
    note = staticmethod(note)

    async def initialize(self):
        if "FAIL_START" in os.environ:
            raise ConnectionError("no route to the database")
        self.home = os.getpid(), threading.get_ident()
        self.broken = anyio.Event()
        note("pool", f"start:{os.getpid()}")

    async def dispose(self):
        note("pool", f"stop:{self.home[0]}:in:{os.getpid()}")

    @background
    async def watch(self):
        await self.broken.wait()
        raise ConnectionError("the pool broke")

    async def ping(self):
        assert self.home == (os.getpid(), threading.get_ident())
        await anyio.sleep(0)
        return os.getpid()


@service(scope=Scope.REQUEST)
class Checkout:
    def __init__(self, order: Order, connection: sqlite3.Connection, pool: Pool):
        connection.execute("select 1")
        self.order, self.connection, self.pool = order, connection, pool

    def run(self):
        self.connection.execute("select 1")
        return self._end()

    async def arun(self):
        await self.pool.ping()
        if self.order.mode == "breaks-pool":
            self.pool.broken.set()
        if self.order.mode == "hangs":
            note(self.order.id, "hanging")
            await anyio.sleep_forever()
        return self._end()

    def chunks(self):
        for _ in range(10**9 if self.order.mode == "endless" else 2):
            self.connection.execute("select 1")
            yield "x" * 1000
        note(self.order.id, "streamed")
        self._end()

    async def achunks(self):
        for _ in range(10**9 if self.order.mode == "endless" else 2):
            await self.pool.ping()
            yield "x" * 1000
        note(self.order.id, "streamed")
        self._end()

    def _end(self):
        self.order.raise_if_asked()
        return os.getpid()


def make_container(*more):
    pool = component(Pool, provides=[Pool, Backend])
    return Container(components=[pool, client, transaction, Checkout, *more])


def read(journal: Path, subject):
    lines = journal.read_text().splitlines() if journal.exists() else []
    return [line.split(" ", 1)[1] for line in lines if line.startswith(f"{subject} ")]
