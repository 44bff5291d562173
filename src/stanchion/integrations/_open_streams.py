"""The streams that a host on an event loop is serving, which a crash must end."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from functools import partial

import anyio

from .. import Aborted
from .._blocks import block
from ._bridge.site import CRASHED


class Streams:
    """A restart waits for open scopes, and a stream may never close its own."""

    def __init__(self) -> None:
        self._open: set[anyio.CancelScope] = set()

    @block
    def possible_stream(self) -> Iterator[Callable[[], None]]:
        """Gives a function that marks the block as a stream. `abort` then makes it raise."""
        scope = anyio.CancelScope()
        try:
            with scope:
                yield partial(self._open.add, scope)
        except anyio.get_cancelled_exc_class():
            if not scope.cancel_called:
                raise
            # grpc's client replaces our cancellation with a new one, which the scope lets pass.
            raise Aborted(CRASHED) from None
        finally:
            self._open.discard(scope)
        if scope.cancelled_caught:
            raise Aborted(CRASHED)

    def abort(self) -> None:
        for scope in self._open:
            scope.cancel()
