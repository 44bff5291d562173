"""What the sender and the workers agree on."""

import json
import os
from dataclasses import asdict, dataclass
from pathlib import Path

from indexer.model import IndexerError, Settings

JOBS_PER_WORKER = 4


class Unavailable(IndexerError):
    """The database is down or the connection broke, so another try may succeed."""


def is_postgres(db: str) -> bool:
    return db.startswith(("postgresql://", "postgres://"))


@dataclass(frozen=True)
class Run:
    """The settings of one run, which the workers get through the environment.

    Attributes:
        db: The path of a SQLite file, or the URL of a PostgreSQL database.
    """

    redis: str
    queue: str
    folder: str | None
    db: str
    reclaim_after: float

    def to_environment(self) -> dict[str, str]:
        return {"INDEXER_RUN": json.dumps(asdict(self))}

    @classmethod
    def from_environment(cls) -> "Run":
        return cls(**json.loads(os.environ["INDEXER_RUN"]))

    @property
    def postgres(self) -> str | None:
        return self.db if is_postgres(self.db) else None

    @property
    def settings(self) -> Settings:
        folder = None if self.folder is None else Path(self.folder)
        return Settings(folder, None if self.postgres else Path(self.db))
