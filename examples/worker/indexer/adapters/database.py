"""A SQLite file and connections to it. Several processes may share the file."""

import os
import sqlite3
import tempfile
from collections.abc import AsyncIterator, Callable
from contextlib import ExitStack, asynccontextmanager
from pathlib import Path
from typing import NewType, TypeVar

import anyio

from stanchion import Profile, factory

from ..model import IndexerError, Settings

T = TypeVar("T")

DatabaseFile = NewType("DatabaseFile", Path)

APPLICATION_ID = int.from_bytes(b"indx", "big")
LOCK_PATIENCE = 20.0
SCHEMA = (
    "CREATE TABLE folder (path TEXT NOT NULL)",
    """CREATE TABLE files (
        id INTEGER PRIMARY KEY,
        name TEXT NOT NULL UNIQUE,
        stamp TEXT NOT NULL,
        lines INTEGER NOT NULL
    )""",
    """CREATE TABLE words (
        file INTEGER NOT NULL REFERENCES files ON DELETE CASCADE,
        word TEXT NOT NULL,
        count INTEGER NOT NULL,
        PRIMARY KEY (file, word)
    ) WITHOUT ROWID""",
    f"PRAGMA application_id = {APPLICATION_ID}",
)


class Connection:
    """Runs sqlite3's blocking calls in a thread, one at a time."""

    def __init__(self, raw: sqlite3.Connection, path: Path) -> None:
        self._raw = raw
        self._path = path
        self._one_at_a_time = anyio.CapacityLimiter(1)

    async def run(self, step: Callable[[sqlite3.Connection], T]) -> T:
        """Call ``step``, and again for as long as another process has the file locked.

        SQLite could do all the waiting itself, but that could not be cancelled.
        """
        deadline = anyio.current_time() + LOCK_PATIENCE
        while True:
            try:
                return await anyio.to_thread.run_sync(step, self._raw, limiter=self._one_at_a_time)
            except sqlite3.Error as error:
                if "is locked" not in str(error) or anyio.current_time() > deadline:
                    raise _unusable(self._path, error) from error

    async def execute(self, statement: str) -> None:
        await self.run(lambda db: db.execute(statement).close())


@asynccontextmanager
async def connect(path: Path) -> AsyncIterator[Connection]:
    try:
        raw = sqlite3.connect(path, timeout=0.1, isolation_level=None, check_same_thread=False)
    except sqlite3.Error as error:
        raise _unusable(path, error) from error
    try:
        connection = Connection(raw, path)
        await connection.execute("PRAGMA foreign_keys = ON")
        await connection.execute("PRAGMA synchronous = NORMAL")
        yield connection
    finally:
        raw.close()


@factory(profile=Profile.PRODUCTION)
async def database_file(settings: Settings) -> AsyncIterator[DatabaseFile]:
    """Give the path of a database that has the schema. A temporary file is deleted at the end."""
    with ExitStack() as stack:
        if settings.db is None:
            folder = stack.enter_context(tempfile.TemporaryDirectory(prefix="indexer-"))
            path = Path(folder, "index.db")
        else:
            path = Path(os.path.abspath(settings.db))
        async with connect(path) as connection:
            await connection.run(_create_schema)
            await connection.execute("PRAGMA journal_mode = WAL")
        yield DatabaseFile(path)


def _create_schema(db: sqlite3.Connection) -> None:
    with db:
        db.execute("BEGIN IMMEDIATE")
        (owner,) = db.execute("PRAGMA application_id").fetchone()
        if owner == APPLICATION_ID:
            return
        if owner or db.execute("SELECT count(*) FROM sqlite_master").fetchone()[0]:
            raise sqlite3.DatabaseError("it belongs to another program")
        for statement in SCHEMA:
            db.execute(statement)


def _unusable(path: Path, error: sqlite3.Error) -> IndexerError:
    return IndexerError(f"cannot use the database {path}: {error}")
