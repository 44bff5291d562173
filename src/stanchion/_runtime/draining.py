"""Waiting for the scopes that were opened from a closing container or scope."""

from __future__ import annotations

import math
import threading
import time
from typing import TYPE_CHECKING

from .loop import Loop, running_loop
from .reporting import logger
from .waiting import Shield

if TYPE_CHECKING:
    from .lifetime import Lifetime

_REASON = "its parent closed while it was still open"


async def drain(lifetime: Lifetime, loop: Loop, shield: Shield, deadline: float | None) -> None:
    """Wait for the scopes that other tasks hold, then abort all that are left."""
    children, timeout = lifetime.host._children, lifetime.runtime.stop_timeout
    if deadline is None:
        deadline = loop.now() + (math.inf if timeout is None else timeout)
    me = loop.current_task()
    awaited = [child for child, holder in list(children.items()) if holder is not me]
    while awaited and loop.now() < deadline:
        signal = loop.signal()
        lifetime.on_child_closed = loop.waker(signal)
        while awaited and awaited[-1] not in children:
            awaited.pop()
        if awaited:
            await shield.wait(signal, deadline)

    aborted = _abort_children(lifetime, deadline)
    for child in aborted:
        if child.closed is not None:
            await shield.wait(child.closed)
    _adopt_failures(lifetime, aborted)


def drain_now(lifetime: Lifetime, wait: bool) -> None:
    """As `drain`, for a plain ``with``. It waits for other threads, but blocks no event loop."""
    children, timeout = lifetime.host._children, lifetime.runtime.stop_timeout
    if wait and running_loop() is None:
        deadline = time.monotonic() + (math.inf if timeout is None else timeout)
        closed = threading.Event()
        lifetime.on_child_closed = closed.set
        me = threading.get_ident()
        while any(holder != me for holder in list(children.values())):
            if not closed.wait(min(deadline - time.monotonic(), threading.TIMEOUT_MAX)):
                break
            closed.clear()
    _adopt_failures(lifetime, _abort_children(lifetime, -math.inf))


def _abort_children(lifetime: Lifetime, deadline: float) -> list[Lifetime]:
    """Begin to close the scopes that are left. Returns those that were not closing already."""
    children = list(lifetime.host._children)
    if children:
        logger.warning(
            "%r is closing with %d of its scopes still open; aborting their resources",
            lifetime.host,
            len(children),
        )
    lifetimes = [child._own_lifetime() for child in children]
    return [child for child in lifetimes if child.abort(_REASON, deadline)]


def _adopt_failures(lifetime: Lifetime, children: list[Lifetime]) -> None:
    # The task that holds an aborted scope may never get to report them.
    for child in children:
        if child.abort_reason is _REASON:
            lifetime.failures += child.failures
            child.failures.clear()
