"""Ending the streams that a restart would wait for, since a stream may never end by itself.

After a crash those are all of the container's. When one singleton restarts, they are those whose
scope has a running resource that is built on it. All of this runs on an event loop.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator
from contextlib import suppress
from contextvars import Context
from typing import Protocol
from weakref import WeakSet

import anyio
from anyio.lowlevel import RunVar, checkpoint

from ... import Aborted, Container, ResolutionError, ScopedContainer
from ..._blocks import block
from .event_loop import EventLoop

ENDED = "The stream was ended, because a component has failed and is to start again."

GRACE = 1.0
"""Seconds in which a stream that has been interrupted can end by itself."""

# A listener would hear of a restart at once, but would have every request make events.
_LOOK_EVERY = 0.25

_crashed: WeakSet[Container] = WeakSet()
_watches: RunVar[dict[Container, _Watch]] = RunVar("stanchion streams")


class Stream(Protocol):
    def interrupt(self) -> None:
        """Tell it to end."""

    def abort(self) -> None:
        """Have its scope roll back, whatever it is waiting for."""


def watch(stream: Stream, container: Container, scope: ScopedContainer) -> None:
    """End the stream if a restart comes to wait for its scope, until `forget` is called."""
    watches = _watches_here()
    if container not in watches:
        watches[container] = _Watch(container)
    watches[container].add(stream, scope)


def forget(stream: Stream, container: Container) -> None:
    if (known := _watches_here().get(container)) is not None:
        known.remove(stream)


@block
def reporting_crash(container: Container) -> Iterator[Callable[[], None]]:
    """Goes around one run of a container, and gives the function to call if that crashes."""

    def report() -> None:
        _crashed.add(container)
        if (known := _watches_here().get(container)) is not None:
            known.wake()

    try:
        yield report
    finally:
        _crashed.discard(container)


class Cutoff:
    """Cancels the blocks of one stream, which then raise `Aborted`."""

    def __init__(self) -> None:
        self.was_cut = False
        self._scopes: set[anyio.CancelScope] = set()

    def cut(self) -> None:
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


class _Watch:
    """A task that lasts for as long as the container has streams on this loop."""

    def __init__(self, container: Container) -> None:
        self._container = container
        self._open: dict[Stream, ScopedContainer] = {}
        self._deadlines: dict[Stream, float] = {}  # Of those that have been interrupted.
        self._woken = anyio.Event()
        EventLoop().spawn(self._run, Context(), lambda: None)

    def add(self, stream: Stream, scope: ScopedContainer) -> None:
        self._open[stream] = scope
        if self._container in _crashed:
            self.wake()

    def remove(self, stream: Stream) -> None:
        self._open.pop(stream, None)
        self._deadlines.pop(stream, None)
        if not (self._open or self._deadlines):
            self.wake()

    def wake(self) -> None:
        self._woken.set()

    async def _run(self) -> None:
        watches = _watches_here()
        try:
            while self._open or self._deadlines:
                with anyio.move_on_after(_LOOK_EVERY):
                    await self._woken.wait()
                self._woken = anyio.Event()
                if self._open and self._container.running:
                    with suppress(ResolutionError):  # A key has been unbound meanwhile.
                        await self._interrupt_those_awaited()
                elif self._container in _crashed:
                    for stream in list(self._open):
                        self._interrupt(stream)
                for stream, deadline in list(self._deadlines.items()):
                    if anyio.current_time() >= deadline:
                        del self._deadlines[stream]
                        stream.abort()
        finally:
            del watches[self._container]

    async def _interrupt_those_awaited(self) -> None:
        """A restart keeps all from what it touches, but for the scopes that it is waiting for."""
        container = self._container
        keys = container.list_registered()
        if not container.needs_awaiting(*keys):
            return
        for key in [key for key in keys if container.needs_awaiting(key)]:
            for stream in list(self._open):
                # An inner scope is asked, since any scope is served what it has built already.
                scope = self._open.get(stream)
                is_served = scope is not None and not scope.create_scope().needs_awaiting(key)
                if not container.needs_awaiting(key):
                    break  # The restart is over.
                if is_served:
                    self._interrupt(stream)
                await checkpoint()

    def _interrupt(self, stream: Stream) -> None:
        del self._open[stream]
        self._deadlines[stream] = anyio.current_time() + GRACE
        stream.interrupt()


def _watches_here() -> dict[Container, _Watch]:
    if (watches := _watches.get(None)) is None:
        _watches.set(watches := {})
    return watches
