"""A container on one event loop, and the scopes that threads hold there."""

from __future__ import annotations

from functools import partial
from threading import get_ident
from typing import Protocol

import anyio

from ... import Container
from .link import Link

CRASHED = "The container is stopping because a component failed."

STREAM_GRACE = 1.0
"""Seconds after a crash in which a stream can roll back in its own thread."""


class Stream(Protocol):
    async def abort(self) -> None: ...


class Site:
    """Any thread may call it. Each change is one operation on a dict or set, and needs no lock."""

    def __init__(self, container: Container, link: Link) -> None:
        self.container = container
        self.link = link
        self._holders: dict[object, int] = {}
        self._streams: set[Stream] = set()
        self._condemned: set[object] = set()

    def refusal(self) -> str | None:
        """Why this thread may not open a scope. While the container drains, a holder still may."""
        if self.link.refusal is None and not (self.container.running or self.held_by_this_thread()):
            return "The container is not running."
        return self.link.refusal

    def held_by_this_thread(self) -> bool:
        return get_ident() in self._holders.copy().values()

    def opened(self, scope: object) -> None:
        self._holders[scope] = get_ident()

    def streams_from(self, scope: Stream) -> None:
        # Its thread may go on to other work, and come back to it between two chunks.
        if self._holders.pop(scope, None) is not None:
            self._streams.add(scope)

    def may_stream(self, scope: object) -> bool:
        return scope not in self._condemned

    def closed(self, scope: object) -> None:
        self._holders.pop(scope, None)
        self._streams.discard(scope)
        self._condemned.discard(scope)

    def abort_streams(self) -> None:
        """After a crash, end the streams. The container would wait ``stop_timeout`` for them."""
        streams = self._streams.copy()
        self._condemned = set(streams)
        for stream in streams:
            self.link.start_soon(partial(_abort_after_grace, stream))


async def _abort_after_grace(stream: Stream) -> None:
    await anyio.sleep(STREAM_GRACE)
    await stream.abort()
