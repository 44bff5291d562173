"""The life of a container or scope: one state, one way in, and one way to close."""

from __future__ import annotations

import math
from collections.abc import Awaitable, Callable, Mapping, Sequence
from contextvars import copy_context
from enum import Enum
from threading import get_ident
from types import MappingProxyType
from typing import Any, NoReturn

from ..._declare.markers import Provider
from ..._graph.model.node import Node
from ..._graph.reading.keys import Key
from ..._resolve.resolver import read_key
from ...errors import Aborted, ScopeError
from ..backend import current_loop, loop_of, on_thread, running_loop
from ..backend.interface import Loop, uninterruptible
from ..ordering import demand
from ..ordering.draining import Grace, drain
from ..ordering.plans import Plan, placement_of, plan_for
from ..ordering.starting import start_all
from ..ordering.stopping import abort_starts, end_starts, stop_all
from ..reporting.outcome import Failure, outcome_of, verdict
from ..reporting.reporter import log_failure, logger
from ..resources.outage import obstacle, wait_out
from ..resources.plain import Plain
from ..resources.resource import Resource
from ..resources.service_task import end_chores
from ..state.run_state import InThread, Keeper, Roster
from ..tasks.body import Body
from ..tasks.waiting import Changes, Shield


class State(Enum):
    """A scope goes through these once, in order. A container goes from the last to the first."""

    NEW = "new"
    STARTING = "starting"
    OPEN = "open"
    DRAINING = "draining"  # It waits for the scopes that were opened from it.
    STOPPING = "stopping"  # Its own resources are being torn down.
    CLOSED = "closed"


# Reading a member from its Enum is slow enough to show in the cost of a job.
NEW, STARTING, OPEN, DRAINING, STOPPING, CLOSED = State
_SERVING = (STARTING, OPEN)
_CLOSING = (DRAINING, STOPPING, CLOSED)

NOTHING: Mapping[Any, Any] = MappingProxyType({})

_PARENT_CLOSED = "its parent closed while it was still open"


class Lifetime(Keeper[Resource]):
    """A home that opens and closes. Most scopes have no resources, and never need a roster.

    Attributes:
        changes: Those who wait for it, once there have been any.
    """

    __slots__ = ("changes", "state")

    parent: Lifetime | None
    state: State
    changes: Changes | None

    @property
    def closing(self) -> bool:
        return self.state in _CLOSING

    @property
    def serving(self) -> bool:
        """Whether it is starting or open, and has not crashed."""
        roster = self.roster
        return self.state in _SERVING and (roster is None or roster.abort_reason is None)

    @property
    def in_the_way(self) -> bool:
        """Whether a restart, or the stop after a crash, has to wait for it to close."""
        run = self.root.roster
        crashed = run is not None and run.abort_reason is not None
        return crashed or any(outage.waits_for(self) for outage in self.runtime.outages)

    @property
    def container(self) -> object:
        """The public object at the root, for the components that ask for it."""
        raise NotImplementedError

    # Resolving. A Provider draws on these two.

    def resolve(self, key: Any, name: str | None = None) -> Any:
        raise NotImplementedError

    async def aresolve(self, key: Any, name: str | None = None) -> Any:
        await self.prepare((key if name is None else read_key(key, name),))
        return self.resolve(key, name)

    prepare = demand.prepare

    def provider(self, key: Key) -> Provider[Any]:
        self.require_open()
        if key not in self.values:
            self.runtime.resolver.node_for(key)
        return Provider(self, key)

    async def wait_for_restarts(self, keys: tuple[Any, ...]) -> None:
        """The part of `prepare` that needs no thread."""
        if self.runtime.outages:
            await wait_out(self, plan_for(self, keys).roots)

    def needs_awaiting(self, keys: tuple[Any, ...]) -> bool:
        plan = plan_for(self, keys)
        if self.runtime.outages and obstacle(self, plan.roots) is not None:
            return True
        return any(placement_of(node) is not Plain for node in demand.not_up(self, plan))

    def unstarted(self, node: Node, path: Callable[[], list[str]]) -> Any:
        return demand.unstarted(self, node, path)

    # Opening.

    def attach(self, in_thread: InThread) -> None:
        self.require_open()
        roster = self.own_roster()
        roster.in_thread = in_thread
        if roster.loop is None:
            roster.loop, roster.opener = current_loop(), None

    async def enter(self, roster: Roster[Resource], plan: Plan) -> None:
        """Start the plan's resources in the roster's opener. If that fails, close and raise."""
        error = None
        if plan.supervised and roster.loop is not None:
            roster.context, roster.body = copy_context(), Body(roster.loop, roster.opener)
        self.state, roster.entering = STARTING, plan.nodes
        try:
            if self.runtime.outages:
                await wait_out(self, plan.roots)
            await start_all(plan, roster, roster.opener, roster.failures)
        except BaseException as caught:
            error = caught
        try:
            if error is not None or roster.failures or roster.abort_reason:
                await self._roll_back(roster, error)
            self.state = OPEN
        finally:
            roster.entering = ()
            if self.changes is not None:
                self.changes.announce()

    async def _roll_back(self, roster: Roster[Resource], error: BaseException | None) -> NoReturn:
        shield = Shield(roster.loop)
        roster.abort_reason = roster.abort_reason or "the start failed or was cancelled"
        if (body := roster.body) is not None:
            roster.body, error = None, body.leave(roster.opener, error)
        await self.close(roster, None, shield)
        raised = self.collect(roster, error, shield.held)
        raise Aborted(roster.abort_reason) if raised is None else raised

    # Closing.

    @uninterruptible
    async def exit(
        self, roster: Roster[Resource], error: BaseException | None, loop: Loop | None
    ) -> BaseException | None:
        """End the block: close, or wait for whoever is closing. Returns what it must raise."""
        shield, body = Shield(loop), roster.body
        if body is None or loop is None:
            await self.close(roster, error, shield)
        else:
            roster.body, task = None, self.runtime.find_task()
            if error is None and body.cover(task):
                shield.covered = True
                try:
                    await self.close(roster, None, shield)
                finally:
                    error = body.leave(task, None)
            else:
                await self.close(roster, error := body.leave(task, error), shield)
        error = self.collect(roster, error, shield.held)
        if roster.abort_reason is not None and error is None:
            # It was rolled back under its body, so it must not end quietly.
            return Aborted(f"The block was aborted: {roster.abort_reason}.")
        return error

    def exit_now(self, error: BaseException | None) -> BaseException | None:
        """As `exit`, for a plain ``with``."""
        return on_thread.complete(self.exit(self.own_roster(), error, None))

    def close(
        self,
        roster: Roster[Resource],
        error: BaseException | None,
        shield: Shield,
        grace: Grace | None = None,
    ) -> Awaitable[None]:
        """Close, or wait for whoever is closing."""
        if self._begin_closing(roster):
            return self._close(roster, error, shield, grace)
        is_past = self.parent is None and self.roster is not roster
        return self.wait_closed(shield, -math.inf if is_past else math.inf)

    def close_soon(self, roster: Roster[Resource], grace: Grace | None = None) -> None:
        """Close in a task of its own. The failures wait for `exit`.

        A parent that gives its ``grace`` collects them. Otherwise nobody may, so they are logged.
        """
        loop = running_loop() or roster.loop  # A callback of asyncio's runs in no task.
        assert loop is not None

        async def close() -> None:
            await self._close(roster, None, Shield(loop), grace)
            for failure in roster.failures[known:] if grace is None else ():
                log_failure(failure)

        known = len(roster.failures)
        if self._begin_closing(roster):
            loop.spawn_alone(close, "stanchion stop")

    async def abort(self, reason: str, shield: Shield, grace: Grace) -> None:
        """Begin to close, on behalf of one who has waited in vain. It runs here, or on no loop."""
        roster = self.own_roster()
        if self.closing:
            return
        if roster.resources or roster.entering or (self.children and roster.loop is not None):
            roster.abort_reason = reason
        roster.in_thread = None  # It is that thread that has not come back.
        if roster.loop is None:
            await self.close(roster, None, shield, grace)
        else:
            self.close_soon(roster, grace)

    def _begin_closing(self, roster: Roster[Resource]) -> bool:
        """Returns False unless the caller is the first, who must then call `_close`."""
        try:
            del roster.unclosed  # As good as a lock: it fails for all but one thread.
        except AttributeError:
            return False
        state = self.state
        if state is CLOSED:  # A scope that had nothing to close, and so made no claim.
            return False
        self.state = DRAINING
        if state is STARTING:
            self._abort(roster, "it was stopped while it was starting")
        elif self.parent is None or roster.attempts or self.runtime.outages:
            self.runtime.changes.announce()
        return True

    @uninterruptible
    async def _close(
        self,
        roster: Roster[Resource],
        error: BaseException | None,
        shield: Shield,
        grace: Grace | None,
    ) -> None:
        """The one way to close. Whatever is raised in it, the lifetime ends up closed."""
        outcome = traceback = None
        try:
            if self.children:
                patience = grace or self.grace(shield)
                roster.failures += await drain(
                    self, self.children.copy, _PARENT_CLOSED, shield, patience
                )
            if roster.chores:
                await end_chores(roster.chores, shield)
            self.state, roster.sealed = STOPPING, True
            running = [*roster.resources.values()]
            for resource in running:
                if not resource.up:
                    running = await self._end_starts(roster, shield, grace)
                    break
            if error is not None or roster.abort_reason is not None:
                outcome = outcome_of(error, running_loop(), roster.abort_reason)
                traceback = outcome.__traceback__
            if len(running) == 1:
                await running[0].stop(outcome, shield)
            else:
                await stop_all(running, self.runtime.when_ready, outcome, shield)
            if self.parent is None or (roster.crew is not None and not roster.crew.shared):
                await self._dismiss_crews(roster, shield)
        finally:
            self.state = CLOSED
            self._let_go()
            if outcome is not None:
                BaseException.with_traceback(outcome, traceback)  # Generators have added to it.

    async def _end_starts(
        self, roster: Roster[Resource], shield: Shield, grace: Grace | None
    ) -> list[Resource]:
        """See off those that are not up, and return the rest."""

        def threads_are_done() -> bool:
            resources = [*roster.resources.values()]
            return all(r.up or r.thread in (None, get_ident()) for r in resources)

        # A plain generator that another thread is setting up will tear itself down.
        if grace is None:
            await shield.until(self.watch(), threads_are_done, self.grace(shield).deadline)
        await end_starts([*roster.resources.values()], shield)
        with self.runtime.lock:  # A thread comes up before this, or sees that it is too late.
            return [resource for resource in [*roster.resources.values()] if resource.up]

    async def _dismiss_crews(self, roster: Roster[Resource], shield: Shield) -> None:
        if roster.crew is not None:
            await roster.crew.close(shield)

    def _let_go(self) -> None:
        """Drop what it held, and wake those who wait. It runs none of the user's code."""
        raise NotImplementedError

    async def wait_closed(self, shield: Shield, deadline: float = math.inf) -> None:
        roster = self.roster

        def is_closed() -> bool:
            return self.state is CLOSED or (self.parent is None and self.roster is not roster)

        await shield.until(self.watch(), is_closed, deadline)

    def collect(
        self, roster: Roster[Resource], error: BaseException | None, held: BaseException | None
    ) -> BaseException | None:
        """Hand the failures of a closed run to one caller, as the exception that it must raise."""
        if self.roster is roster:
            self.roster = None
        if not roster.failures and held is None:
            return error
        failures = roster.failures.copy()
        roster.failures.clear()
        return verdict(error, held, failures, running_loop())

    # What resources report.

    def crash(self, failures: Sequence[Failure], resource: Resource | None = None) -> None:
        """Cancel the body and the starts under way, or with no body to cancel, begin to close."""
        roster = self.own_roster()
        roster.failures += failures
        if roster.sealed:
            return
        self._abort(roster, "a component failed")
        if roster.body is not None and roster.body.cancel():
            return
        if roster.in_thread is not None and self.parent is not None:
            return  # A thread cannot be cancelled. It learns of this when it leaves the block.
        if not self.closing:
            logger.error("%r is stopping because a component failed", self)
            for known in roster.failures:
                log_failure(known)
            self.close_soon(roster)

    def file(self, failure: Failure, resource: Resource) -> None:
        resource.roster.failures.append(failure)
        resource.roster.cut_short |= failure.stray

    def loop_is_ending(self) -> None:
        roster = self.roster

        def stop() -> None:
            if roster is not None and roster is self.roster and not self.closing:
                logger.warning("%r was never stopped; stopping it as the event loop ends", self)
                roster.abort_reason = "the event loop is ending"
                self.close_soon(roster)

        # The opener is being cancelled too. It may still use the resources, and stop them itself.
        if roster is not None and roster.loop is not None:
            roster.loop.when_unwound(roster.opener, stop)

    def _abort(self, roster: Roster[Resource], reason: str) -> None:
        roster.abort_reason = roster.abort_reason or reason
        abort_starts([*roster.resources.values()])
        self.runtime.changes.announce()

    # Bookkeeping.

    def own_roster(self) -> Roster[Resource]:
        roster = self.roster
        if roster is None:
            holder = None if self.parent is None else self.parent.children.get(self)
            roster = Roster(self, loop_of[type(holder)], holder)
            with self.runtime.lock:
                roster = self.roster = self.roster or roster
        return roster

    def roster_of(self, node: Node) -> Roster[Resource]:
        home: Any = self if node.scope == self.name else self.home_of(node)
        roster: Roster[Resource] = home.roster or home.own_roster()
        if home.state is CLOSED and home.parent is not None:
            raise ScopeError(f"Cannot start {node.name}: its scope has closed.")
        return roster

    def watch(self) -> Changes:
        with self.runtime.lock:
            if self.changes is None:
                self.changes = Changes()
            return self.changes

    def announce(self) -> None:
        if self.changes is not None:
            self.changes.announce()

    def grace(self, shield: Shield) -> Grace:
        timeout, clock = self.runtime.stop_timeout, shield.clock
        return Grace(math.inf if timeout is None else clock.now() + timeout, clock.current_task())
