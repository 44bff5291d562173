"""What the runtime needs from an event loop and anyio does not offer, for asyncio and for trio.

Callers ask `running_loop` or `current_loop`, and get a module that implements the `Loop` protocol.
A `Loop` thus stands for a library, and its `token` for one event loop. Neither library is imported
until one of its tasks is seen. Read `interface` first. `on_thread` lets the same code wait in a
thread that has no event loop.
"""

from __future__ import annotations

import sys

from .interface import Loop


def running_loop() -> Loop | None:
    """The backend of the task that is running in this thread, or None outside any task."""
    # Trio is asked first, because in guest mode it runs inside another library's loop.
    trio = sys.modules.get("trio")
    if trio is not None and trio.lowlevel.in_trio_task():
        return loop_of[trio.lowlevel.Task]
    asyncio = sys.modules.get("asyncio")
    try:
        return None if asyncio is None else loop_of[type(asyncio.current_task())]
    except RuntimeError:
        return None


def current_loop() -> Loop:
    """As `running_loop`, for code that cannot work outside a task."""
    loop = running_loop()
    if loop is None:
        raise RuntimeError("this needs to run in an asyncio or trio task")
    return loop


class _ByKindOfTask(dict[type, Loop | None]):
    """Maps a class of task to its backend, and imports the backend when it is first needed."""

    def __missing__(self, kind: type) -> Loop | None:
        if kind.__module__.startswith("trio"):
            from . import on_trio

            return self.setdefault(kind, on_trio)
        if hasattr(kind, "get_loop"):
            from . import on_asyncio

            return self.setdefault(kind, on_asyncio)
        return self.setdefault(kind, None)


loop_of = _ByKindOfTask()
"""The backend for a class of task. None for any other class, such as that of a thread's id."""
