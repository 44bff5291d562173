"""One engine for the process, on SQLite or PostgreSQL, and one transaction for each scope."""

import sqlite3
from collections.abc import AsyncIterator

from sqlalchemy import text
from sqlalchemy.ext.asyncio import AsyncConnection, AsyncEngine, create_async_engine
from stanchion import Retry, Scope, factory, health_check

from orders.settings import Settings

TABLES = [
    "orders (id text primary key, item text, quantity integer, recorded double precision)",
    "totals (item text primary key, quantity bigint)",
    "queue (id text primary key, body text, due double precision)",
]


def is_temporary(error: Exception) -> bool:
    """False for a bad SQLite file or URL, a wrong password (28) or an unknown database (3D)."""
    cause: BaseException = error
    while cause.__cause__:  # SQLAlchemy wraps the driver's exception.
        cause = cause.__cause__
    sqlstate = getattr(cause, "sqlstate", None) or ""
    return not (isinstance(cause, sqlite3.Error | ValueError) or sqlstate.startswith(("28", "3D")))


@health_check(timeout=2, every=2, failures=3)
async def ping(engine: AsyncEngine) -> None:
    async with engine.connect() as connection:
        await connection.execute(text("select 1"))


@factory(
    retry=Retry(attempts=None, max_delay=5, on=is_temporary), health_check=ping, start_timeout=10
)
async def database(settings: Settings) -> AsyncIterator[AsyncEngine]:
    url = str(settings.database_url)
    if settings.database_url.scheme == "sqlite":
        engine = create_async_engine(url.replace("sqlite", "sqlite+aiosqlite", 1))
    else:  # asyncpg reads the URL itself, since SQLAlchemy would not translate ?sslmode=.
        engine = create_async_engine("postgresql+asyncpg://", connect_args={"dsn": url})
    try:
        async with engine.begin() as connection:
            for table in TABLES:
                await connection.execute(text(f"create table if not exists {table}"))
        yield engine
    finally:
        await engine.dispose()


@factory(scope=Scope.REQUEST)
async def transaction(engine: AsyncEngine) -> AsyncIterator[AsyncConnection]:
    async with engine.begin() as connection:
        yield connection
