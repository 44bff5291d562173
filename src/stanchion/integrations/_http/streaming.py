"""The one way in which a streamed response ends: its scope closes before its last byte."""

from __future__ import annotations

import logging
from collections.abc import Callable, Iterable, Iterator
from contextlib import AbstractContextManager, nullcontext
from typing import Any

from ... import Aborted
from .._work.in_thread import ThreadWork

logger = logging.getLogger("stanchion")


class Length:
    """Counts a body against its stated length. A client that has that much waits for no more."""

    __slots__ = ("_remaining",)

    def __init__(self, stated: str | bytes | None) -> None:
        self._remaining = int(stated) if stated is not None and stated.isdigit() else None

    def is_filled_by(self, chunk: str | bytes) -> bool:
        """Count one more chunk, and say whether the body has now reached its stated length."""
        if self._remaining is None:
            return False
        self._remaining -= len(chunk.encode() if isinstance(chunk, str) else chunk)
        return self._remaining <= 0


def has_no_body(method: str, status: int) -> bool:
    """Whether a response is complete, for its client, as soon as the headers have come."""
    return method == "HEAD" or status in (204, 205, 304)


def abandoned() -> Aborted:
    """Return the outcome of a request whose client has left, or whose response was dropped."""
    return Aborted("the response was not sent to its end")


class Body:
    """A response body that closes the scope when it ends, fails or is abandoned.

    Args:
        within: Makes a block in which the chunks are read.
    """

    def __init__(
        self,
        chunks: Iterable[Any],
        work: ThreadWork,
        length: Length,
        within: Callable[[], AbstractContextManager[object]] = nullcontext,
    ) -> None:
        self._chunks = chunks
        self._iterator: Iterator[Any] | None = None
        self._work = work
        self._length = length
        self._within = within
        work.begin_stream()

    def __iter__(self) -> Body:
        return self

    def __next__(self) -> Any:
        try:
            with self._within():
                chunk = self._read()
                if chunk is not None and self._length.is_filled_by(chunk):
                    self._read_to_end()
                elif chunk is not None:
                    return chunk
        except BaseException as error:
            self._work.fail(error)
            self._abandon()
            raise
        try:
            self._work.close()  # A failed commit breaks the response off.
        except OSError:  # A server may take it for one of its own socket, and say nothing.
            logger.exception("The scope of a stream failed to close")
            raise
        if chunk is None:
            raise StopIteration
        return chunk

    def close(self) -> None:
        self._work.fail(abandoned())
        self._abandon()

    def _read(self) -> Any:
        self._work.check_stream()
        if self._iterator is None:
            self._iterator = iter(self._chunks)
        return next(self._iterator, None)

    def _read_to_end(self) -> None:
        """The code after a generator's last yield is part of the work. More bytes are not."""
        while self._read() == b"":
            pass
        self._iterator = iter(())

    def _abandon(self) -> None:
        chunks, self._chunks = self._chunks, ()
        with self._work, self._within():
            if hasattr(chunks, "close"):
                chunks.close()
