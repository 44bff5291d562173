"""The containers. The services are the same in each, and the database setting picks adapters."""

import importlib.util

from indexer.adapters.database import database_file
from indexer.adapters.disk import DiskFolder
from indexer.adapters.sqlite import SqliteIndex, writer
from indexer.model import IndexerError, Settings
from indexer.ports import UnitOfWork
from indexer.services import Indexer, Planner

from stanchion import Container, Profile, Scope, component

from .attachment import Attachment
from .sqlite import OnceOnly


def make_container(settings: Settings | None = None, postgres: str | None = None) -> Container:
    """Make the sender's container. With no PostgreSQL URL, the index is in SQLite."""
    container, index = _storage(settings or Settings(), postgres)
    container.register(index, DiskFolder, Planner, Indexer)
    return container


def worker_container(settings: Settings, postgres: str | None) -> Container:
    container, _ = _storage(settings, postgres)
    container.register(Attachment, Indexer)
    return container


async def queue_of(postgres: str) -> str:
    """Return the name of the index's own queue, so that no job is committed to another database."""
    _require_driver()
    from .database import Database, Server

    server = Server(postgres, patience=0)  # A mistyped URL should fail at once.
    async with Container(components=[Database], instances={Server: server}) as container:
        return f"indexer:{container.resolve(Database).id}"


def _storage(settings: Settings, postgres: str | None) -> tuple[Container, type]:
    """Return a container with a unit of work, and the `Index` adapter for the same database."""
    instances: dict[type, object] = {Settings: settings}
    if postgres is None:
        work = component(OnceOnly, provides=UnitOfWork, scope=Scope.REQUEST)
        parts = [database_file, writer, work]
        return Container(Profile.PRODUCTION, components=parts, instances=instances), SqliteIndex

    _require_driver()
    from .database import Database, Server
    from .postgres import PostgresIndex, PostgresUnitOfWork

    instances[Server] = Server(postgres)
    parts = [Database, PostgresUnitOfWork]
    return Container(Profile.PRODUCTION, components=parts, instances=instances), PostgresIndex


def _require_driver() -> None:
    """Check that asyncpg is installed. It is imported late, so that SQLite works without it."""
    if importlib.util.find_spec("asyncpg") is None:
        raise IndexerError("PostgreSQL needs its driver: pip install asyncpg")
