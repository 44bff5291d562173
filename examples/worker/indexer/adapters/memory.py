"""Fakes for the test profile."""

import hashlib
from collections import Counter
from collections.abc import Collection

from stanchion import Profile, Scope, adapter, lifecycle

from ..model import Entry, File, IndexerError, Totals
from ..ports import Folder, Index, UnitOfWork


@adapter.for_(Folder, profile=Profile.TEST)
class MemoryFolder:
    """Put files in ``contents``."""

    def __init__(self) -> None:
        self.contents: dict[str, bytes] = {}

    def files(self) -> list[File]:
        contents = sorted(self.contents.items())
        return [File(name, hashlib.sha256(data).hexdigest()) for name, data in contents]

    async def read(self, name: str) -> bytes:
        if name not in self.contents:
            raise IndexerError("No such file or directory")
        return self.contents[name]


@adapter.for_(Index, profile=Profile.TEST)
class MemoryIndex:
    """What has been committed is in ``entries``, by name."""

    def __init__(self) -> None:
        self.entries: dict[str, Entry] = {}

    async def files(self) -> set[File]:
        return {entry.file for entry in self.entries.values()}

    async def totals(self) -> Totals:
        words: Counter[str] = Counter()
        for entry in self.entries.values():
            words.update(entry.words)
        lines = sum(entry.lines for entry in self.entries.values())
        commonest = sorted(words, key=lambda word: (-words[word], word))[:5]
        return Totals(len(self.entries), lines, words.total(), commonest)


@adapter.for_(UnitOfWork, profile=Profile.TEST, scope=Scope.REQUEST)
@lifecycle
class MemoryUnitOfWork:
    def __init__(self, index: Index) -> None:
        assert isinstance(index, MemoryIndex)
        self._entries = index.entries
        self._changes: dict[str, Entry | None] = {}

    async def initialize(self) -> None:
        pass

    async def dispose(self, error: BaseException | None) -> None:
        if error is not None:
            return
        for name, entry in self._changes.items():
            if entry is None:
                self._entries.pop(name, None)
            else:
                self._entries[name] = entry

    async def save(self, entry: Entry) -> None:
        self._changes[entry.file.name] = entry

    async def remove(self, names: Collection[str]) -> None:
        self._changes.update(dict.fromkeys(names))
