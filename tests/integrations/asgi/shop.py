"""The components behind every framework's test app."""

import threading
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager
from contextvars import ContextVar
from dataclasses import dataclass
from urllib.parse import parse_qsl

import anyio

from stanchion import Container, Scope, background, factory, lifecycle, service
from tests.integrations.asgi.servers import PATIENCE

tenant = ContextVar("tenant", default=None)


class Journal:
    """What has happened in the server's thread, and a gate at which its code can wait."""

    def __init__(self):
        self._changed = threading.Condition()
        self.clear()

    def clear(self):
        self.entries = []
        self.broker_is_down = False
        self.gate = threading.Event()

    def add(self, entry):
        with self._changed:
            self.entries.append(entry)
            self._changed.notify_all()

    def until(self, entry, times=1):
        """Wait for entries whose first words are these."""

        def seen():
            return sum(f"{e} ".startswith(f"{entry} ") for e in self.entries) >= times

        with self._changed:
            assert self._changed.wait_for(seen, PATIENCE), self.entries
        return self.entries

    async def pass_gate(self):
        await anyio.to_thread.run_sync(self.gate.wait, PATIENCE, abandon_on_cancel=True)


class Unbound:
    pass


@dataclass
class Visit:
    """What each framework's app makes of its supplied request."""

    path: str
    query: str
    http_error: object

    def asks(self, name):
        return dict(parse_qsl(self.query)).get(name)


@lifecycle
class Pool:
    def __init__(self, journal: Journal):
        self.journal = journal

    async def initialize(self):
        self.journal.add("pool up")

    async def dispose(self):
        self.journal.add("pool down")


@lifecycle
class Unreachable:
    def __init__(self, pool: Pool):
        pass

    async def initialize(self):
        raise ConnectionError("no route to the broker")

    async def dispose(self):
        pass


@lifecycle
class Heartbeat:
    """Crashes when the broker goes down, and cannot start until that is back."""

    def __init__(self, journal: Journal, pool: Pool):
        self.journal = journal

    async def initialize(self):
        if self.journal.broker_is_down:
            self.journal.add("no broker")
            raise ConnectionError("the broker is down")

    async def dispose(self):
        pass

    @background
    async def beat(self):
        while not self.journal.broker_is_down:
            await anyio.sleep(0.01)
        raise ConnectionError("the heartbeat was lost")


class Transaction:
    def __init__(self, journal):
        self.journal = journal
        self.open = True

    def write(self, row):
        assert self.open
        self.journal.add(row)


@factory(scope=Scope.REQUEST)
async def transaction(pool: Pool, journal: Journal, visit: Visit) -> AsyncIterator[Transaction]:
    if visit.asks("begin") == "refuse":
        raise visit.http_error(403)
    journal.add("begin")
    tx = Transaction(journal)
    try:
        yield tx
    except Exception as error:
        journal.add(f"rollback {type(error).__name__}")
        if visit.asks("rollback") == "translate":
            raise visit.http_error(410) from error
        raise
    finally:
        tx.open = False
    await anyio.lowlevel.checkpoint()
    if visit.asks("commit") is None:
        journal.add("commit")
        return
    journal.add("failed commit")
    if visit.asks("commit") == "conflict":
        raise visit.http_error(409)
    raise Duplicate if visit.asks("commit") == "duplicate" else OSError("the disk is full")


class Duplicate(Exception):
    """Each app answers it with a 418."""


@service(scope=Scope.REQUEST)
class Orders:
    def __init__(self, tx: Transaction, journal: Journal, visit: Visit):
        self.tx, self.journal, self.visit = tx, journal, visit

    def place(self):
        self.tx.write("order")
        if self.visit.asks("handler") == "conflict":
            raise self.visit.http_error(409)
        if self.visit.asks("handler") == "duplicate":
            raise Duplicate
        if self.visit.asks("handler") == "bug":
            raise ZeroDivisionError
        return "placed"

    async def export(self):
        yield b"first\n"
        await self.journal.pass_gate()
        self.place()
        yield b"last\n"


class Tenant:
    pass


@factory(scope=Scope.REQUEST, inline=True)
async def enter_tenant() -> AsyncIterator[Tenant]:
    token = tenant.set("acme")
    try:
        yield Tenant()
    finally:
        tenant.reset(token)


@service(scope=Scope.REQUEST)
class Meeting:
    def __init__(self):
        self.left, self.right = anyio.Event(), anyio.Event()


@factory(scope=Scope.REQUEST, name="left")
async def left(meeting: Meeting) -> str:
    """Starts only if `right` is starting too."""
    meeting.left.set()
    await meeting.right.wait()
    return "left"


@factory(scope=Scope.REQUEST, name="right")
async def right(meeting: Meeting) -> str:
    meeting.right.set()
    await meeting.left.wait()
    return "right"


async def send_receipt(journal):
    await journal.pass_gate()
    journal.add("receipt")


def make_container(journal, *extra):
    components = [Pool, transaction, Orders, enter_tenant, Meeting, left, right, *extra]
    return Container(components=components, instances={Journal: journal})


def lifespan_using(container):
    @asynccontextmanager
    async def lifespan(app):
        journal = container.resolve(Pool).journal
        journal.add("app up")
        try:
            yield
        finally:
            journal.add("app down")

    return lifespan


def on(*frameworks, base_http=True):
    """Limit a test to some frameworks."""

    def mark(test):
        test.frameworks = [
            *frameworks,
            *(f"{f}+BaseHTTPMiddleware" for f in frameworks if base_http),
        ]
        return test

    return mark
