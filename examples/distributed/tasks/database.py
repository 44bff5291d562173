"""A PostgreSQL database, and transactions on it that wait for it while it is down."""

import asyncio
from collections.abc import AsyncIterator, Iterator
from contextlib import asynccontextmanager, contextmanager, suppress
from dataclasses import dataclass, field

import anyio
import asyncpg
from indexer.model import IndexerError

from stanchion import lifecycle, service

from .run import JOBS_PER_WORKER, Unavailable

SCHEMA = """
    CREATE SCHEMA indexer;
    CREATE TABLE indexer.about (id uuid NOT NULL, folder bytea);
    INSERT INTO indexer.about VALUES (gen_random_uuid());
    CREATE TABLE indexer.files (
        id bigint GENERATED ALWAYS AS IDENTITY PRIMARY KEY,
        name bytea NOT NULL,
        stamp text NOT NULL,
        lines bigint NOT NULL
    );
    -- Of the digest, because a path can be longer than an index entry. So can a word.
    CREATE UNIQUE INDEX ON indexer.files (sha256(name));
    CREATE TABLE indexer.words (
        file bigint NOT NULL REFERENCES indexer.files ON DELETE CASCADE,
        word text COLLATE "C" NOT NULL,
        count bigint NOT NULL
    );
    CREATE INDEX ON indexer.words (file);
"""
SCHEMA_LOCK = int.from_bytes(b"indx", "big")
OUTAGES = (
    OSError,
    asyncio.TimeoutError,
    asyncpg.InterfaceError,  # A connection that is used after it broke.
    asyncpg.InternalClientError,  # One that got the server's farewell while it was idle.
    asyncpg.OperatorInterventionError,  # The server is starting or stopping.
    asyncpg.PostgresConnectionError,
    asyncpg.TooManyConnectionsError,
)


@service
@dataclass(frozen=True)
class Server:
    """Pass ``instances={Server: Server(url)}`` to a container.

    Attributes:
        patience: For how many seconds a transaction waits for the server to come back.
    """

    url: str = field(default="", repr=False)
    patience: float = 60


@service
@lifecycle
class Database:
    """A pool of connections to the index. Starting it makes the tables if they are missing.

    Attributes:
        id: Tells this index from all others, whatever URL it is reached by.
    """

    id: str

    def __init__(self, server: Server) -> None:
        if not server.url:
            raise IndexerError("no database URL was given")
        self._server = server

    async def initialize(self) -> None:
        self._pool = await asyncpg.create_pool(
            self._server.url, min_size=0, max_size=JOBS_PER_WORKER, timeout=10
        )
        try:
            async with self.transaction() as db:
                await db.execute("SELECT pg_advisory_xact_lock($1)", SCHEMA_LOCK)
                # A query, because to_regclass() may answer from before the wait for the lock.
                if not await db.fetchval("SELECT 1 FROM pg_namespace WHERE nspname = 'indexer'"):
                    await db.execute(SCHEMA)
                self.id = (await db.fetchval("SELECT id FROM indexer.about")).hex
        except BaseException:
            self._pool.terminate()
            raise

    async def dispose(self) -> None:
        await self._pool.close()

    @asynccontextmanager
    async def transaction(self) -> AsyncIterator[asyncpg.Connection]:
        """Run the block in a transaction, which commits if the block ends well.

        Raises:
            Unavailable: The server stayed down, or went down during the transaction. If that
                was during the commit, nobody can tell whether it took effect.
            IndexerError: The server refused something.
        """
        db = await self._begin()
        with explained(), _dropped_on_error(db):
            yield db
            await db.execute("COMMIT")
            await self._pool.release(db)

    async def _begin(self) -> asyncpg.Connection:
        deadline = anyio.current_time() + self._server.patience
        while True:
            try:
                with explained():
                    db = await self._pool.acquire()
                    with _dropped_on_error(db):
                        await db.execute("BEGIN")
                    return db
            except Unavailable:
                if anyio.current_time() >= deadline:
                    raise
            await anyio.sleep(0.25)


@contextmanager
def explained() -> Iterator[None]:
    """Turn the driver's errors into the indexer's."""
    try:
        yield
    except (*OUTAGES, asyncpg.PostgresError, ValueError) as error:
        lasting = isinstance(error, ValueError) or not isinstance(error, OUTAGES)
        kind = IndexerError if lasting else Unavailable
        raise kind(f"cannot use the database: {str(error) or repr(error)}") from error


@contextmanager
def _dropped_on_error(db: asyncpg.Connection) -> Iterator[None]:
    """Closing rolls back, and needs neither an await nor a server that answers."""
    try:
        yield
    except BaseException:
        with suppress(asyncpg.InterfaceError):  # The pool has taken a broken one back already.
            db.terminate()
        raise
