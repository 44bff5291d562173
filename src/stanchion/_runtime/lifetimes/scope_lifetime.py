"""What is particular to the lifetime of a scope: admission by its parent, and its entry."""

from __future__ import annotations

from collections.abc import Callable, Coroutine, Mapping
from threading import get_ident
from typing import Any

from ..._declare.scope_names import REQUEST
from ..._graph.reading.keys import Key
from ..._resolve.resolver import read_key
from ...errors import ScopeError
from ..backend import current_loop, loop_of
from ..backend.interface import uninterruptible
from ..ordering.demand import not_up
from ..ordering.plans import Plan, placement_of, plan_for
from ..ordering.starting import needs_awaiting
from ..reporting.outcome import aborted, not_now
from ..resources.outage import forget_entry, note_entry, require_available
from ..resources.owner import wait_until_caller_winds_up
from ..resources.plain import Plain, start_blocking
from ..resources.resource import current_resource, enclosing
from ..state.run_state import RunState
from ..tasks.waiting import Shield
from .hosting import detach
from .lifetime import CLOSED, DRAINING, NEW, NOTHING, OPEN, STARTING, STOPPING, Lifetime

_NO_CHILDREN: Any = NOTHING


class ScopeLifetime(Lifetime):
    """The lifetime of a `ScopedContainer`. Make one with `new_scope`.

    Attributes:
        builders: While a request scope is open, the generated function for each key that has one.
    """

    __slots__ = ("builders", "scoped_container")

    parent: Lifetime
    scoped_container: object
    builders: Mapping[Any, Callable[[ScopeLifetime], Any]]

    def resolve(self, key: Any, name: str | None = None) -> Any:
        if name is None:
            try:
                build = self.builders[key]
            except (KeyError, TypeError):
                pass
            else:
                return build(self)
        self.require_open()
        runtime = self.runtime
        if not runtime.running and (node := runtime.resolver.graph.find(read_key(key, name))):
            runtime.warn_if_dormant([node])
        return runtime.resolver.resolve(self, key, name)

    def require_open(self) -> None:
        if self.state is NEW:
            raise ScopeError(
                "This scope has not been entered.\n"
                "  Write `async with container.create_scope() as scope:`."
            )
        if self.state is CLOSED:
            raise ScopeError(
                "This scope is closed.\n  Use it only inside its `with` block, or make a new one."
            )

    def open(
        self, needs: tuple[Any, ...] | None, admitted: bool = False
    ) -> Coroutine[Any, Any, None] | None:
        """Enter the scope in the current task. Returns what is left to await, if anything is.

        This is no coroutine, because most scopes have nothing to await, and making one would show
        in their cost.

        Args:
            admitted: `_admit` returned False before, and the caller has since done the waiting.
        """
        parent, runtime = self.parent, self.runtime
        task = runtime.find_task()
        if self.state is not NEW or parent.state is not OPEN:  # noqa: SIM102
            if not self._admit(task) and not admitted:
                return self._open_when_winding_up(needs)
        parent.children[self] = task
        self.state = OPEN
        if self.name is REQUEST:
            self.builders = runtime.resolver.scoped
            if runtime.idle and not needs:
                return None
        try:
            plan = plan_for(self, needs)
        except BaseException:
            self.close_if_empty()
            raise
        if plan.drainable:
            note_entry(self)
        if plan.nodes or plan.may_have_tasks or runtime.outages:
            self.run_state = RunState(self, loop_of[type(task)], task)
            return self.enter(self.run_state, plan)
        return None

    def open_now(self, needs: tuple[Any, ...] | None) -> None:
        """Enter the scope by a plain ``with``, which can start only plain generators."""
        parent, runtime = self.parent, self.runtime
        # The scope is listed before the parent's state is read. A parent that is closing in another
        # thread then either sees the scope and waits, or is seen here and refuses.
        if self.state is NEW:
            parent.children[self] = get_ident()
        if self.state is not NEW or parent.state is not OPEN:
            self._admit(get_ident())
        self.state = OPEN
        if self.name is REQUEST:
            self.builders = runtime.resolver.scoped
            if runtime.idle and not needs:
                return
        error = None
        try:
            plan = plan_for(self, needs)
            if not (plan.nodes or runtime.outages) or self._start_now(plan):
                return
        except BaseException as caught:
            error = caught
        raise self.exit_now(error)  # type: ignore[misc]

    @uninterruptible
    async def start(self, needs: tuple[Any, ...] | None) -> None:
        """Open the scope without a block, so that any task on this event loop can `stop` it later.

        The calling task may end long before the scope does. So nothing stays tied to that task:
        inline resources get tasks of their own, and a crash closes the scope and cancels nobody.
        A stop or a restart that waits for the scope does not take that task for its holder.
        """
        if (entry := self.open(())) is not None:  # This starts no resource.
            await entry
        run_state = self.own_run_state()
        detach(self)
        try:
            plan = plan_for(self, needs)
        except BaseException:
            await self.exit(run_state, None, run_state.loop)
            raise
        own_plan = Plan(plan.nodes, may_have_tasks=True)
        own_plan.roots = plan.roots
        await self.enter(run_state, own_plan, inline=False)
        detach(self)
        run_state.starter = run_state.opener
        run_state.opener = self.parent.children[self] = None
        forget_entry(self)

    @uninterruptible
    async def stop(self, error: BaseException | None) -> None:
        """Close a scope that `start` opened, with ``error`` as the outcome of its work."""
        run_state = self.run_state
        if run_state is None:  # It has been stopped, and its failures have been raised.
            return
        if not self.closing and not run_state.is_here():
            raise ScopeError("Stop the scope on the event loop that it was started on.")
        inside = set(self.descendants())
        if any(resource.run_state.home in inside for resource in enclosing()):
            # The stop waits for this very task, so this task cannot wait for the stop.
            if error is not None and not self.closing:
                run_state.abort_reason = f"it was stopped with {type(error).__name__}"
            self.close_soon(run_state)
            return
        shield = Shield(current_loop())
        await self.close(run_state, error, shield)
        raised = self.collect(run_state, error, shield.held)
        if raised is None and run_state.abort_reason is not None:
            raised = aborted(
                f"The scope was aborted: {run_state.abort_reason}.", run_state.abort_reason
            )
        if raised is not None and raised is not error:
            raise raised

    def close_if_empty(self) -> bool:
        """Close at once and return True, if there is nothing to stop or to wait for."""
        if self.run_state is not None or self.children:
            return False
        self.state = CLOSED
        self._drop_contents()
        return True

    @property
    def container(self) -> object:
        return self.parent.container

    def __repr__(self) -> str:
        state = {STARTING: "open", DRAINING: "closing", STOPPING: "closing"}.get(self.state)
        return f"<ScopedContainer {self.name!r}, {state or self.state.value}>"

    def _drop_contents(self) -> None:
        self.builders = self.values = NOTHING
        self.instances = {}
        self.scoped_container = None  # The two refer to each other until now.
        self.parent.children.pop(self, None)
        if self.changes is not None:
            self.changes.announce()

    def _start_now(self, plan: Plan) -> bool:
        """Start the plan without awaiting. If a resource fails, record that and return False."""
        for node in plan.roots if self.runtime.outages else ():
            require_available(node, self)
        nodes = not_up(self, plan)
        for node in nodes:
            if placement_of(node) is not Plain:
                raise needs_awaiting(node)
        for node in nodes:
            if failures := start_blocking(node, self.run_state_of(node)):
                run_state = self.own_run_state()
                run_state.failures += failures
                run_state.abort_reason = "the start failed"
                return False
        return True

    def _admit(self, holder: object) -> bool:
        """Return True if the parent lets the scope open, and raise if the parent refuses.

        A parent that is closing refuses with `ScopeError`, with two exceptions:

        - A task or thread that already holds another scope of the same parent is admitted. The
          parent is waiting for that work to finish, and the work may need a second scope. Tasks
          that the holder has spawned hold nothing themselves, and are refused.
        - For code of the parent's own resources this returns False. `open` then waits until that
          resource is being stopped, so that a background method is cancelled before it begins new
          work, while clean-up code still gets its scope. `open_now` cannot wait, and goes ahead.

        Only the direct parent is asked. A scope that is still open admits nested scopes from any
        task, even while the container drains.

        Args:
            holder: The task that is entering the scope, or the thread's id under a plain ``with``.
        """
        parent, caller = self.parent, current_resource.get()
        if self.state is not NEW:
            raise ScopeError("A scope can be entered only once.\n  Call create_scope() again.")
        if parent.state in (OPEN, STARTING) or (parent.state is NEW and parent.parent is None):
            return True
        if parent.state is not NEW and (parent.state is not CLOSED or parent.parent is None):
            siblings = [*parent.children.items()]
            if any(its_holder == holder and scope is not self for scope, its_holder in siblings):
                return True
            if caller is not None and not caller.gone and caller.run_state is parent.run_state:
                return False
        self.close_if_empty()
        parent.require_open()
        raise not_now(f"Cannot open a scope: {parent!r} is closing, or has crashed.")

    async def _open_when_winding_up(self, needs: tuple[Any, ...] | None) -> None:
        await wait_until_caller_winds_up(self.parent.run_state)
        if (entry := self.open(needs, admitted=True)) is not None:
            await entry


def new_scope(parent: Lifetime, name: str, values: Mapping[Key, Any]) -> ScopeLifetime:
    """Make the lifetime of a scope that has not been entered yet."""
    # The fields are set here because the call of a constructor would be a tenth of a scope's cost.
    scope = ScopeLifetime()
    scope.parent = parent
    scope.runtime = parent.runtime
    scope.name = name
    scope.values = values
    scope.state = NEW
    scope.run_state = scope.changes = None
    scope.children = _NO_CHILDREN
    scope.builders = NOTHING
    scope.instances = {}
    scope.free = True  # `Home` explains this field and the next two.
    scope.shared = False
    scope.building = ()
    if parent.children is _NO_CHILDREN:
        with parent.runtime.lock:
            if parent.children is _NO_CHILDREN:
                parent.children = {}
    return scope
