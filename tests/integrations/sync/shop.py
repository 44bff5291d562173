"""The components behind every host. They write what happens to the file named by JOURNAL."""

import os
import sqlite3
import threading
from collections.abc import AsyncIterator, Callable, Iterator
from dataclasses import dataclass
from pathlib import Path

import anyio

from stanchion import Container, Scope, background, factory, lifecycle, service


def note(subject, what):
    with open(os.environ["JOURNAL"], "a") as journal:
        journal.write(f"{subject} {what}\n")


@dataclass
class Order:
    """Made of the host's request. ``refusal`` makes the exception that the host would answer."""

    id: str
    mode: str
    refusal: Callable[[], Exception]


class Unbound:
    pass


@service
@lifecycle
class Pool:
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


class Client:
    pass


@factory(scope=Scope.REQUEST)
async def client(pool: Pool, order: Order) -> AsyncIterator[Client]:
    await pool.ping()
    try:
        yield Client()
    finally:
        await pool.ping()
        note(order.id, "disconnect")


@factory(scope=Scope.REQUEST)
def transaction(order: Order, client: Client) -> Iterator[sqlite3.Connection]:
    """sqlite3 raises if any of this, or a plain handler, runs in another thread."""
    if order.mode == "refused-at-start":
        raise order.refusal()
    connection = sqlite3.connect(":memory:")
    note(order.id, "begin")
    try:
        yield connection
    except Exception as error:
        connection.rollback()
        note(order.id, f"rollback:{type(error).__name__}")
        raise
    else:
        if order.mode == "commit-fails":
            raise OSError("the disk is full")
        if order.mode == "refused-at-commit":
            raise order.refusal()
        connection.commit()
        note(order.id, "commit")
    finally:
        connection.close()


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
        if self.order.mode == "refuses":
            raise self.order.refusal()
        if self.order.mode == "raises":
            raise ZeroDivisionError
        return os.getpid()


def make_container(*more):
    return Container(components=[Pool, client, transaction, Checkout, *more])


def read(journal: Path, subject):
    lines = journal.read_text().splitlines() if journal.exists() else []
    return [line.split(" ", 1)[1] for line in lines if line.startswith(f"{subject} ")]
