"""The resources of one container or scope, from its entry to its exit."""

from __future__ import annotations

from collections.abc import Awaitable, Callable, Collection, Hashable
from contextvars import Context, copy_context
from logging import DEBUG
from threading import RLock
from typing import TYPE_CHECKING, Any

from .._graph.node import Node
from ..errors import Aborted
from .draining import Grace, drain, drain_now, wait_for_threads, wait_for_threads_now
from .inline import start_now
from .loop import CancelScope, Loop, Routine, Signal, Tasks, running_loop, uninterruptible
from .owner import Owner
from .plans import Plan
from .reporting import logger
from .resource import Resource
from .starting import start_all
from .stopping import in_stopping_order, stop_all
from .straight import exit_straight, start_straight
from .verdict import Failure, outcome_of, verdict
from .waiting import Shield

if TYPE_CHECKING:
    from .host import Host


class Lifetime:
    """Made only for a host that has resources, or scopes to wait for.

    Attributes:
        loop: None under a plain ``with``, and for a container that has not been started.
        opener: The task that entered the host.
        in_thread: Runs a step of a plain generator in the thread that holds the host.
        has_body: A block encloses it, rather than a start and a stop.
        resources: Those that are starting or up, by slot.
        threads_starting: The id of the thread of each plain generator that is being set up.
        entering: The nodes that the entry is starting. If one fails, so does the entry.
        failures: What the exit has yet to raise.
        abort_reason: Why the body can no longer count as a success.
        closing: Closing has begun on a loop.
        disposing: Inner scopes have closed, and no resource may start any more.
    """

    __slots__ = (
        "_body",
        "_close_lock",
        "_closed",
        "_context",
        "abort_reason",
        "closing",
        "disposing",
        "entering",
        "failures",
        "has_body",
        "host",
        "in_thread",
        "loop",
        "on_child_closed",
        "opener",
        "resources",
        "runtime",
        "tasks",
        "threads_starting",
    )

    def __init__(self, host: Host, loop: Loop | None, opener: Any) -> None:
        self.host = host
        self.runtime = host._runtime
        self.loop = loop
        self.opener = opener
        self.in_thread: Callable[[Callable[[], Any]], Awaitable[Any]] | None = None
        self.has_body = True
        self.resources: dict[Hashable, Resource] = {}
        self.entering: Collection[Node] = ()
        self.threads_starting: list[int] = []
        self.failures: list[Failure] = []
        self.abort_reason: str | None = None
        self.closing = False
        self._closed: Signal | bool = False  # A signal only while somebody waits for it.
        self.tasks: Tasks | None = None
        self.on_child_closed: Callable[[], None] | None = None
        self._body: CancelScope | None = None
        self._context: Context | None = None
        self._close_lock: RLock | None = None
        self.disposing = False

    async def enter(self, plan: Plan, loop: Loop) -> None:
        """Start the plan's resources. If that fails, close and raise."""
        error = None
        if plan.supervised:
            self._context = copy_context()
            self._body = loop.cancel_scope().__enter__()
        self.entering = plan.nodes
        try:
            if plan.straight and await start_straight(plan, self, loop, self.failures):
                self.entering = ()
                return
        except BaseException as caught:
            error = caught
        shield = Shield(loop)
        try:
            if error is None:
                await start_all(plan, self.host, self.failures, shield)
        except BaseException as caught:
            error = caught
        self.entering = ()
        if self.failures or self.abort_reason or error is not None or shield.held is not None:
            self.abort_reason = self.abort_reason or "the start failed or was cancelled"
            error = self._leave_body(error, loop)
            await self.close(None, shield)
            raised = self._verdict(error, shield.held)
            raise Aborted(self.abort_reason) if raised is None else raised
        if not self.has_body:
            self._leave_body(None, loop)

    def enter_now(self, plan: Plan) -> None:
        """As `enter`, for resources that need no awaiting."""
        for node in plan.nodes:
            if not self.host._is_down(node):
                continue
            failure = start_now(node, self.host._lifetime_of(node))
            if failure is not None:
                self.failures.append(failure)
                self.abort_reason = "the start failed"
                raise self.exit_now(None)  # type: ignore[misc]

    def exit(self, error: BaseException | None, loop: Loop) -> Awaitable[BaseException | None]:
        """End the block: close, or wait for whoever is closing. Gives what it must raise."""
        body, runtime = self._body, self.runtime
        if body is not None:
            intact = error is None and not body.cancel_called and loop.current_task() is self.opener
            if intact and self.tasks is not None:
                return self._exit_within(body, loop)
            error = self._leave_body(error, loop)
        succeeded = error is None and self.abort_reason is None and not self.closing
        alone = self.tasks is None and not self.host._children and self.host is not runtime.root
        watched = runtime.listeners or runtime.faults is not None or logger.isEnabledFor(DEBUG)
        if succeeded and alone and not watched:
            return exit_straight(self, loop)
        return self._exit(error, Shield(loop))

    async def _exit(self, error: BaseException | None, shield: Shield) -> BaseException | None:
        await self.close(error, shield)
        return self.conclude(error, shield.held)

    async def _exit_within(self, body: CancelScope, loop: Loop) -> BaseException | None:
        """Make a shield of the body's cancel scope, which saves opening another."""
        self._body, body.shield = None, True
        shield = Shield(loop, in_cancel_shield=True)
        try:
            await self.close(None, shield)
        finally:
            self._body = body
            error = self._leave_body(None, loop)
        return self.conclude(error, shield.held)

    def exit_now(self, error: BaseException | None) -> BaseException | None:
        """As `exit`, for resources that need no awaiting."""
        self._close_now(error, wait=True)
        return self.conclude(error, None)

    async def stop(self, loop: Loop) -> BaseException | None:
        """As `exit`, for a caller that is not ending the block, if there is one."""
        shield = Shield(loop)
        await self.close(None, shield)
        return self._verdict(None, shield.held)

    def close(self, error: BaseException | None, shield: Shield) -> Awaitable[None]:
        """Wait for inner scopes, then stop every resource. Only the first caller does the work."""
        if self.closing:
            return self.wait_closed(shield)
        self._begin_closing()
        return self._close(error, shield, None)

    async def wait_closed(self, shield: Shield) -> None:
        if self._closed is False:
            self._closed = shield.loop.signal()
        if self._closed is not True:
            await shield.wait(self._closed)

    def close_soon(self, loop: Loop, grace: Grace | None = None) -> None:
        """Close in a task of its own. The failures wait for `exit`.

        A parent that gives its ``grace`` collects them. Otherwise nobody may, so they are logged.
        """
        if self.closing:
            return

        async def close() -> None:
            known = len(self.failures)
            await self._close(None, Shield(loop), grace)
            if grace is None:
                for failure in self.failures[known:]:
                    self._log(failure)

        self._begin_closing()
        loop.spawn_alone(close, "stanchion stop")

    def crash(self, failure: Failure | None = None) -> None:
        """Cancel the body and the starts under way, or with no body to cancel, begin to close."""
        if failure is not None:
            self.failures.append(failure)
        if self.disposing or self.loop is None:
            return
        if self.abort_reason is None:
            self.abort_reason = "a component failed"
            self._abort_starts()
        if self._body is not None and not self.loop.has_ended(self.opener):
            self._body.cancel()
        elif self.in_thread is not None and self.has_body:
            return  # A thread cannot be cancelled. It learns of this when it leaves the block.
        elif not self.closing:
            logger.error("%r is stopping because a component failed", self.host)
            for known in self.failures:
                self._log(known)
            self.close_soon(self.loop)

    def abort(self, reason: str, grace: Grace) -> None:
        """Close on behalf of a parent. It must run on this loop, or on none."""
        in_use = self.resources or self.entering or self.host._children
        if self.loop is None:
            with self._closing_alone():
                if not self.disposing:  # Its own thread may have got there first.
                    self.abort_reason = reason if in_use else None
                    self._close_now(None, wait=False)
        elif not self.closing:
            self.abort_reason = reason if in_use else None
            self.in_thread = None  # It is that thread that has not come back.
            self.close_soon(self.loop, grace)

    def is_here(self) -> bool:
        """Whether it runs on the current event loop, or on none."""
        if self.loop is None:
            return True
        if self.loop is not running_loop():
            return False
        if self.tasks is not None:
            return self.tasks.is_here()
        # A container without tasks is tied to no loop, but a scope is to that of its block.
        return self.opener is None or self.host is self.runtime.root or self.loop.runs(self.opener)

    def launch(self, node: Node) -> Owner:
        """Begin to start a resource in a task of its own."""
        assert self.loop is not None
        owner = self.resources[node.slot] = Owner(node, self, self.loop)
        from_opener = self.loop.current_task() is self.opener
        self.spawn(owner.run, node.name, None if from_opener else self._context)
        return owner

    def spawn(self, routine: Routine, name: str, context: Context | None = None) -> None:
        (self.tasks or self.open_tasks()).spawn(routine, name, context)

    def open_tasks(self) -> Tasks:
        assert self.loop is not None
        root = self.runtime.root._lifetime
        outer = None if root is None or root.disposing else root.tasks
        self.tasks = self.loop.tasks(self.opener, self._loop_is_ending, outer)
        return self.tasks

    def _begin_closing(self) -> None:
        self.closing = True
        self.host._begin_closing()
        if self.entering:
            self.abort_reason = self.abort_reason or "it was stopped while it was starting"
            self._abort_starts()

    @uninterruptible
    async def _close(
        self, error: BaseException | None, shield: Shield, grace: Grace | None
    ) -> None:
        traceback = error.__traceback__ if error is not None else None
        try:
            if self.host._children:
                await drain(self, shield.loop, shield, grace)
            self.disposing = True
            if self.threads_starting and grace is None:
                await wait_for_threads(self, shield)
            outcome = None
            if error is not None or self.abort_reason is not None:
                outcome = outcome_of(error, shield.loop, self.abort_reason)
            if self.tasks is None:
                for resource in in_stopping_order(self):
                    await resource.stop(outcome, shield)
            else:
                await stop_all(self, outcome, shield)
                if (ending := self.tasks.close()) is not None:
                    await shield.wait(ending)
        finally:
            if error is not None:
                error.__traceback__ = traceback  # It has been thrown into generators.
            self.finish()

    def finish(self) -> None:
        """Note that the last resource has stopped."""
        self.host._finish_closing()
        self.tasks = None
        waited_for, self._closed = self._closed, True
        if waited_for is not True and waited_for is not False:
            waited_for.set()

    def _close_now(self, error: BaseException | None, wait: bool) -> None:
        traceback = error.__traceback__ if error is not None else None
        self.host._begin_closing()
        try:
            if self.host._children:
                drain_now(self, wait)
        finally:
            with self._closing_alone():
                self.disposing = True
                if self.threads_starting and wait and running_loop() is None:
                    wait_for_threads_now(self)
                loop = None if error is None else running_loop()
                outcome = outcome_of(error, loop, self.abort_reason)
                for resource in in_stopping_order(self):
                    resource.stop_now(outcome)
                self.host._finish_closing()
            if error is not None:
                error.__traceback__ = traceback

    def _closing_alone(self) -> RLock:
        """The thread that holds a plain ``with`` and an aborting parent may both come to close."""
        with self.runtime.adopting:
            self._close_lock = lock = self._close_lock or RLock()
        return lock

    def _verdict(
        self, error: BaseException | None, held: BaseException | None
    ) -> BaseException | None:
        failures = self.failures.copy()
        self.failures.clear()
        self.host._forget_lifetime(self)
        loop = self.loop or (running_loop() if failures or held else None)
        return verdict(error, held, failures, loop)

    def conclude(
        self, error: BaseException | None, held: BaseException | None
    ) -> BaseException | None:
        """What the block raises. One that was rolled back under its body must not end quietly."""
        if self.failures or held is not None:
            error = self._verdict(error, held)
        self.host._forget_lifetime(self)
        if error is None and self.abort_reason is not None:
            return Aborted(f"The block was aborted: {self.abort_reason}.")
        return error

    def _leave_body(self, error: BaseException | None, loop: Loop) -> BaseException | None:
        """Close the body's cancel scope. Returns the error, less a cancellation of our own."""
        body, self._body = self._body, None
        # A pytest-asyncio fixture is left in another task than it was entered in. The scope went
        # with that task.
        if body is None or loop.current_task() is not self.opener:
            return error
        try:
            if error is None:
                body.__exit__(None, None, None)
            elif body.__exit__(type(error), error, error.__traceback__):
                return None
        except BaseException as remainder:
            return remainder
        return error

    def _abort_starts(self) -> None:
        for resource in list(self.resources.values()):
            if isinstance(resource, Owner):
                resource.abort()

    def _log(self, failure: Failure) -> None:
        name = getattr(failure.component, "__name__", failure.component)
        logger.error("%s failed to %s", name, failure.phase, exc_info=failure.error)

    def _loop_is_ending(self) -> None:
        if not self.closing and self.loop is not None:
            logger.warning("%r was never stopped; stopping it as the event loop ends", self.host)
            self.abort_reason = "the event loop is ending"
            self.close_soon(self.loop)
