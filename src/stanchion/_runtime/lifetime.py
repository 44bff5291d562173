"""The resources of one container or scope, from its entry to its exit."""

from __future__ import annotations

from collections.abc import Awaitable, Callable, Collection, Hashable
from contextvars import Context, copy_context
from functools import partial
from threading import RLock
from typing import TYPE_CHECKING, Any

from .._declare.scope import SINGLETON
from .._graph.node import Form, Node
from .._graph.problems import problem
from ..errors import Aborted, ScopeError
from .draining import Grace, drain, drain_now
from .loop import CancelScope, Loop, Routine, Signal, Tasks, running_loop, uninterruptible
from .owner import Owner, wait_for_release
from .plans import Plan
from .reporting import logger
from .resource import Resource, asked_for_while_starting, starting
from .starting import start_all
from .stopping import stop_all, stop_all_now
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
        guard: Held by a thread while it adds a resource, so that a close sees it or it the close.
        entering: The nodes that the entry is starting. If one fails, so does the entry.
        failures: What the exit has yet to raise.
        abort_reason: Why the body can no longer count as a success.
        closed: Exists once closing has begun on a loop, and is set when it is over.
    """

    __slots__ = (
        "_body",
        "_context",
        "_disposing",
        "abort_reason",
        "closed",
        "entering",
        "failures",
        "guard",
        "has_body",
        "host",
        "in_thread",
        "loop",
        "on_child_closed",
        "opener",
        "resources",
        "runtime",
        "tasks",
    )

    def __init__(self, host: Host, loop: Loop | None, opener: Any) -> None:
        self.host = host
        self.guard = RLock()
        self.runtime = host._runtime
        self.loop = loop
        self.opener = opener
        self.in_thread: Callable[[Callable[[], Any]], Awaitable[Any]] | None = None
        self.has_body = True
        self.resources: dict[Hashable, Resource] = {}
        self.entering: Collection[Node] = ()
        self.failures: list[Failure] = []
        self.abort_reason: str | None = None
        self.closed: Signal | None = None
        self.tasks: Tasks | None = None
        self.on_child_closed: Callable[[], None] | None = None
        self._body: CancelScope | None = None
        self._context: Context | None = None
        self._disposing = False

    async def enter(self, plan: Plan, loop: Loop) -> None:
        """Start the plan's resources. If that fails, close and raise."""
        shield = Shield(loop)
        error = None
        if plan.supervised:
            self._context = copy_context()
            self._body = loop.cancel_scope().__enter__()
        if plan.nodes:
            self.entering = plan.nodes
            try:
                await start_all(plan.nodes, self.host, loop, self.failures, shield)
            except BaseException as caught:
                error = caught
            self.entering = ()
        if self.failures or self.abort_reason or error is not None or shield.held is not None:
            self.abort_reason = self.abort_reason or "the start failed or was cancelled"
            error = self._leave_body(error, loop)
            await self.close(None, loop, shield)
            raised = self._verdict(error, shield.held)
            raise Aborted(self.abort_reason) if raised is None else raised
        if not self.has_body:
            self._leave_body(None, loop)

    def enter_now(self, plan: Plan) -> None:
        """As `enter`, for resources that need no awaiting."""
        for node in plan.nodes:
            if not self.host._is_pending(node):
                continue
            failure = self.host._lifetime_of(node).start_now(node)
            if failure is not None:
                self.failures.append(failure)
                self.abort_reason = "the start failed"
                raise self.exit_now(None)  # type: ignore[misc]

    async def exit(self, error: BaseException | None, loop: Loop) -> BaseException | None:
        """End the block: close, or wait for whoever is closing. Returns what it must raise."""
        if self._body is not None:
            error = self._leave_body(error, loop)
        shield = Shield(loop)
        await self.close(error, loop, shield)
        return self._never_success(self._verdict(error, shield.held))

    def exit_now(self, error: BaseException | None) -> BaseException | None:
        """As `exit`, for resources that need no awaiting."""
        self._close_now(error, wait=True)
        return self._never_success(self._verdict(error, None))

    async def stop(self, loop: Loop) -> BaseException | None:
        """As `exit`, for a caller that is not ending the block, if there is one."""
        shield = Shield(loop)
        await self.close(None, loop, shield)
        return self._verdict(None, shield.held)

    @uninterruptible
    async def close(self, error: BaseException | None, loop: Loop, shield: Shield) -> None:
        """Wait for inner scopes, then stop every resource. Only the first caller does the work."""
        if self.closed is not None:
            await shield.wait(self.closed)
            return
        self._begin_closing(loop)
        await self._close(error, loop, shield, None)

    def close_soon(self, loop: Loop, grace: Grace | None = None) -> None:
        """Close in a task of its own. The failures wait for `exit`.

        A parent that gives its ``grace`` collects them. Otherwise nobody may, so they are logged.
        """
        if self.closed is not None:
            return

        async def close() -> None:
            known = len(self.failures)
            await self._close(None, loop, Shield(loop), grace)
            if grace is None:
                for failure in self.failures[known:]:
                    self._log(failure)

        self._begin_closing(loop)
        loop.spawn_alone(close, "stanchion stop")

    def crash(self, failure: Failure | None = None) -> None:
        """Cancel the body and the starts under way, or with no body to cancel, begin to close."""
        if failure is not None:
            self.failures.append(failure)
        if self._disposing or self.loop is None:
            return
        if self.abort_reason is None:
            self.abort_reason = "a component failed"
            self._abort_starts()
        if self._body is not None and not self.loop.has_ended(self.opener):
            self._body.cancel()
        elif self.in_thread is not None and self.has_body:
            return  # A thread cannot be cancelled. It learns of this when it leaves the block.
        elif self.closed is None:
            logger.error("%r is stopping because a component failed", self.host)
            for known in self.failures:
                self._log(known)
            self.close_soon(self.loop)

    def abort(self, reason: str, grace: Grace) -> None:
        """Close on behalf of a parent. It must run on this loop, or on none."""
        in_use = self.resources or self.entering or self.host._children
        if self.loop is None:
            with self.host._lock:
                if not self._disposing:  # Its own thread may have got there first.
                    self.abort_reason = reason if in_use else None
                    self._close_now(None, wait=False)
        elif self.closed is None:
            self.abort_reason = reason if in_use else None
            self.in_thread = None  # It is that thread that has not come back.
            self.close_soon(self.loop, grace)

    def is_here(self) -> bool:
        """Whether it runs on the current event loop, or on none."""
        if self.loop is None:
            return True
        return self.loop is running_loop() and (self.tasks is None or self.tasks.is_here())

    def runs_inline(self, node: Node) -> bool:
        """Whether the resource would run in the current task."""
        assert node.resource is not None
        return node.resource.form is Form.CONTEXT or (
            node.resource.settings.inline
            and node.scope != SINGLETON
            and self.loop is not None
            and self.loop.current_task() is self.opener
        )

    async def admit(self, node: Node) -> None:
        """Raise unless the resource may be started. Does not yield if it may."""
        if self.abort_reason is not None and self.loop is not None:
            # The caller is probably being cancelled for the same reason, which is no new error.
            await self.loop.wait(self.loop.signal(), self.loop.now())
            raise Aborted(f"{node.name} was not started: {self.abort_reason}")
        if self._disposing:
            await wait_for_release(self)
        self._refuse_if_disposing(node)
        assert node.resource is not None
        if node.resource.form is Form.CONTEXT:
            return
        if self.loop is None:
            raise needs_awaiting(node)
        if self.tasks is not None and not self.tasks.is_here():
            raise ScopeError(f"Cannot start {node.name}: {self.host!r} runs on another event loop.")

    def launch(self, node: Node) -> Owner:
        """Begin to start a resource in a task of its own."""
        assert self.loop is not None
        owner = self.resources[node.slot] = Owner(node, self, self.loop)
        from_opener = self.loop.current_task() is self.opener
        self.spawn(owner.run, node.name, None if from_opener else self._context)
        return owner

    def spawn(self, routine: Routine, name: str, context: Context | None = None) -> None:
        if self.tasks is None:
            assert self.loop is not None
            root = self.runtime.root._lifetime
            outer = None if root is None or root._disposing else root.tasks
            self.tasks = self.loop.tasks(self.opener, self._loop_is_ending, outer)
        self.tasks.spawn(routine, name, context)

    async def start_inline(self, node: Node, shield: Shield) -> Failure | None:
        """Start a resource in the current task."""
        assert node.resource is not None
        loop = self.loop
        if loop is None or (node.resource.form is Form.CONTEXT and self.runtime.faults is None):
            if self.in_thread is None:
                return self.start_now(node)
            return await self.in_thread(partial(self.start_now, node))  # type: ignore[no-any-return]
        self._refuse_if_disposing(node)
        resource = self.resources[node.slot] = Resource(node, self)
        try:
            failure = await resource.start_inline(loop)
            if failure is None and not self._adopt(resource):
                await self.admit(node)
            return failure
        finally:
            if not resource.up:
                outcome, late = Aborted("its start was given up"), None
                if resource.started:
                    late = await resource.stop_inline(outcome, loop, shield)
                self.retire(resource, late)

    def start_now(self, node: Node) -> Failure | None:
        """Start a resource that needs no awaiting, from any thread."""
        failure = None

        def start() -> None:
            nonlocal failure
            self._refuse_if_disposing(node)
            for caller in starting():
                if caller.node.slot == node.slot and caller.lifetime is self:
                    raise asked_for_while_starting(caller)
            resource = Resource(node, self)
            failure = resource.start_now()
            if failure is None and not self._adopt(resource):
                failure = resource.stop_now(Aborted("its start was given up"))
            if not resource.up:
                resource.retire()
                if failure is None:
                    self._refuse_if_disposing(node)

        self.runtime.resolver.interpreter.exclusively(node, self.host, start)
        return failure

    def retire(self, resource: Resource, failure: Failure | None) -> None:
        """Note the end of an inline resource."""
        resource.retire()
        if failure is not None:
            self.failures.append(failure)

    def _adopt(self, resource: Resource) -> bool:
        """Hand out an inline resource that has started, unless the stop has begun without it."""
        with self.guard:
            if self._disposing:
                return False
            # Last in the order, after any that it started itself.
            self.resources.pop(resource.node.slot, None)
            self.resources[resource.node.slot] = resource
            resource.publish()
        return True

    def _begin_closing(self, loop: Loop) -> None:
        self.closed = loop.signal()
        self.host._begin_closing()
        if self.entering:
            self.abort_reason = self.abort_reason or "it was stopped while it was starting"
            self._abort_starts()

    async def _close(
        self, error: BaseException | None, loop: Loop, shield: Shield, grace: Grace | None
    ) -> None:
        assert self.closed is not None
        traceback = error.__traceback__ if error is not None else None
        try:
            if self.host._children:
                await drain(self, loop, shield, grace)
            self._disposing = True
            await stop_all(self, outcome_of(error, loop, self.abort_reason), loop, shield)
            ending = None if self.tasks is None else self.tasks.close()
            if ending is not None:
                await shield.wait(ending)
        finally:
            if error is not None:
                error.__traceback__ = traceback  # It has been thrown into generators.
            self.host._finish_closing()
            self.closed.set()

    def _close_now(self, error: BaseException | None, wait: bool) -> None:
        traceback = error.__traceback__ if error is not None else None
        self.host._begin_closing()
        try:
            if self.host._children:
                drain_now(self, wait)
        finally:
            with self.host._lock:  # Its own thread and an aborting parent may both get here.
                self._disposing = True
                stop_all_now(self, outcome_of(error, running_loop(), self.abort_reason))
                self.host._finish_closing()
            if error is not None:
                error.__traceback__ = traceback

    def _verdict(
        self, error: BaseException | None, held: BaseException | None
    ) -> BaseException | None:
        failures = self.failures.copy()
        self.failures.clear()
        self.host._forget_lifetime(self)
        loop = self.loop or (running_loop() if failures or held else None)
        return verdict(error, held, failures, loop)

    def _never_success(self, raised: BaseException | None) -> BaseException | None:
        """A block whose resources were rolled back under it must not end quietly."""
        if raised is None and self.abort_reason is not None:
            return Aborted(f"The block was aborted: {self.abort_reason}.")
        return raised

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

    def _refuse_if_disposing(self, node: Node) -> None:
        if self._disposing:
            raise ScopeError(f"Cannot start {node.name}: {self.host!r} is closing.")

    def _log(self, failure: Failure) -> None:
        name = getattr(failure.component, "__name__", failure.component)
        logger.error("%s failed to %s", name, failure.phase, exc_info=failure.error)

    def _loop_is_ending(self) -> None:
        if self.closed is None and self.loop is not None:
            logger.warning("%r was never stopped; stopping it as the event loop ends", self.host)
            self.abort_reason = "the event loop is ending"
            self.close_soon(self.loop)


def needs_awaiting(node: Node) -> ScopeError:
    return problem(
        ScopeError,
        f"{node.name} has to be awaited, but its scope was opened by a plain `with`.",
        "Use `async with`, or name what the scope is for with create_scope(needs=[...]).",
        at=node,
    )
