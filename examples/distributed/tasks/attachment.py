"""A file travels in its job's message, so a worker needs no access to the sender's disk."""

import os
from base64 import b64decode, b64encode
from urllib.parse import quote, unquote_to_bytes

from indexer.model import File, IndexerError
from indexer.ports import Folder
from taskiq import TaskiqMessage

from stanchion import Profile, Scope, Supplied, adapter


def pack(file: File, data: bytes) -> tuple[str, str, str]:
    """A job's arguments. Neither a path nor a file's content need be valid in JSON."""
    return quote(os.fsencode(file.name)), file.stamp, b64encode(data).decode()


@adapter.for_(Folder, profile=Profile.PRODUCTION, scope=Scope.REQUEST)
class Attachment:
    """A folder of one file: the one that came with this job."""

    def __init__(self, message: Supplied[TaskiqMessage]) -> None:
        name, stamp, self._content = message.args
        self._file = File(os.fsdecode(unquote_to_bytes(name)), stamp)

    def files(self) -> list[File]:
        return [self._file]

    async def read(self, name: str) -> bytes:
        if name != self._file.name:
            raise IndexerError("not the file of this job")
        return b64decode(self._content)
