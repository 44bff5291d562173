"""Waiting for open scopes to close, and aborting those that are still open at the deadline."""

from __future__ import annotations

import math
from collections.abc import Awaitable, Callable, Mapping
from typing import Any, NamedTuple, Protocol

from ..reporting.outcome import Failure
from ..reporting.reporter import logger
from ..reporting.user_frames import describe_lines, suspended_at
from ..resources.resource import Resource
from ..state.run_state import RunState
from ..tasks.waiting import Shield
from ..tasks.watchdog import SLOW_AFTER


class DrainLimit(NamedTuple):
    """For how long open scopes are waited for.

    Attributes:
        closer: The task that is waiting. A scope that this task holds cannot close meanwhile, so it
            is aborted without a wait.
    """

    deadline: float
    closer: Any


class DrainableScope(Protocol):
    """What `drain` needs of a scope's `Lifetime`."""

    def own_run_state(self) -> RunState[Resource]: ...

    def announce(self) -> None: ...

    def wait_closed(self, shield: Shield, deadline: float = ...) -> Awaitable[None]: ...

    def abort(self, reason: str, shield: Shield, drain_limit: DrainLimit) -> Awaitable[None]: ...


Scopes = Callable[[], Mapping[Any, Any]]
"""Gives the `DrainableScope` scopes in question, each with the task or thread that holds it."""


async def drain(
    host: object, scopes: Scopes, reason: str, shield: Shield, drain_limit: DrainLimit
) -> list[Failure]:
    """Wait for the scopes to close. Abort those that are left, and return their failures.

    Args:
        host: The container or scope that is waiting, for the log.
        reason: Becomes the ``abort_reason`` of the scopes that are aborted.
    """
    for scope in scopes():
        scope.announce()  # A stream never ends by itself, but may be watching for this.
    await _wait_for(scopes, shield, drain_limit)
    failures: list[Failure] = []
    seen: set[DrainableScope] = set()
    # This repeats, because a task may open more scopes for as long as it holds one.
    while left := [scope for scope in scopes() if scope not in seen]:
        logger.warning("%r has %d of its scopes still open; aborting them", host, len(left))
        seen.update(left)
        # A scope on another event loop is left to the task that holds it.
        run_states = {scope: scope.own_run_state() for scope in left}
        run_states = {scope: run for scope, run in run_states.items() if run.is_here()}
        for scope in run_states:
            await scope.abort(reason, shield, drain_limit)
        for scope, run_state in run_states.items():
            await scope.wait_closed(shield)
            # The task that holds an aborted scope may never get to report the scope's failures.
            if run_state.abort_reason is reason:
                failures += run_state.failures
                run_state.failures.clear()
    return failures


async def _wait_for(scopes: Scopes, shield: Shield, drain_limit: DrainLimit) -> None:
    """Wait until only the closer's own scopes are open, or until the deadline."""
    clock = shield.clock
    slow = clock.now() + SLOW_AFTER
    while shield.can_wait and clock.now() < drain_limit.deadline:
        awaited = [scope for scope, holder in scopes().items() if holder != drain_limit.closer]
        if not awaited:
            return
        if clock.now() >= slow:
            slow = math.inf
            _log_slow_drain(scopes(), shield)
        for scope in awaited:
            await scope.wait_closed(shield, min(slow, drain_limit.deadline))


def _log_slow_drain(scopes: Mapping[Any, Any], shield: Shield) -> None:
    lines = ""
    for scope, holder in scopes.items():
        coroutine = shield.loop and shield.loop.coroutine_of(holder)
        lines += f"\n  {scope!r}: held {describe_lines(suspended_at(coroutine))}"
    logger.warning("still stopping after %g s, waiting for open scopes:%s", SLOW_AFTER, lines)
