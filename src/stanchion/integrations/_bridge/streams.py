"""Ending the streams that a restart would wait for, since a stream may never end by itself.

After a crash, the restart waits for every stream of the container. When one singleton restarts, it
waits only for the streams whose scope has a running resource that is built on that singleton.
"""

from __future__ import annotations

from collections.abc import Iterator
from typing import Protocol

import anyio

from ... import Aborted, ScopedContainer
from ..._blocks import block
from ..._container.scope import lifetime_of
from ..._runtime.api import current_loop
from .link import Link

ENDED = "The stream was ended, because a component has failed and is to start again."

GRACE = 1.0
"""Seconds in which a stream that has been interrupted can end by itself."""


class Stream(Protocol):
    """Work that may go on for long, as a `RestartWatch` sees it."""

    def interrupt(self) -> None:
        """Tell the stream to end by itself."""

    def abort(self) -> None:
        """Have the stream's scope roll back, whatever the stream is waiting for."""


class RestartWatch:
    """Ends a stream, on the link's loop, once a restart is waiting for the stream's scope."""

    def __init__(self, stream: Stream, scope: ScopedContainer, link: Link) -> None:
        self._stream = stream
        self._lifetime = lifetime_of(scope)
        self._link = link
        self._changes = self._lifetime.watch()

    def begin(self) -> None:
        """Begin to watch, until the scope closes. Any thread may call this."""
        self._changes.add(self._look)
        self._look()

    def _look(self) -> None:
        if self._lifetime.closing:
            self._changes.discard(self._look)
        elif self._lifetime.in_the_way:
            self._changes.discard(self._look)
            self._link.start_soon(self._end)

    async def _end(self) -> None:
        lifetime, loop = self._lifetime, current_loop()
        if not lifetime.closing:
            self._stream.interrupt()
        if not await self._changes.until(loop, lambda: lifetime.closing, loop.now() + GRACE):
            self._stream.abort()


class Cutoff:
    """Cancels the blocks of one stream, which then raise `Aborted`."""

    def __init__(self) -> None:
        self.was_cut = False
        self._scopes: set[anyio.CancelScope] = set()

    def cut(self) -> None:
        """Cancel the blocks that are open, and refuse later ones."""
        self.was_cut = True
        for scope in self._scopes:
            scope.cancel()

    @block
    def block(self) -> Iterator[None]:
        if self.was_cut:
            raise Aborted(ENDED)
        self._scopes.add(scope := anyio.CancelScope())
        try:
            with scope:
                yield
        except anyio.get_cancelled_exc_class():
            if not scope.cancel_called:
                raise
            # grpc's client replaces our cancellation with a new one, which the scope lets pass.
            raise Aborted(ENDED) from None
        finally:
            self._scopes.discard(scope)
        if scope.cancelled_caught:
            raise Aborted(ENDED)
