"""What the worker example's SQLite adapters need in order to sit behind a queue."""

import os

from indexer.adapters.sqlite import SqliteUnitOfWork
from indexer.model import Entry


class OnceOnly(SqliteUnitOfWork):
    """A unit of work that skips a job which was committed before, since a queue may repeat one."""

    async def save(self, entry: Entry) -> None:
        # Inside the write transaction, or two workers could both find nothing.
        connection = await self._begin()
        query = "SELECT 1 FROM files WHERE name IN (:name, CAST(:name AS TEXT)) AND stamp = :stamp"
        job = {"name": os.fsencode(entry.file.name), "stamp": entry.file.stamp}
        if not await connection.run(lambda db: db.execute(query, job).fetchall()):
            await super().save(entry)
