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
from ...errors import ScopeError
from ..backend import current_loop, loop_of, on_thread, running_loop
from ..backend.interface import Loop, uninterruptible
from ..ordering import demand
from ..ordering.draining import DrainLimit, drain
from ..ordering.plans import Plan, placement_of, plan_for
from ..ordering.starting import start_all
from ..ordering.stopping import abort_starts, end_starts, stop_all
from ..reporting.outcome import Failure, aborted, combine_errors, outcome_of
from ..reporting.reporter import log_failure, logger
from ..resources.outage import obstacle, wait_out
from ..resources.plain import Plain
from ..resources.resource import Resource
from ..resources.service_task import end_service_tasks
from ..state.run_state import InThread, ResourceHost, RunState
from ..tasks.body_scope import BodyScope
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


class Lifetime(ResourceHost[Resource]):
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
        run_state = self.run_state
        return self.state in _SERVING and (run_state is None or run_state.abort_reason is None)

    @property
    def in_the_way(self) -> bool:
        """Whether a restart, or the stop after a crash, has to wait for it to close."""
        run = self.root.run_state
        crashed = run is not None and run.abort_reason is not None
        return crashed or any(outage.waits_for(self) for outage in self.runtime.outages)

    @property
    def container(self) -> object:
        """The public object at the root, for the components that ask for it."""
        raise NotImplementedError

    @property
    def scoped_container(self) -> object:
        """The public object of a scope, for the components that ask for it."""
        raise ScopeError(
            "A ScopedContainer was asked for outside any scope.\n"
            "  Resolve it inside `async with create_scope()`, or ask for the Container."
        )

    def has_open_scope(self, name: str | None) -> bool:
        return any(each is not self and name in (None, each.name) for each in self.descendants())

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
        run_state = self.own_run_state()
        run_state.in_thread = in_thread
        if run_state.loop is None:
            run_state.loop, run_state.opener = current_loop(), None

    async def enter(self, run_state: RunState[Resource], plan: Plan, inline: bool = True) -> None:
        """Start the plan's resources in the roster's opener. If that fails, close and raise."""
        error = None
        if plan.may_have_tasks and run_state.loop is not None:
            run_state.context, run_state.body = (
                copy_context(),
                BodyScope(run_state.loop, run_state.opener),
            )
        self.state, run_state.entering = STARTING, plan.nodes
        try:
            if self.runtime.outages:
                await wait_out(self, plan.roots)
            # An inline resource gets a task of its own unless the opener is the one who asks.
            asker = run_state.opener if inline else None
            await start_all(plan, run_state, asker, run_state.failures)
        except BaseException as caught:
            error = caught
        try:
            if error is not None or run_state.failures or run_state.abort_reason:
                await self._roll_back(run_state, error)
            self.state = OPEN
        finally:
            run_state.entering = ()
            if self.changes is not None:
                self.changes.announce()

    async def _roll_back(
        self, run_state: RunState[Resource], error: BaseException | None
    ) -> NoReturn:
        shield = Shield(run_state.loop)
        run_state.abort_reason = run_state.abort_reason or "the start failed or was cancelled"
        if (body := run_state.body) is not None:
            run_state.body, error = None, body.leave(run_state.opener, error)
        await self.close(run_state, None, shield)
        raised = self.collect(run_state, error, shield.held)
        raise aborted(run_state.abort_reason, run_state.abort_reason) if raised is None else raised

    # Closing.

    @uninterruptible
    async def exit(
        self, run_state: RunState[Resource], error: BaseException | None, loop: Loop | None
    ) -> BaseException | None:
        """End the block: close, or wait for whoever is closing. Returns what it must raise."""
        shield, body = Shield(loop), run_state.body
        if body is None or loop is None:
            await self.close(run_state, error, shield)
        else:
            run_state.body, task = None, self.runtime.find_task()
            if error is None and body.cover(task):
                shield.covered = True
                try:
                    await self.close(run_state, None, shield)
                finally:
                    error = body.leave(task, None)
            else:
                await self.close(run_state, error := body.leave(task, error), shield)
        error = self.collect(run_state, error, shield.held)
        if run_state.abort_reason is not None and error is None:
            # It was rolled back under its body, so it must not end quietly.
            return aborted(
                f"The block was aborted: {run_state.abort_reason}.", run_state.abort_reason
            )
        return error

    def exit_now(self, error: BaseException | None) -> BaseException | None:
        """As `exit`, for a plain ``with``."""
        return on_thread.complete(self.exit(self.own_run_state(), error, None))

    def close(
        self,
        run_state: RunState[Resource],
        error: BaseException | None,
        shield: Shield,
        drain_limit: DrainLimit | None = None,
    ) -> Awaitable[None]:
        """Close, or wait for whoever is closing."""
        if self._begin_closing(run_state):
            return self._close(run_state, error, shield, drain_limit)
        is_past = self.parent is None and self.run_state is not run_state
        return self.wait_closed(shield, -math.inf if is_past else math.inf)

    def close_soon(
        self, run_state: RunState[Resource], drain_limit: DrainLimit | None = None
    ) -> None:
        """Close in a task of its own. The failures wait for `exit`.

        A parent that gives a ``drain_limit`` collects them. Otherwise they are logged.
        """
        loop = running_loop() or run_state.loop  # A callback of asyncio's runs in no task.
        assert loop is not None

        async def close() -> None:
            await self._close(run_state, None, Shield(loop), drain_limit)
            for failure in run_state.failures[known:] if drain_limit is None else ():
                log_failure(failure)

        known = len(run_state.failures)
        if self._begin_closing(run_state):
            loop.spawn_alone(close, "stanchion stop")

    async def abort(self, reason: str, shield: Shield, drain_limit: DrainLimit) -> None:
        """Begin to close, on behalf of one who has waited in vain. It runs here, or on no loop."""
        run_state = self.own_run_state()
        if self.closing:
            return
        if (
            run_state.resources
            or run_state.entering
            or (self.children and run_state.loop is not None)
        ):
            run_state.abort_reason = reason
        run_state.in_thread = None  # It is that thread that has not come back.
        if run_state.loop is None:
            await self.close(run_state, None, shield, drain_limit)
        else:
            self.close_soon(run_state, drain_limit)

    def _begin_closing(self, run_state: RunState[Resource]) -> bool:
        """Returns False unless the caller is the first, who must then call `_close`."""
        try:
            del run_state.unclosed  # As good as a lock: it fails for all but one thread.
        except AttributeError:
            return False
        state = self.state
        if state is CLOSED:  # A scope that had nothing to close, and so made no claim.
            return False
        self.state = DRAINING
        if state is STARTING:
            self._abort(run_state, "it was stopped while it was starting")
        elif self.parent is None or run_state.attempts or self.runtime.outages:
            self.runtime.changes.announce()
        return True

    @uninterruptible
    async def _close(
        self,
        run_state: RunState[Resource],
        error: BaseException | None,
        shield: Shield,
        drain_limit: DrainLimit | None,
    ) -> None:
        """The one way to close. Whatever is raised in it, the lifetime ends up closed."""
        outcome = traceback = None
        try:
            if self.children:
                limit = drain_limit or self.drain_limit(shield)
                run_state.failures += await drain(
                    self, self.children.copy, _PARENT_CLOSED, shield, limit
                )
            if run_state.service_tasks:
                await end_service_tasks(run_state.service_tasks, shield)
            self.state, run_state.refuses_starts = STOPPING, True
            running = [*run_state.resources.values()]
            for resource in running:
                if not resource.up:
                    running = await self._end_starts(run_state, shield, drain_limit)
                    break
            if error is not None or run_state.abort_reason is not None:
                outcome = outcome_of(error, running_loop(), run_state.abort_reason)
                traceback = outcome.__traceback__
            if len(running) == 1:
                await running[0].stop(outcome, shield)
            else:
                await stop_all(running, self.runtime.when_ready, outcome, shield)
            if self.parent is None or (
                run_state.task_pool is not None and not run_state.task_pool.shared
            ):
                await self._close_task_pools(run_state, shield)
        finally:
            self.state = CLOSED
            self._drop_contents()
            if outcome is not None:
                BaseException.with_traceback(outcome, traceback)  # Generators have added to it.

    async def _end_starts(
        self, run_state: RunState[Resource], shield: Shield, drain_limit: DrainLimit | None
    ) -> list[Resource]:
        """See off those that are not up, and return the rest."""

        def threads_are_done() -> bool:
            resources = [*run_state.resources.values()]
            return all(r.up or r.thread in (None, get_ident()) for r in resources)

        # A plain generator that another thread is setting up will tear itself down.
        if drain_limit is None:
            await shield.until(self.watch(), threads_are_done, self.drain_limit(shield).deadline)
        await end_starts([*run_state.resources.values()], shield)
        with self.runtime.lock:  # A thread comes up before this, or sees that it is too late.
            return [resource for resource in [*run_state.resources.values()] if resource.up]

    async def _close_task_pools(self, run_state: RunState[Resource], shield: Shield) -> None:
        if run_state.task_pool is not None:
            await run_state.task_pool.close(shield)

    def _drop_contents(self) -> None:
        """Drop what it held, and wake those who wait. It runs none of the user's code."""
        raise NotImplementedError

    async def wait_closed(self, shield: Shield, deadline: float = math.inf) -> None:
        run_state = self.run_state

        def is_closed() -> bool:
            return self.state is CLOSED or (self.parent is None and self.run_state is not run_state)

        await shield.until(self.watch(), is_closed, deadline)

    def collect(
        self, run_state: RunState[Resource], error: BaseException | None, held: BaseException | None
    ) -> BaseException | None:
        """Hand the failures of a closed run to one caller, as the exception that it must raise."""
        if self.run_state is run_state:
            self.run_state = None
            if self.parent is not None:
                # A driver's timer may keep the run alive through a copied context. If the run
                # kept its opener in turn, that task could not be used for another job.
                run_state.opener = None
        if not run_state.failures and held is None:
            return error
        failures = run_state.failures.copy()
        run_state.failures.clear()
        return combine_errors(error, held, failures, running_loop())

    # What resources report.

    def crash(self, failures: Sequence[Failure], resource: Resource | None = None) -> None:
        """Cancel the body and the starts under way, or with no body to cancel, begin to close."""
        run_state = self.own_run_state()
        run_state.failures += failures
        if run_state.refuses_starts:
            return
        self._abort(run_state, "a component failed")
        if run_state.body is not None and run_state.body.cancel():
            return
        if run_state.in_thread is not None and self.parent is not None:
            return  # A thread cannot be cancelled. It learns of this when it leaves the block.
        if not self.closing:
            logger.error("%r is stopping because a component failed", self)
            for known in run_state.failures:
                log_failure(known)
            self.close_soon(run_state)

    def record_stop_failure(self, failure: Failure, resource: Resource) -> None:
        resource.run_state.failures.append(failure)
        resource.run_state.cut_short |= failure.stray

    def loop_is_ending(self) -> None:
        run_state = self.run_state

        def stop() -> None:
            if run_state is not None and run_state is self.run_state and not self.closing:
                logger.warning("%r was never stopped; stopping it as the event loop ends", self)
                run_state.abort_reason = "the event loop is ending"
                self.close_soon(run_state)

        # The opener is being cancelled too. It may still use the resources, and stop them itself.
        if run_state is not None and run_state.loop is not None:
            run_state.loop.when_unwound(run_state.opener, stop)

    def _abort(self, run_state: RunState[Resource], reason: str) -> None:
        run_state.abort_reason = run_state.abort_reason or reason
        abort_starts([*run_state.resources.values()])
        self.runtime.changes.announce()

    # Bookkeeping.

    def own_run_state(self) -> RunState[Resource]:
        run_state = self.run_state
        if run_state is None:
            holder = None if self.parent is None else self.parent.children.get(self)
            run_state = RunState(self, loop_of[type(holder)], holder)
            with self.runtime.lock:
                run_state = self.run_state = self.run_state or run_state
        return run_state

    def run_state_of(self, node: Node) -> RunState[Resource]:
        home: Any = self if node.scope == self.name else self.home_of(node)
        run_state: RunState[Resource] = home.run_state or home.own_run_state()
        if home.state is CLOSED and home.parent is not None:
            raise ScopeError(f"Cannot start {node.name}: its scope has closed.")
        return run_state

    def watch(self) -> Changes:
        with self.runtime.lock:
            if self.changes is None:
                self.changes = Changes()
            return self.changes

    def announce(self) -> None:
        if self.changes is not None:
            self.changes.announce()

    def drain_limit(self, shield: Shield) -> DrainLimit:
        timeout, clock = self.runtime.stop_timeout, shield.clock
        return DrainLimit(
            math.inf if timeout is None else clock.now() + timeout, clock.current_task()
        )
