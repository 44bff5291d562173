"""A request's resources, which go as its order says. Each shop binds its own `Backend`."""

import sqlite3
from collections.abc import AsyncIterator, Callable, Iterator
from dataclasses import dataclass
from typing import Protocol

from stanchion import Scope, factory


@dataclass
class Order:
    """Made of the host's request. ``refusal`` makes the exception that the host would answer."""

    id: str
    mode: str
    refusal: Callable[[], Exception]
    tied_to_thread: bool = True

    def raise_if_asked(self):
        if self.mode == "refuses":
            raise self.refusal()
        if self.mode == "raises":
            raise ZeroDivisionError


class Backend(Protocol):
    async def ping(self):
        """Fails on any loop but the one that started it."""

    def note(self, subject, what): ...


class Unbound:
    pass


class Client:
    pass


@factory(scope=Scope.REQUEST)
async def client(backend: Backend, order: Order) -> AsyncIterator[Client]:
    await backend.ping()
    try:
        yield Client()
    finally:
        await backend.ping()
        backend.note(order.id, "disconnect")


@factory(scope=Scope.REQUEST)
def transaction(backend: Backend, order: Order, client: Client) -> Iterator[sqlite3.Connection]:
    """sqlite3 raises if any of this, or a plain handler, runs in another thread."""
    if order.mode == "fails-to-begin":
        raise OSError("too many connections")
    if order.mode == "refused-at-begin":
        raise order.refusal()
    connection = sqlite3.connect(":memory:", check_same_thread=order.tied_to_thread)
    backend.note(order.id, "begin")
    try:
        yield connection
    except Exception as error:
        connection.rollback()
        backend.note(order.id, f"rollback:{type(error).__name__}")
        raise
    else:
        if order.mode == "fails-to-commit":
            raise OSError("the disk is full")
        if order.mode == "refused-at-commit":
            raise order.refusal()
        connection.commit()
        backend.note(order.id, "commit")
    finally:
        connection.close()
