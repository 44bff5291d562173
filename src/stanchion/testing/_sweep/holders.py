"""Finding out who still had a way to what leaked, and so could have closed it."""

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
# These lead to everything in the process.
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
    """Whether the objects lead to a descriptor, thread or task."""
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
    kind = type(found)
    with suppress(Exception):  # It is closed.
        if hasattr(kind, "fileno"):
            return bool(found.fileno() == descriptor.number)
        if kind.__module__ == "uvloop.loop" and hasattr(kind, "get_extra_info"):
            return bool(found.get_extra_info("socket").fileno() == descriptor.number)
    # SQLite does not tell which file is its own.
    return descriptor.format == stat.S_IFREG and is_open_database(found)
