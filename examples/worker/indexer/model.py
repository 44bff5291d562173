"""The values that pass between the services and the adapters."""

from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path

from stanchion import service


class IndexerError(Exception):
    """A file, folder or database cannot be used. The message is meant for the user."""


@service
@dataclass(frozen=True)
class Settings:
    """What to index and where. Give a container ``instances={Settings: ...}`` to set these.

    Attributes:
        folder: What to index. None means the top-level modules of the standard library.
        db: The database. None means a temporary one.
    """

    folder: Path | None = None
    db: Path | None = None


@dataclass(frozen=True)
class File:
    """A file to index, which is one job.

    Attributes:
        name: Its path within the folder.
        stamp: Changes whenever the file does.
    """

    name: str
    stamp: str


@dataclass(frozen=True)
class Entry:
    """What the index holds about one file."""

    file: File
    lines: int
    words: Mapping[str, int]


@dataclass(frozen=True)
class Totals:
    """What the index holds in all."""

    files: int
    lines: int
    words: int
    commonest: list[str]
