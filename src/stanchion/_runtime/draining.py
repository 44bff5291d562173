"""What a closing container or scope waits for: its open scopes, and starts in other threads."""

from __future__ import annotations

import math
import threading
import time
from typing import TYPE_CHECKING, Any, NamedTuple

from .lines import describe_lines, suspended_at
from .loop import Loop, running_loop
from .reporting import logger
from .waiting import SLOW_AFTER, Shield

if TYPE_CHECKING:
    from .lifetime import Lifetime

_POLL = 0.005
_REASON = "its parent closed while it was still open"


class Grace(NamedTuple):
    """How long open scopes are waited for.

    Attributes:
        closer: The task that is waiting. The scopes that it holds itself cannot close meanwhile.
    """

    deadline: float
    closer: Any


async def drain(lifetime: Lifetime, loop: Loop, shield: Shield, grace: Grace | None) -> None:
    """Wait for the scopes that other tasks hold, then abort all that are left."""
    children = lifetime.host._children
    if grace is None:
        grace = Grace(loop.now() + _patience(lifetime), loop.current_task())
    slow = loop.now() + SLOW_AFTER
    awaited = [child for child, holder in list(children.items()) if holder is not grace.closer]
    while awaited and loop.now() < grace.deadline:
        signal = loop.signal()
        lifetime.on_child_closed = loop.waker(signal)
        while awaited and awaited[-1] not in children:
            awaited.pop()
        if awaited and loop.now() >= slow:
            slow = math.inf
            _complain(lifetime, loop)
        if awaited:
            await shield.wait(signal, min(slow, grace.deadline))
    lifetime.on_child_closed = None

    left = _left_open(lifetime)
    for child in left:
        if child.loop is None and child.host._children:
            # It was opened by a plain `with`, so it could not wait for its own scopes.
            await drain(child, loop, shield, grace)
        child.abort(_REASON, grace)
    for child in left:
        if child.closing:
            await child.wait_closed(shield)
    _adopt_failures(lifetime, left)


def drain_now(lifetime: Lifetime, wait: bool) -> None:
    """As `drain`, for a plain ``with``. It waits for other threads, but blocks no event loop."""
    children = lifetime.host._children
    if wait and running_loop() is None:
        deadline = time.monotonic() + _patience(lifetime)
        closed = threading.Event()
        lifetime.on_child_closed = closed.set
        me = threading.get_ident()
        while any(holder != me for holder in list(children.values())):
            if not closed.wait(min(deadline - time.monotonic(), threading.TIMEOUT_MAX)):
                break
            closed.clear()
    left = _left_open(lifetime)
    for child in left:
        child.abort(_REASON, Grace(-math.inf, None))
    _adopt_failures(lifetime, left)


async def wait_for_threads(lifetime: Lifetime, shield: Shield) -> None:
    """Let plain generators that are being set up elsewhere finish, and so tear themselves down."""
    loop = shield.loop
    deadline = loop.now() + _patience(lifetime)
    while _other_threads_start(lifetime) and loop.now() < deadline:
        await shield.wait(loop.signal(), min(loop.now() + _POLL, deadline))


def wait_for_threads_now(lifetime: Lifetime) -> None:
    deadline = time.monotonic() + _patience(lifetime)
    while _other_threads_start(lifetime) and time.monotonic() < deadline:
        time.sleep(_POLL)


def _other_threads_start(lifetime: Lifetime) -> bool:
    return bool({*lifetime.threads_starting} - {threading.get_ident()})


def _patience(lifetime: Lifetime) -> float:
    timeout = lifetime.runtime.stop_timeout
    return math.inf if timeout is None else timeout


def _complain(lifetime: Lifetime, loop: Loop) -> None:
    lines = ""
    for child, holder in list(lifetime.host._children.items()):
        lines += f"\n  {child!r}: held {describe_lines(suspended_at(loop.coroutine_of(holder)))}"
    logger.warning("still stopping after %g s, waiting for open scopes:%s", SLOW_AFTER, lines)


def _left_open(lifetime: Lifetime) -> list[Lifetime]:
    """The scopes to abort. Those on another event loop are left to the tasks that hold them."""
    children = list(lifetime.host._children)
    if children:
        logger.warning(
            "%r is closing with %d of its scopes still open; aborting their resources",
            lifetime.host,
            len(children),
        )
    lifetimes = [child._own_lifetime() for child in children]
    return [child for child in lifetimes if child.is_here()]


def _adopt_failures(lifetime: Lifetime, children: list[Lifetime]) -> None:
    # The task that holds an aborted scope may never get to report them.
    for child in children:
        if child.abort_reason is _REASON:
            lifetime.failures += child.failures
            child.failures.clear()
