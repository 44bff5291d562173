"""Telling a step that cannot suspend, and so can be neither cancelled nor timed out."""

from __future__ import annotations

from inspect import CO_ASYNC_GENERATOR, CO_COROUTINE
from opcode import opmap
from types import CodeType

# Every `await`, `async with` and `async for` compiles to one of these. With neither known, as on
# another interpreter, all code counts as suspending.
_AWAITS = {opmap[name] for name in ("SEND", "YIELD_FROM") if name in opmap}

# By id, since hashing code is slow. The code is kept so that its id stays its own.
_known: dict[int, tuple[bool, CodeType]] = {}


def may_suspend(code: CodeType) -> bool:
    """False for the code of a coroutine or async generator that awaits nothing."""
    known = _known.get(id(code))
    if known is None:
        # A plain function may return any awaitable.
        is_async = code.co_flags & (CO_COROUTINE | CO_ASYNC_GENERATOR)
        awaits = not (is_async and _AWAITS and _AWAITS.isdisjoint(code.co_code[::2]))
        known = _known[id(code)] = awaits, code
    return known[0]
