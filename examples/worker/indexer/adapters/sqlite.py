"""The index in SQLite: one connection that reads, and one on which jobs take turns to write."""

import os
import sqlite3
from collections.abc import AsyncIterator, Collection
from contextlib import AsyncExitStack, asynccontextmanager

import anyio

from stanchion import Profile, Scope, adapter, factory, lifecycle

from ..model import Entry, File, Settings, Totals
from ..ports import Index, UnitOfWork
from .database import Connection, DatabaseFile, connect
from .disk import root_of


@adapter.for_(Index, profile=Profile.PRODUCTION)
@lifecycle
class SqliteIndex:
    """Has a connection of its own, so that it never sees a job's uncommitted rows."""

    def __init__(self, path: DatabaseFile) -> None:
        self._path = path
        self._stack = AsyncExitStack()

    async def initialize(self) -> None:
        self._connection = await self._stack.enter_async_context(connect(self._path))

    async def dispose(self) -> None:
        await self._stack.aclose()

    async def files(self) -> set[File]:
        query = "SELECT name, stamp FROM files"
        rows = await self._connection.run(lambda db: db.execute(query).fetchall())
        return {File(os.fsdecode(name), stamp) for name, stamp in rows}

    async def totals(self) -> Totals:
        return await self._connection.run(_totals)


class Writer:
    """Lets jobs take turns on the writing connection, since SQLite allows one writer at a time."""

    def __init__(self, connection: Connection) -> None:
        self._connection = connection
        # Not a Lock: a transaction is begun by a job's task, and ended by another.
        self._turn = anyio.Semaphore(1)

    @asynccontextmanager
    async def transaction(self) -> AsyncIterator[Connection]:
        async with self._turn:
            try:
                await self._connection.execute("BEGIN IMMEDIATE")
                yield self._connection
                await self._connection.run(sqlite3.Connection.commit)
            except BaseException:
                with anyio.CancelScope(shield=True):
                    await self._connection.run(sqlite3.Connection.rollback)
                raise


@factory(profile=Profile.PRODUCTION)
async def writer(path: DatabaseFile, settings: Settings) -> AsyncIterator[Writer]:
    async with connect(path) as connection:
        writer = Writer(connection)
        async with writer.transaction():
            await connection.run(lambda db: _claim(db, str(root_of(settings))))
        yield writer


@adapter.for_(UnitOfWork, profile=Profile.PRODUCTION, scope=Scope.REQUEST)
@lifecycle
class SqliteUnitOfWork:
    """Begins its transaction at the first write, so that jobs read and count side by side."""

    def __init__(self, writer: Writer) -> None:
        self._writer = writer
        self._stack = AsyncExitStack()
        self._connection: Connection | None = None

    async def initialize(self) -> None:
        pass

    async def dispose(self, error: BaseException | None) -> None:
        await self._stack.__aexit__(type(error) if error else None, error, None)

    async def save(self, entry: Entry) -> None:
        connection = await self._begin()
        await connection.run(lambda db: _save(db, entry))

    async def remove(self, names: Collection[str]) -> None:
        connection = await self._begin()
        await connection.run(lambda db: _remove(db, names))

    async def _begin(self) -> Connection:
        if self._connection is None:
            self._connection = await self._stack.enter_async_context(self._writer.transaction())
        return self._connection


def _claim(db: sqlite3.Connection, folder: str) -> None:
    """Refuse another folder's index, all of whose files would be removed as gone."""
    row = db.execute("SELECT path FROM folder").fetchone()
    if row is None:
        db.execute("INSERT INTO folder VALUES (?)", [_storable(folder)])
    elif os.fsdecode(row[0]) != folder:
        raise sqlite3.DatabaseError(f"it is the index of another folder, {os.fsdecode(row[0])}")


def _save(db: sqlite3.Connection, entry: Entry) -> None:
    _remove(db, [entry.file.name])
    row = (_storable(entry.file.name), entry.file.stamp, entry.lines)
    file = db.execute("INSERT INTO files (name, stamp, lines) VALUES (?, ?, ?)", row).lastrowid
    words = ((file, word, count) for word, count in entry.words.items())
    db.executemany("INSERT INTO words VALUES (?, ?, ?)", words)


def _remove(db: sqlite3.Connection, names: Collection[str]) -> None:
    db.executemany("DELETE FROM files WHERE name = ?", ([_storable(name)] for name in names))


def _totals(db: sqlite3.Connection) -> Totals:
    files, lines = db.execute("SELECT count(*), total(lines) FROM files").fetchone()
    (words,) = db.execute("SELECT total(count) FROM words").fetchone()
    commonest = db.execute("SELECT word FROM words GROUP BY 1 ORDER BY sum(count) DESC, 1 LIMIT 5")
    return Totals(files, int(lines), int(words), [word for (word,) in commonest])


def _storable(path: str) -> str | bytes:
    """SQLite's text is Unicode, and a path need not be."""
    try:
        path.encode()
    except UnicodeEncodeError:
        return os.fsencode(path)
    return path
