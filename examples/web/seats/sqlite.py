"""Seats in SQLite, with a transaction for each request."""

import os
from collections.abc import AsyncIterator
from contextlib import AbstractAsyncContextManager, asynccontextmanager
from pathlib import Path
from typing import NewType, Protocol

import aiosqlite
import anyio
from stanchion import Profile, Scope, adapter, factory, health_check, lifecycle

from seats.booking import Seats

DatabasePath = NewType("DatabasePath", Path)


@factory(profile=Profile.PRODUCTION)
def database_path() -> DatabasePath:
    return DatabasePath(Path(os.environ.get("SEATS_DATABASE", "seats.db")))


class Connections(Protocol):
    def connect(self) -> AbstractAsyncContextManager[aiosqlite.Connection]: ...


@adapter.for_(Connections, profile=Profile.PRODUCTION)
@lifecycle
class Database:
    def __init__(self, path: DatabasePath) -> None:
        self.path = path

    async def initialize(self) -> None:
        async with self.connect(create=True) as connection:
            await connection.executescript(
                "PRAGMA journal_mode = WAL;"
                "CREATE TABLE IF NOT EXISTS seats (seat TEXT PRIMARY KEY, guest TEXT NOT NULL)"
            )

    async def dispose(self) -> None:
        async with self.connect() as connection:
            await connection.executescript("PRAGMA optimize")

    @health_check(timeout=2)
    async def answers(self) -> None:
        async with self.connect() as connection:
            await connection.execute_fetchall("SELECT 1 FROM seats LIMIT 1")

    @asynccontextmanager
    async def connect(self, *, create: bool = False) -> AsyncIterator[aiosqlite.Connection]:
        # mode=rw: a file that has gone is an error, not a new and empty database.
        uri = f"{self.path.resolve().as_uri()}?mode={'rwc' if create else 'rw'}"
        # Cancelled half-way, aiosqlite's thread would still open the file, and nobody close it.
        with anyio.CancelScope(shield=True):
            connection = await aiosqlite.connect(uri, uri=True, timeout=30)
        try:
            yield connection
        finally:
            with anyio.CancelScope(shield=True):
                await connection.close()


@factory(profile=Profile.PRODUCTION, scope=Scope.REQUEST)
async def transaction(database: Connections) -> AsyncIterator[aiosqlite.Connection]:
    # A request's exception arrives at the yield, and closing without a commit rolls back.
    async with database.connect() as connection:
        yield connection
        await connection.commit()


@adapter.for_(Seats, profile=Profile.PRODUCTION, scope=Scope.REQUEST)
class SqliteSeats:
    def __init__(self, connection: aiosqlite.Connection) -> None:
        self._connection = connection

    async def holders(self) -> dict[str, str]:
        rows = await self._connection.execute_fetchall("SELECT seat, guest FROM seats")
        return {seat: guest for seat, guest in rows}  # noqa: C416

    async def take(self, seat: str, guest: str) -> bool:
        statement = "INSERT INTO seats VALUES (?, ?) ON CONFLICT DO NOTHING"
        async with self._connection.execute(statement, (seat, guest)) as cursor:
            return cursor.rowcount == 1
