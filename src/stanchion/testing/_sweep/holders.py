"""Finding out whether some objects refer to a leaked thing, so that their owner could close it."""

from __future__ import annotations

import asyncio
import gc
import stat
from collections import deque
from collections.abc import Iterable
from contextlib import suppress
from types import CodeType, FrameType, FunctionType, ModuleType
from typing import Any

from .inventory import Descriptor, is_open_database

_MOST_OBJECTS = 50_000
# From an object of these types, references lead to nearly everything in the process.
_NOT_FOLLOWED = (
    type,
    ModuleType,
    FunctionType,
    CodeType,
    FrameType,
    BaseException,
    asyncio.AbstractEventLoop,
)


def is_within_reach(thing: Any, objects: Iterable[object]) -> bool:
    """Whether references lead from the objects to a descriptor, thread or task.

    The search is breadth first, and gives up after `_MOST_OBJECTS` objects.
    """
    queue = deque(objects)
    seen: dict[int, object] = {}
    while queue and len(seen) < _MOST_OBJECTS:
        found = queue.popleft()
        if found is thing or (isinstance(thing, Descriptor) and _holds(found, thing)):
            return True
        kind = type(found)
        ours = str(kind.__module__).startswith(("stanchion.", "logging", "trio._core"))
        if id(found) not in seen and not ours and not issubclass(kind, _NOT_FOLLOWED):
            seen[id(found)] = found
            queue += gc.get_referents(found)
    return False


def _holds(found: Any, descriptor: Descriptor) -> bool:
    """Whether the object is a file, socket, transport or connection that owns the descriptor."""
    kind = type(found)
    with suppress(Exception):  # A closed file or socket raises when asked for its number.
        if hasattr(kind, "fileno"):
            return bool(found.fileno() == descriptor.number)
        if kind.__module__ == "uvloop.loop" and hasattr(kind, "get_extra_info"):
            return bool(found.get_extra_info("socket").fileno() == descriptor.number)
    # An SQLite connection does not give its descriptor, so take any open one for a file's owner.
    return descriptor.format == stat.S_IFREG and is_open_database(found)
