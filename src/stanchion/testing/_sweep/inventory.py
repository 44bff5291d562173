"""The file descriptors, threads and tasks that exist at one moment."""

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
    """Numbers are reused, so the file behind it is part of its identity."""

    number: int
    device: int
    inode: int
    format: int


def descriptors() -> Iterator[Descriptor]:
    for name in os.listdir(_DESCRIPTORS) if _DESCRIPTORS else ():
        try:
            status = os.fstat(int(name))
        except OSError:  # The listing's own.
            continue
        yield Descriptor(int(name), status.st_dev, status.st_ino, stat.S_IFMT(status.st_mode))


def on_trio() -> bool:
    trio = sys.modules.get("trio")
    return trio is not None and trio.lowlevel.in_trio_task()


class Inventory:
    """Looks at the process and at the running event loop."""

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
        return {*descriptors(), *threading.enumerate(), *self._tasks()}

    def added_to(self, before: set[Any]) -> set[Any]:
        """What is new, less what the event loop keeps for reuse and what a server accepted."""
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
        if thread.name.rpartition("_")[0] == self._executor:
            return True
        frame = sys._current_frames().get(thread.ident or 0)
        if frame is None or type(thread).__name__ == "_DummyThread":
            return True  # It has ended, or Python did not start it and cannot tell when it does.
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
    """Whether it can be cancelled alone. A task of trio's or anyio's goes only with its group."""
    frame = getattr(thing.get_coro(), "cr_frame", None) if isinstance(thing, asyncio.Task) else None
    return frame is not None and package_of(frame) != "anyio"


def describe_leak(thing: Any) -> str:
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
    """Report descriptors that the garbage collector is about to close, in place of its warning."""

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
    """Whether an SQLite connection that has not been closed is among the unfrozen objects."""
    return "sqlite3" in sys.modules and any(map(is_open_database, gc.get_objects()))


def is_open_database(candidate: Any) -> bool:
    sqlite3 = sys.modules.get("sqlite3")
    if sqlite3 and issubclass(type(candidate), sqlite3.Connection):
        with suppress(sqlite3.Error):
            return bool(candidate.total_changes >= 0)
    return False


def _was_accepted(descriptor: Descriptor, before: set[Any]) -> bool:
    """Whether it is the far end of a connection to a server that the test itself runs."""
    address = _address(descriptor, listening=False)
    older = (thing for thing in before if isinstance(thing, Descriptor))
    return bool(address) and any(_address(other, listening=True) == address for other in older)


def _address(descriptor: Descriptor, *, listening: bool) -> object:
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
