"""Listing the file descriptors, threads and tasks that exist at one moment.

A leak is something that is in the inventory after a run and was not there before. Two kinds of
thing would pass for leaks and are left out: the worker threads that an event loop keeps for reuse,
and the connections that a server in the test's own process has accepted. A descriptor that the
garbage collector closes would be missed, so `watching_finalizers` reports those.
"""

from __future__ import annotations

import asyncio
import gc
import os
import re
import socket
import stat
import sys
import threading
import warnings
from collections.abc import Callable, Iterator
from contextlib import suppress
from traceback import walk_stack
from typing import Any, NamedTuple

from ..._blocks import block
from .report import FindingKind
from .sites import package_of

_DESCRIPTORS = next(filter(os.path.isdir, ["/proc/self/fd", "/dev/fd"]), None)
_UNCLOSED = re.compile(r"unclosed .*?\b(?:(?:fd|name)=(\d+)|name='(.*?)')", re.IGNORECASE)


class Descriptor(NamedTuple):
    """An open file descriptor. Numbers are reused, so the file is part of its identity."""

    number: int
    device: int
    inode: int
    format: int


def descriptors() -> Iterator[Descriptor]:
    """Yield the process's open descriptors, or nothing on a system that does not list them."""
    for name in os.listdir(_DESCRIPTORS) if _DESCRIPTORS else ():
        try:
            status = os.fstat(int(name))
        except OSError:  # This descriptor served to list the folder, and is closed by now.
            continue
        yield Descriptor(int(name), status.st_dev, status.st_ino, stat.S_IFMT(status.st_mode))


def on_trio() -> bool:
    trio = sys.modules.get("trio")
    return trio is not None and trio.lowlevel.in_trio_task()


class Inventory:
    """Lists what exists in the process and on the event loop that it was made on."""

    def __init__(self) -> None:
        self._root = sys.modules["trio"].lowlevel.current_root_task() if on_trio() else None
        self._loop = None if self._root else asyncio.get_running_loop()
        self._executor: str | None = None

    async def learn_executor_name(self) -> None:
        """Learn how asyncio's default executor names its threads, which differs by loop."""
        if self._loop is not None:
            worker = await self._loop.run_in_executor(None, threading.current_thread)
            self._executor = worker.name.rpartition("_")[0]

    def take(self) -> set[Any]:
        """Return every descriptor, thread and task that exists now."""
        return {*descriptors(), *threading.enumerate(), *self._tasks()}

    def added_to(self, before: set[Any]) -> set[Any]:
        """Return what is new since ``before``, but for pool threads and accepted connections."""
        return {
            thing
            for thing in self.take() - before
            if not (isinstance(thing, threading.Thread) and self._is_exempt(thing))
            and not (isinstance(thing, Descriptor) and _was_accepted(thing, before))
        }

    def _tasks(self) -> list[Any]:
        if self._loop is not None:
            return list(asyncio.all_tasks(self._loop))
        tasks: list[Any] = [self._root]
        for task in tasks:
            tasks += [child for nursery in task.child_nurseries for child in nursery.child_tasks]
        return tasks

    def _is_exempt(self, thread: threading.Thread) -> bool:
        """Whether the thread belongs to an event loop's pool or a test's server, or has ended."""
        if thread.name.rpartition("_")[0] == self._executor:
            return True
        frame = sys._current_frames().get(thread.ident or 0)
        if frame is None or type(thread).__name__ == "_DummyThread":
            return True  # Python cannot tell when a thread that it did not start has ended.
        stack = [outer for outer, _ in walk_stack(frame) if package_of(outer) != "threading"]
        return bool(stack) and (
            package_of(stack[-1]) in ("anyio", "trio")
            or stack[-1].f_code.co_name == "process_request_thread"  # socketserver's.
        )


def kind_of(thing: Any) -> FindingKind:
    if isinstance(thing, Descriptor):
        return "file-descriptor"
    return "thread" if isinstance(thing, threading.Thread) else "task"


def is_bare_task(thing: Any) -> bool:
    """Whether the thing is an asyncio task that can be cancelled alone, without a task group."""
    frame = getattr(thing.get_coro(), "cr_frame", None) if isinstance(thing, asyncio.Task) else None
    return frame is not None and package_of(frame) != "anyio"


def describe_leak(thing: Any) -> str:
    """Return the words that follow the component's name in the finding for a leak."""
    if isinstance(thing, Descriptor):
        nouns = {stat.S_IFSOCK: "socket", stat.S_IFIFO: "pipe", stat.S_IFREG: "file"}
        return f"left a {nouns.get(thing.format, 'file descriptor')} open"
    if isinstance(thing, threading.Thread):
        return f"left the thread {thing.name!r} running"
    name = thing.get_name() if isinstance(thing, asyncio.Task) else thing.name
    if is_bare_task(thing) and name.startswith("Task-"):
        name = thing.get_coro().__qualname__
    return f"left the task {name!r} running"


@block
def watching_finalizers(dropped: Callable[[Descriptor], object]) -> Iterator[None]:
    """Call ``dropped`` for each descriptor that the garbage collector closes during the block.

    Python gives a ResourceWarning just before it closes one. This reads the descriptor's number or
    path from the warning, and does not show the warning.
    """

    def show(message: Warning | str, category: type[Warning], *args: Any, **kwargs: Any) -> None:
        if not issubclass(category, ResourceWarning):
            return show_others(message, category, *args, **kwargs)
        if match := _UNCLOSED.match(str(message)):
            with suppress(OSError):
                status = os.stat(match[2] or int(match[1]))
                for found in descriptors():
                    same = (found.device, found.inode) == (status.st_dev, status.st_ino)
                    if same and match[1] in (None, str(found.number)):
                        dropped(found)
        return None

    with warnings.catch_warnings():
        warnings.simplefilter("always", ResourceWarning)
        show_others, warnings.showwarning = warnings.showwarning, show
        yield


def has_open_database() -> bool:
    """Whether an open SQLite connection is among the objects made since the sweep began."""
    return "sqlite3" in sys.modules and any(map(is_open_database, gc.get_objects()))


def is_open_database(candidate: Any) -> bool:
    sqlite3 = sys.modules.get("sqlite3")
    if sqlite3 and issubclass(type(candidate), sqlite3.Connection):
        with suppress(sqlite3.Error):
            return bool(candidate.total_changes >= 0)
    return False


def _was_accepted(descriptor: Descriptor, before: set[Any]) -> bool:
    """Whether the descriptor is a connection that a server older than the run has accepted."""
    address = _address(descriptor, listening=False)
    older = (thing for thing in before if isinstance(thing, Descriptor))
    return bool(address) and any(_address(other, listening=True) == address for other in older)


def _address(descriptor: Descriptor, *, listening: bool) -> object:
    """Return a socket's local port or path, or None if it does not match ``listening``."""
    # With a default timeout, wrapping a descriptor would make it non-blocking.
    if descriptor.format != stat.S_IFSOCK or socket.getdefaulttimeout() is not None:
        return None
    with suppress(OSError):
        borrowed = socket.socket(fileno=descriptor.number)
        try:
            if bool(borrowed.getsockopt(socket.SOL_SOCKET, socket.SO_ACCEPTCONN)) == listening:
                name = borrowed.getsockname()
                return name[1] if isinstance(name, tuple) else name
        finally:
            borrowed.detach()
    return None
