"""Bringing a set of resources up: at the entry of a block, or on demand from any task."""

from __future__ import annotations

from collections.abc import Sequence
from contextvars import copy_context

from ..._graph.model.node import Node, reachable
from ..._graph.model.problems import problem
from ...errors import ScopeError
from ..backend import current_loop
from ..backend.interface import CancelScope
from ..reporting.outcome import Failure, aborted
from ..resources.inline import Inline
from ..resources.outage import wait_to_start
from ..resources.owner import Owner, wait_until_caller_winds_up
from ..resources.plain import Plain
from ..resources.resource import Resource, asked_for_while_starting, back_off, starting
from ..state.run_state import ResourceHost, RunState, refusal
from ..tasks.waiting import Shield, sleep_until
from .completions import CompletionQueue
from .order import start_order
from .plans import Plan, placement_of
from .stopping import end_starts


async def start_all(
    plan: Plan, run_state: RunState[Resource], task: object, failures: list[Failure]
) -> None:
    """Start the plan's resources on behalf of ``task``, and add what goes wrong to ``failures``.

    A `Start` can always do this. But the usual scope has a few resources that start one after
    another, in its opener. The loop here does that more cheaply, and hands over to a `Start` as
    soon as anything unusual happens.
    """
    if plan.in_turn and run_state.opener is task:
        for node, placement in plan.in_turn:
            if run_state.refuses_starts or run_state.abort_reason or run_state.runtime.outages:
                break
            if node.slot in run_state.resources:
                resource = run_state.resources[node.slot]
            else:
                resource = placement(node, run_state)
                try:
                    await resource.start()
                except BaseException:
                    await _give_up([resource])
                    raise
                finally:
                    if resource.failures:
                        failures += resource.failures
            if not resource.up:
                break
        else:
            return
        if not failures and (run_state.refuses_starts or run_state.abort_reason):
            await _admit(node, run_state)
    if not failures:
        await Start(plan.nodes, run_state.home, task, failures).run()


class Start:
    """One caller's effort to start some nodes, each in the container or scope where it lives.

    If another caller is already starting a node, this one waits, and takes over if the other gives
    up. At the first failure or cancellation, it cancels the starts that it began itself and waits
    for them. Resources that are up by then stay up.

    Args:
        asker: The container or scope through which the nodes were asked for.
        task: The calling task. None keeps every resource from running inline.
        failures: All that goes wrong is added to this list, and is not raised.
    """

    def __init__(
        self,
        nodes: Sequence[Node],
        asker: ResourceHost[Resource],
        task: object,
        failures: list[Failure],
    ) -> None:
        self._asker = asker
        self._task = task
        self._failures = failures
        self._loop = current_loop()
        self._callers = starting()
        # The runs are looked up now. If the container stops meanwhile, its old run refuses the
        # starts, where a later look-up would begin a new run.
        self._run_states = {node: asker.run_state_of(node) for node in nodes}
        first, self._schedule = start_order(nodes, asker.runtime.when_ready)
        self._due = list(first)
        self._mine: dict[Resource, None] = {}
        self._inline_scope: CancelScope | None = None

    async def run(self) -> None:
        completions: CompletionQueue[Node] = CompletionQueue(self._loop, self._note_failures)
        for caller in self._callers:
            caller.waits_for += (completions,)
        try:
            while not self._failures and (self._due or completions.expected):
                if self._due:
                    await self._begin_those_due(completions)
                else:
                    for node in await completions.take():
                        self._advance(node)
        finally:
            for caller in self._callers:
                caller.waits_for = tuple(
                    other for other in caller.waits_for if other is not completions
                )
            if completions.expected or self._failures:
                await _give_up([*self._mine])

    async def _begin_those_due(self, completions: CompletionQueue[Node]) -> None:
        """Launch the due resources that have a task, and then start the inline ones meanwhile."""
        due, self._due = self._due, []
        inline = []
        for node in due:
            run_state = self._run_states[node]
            resource = run_state.resources.get(node.slot)
            if resource is not None and resource.up:
                self._advance(node)
            elif resource is not None and resource.thread is None:
                if self._callers and _waits_for_any(resource, self._callers):
                    raise asked_for_while_starting(resource)
                completions.expect(resource, node)
            elif await self._had_to_wait(node, run_state):
                self._due.append(node)
            elif placement_of(node, by_opener=self._task is run_state.opener) is Owner:
                completions.expect(self._launch(node, run_state), node)
            else:
                inline.append(node)
        for node in inline:
            if completions.expected and placement_of(node) is Inline:
                # If a resource in another task fails, `_note_failures` cancels this scope.
                with self._loop.cancel_scope() as self._inline_scope:
                    await self._start_inline(node)
            else:
                await self._start_inline(node)
            if self._failures:
                return
            self._advance(node)

    async def _had_to_wait(self, node: Node, run_state: RunState[Resource]) -> bool:
        """Raise if the node may not start, and wait out a restart of what it needs.

        Returns whether there was a wait, after which the caller must look at the node afresh.
        """
        if self._task is not run_state.opener or run_state.refuses_starts or run_state.abort_reason:
            await _admit(node, run_state)
        return bool(run_state.runtime.outages) and await wait_to_start(node, self._asker)

    def _launch(self, node: Node, run_state: RunState[Resource]) -> Owner:
        owner = Owner(node, run_state)
        self._mine[owner] = None
        inherited = None if self._task is run_state.opener else run_state.context
        owner.launch(copy_context() if inherited is None else inherited.copy())
        return owner

    async def _start_inline(self, node: Node) -> None:
        """Wait out the node's back-off if one is due, and otherwise make one try in this task."""
        run_state = self._run_states[node]
        if run_state.runtime.outages:  # A restart may have begun while earlier nodes started.
            await wait_to_start(node, self._asker)
        attempts, other = run_state.attempts_of(node), run_state.resources.get(node.slot)
        if attempts is not None and attempts.delay is not None:
            self._failures += await back_off(run_state, node, self._loop)
        elif not run_state.refuses_starts and (other is None or other.thread is not None):
            resource = placement_of(node)(node, run_state)
            await resource.start()
            self._failures += resource.failures

    def _advance(self, node: Node) -> None:
        """If the node is up, make its successors due. Otherwise make it due for another try."""
        resource = self._run_states[node].resources.get(node.slot)
        if resource is not None and resource.up:
            self._due += self._schedule.after(node)
        else:
            self._due.append(node)

    def _note_failures(self, resource: Resource) -> None:
        if resource.failures and resource in self._mine:
            self._failures += resource.failures
            if self._inline_scope is not None:
                self._inline_scope.cancel()


async def _give_up(mine: Sequence[Resource]) -> None:
    """Cancel the starts that the caller began, and wait for them, whatever interrupts the wait."""
    shield = Shield(current_loop())
    await end_starts(mine, shield)
    shield.pass_on()


async def _admit(node: Node, run_state: RunState[Resource]) -> None:
    """Raise unless the run still lets this task start the node. If it does, this never yields."""
    loop = run_state.loop
    if run_state.abort_reason is not None and loop is not None:
        # The caller is probably being cancelled for the same reason, which is no new error.
        await sleep_until(loop, loop.now())
        raise aborted(
            f"{node.name} was not started: {run_state.abort_reason}", run_state.abort_reason
        )
    if run_state.refuses_starts:
        await wait_until_caller_winds_up(run_state)
        raise refusal(node, run_state.home)
    if placement_of(node) is Plain:
        return
    if loop is None:
        raise needs_awaiting(node)
    if not run_state.is_here():
        raise ScopeError(
            f"Cannot start {node.name}: {run_state.home!r} runs on another event loop."
        )


def needs_awaiting(node: Node) -> ScopeError:
    """The error for an async resource in a scope that a plain ``with`` has opened."""
    return problem(
        ScopeError,
        f"{node.name} has to be awaited, but its scope was opened by a plain `with`.",
        "Use `async with`, or name what the scope is for with create_scope(needs=[...]).",
        at=node,
    )


def _waits_for_any(resource: Resource, others: Sequence[Resource]) -> bool:
    """Whether a resource that is starting is one of ``others``, or is waiting for one of them."""

    def awaited(waiter: Resource) -> list[Resource]:
        return [
            r
            for completions in waiter.waits_for
            for r in completions.expected
            if not r.up and not r.gone
        ]

    return any(other in others for other in reachable([resource], awaited))
