"""The work itself. It knows the ports, and none of the adapters."""

from dataclasses import dataclass

from anyio import to_thread

from stanchion import Scope, Supplied, service

from .model import File
from .ports import Folder, Index, UnitOfWork
from .text import count_words


@dataclass(frozen=True)
class Plan:
    """How the folder differs from the index.

    Attributes:
        jobs: The files that are new or have changed.
        unchanged: How many are in the index as they stand.
        removed: How many are no longer in the folder.
    """

    jobs: list[File]
    unchanged: int
    removed: int


@service(scope=Scope.REQUEST)
class Planner:
    def __init__(self, folder: Folder, index: Index, work: UnitOfWork) -> None:
        self._folder = folder
        self._index = index
        self._work = work

    async def plan(self) -> Plan:
        """Remove the files that are gone from the index, and say what is left to do."""
        present, indexed = self._folder.files(), await self._index.files()
        gone = {file.name for file in indexed} - {file.name for file in present}
        if gone:
            await self._work.remove(gone)
        jobs = [file for file in present if file not in indexed]
        return Plan(jobs, unchanged=len(present) - len(jobs), removed=len(gone))


@service(scope=Scope.REQUEST)
class Indexer:
    def __init__(self, folder: Folder, work: UnitOfWork) -> None:
        self._folder = folder
        self._work = work

    async def add(self, file: File) -> None:
        """Raises IndexerError if the file cannot be read, or is not text."""
        data = await self._folder.read(file.name)
        await self._work.save(await to_thread.run_sync(count_words, file, data))


async def index_file(file: Supplied[File], indexer: Indexer) -> None:
    """The handler of one job."""
    await indexer.add(file)
