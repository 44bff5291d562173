"""One of anyio's worker threads, kept for as many calls as its user likes.

anyio gives a thread for one call. So that call is a loop over a queue, and a task without a parent
waits for it. The thread is anyio's, and not a new one, so that handlers can use
``anyio.from_thread``. Borrowing costs as much as the rest of a request, so a thread that is given
back waits a moment for the next request.
"""

from __future__ import annotations

import math
import threading
from collections.abc import Callable
from contextlib import suppress
from contextvars import Context, copy_context
from queue import Empty, SimpleQueue

import anyio
import anyio.to_thread
from anyio.lowlevel import RunVar

from .._bridge.event_loop import EventLoop

# Seconds that an idle thread waits. The end of trio's event loop may have to wait as long.
_LINGER = 0.25

_idle_threads: RunVar[list[BorrowedThread]] = RunVar("stanchion idle threads")


class BorrowedThread:
    """Get one from `borrow`, on an event loop, and end with `give_back` or `retire`.

    Attributes:
        loop: The event loop that it belongs to.
        library_variables: The context variables that anyio or trio sets in a worker thread. Read
            this only in the thread.
    """

    def __init__(self, idle: list[BorrowedThread]) -> None:
        self.loop = EventLoop()
        self.library_variables = Context()
        self._idle = idle
        self._calls: SimpleQueue[Callable[[], None] | None] = SimpleQueue()
        self._serving = threading.Lock()  # Taken for good by the thread that serves the queue.
        self.loop.spawn(self._wait_for_worker, Context(), self._replace_lost_worker)

    @classmethod
    def borrow(cls) -> BorrowedThread:
        """Return an idle thread of the running event loop, or else a new one."""
        if (idle := _idle_threads.get(None)) is None:
            _idle_threads.set(idle := [])
        try:
            return idle.pop()
        except IndexError:
            return cls(idle)

    def submit(self, call: Callable[[], None]) -> None:
        """Queue a call, which must raise nothing."""
        self._calls.put(call)

    def give_back(self) -> None:
        """Offer the thread to the next borrower. All calls must have returned."""
        self._idle.append(self)

    def retire(self) -> None:
        """End the thread once its queued calls have returned."""
        self._calls.put(None)

    async def _wait_for_worker(self) -> None:
        await anyio.to_thread.run_sync(self._serve, limiter=anyio.CapacityLimiter(math.inf))

    def _replace_lost_worker(self) -> None:
        if not self._serving.locked():  # The loop is ending, and dropped the task before it began.
            threading.Thread(target=self._serve).start()

    def _serve(self) -> None:
        if not self._serving.acquire(blocking=False):
            return
        self.library_variables = copy_context()
        while (call := self._next_call()) is not None:
            call()
            del call  # It refers to a request, which must not be kept while the thread idles.

    def _next_call(self) -> Callable[[], None] | None:
        while True:
            with suppress(Empty):
                return self._calls.get(timeout=_LINGER)
            # Removing from a list is atomic, as is the `pop` in `borrow`, so only one succeeds.
            with suppress(ValueError):
                self._idle.remove(self)
                return None
