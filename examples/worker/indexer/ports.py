"""What the services need from the outside world."""

from collections.abc import Collection
from typing import Protocol

from .model import Entry, File, Totals


class Folder(Protocol):
    """The files to index."""

    def files(self) -> list[File]:
        """Return the files that were in the folder at start-up, sorted by name."""

    async def read(self, name: str) -> bytes:
        """Raises IndexerError if the file cannot be read."""


class Index(Protocol):
    """All that has been committed."""

    async def files(self) -> set[File]: ...

    async def totals(self) -> Totals: ...


class UnitOfWork(Protocol):
    """The changes of one scope: committed if it ends well, and otherwise rolled back."""

    async def save(self, entry: Entry) -> None:
        """Replace what is held under the file's name, so that doing a job twice is harmless."""

    async def remove(self, names: Collection[str]) -> None: ...
