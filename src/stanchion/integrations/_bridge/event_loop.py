"""What a `Link` needs and anyio lacks: to queue a call without waiting, and a parentless task.

anyio's ways into a loop from another thread wait for an answer, which an ending loop never gives.
And anyio's tasks need a task group, which a host with only start and stop hooks cannot hold.
"""

from __future__ import annotations

import asyncio
import sys
from collections.abc import Callable, Coroutine
from contextvars import Context
from threading import get_ident
from typing import Any

from anyio.lowlevel import current_token


class EventLoop:
    """The asyncio or trio loop on which this is made.

    Attributes:
        thread: The id of the thread that runs it.
    """

    def __init__(self) -> None:
        self._native: Any = current_token().native_token
        self._is_asyncio = isinstance(self._native, asyncio.AbstractEventLoop)
        self._tasks: set[asyncio.Task[None]] = set()  # The loop holds them only weakly.
        self.thread = get_ident()

    @property
    def closed(self) -> bool:
        """Whether the loop will never run anything again."""
        return bool(self._native.is_closed()) if self._is_asyncio else not self.soon(lambda: None)

    @property
    def paused(self) -> bool:
        """Whether the loop stands still, as between two calls of ``run_until_complete``."""
        return self._is_asyncio and not self._native.is_running()

    def soon(self, function: Callable[[], object]) -> bool:
        """Queue a call, from any thread. Returns False if the loop has closed.

        A loop that is just ending may accept the call and still drop it.
        """
        try:
            if self._is_asyncio:
                self._native.call_soon_threadsafe(function)
            else:
                self._native.run_sync_soon(function)
        except RuntimeError:
            return False
        return True

    def spawn(
        self,
        routine: Callable[[], Coroutine[Any, Any, None]],
        context: Context,
        on_end: Callable[[], object],
    ) -> None:
        """Start a task without a parent. Call this on the loop. The routine must raise nothing.

        ``on_end`` is called when the task is over, also if it never got to run.
        """
        if self._is_asyncio:
            if (sniffio := sys.modules.get("sniffio")) is not None:
                # The context may be a copy of a trio task's.
                context.run(sniffio.current_async_library_cvar.set, "asyncio")
            task = context.run(self._native.create_task, routine())
            self._tasks.add(task)
            task.add_done_callback(self._tasks.discard)
            task.add_done_callback(lambda _: on_end())
            return

        import trio

        async def run() -> None:
            try:
                await routine()
            finally:
                on_end()

        try:
            trio.lowlevel.spawn_system_task(run, context=context, name="stanchion call")
        except RuntimeError:  # trio.run is ending.
            on_end()
