"""The index in PostgreSQL, which workers on any number of machines can write to at once."""

import os
from collections.abc import Collection
from contextlib import AsyncExitStack

import asyncpg
from indexer.adapters.disk import root_of
from indexer.model import Entry, File, IndexerError, Settings, Totals
from indexer.ports import Index, UnitOfWork

from stanchion import Profile, Scope, adapter, lifecycle

from .database import Database, explained

# Gives no row if the file is there with this stamp. Of two workers that hold the same job, the
# second waits here for the first one's commit.
SAVE_ONCE = """
    INSERT INTO indexer.files (name, stamp, lines) VALUES ($1, $2, $3)
    ON CONFLICT (sha256(name)) DO UPDATE SET stamp = excluded.stamp, lines = excluded.lines
        WHERE files.stamp <> excluded.stamp
    RETURNING id
"""
TOTALS = """
    SELECT count(*), coalesce(sum(lines), 0)::bigint,
        (SELECT coalesce(sum(count), 0)::bigint FROM indexer.words),
        array(SELECT word FROM indexer.words GROUP BY 1 ORDER BY sum(count) DESC, 1 LIMIT 5)
    FROM indexer.files
"""


@adapter.for_(Index, profile=Profile.PRODUCTION)
@lifecycle
class PostgresIndex:
    def __init__(self, database: Database, settings: Settings | None = None) -> None:
        self._database = database
        self._folder = os.fsencode(root_of(settings or Settings()))

    async def initialize(self) -> None:
        """Refuse another folder's index, all of whose files would be removed as gone."""
        claim = "UPDATE indexer.about SET folder = coalesce(folder, $1) RETURNING folder"
        async with self._database.transaction() as db:
            folder = await db.fetchval(claim, self._folder)
        if folder != self._folder:
            raise IndexerError(
                f"the database is the index of another folder, {os.fsdecode(folder)}"
            )

    async def dispose(self) -> None:
        pass

    async def files(self) -> set[File]:
        async with self._database.transaction() as db:
            rows = await db.fetch("SELECT name, stamp FROM indexer.files")
        return {File(os.fsdecode(name), stamp) for name, stamp in rows}

    async def totals(self) -> Totals:
        async with self._database.transaction() as db:
            return Totals(*await db.fetchrow(TOTALS))


@adapter.for_(UnitOfWork, profile=Profile.PRODUCTION, scope=Scope.REQUEST)
@lifecycle
class PostgresUnitOfWork:
    """Takes a connection at the first write, and drops a job that has been committed before."""

    def __init__(self, database: Database) -> None:
        self._database = database
        self._stack = AsyncExitStack()
        self._db: asyncpg.Connection | None = None

    async def initialize(self) -> None:
        pass

    async def dispose(self, error: BaseException | None) -> None:
        await self._stack.__aexit__(type(error) if error else None, error, None)

    async def save(self, entry: Entry) -> None:
        db, file = await self._begin(), entry.file
        with explained():
            id = await db.fetchval(SAVE_ONCE, os.fsencode(file.name), file.stamp, entry.lines)
            if id is None:
                return
            await db.execute("DELETE FROM indexer.words WHERE file = $1", id)
            await db.execute(
                "INSERT INTO indexer.words SELECT $1, * FROM unnest($2::text[], $3::bigint[])",
                id,
                list(entry.words),
                list(entry.words.values()),
            )

    async def remove(self, names: Collection[str]) -> None:
        db, encoded = await self._begin(), [os.fsencode(name) for name in names]
        with explained():
            await db.execute("DELETE FROM indexer.files WHERE name = any($1)", encoded)

    async def _begin(self) -> asyncpg.Connection:
        if self._db is None:
            self._db = await self._stack.enter_async_context(self._database.transaction())
        return self._db
