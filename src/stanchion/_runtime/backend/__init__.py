"""What anyio lacks, for each library. Neither is imported until it is in use."""

from __future__ import annotations

import sys

from .interface import Loop


def running_loop() -> Loop | None:
    """The library whose task is running in this thread."""
    # Trio first: as a guest it runs inside another loop.
    trio = sys.modules.get("trio")
    if trio is not None and trio.lowlevel.in_trio_task():
        return loop_of[trio.lowlevel.Task]
    asyncio = sys.modules.get("asyncio")
    try:
        return None if asyncio is None else loop_of[type(asyncio.current_task())]
    except RuntimeError:
        return None


def current_loop() -> Loop:
    loop = running_loop()
    if loop is None:
        raise RuntimeError("this needs to run in an asyncio or trio task")
    return loop


class _ByKindOfTask(dict[type, Loop | None]):
    def __missing__(self, kind: type) -> Loop | None:
        if kind.__module__.startswith("trio"):
            from . import on_trio

            return self.setdefault(kind, on_trio)
        if hasattr(kind, "get_loop"):
            from . import on_asyncio

            return self.setdefault(kind, on_asyncio)
        return self.setdefault(kind, None)


loop_of = _ByKindOfTask()
"""The library that a type of task belongs to. None for what is no task, such as a thread's id."""
