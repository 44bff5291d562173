"""`Lifetime`: how a container or scope opens and closes.

The problem: a close can be asked for by many, at any moment and from any task or thread: the end of
the block, ``stop()``, a crash, a parent that has waited long enough, or the end of the event loop.
Each resource must still be torn down once and in order, and each error raised once.

The idea: there is one state, one way to start resources (`enter`) and one way to close (`_close`).
The first caller to ask for a close becomes the *closer*, and everybody else waits for the closer.
Failures gather in the `RunState`, and `collect` hands them to one caller. Scopes have shortcuts for
when there is nothing to await, which `scope_lifetime` holds.

A *run* lasts from one opening to its close, so a container may have many and a scope has one. The
*opener* is the task or thread that enters the block or calls ``start()``. The *body* is the code
inside the block, so a run that ``start()`` opened has none.

The states:

- NEW. A scope refuses everything. A container resolves what needs no awaiting, and admits scopes.
- STARTING. The opener is starting resources, whose set-ups may resolve and open scopes. The opener
  then sets OPEN, or closes again if a start failed. If another task calls ``stop()`` meanwhile,
  that task is the closer: it cancels the set-ups under way and tears down what is up. The opener
  waits for the close, and raises `Aborted`.
- OPEN. The lifetime resolves, admits scopes and starts resources on demand, until somebody calls
  `close` or `close_soon`. A crash sets ``abort_reason`` and cancels the body, and the state stays
  OPEN until the block ends. With no body to cancel, `crash` begins the close itself.
- DRAINING. Resources are still up, and resolving still works. The closer waits for the open scopes,
  aborts those that are left at ``stop_timeout``, and ends the service tasks. A new scope is refused
  with `ScopeError`, unless the asking task already holds one here, and so has work to finish.
  `ScopeLifetime._admit` has the whole rule.
- STOPPING. No resource may start. The closer ends the starts under way, and tears down the
  resources that are up, dependents first.
- CLOSED. A scope stays here, and refuses everything. A container goes back to NEW when a caller
  collects its failures. So after a crash it stays CLOSED until the end of the block, a ``stop()``
  or the next ``start()`` has raised them.

The invariants:

- `_close` runs at most once for each run, and ends in CLOSED whatever is raised in it.
- Nothing interrupts the closer. A cancellation or Ctrl-C is held in its `Shield`, and takes effect
  afterwards.
- A block whose run has an ``abort_reason`` never ends quietly, and its resources never see success.
"""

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
    """The module's docstring says what may happen in each state, and who moves it on."""

    NEW = "new"
    STARTING = "starting"
    OPEN = "open"
    DRAINING = "draining"  # Waiting for the scopes that were opened from this lifetime.
    STOPPING = "stopping"  # Tearing down this lifetime's own resources.
    CLOSED = "closed"


# Reading a member from its Enum is slow enough to show in the cost of a job.
NEW, STARTING, OPEN, DRAINING, STOPPING, CLOSED = State
_SERVING = (STARTING, OPEN)
_CLOSING = (DRAINING, STOPPING, CLOSED)

NOTHING: Mapping[Any, Any] = MappingProxyType({})

_PARENT_CLOSED = "its parent closed while it was still open"


class Lifetime(ResourceHost[Resource]):
    """The state of one container or scope, and the steps that open and close it.

    Most scopes have no resources. They skip STARTING, close at once, and never get a `RunState`.

    Attributes:
        changes: Wakes those who wait for this lifetime to open or close. None until somebody waits.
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
        """Whether this lifetime is starting or open, and has not crashed."""
        run_state = self.run_state
        return self.state in _SERVING and (run_state is None or run_state.abort_reason is None)

    @property
    def in_the_way(self) -> bool:
        """Whether a restart, or the stop after a crash, is waiting for this scope to close."""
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

    # Resolving. A `Provider` calls `resolve` and `aresolve`.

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
        """Wait until no restart is in the way of the keys. Unlike `prepare`, start nothing."""
        if self.runtime.outages:
            await wait_out(self, plan_for(self, keys).roots)

    def needs_awaiting(self, keys: tuple[Any, ...]) -> bool:
        """Whether a plain ``resolve`` of the keys would fail until a resource has (re)started."""
        plan = plan_for(self, keys)
        if self.runtime.outages and obstacle(self, plan.roots) is not None:
            return True
        return any(placement_of(node) is not Plain for node in demand.not_up(self, plan))

    def unstarted(self, node: Node, path: Callable[[], list[str]]) -> Any:
        return demand.unstarted(self, node, path)

    # Opening.

    def attach(self, in_thread: InThread) -> None:
        """Tie a scope that a thread holds to this event loop, to allow it async resources.

        ``in_thread`` runs the steps of plain generators back in that thread.
        """
        self.require_open()
        run_state = self.own_run_state()
        run_state.in_thread = in_thread
        if run_state.loop is None:
            run_state.loop, run_state.opener = current_loop(), None

    async def enter(self, run_state: RunState[Resource], plan: Plan, inline: bool = True) -> None:
        """Start the plan's resources, and become OPEN. If that fails, close again and raise.

        The caller must be the run's opener.

        Args:
            inline: Whether inline resources may run in the opener's task. Pass False if that task
                may end before the lifetime does, and they get tasks of their own.
        """
        error = None
        if plan.may_have_tasks and run_state.loop is not None:
            run_state.context = copy_context()
            run_state.body = BodyScope(run_state.loop, run_state.opener)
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
        """Close after a failed or cancelled opening, and raise what went wrong."""
        shield = Shield(run_state.loop)
        run_state.abort_reason = run_state.abort_reason or "the start failed or was cancelled"
        body, run_state.body = run_state.body, None
        if body is not None:
            # Not ``run_state.opener``, which another task's ``stop()`` may have cleared by now.
            error = body.leave(self.runtime.find_task(), error)
        await self.close(run_state, None, shield)
        raised = self.collect(run_state, error, shield.held)
        raise aborted(run_state.abort_reason, run_state.abort_reason) if raised is None else raised

    # Closing.

    @uninterruptible
    async def exit(
        self, run_state: RunState[Resource], error: BaseException | None, loop: Loop | None
    ) -> BaseException | None:
        """End the block: close, or wait for whoever is closing. Returns what the block must raise.

        Args:
            error: What the body raised.
            loop: None under a plain ``with``.
        """
        shield, body = Shield(loop), run_state.body
        if body is None or loop is None:
            await self.close(run_state, error, shield)
        else:
            run_state.body = None
            task = self.runtime.find_task()
            if error is None and body.cover(task):
                # For speed, the body's cancel scope shields the close, and is left only afterwards.
                shield.covered = True
                try:
                    await self.close(run_state, None, shield)
                finally:
                    error = body.leave(task, None)
            else:
                error = body.leave(task, error)
                await self.close(run_state, error, shield)
        error = self.collect(run_state, error, shield.held)
        if run_state.abort_reason is not None and error is None:
            # The resources were rolled back while the body ran, so the block must not end quietly.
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
        """Close, or wait for whoever is closing. The failures stay in the run, for `collect`.

        Args:
            error: What the body raised, which the resources get as their outcome.
            drain_limit: The limit of a parent that is aborting this scope. By default
                ``stop_timeout``.
        """
        if self._begin_closing(run_state):
            return self._close(run_state, error, shield, drain_limit)
        # A container may have moved on to a later run, which this caller must not wait for.
        is_past = self.parent is None and self.run_state is not run_state
        return self.wait_closed(shield, -math.inf if is_past else math.inf)

    def close_soon(
        self, run_state: RunState[Resource], drain_limit: DrainLimit | None = None
    ) -> None:
        """Begin to close in a new task, for a caller that cannot wait for the close.

        A parent that passes its ``drain_limit`` collects the failures. Otherwise they are logged as
        well as kept, because nobody may ever come to collect them.
        """
        loop = running_loop() or run_state.loop  # An asyncio callback runs in no task.
        assert loop is not None

        async def close() -> None:
            await self._close(run_state, None, Shield(loop), drain_limit)
            for failure in run_state.failures[known:] if drain_limit is None else ():
                log_failure(failure)

        known = len(run_state.failures)  # Only the failures that the close adds are logged here.
        if self._begin_closing(run_state):
            loop.spawn_alone(close, "stanchion stop")

    async def abort(self, reason: str, shield: Shield, drain_limit: DrainLimit) -> None:
        """Begin to close this scope, because a parent or a restart has waited for it long enough.

        The caller must be on the scope's event loop, if it has one. A scope with nothing to roll
        back gets no ``abort_reason``, so its block can still end quietly.
        """
        run_state = self.own_run_state()
        if self.closing:
            return
        if (
            run_state.resources
            or run_state.entering
            or (self.children and run_state.loop is not None)
        ):
            run_state.abort_reason = reason
        # The thread that holds the block is the one that is late, so it cannot be asked to run the
        # tear-downs.
        run_state.in_thread = None
        if run_state.loop is None:
            await self.close(run_state, None, shield, drain_limit)
        else:
            self.close_soon(run_state, drain_limit)

    def _begin_closing(self, run_state: RunState[Resource]) -> bool:
        """Try to become the closer. A caller that gets True must go on to call `_close`."""
        try:
            del run_state.unclosed  # This serves as a lock: it succeeds in only one thread.
        except AttributeError:
            return False
        state = self.state
        if state is CLOSED:  # `close_if_empty` closed the scope without this method.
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
        """Go through DRAINING and STOPPING, and end up CLOSED whatever is raised."""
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
                # Throwing the outcome into generators has added their frames to its traceback.
                BaseException.with_traceback(outcome, traceback)

    async def _end_starts(
        self, run_state: RunState[Resource], shield: Shield, drain_limit: DrainLimit | None
    ) -> list[Resource]:
        """Wait for unfinished starts to end, and return the resources that are running."""

        def threads_are_done() -> bool:
            resources = [*run_state.resources.values()]
            return all(r.up or r.thread in (None, get_ident()) for r in resources)

        # A plain generator that another thread is setting up cannot be cancelled. It sees
        # ``refuses_starts`` when its set-up returns, and tears itself down.
        if drain_limit is None:
            await shield.until(self.watch(), threads_are_done, self.drain_limit(shield).deadline)
        await end_starts([*run_state.resources.values()], shield)
        # Under the lock, such a thread has either published its resource or will see that it is too
        # late.
        with self.runtime.lock:
            return [resource for resource in [*run_state.resources.values()] if resource.up]

    async def _close_task_pools(self, run_state: RunState[Resource], shield: Shield) -> None:
        if run_state.task_pool is not None:
            await run_state.task_pool.close(shield)

    def _drop_contents(self) -> None:
        """Drop the cached instances, and wake the waiters. This must run no code of users."""
        raise NotImplementedError

    async def wait_closed(self, shield: Shield, deadline: float = math.inf) -> None:
        """Wait until the current run has closed. A container may be NEW again by then."""
        run_state = self.run_state

        def is_closed() -> bool:
            return self.state is CLOSED or (self.parent is None and self.run_state is not run_state)

        await shield.until(self.watch(), is_closed, deadline)

    def collect(
        self, run_state: RunState[Resource], error: BaseException | None, held: BaseException | None
    ) -> BaseException | None:
        """Take the failures of a closed run, and return the exception that the caller must raise.

        The failures are removed from the run, so only one caller gets them.
        """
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
        """Record the failures, and end the run: cancel the starts under way, and the body.

        The end of the block then closes the lifetime and raises the failures. If there is no body
        to cancel, as after ``start()``, this logs the failures and closes in a new task. They stay
        in the run for whoever calls `collect`.
        """
        run_state = self.own_run_state()
        run_state.failures += failures
        if run_state.refuses_starts:
            return
        self._abort(run_state, "a component failed")
        if run_state.body is not None and run_state.body.cancel():
            return
        if run_state.in_thread is not None and self.parent is not None:
            return  # A thread cannot be cancelled. It gets the failures when it leaves the block.
        if not self.closing:
            logger.error("%r is stopping because a component failed", self)
            for known in run_state.failures:
                log_failure(known)
            self.close_soon(run_state)

    def record_stop_failure(self, failure: Failure, resource: Resource) -> None:
        resource.run_state.failures.append(failure)
        # A stray failure is a cancellation from outside, so the tear-down may not have finished.
        resource.run_state.cut_short |= failure.stray

    def loop_is_ending(self) -> None:
        run_state = self.run_state

        def stop() -> None:
            if run_state is not None and run_state is self.run_state and not self.closing:
                logger.warning("%r was never stopped; stopping it as the event loop ends", self)
                run_state.abort_reason = "the event loop is ending"
                self.close_soon(run_state)

        # The opener is being cancelled too. It may still use the resources as it unwinds, and may
        # stop them itself, so this waits for it.
        if run_state is not None and run_state.loop is not None:
            run_state.loop.when_unwound(run_state.opener or run_state.starter, stop)

    def _abort(self, run_state: RunState[Resource], reason: str) -> None:
        """Mark the run as failed, cancel the starts under way, and end the back-offs."""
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
        """The limit for a drain that the caller begins now."""
        timeout, clock = self.runtime.stop_timeout, shield.clock
        return DrainLimit(
            math.inf if timeout is None else clock.now() + timeout, clock.current_task()
        )
