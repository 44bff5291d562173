"""A folder on disk."""

import os
import stat
import sysconfig
from pathlib import Path

from anyio import to_thread

from stanchion import Profile, adapter, lifecycle

from ..model import File, IndexerError, Settings
from ..ports import Folder

MAX_MEGABYTES = 50


def root_of(settings: Settings) -> Path:
    return Path(os.path.realpath(settings.folder or sysconfig.get_path("stdlib")))


@adapter.for_(Folder, profile=Profile.PRODUCTION)
@lifecycle
class DiskFolder:
    """Takes subfolders too, but not hidden or linked ones, and never the database itself."""

    def __init__(self, settings: Settings) -> None:
        self._root = root_of(settings)
        self._only_modules = settings.folder is None
        suffixes = ("", "-wal", "-shm", "-journal")
        db = settings.db and os.path.realpath(settings.db)
        self._own_files = {f"{db}{suffix}" for suffix in suffixes} if db else set()
        self._files: list[File] = []

    async def initialize(self) -> None:
        files: list[File] = []
        folders = [self._root]
        # A folder at a time, so that Ctrl-C need not wait for the whole of a large tree.
        while folders:
            folder = folders.pop()
            try:
                found, subfolders = await to_thread.run_sync(self._list, folder)
            except OSError as error:
                if folder == self._root:
                    raise IndexerError(f"cannot list {folder}: {error.strerror}") from error
                # As a job it fails alone, and is reported like any other.
                found, subfolders = [self._describe(folder)], []
            files += found
            folders += subfolders
        self._files = sorted(files, key=lambda file: file.name)

    async def dispose(self) -> None:
        self._files = []

    def files(self) -> list[File]:
        return self._files

    async def read(self, name: str) -> bytes:
        try:
            return await to_thread.run_sync(_read, self._root / name)
        except OSError as error:
            raise IndexerError(error.strerror) from error

    def _list(self, folder: Path) -> tuple[list[File], list[Path]]:
        files, subfolders = [], []
        for path in folder.iterdir():
            if str(path) in self._own_files or (self._only_modules and path.suffix != ".py"):
                continue
            if not os.path.isdir(path):
                files.append(self._describe(path))
            elif not path.name.startswith(".") and not path.is_symlink():
                subfolders.append(path)
        return files, subfolders

    def _describe(self, path: Path) -> File:
        name = path.relative_to(self._root).as_posix()
        try:
            status = path.stat()
        except OSError:
            return File(name, "unknown")  # Its job will say why.
        return File(name, f"{status.st_size}:{status.st_mtime_ns}:{status.st_ctime_ns}")


def _read(path: Path) -> bytes:
    if path.is_symlink() and not path.exists():
        raise IndexerError("a broken link")
    status = path.stat()
    # Opening a pipe or a device could wait for ever.
    if not stat.S_ISREG(status.st_mode) and not stat.S_ISDIR(status.st_mode):
        raise IndexerError("not a regular file")
    if status.st_size > MAX_MEGABYTES * 1_000_000:
        raise IndexerError(f"larger than {MAX_MEGABYTES} MB")
    return path.read_bytes()
