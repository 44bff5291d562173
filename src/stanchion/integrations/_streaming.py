"""Keeping a synchronous host's scope open while its response is streamed."""

from __future__ import annotations

from collections.abc import Iterable, Iterator
from typing import Any

from .. import Aborted
from ._handling import Handling


class Body:
    """A streamed response body that closes the scope when it ends, fails or is abandoned."""

    def __init__(self, chunks: Iterable[Any], handling: Handling) -> None:
        self._chunks = chunks
        self._iterator: Iterator[Any] | None = None
        self._handling = handling
        if handling.opened:
            handling.scope.begin_stream()

    def __iter__(self) -> Body:
        return self

    def __next__(self) -> Any:
        try:
            if self._handling.opened:
                self._handling.scope.check()
            if self._iterator is None:
                self._iterator = iter(self._chunks)
            return next(self._iterator)
        except StopIteration:
            pass
        except BaseException as error:
            self._handling.fail(error)
            self._end()
            raise
        # Before the last bytes of the response, so that a failed commit breaks it off.
        self._end()
        raise StopIteration

    def close(self) -> None:
        self._handling.fail(abandoned())
        self._end()

    def _end(self) -> None:
        chunks, self._chunks = self._chunks, ()
        with self._handling:
            if hasattr(chunks, "close"):
                chunks.close()


def abandoned() -> Aborted:
    return Aborted("the response was not sent to its end")
