"""Bringing a set of resources up: at the entry of a block, or on demand from any task."""

from __future__ import annotations

from collections.abc import Awaitable, Sequence
from contextvars import copy_context
from functools import partial

from .._declare.scope import SINGLETON
from .._graph.node import Form, Node, reachable
from .._graph.problems import problem
from ..errors import Aborted, ScopeError
from .backend.interface import Loop
from .inbox import Inbox
from .inline import Inline, start_now
from .order import start_order
from .outage import wait_to_start
from .outcome import Failure
from .owner import Owner, wait_for_release
from .plans import Plan
from .resource import Resource, asked_for_while_starting, back_off, current_resource, starting
from .roster import Keeper, Roster
from .waiting import Shield, sleep_until

_CONTEXT = Form.CONTEXT


async def start_all(
    plan: Plan, roster: Roster[Resource], task: object, failures: list[Failure], shield: Shield
) -> None:
    """As `start_together`, which a scope's opener can do without while nothing overlaps."""
    asker, loop = roster.home, shield.loop
    if plan.in_turn and roster.opener is task and loop is not None:
        for node, placement in plan.in_turn:
            if roster.sealed or roster.abort_reason or asker.runtime.outages:
                break
            if node.slot in roster.resources:
                pass
            elif placement is None:
                failures += await _start_inline(node, roster, loop, shield)
            else:
                resource = placement(node, roster)
                try:
                    await resource.start(loop, shield)
                except BaseException:
                    await resource.abandon(shield)
                    failures += resource.failures
                    raise
                if resource.up:
                    continue
                failures += resource.failures
            if failures or node.slot not in asker.instances:
                break
        else:
            return
        if not failures and (roster.sealed or roster.abort_reason):
            await _admit(node, roster)
    if not failures:
        await start_together(plan.nodes, asker, task, failures, shield)


async def start_together(
    nodes: Sequence[Node],
    asker: Keeper[Resource],
    task: object,
    failures: list[Failure],
    shield: Shield,
) -> None:
    """Start each node in the container or scope where it lives, unless it is up.

    Where another caller is already starting one, this waits, and takes over if that caller gives
    up. At the first failure or cancellation it cancels those that it began itself, waits for
    them, and adds all that went wrong to ``failures``. What is up by then stays up.
    """
    loop = shield.loop
    assert loop is not None
    callers = starting() if current_resource.get() is not None else ()
    # Looked up once: a container that stops meanwhile must refuse, not begin another run.
    rosters = {node: asker.roster_of(node) for node in nodes}
    runtime = asker.runtime
    due, schedule = start_order(nodes, runtime.when_ready)
    inbox: Inbox | None = None
    mine: list[Owner] = []
    try:
        while True:
            ready: list[Node] = []
            inline = []
            for node in due:
                roster = rosters[node]
                resource = roster.resources.get(node.slot)
                if resource is not None and resource.up:
                    ready += schedule.after(node)
                    continue
                if resource is None or resource.thread is not None:
                    if task is not roster.opener or roster.sealed or roster.abort_reason:
                        await _admit(node, roster)
                    if runtime.outages and await wait_to_start(node, asker):
                        ready.append(node)
                        continue
                    recipe = node.resource
                    assert recipe is not None
                    if recipe.form is _CONTEXT or (
                        recipe.settings.inline and task is roster.opener and node.scope != SINGLETON
                    ):
                        inline.append(node)
                        continue
                    mine.append(resource := Owner(node, roster))
                    inherited = None if task is roster.opener else roster.context
                    resource.launch(copy_context() if inherited is None else inherited.copy())
                elif callers and _waits_for_any(resource, callers):
                    raise asked_for_while_starting(resource)
                if inbox is None:
                    inbox = Inbox(loop)
                    for caller in callers:
                        caller.waits_for += (inbox,)
                inbox.expect(resource, node)

            for node in inline:
                roster = rosters[node]
                if runtime.outages:  # One may have begun while those before it started.
                    await wait_to_start(node, asker)
                if inbox is None:
                    failures += await _start_inline(node, roster, loop, shield)
                else:
                    failures += await _start_beside(mine, inbox, node, roster, loop, shield)
                resource = roster.resources.get(node.slot)
                if failures or (mine and any(owner.failures for owner in mine)):
                    return
                ready += schedule.after(node) if resource is not None and resource.up else (node,)

            if inbox is not None and inbox.expected and not ready:
                for resource in await inbox.take():
                    node = inbox.expected.pop(resource)
                    if resource.up:
                        ready += schedule.after(node)
                        continue
                    ready.append(node)
                    if resource.failures and resource in mine:
                        failures += resource.failures
                        resource.failures = ()
            if failures or not (ready or (inbox is not None and inbox.expected)):
                return
            due = ready
    finally:
        if inbox is not None:
            for caller in callers:
                caller.waits_for = tuple(other for other in caller.waits_for if other is not inbox)
            if inbox.expected:
                await _give_up(mine, inbox, failures, shield)


async def _admit(node: Node, roster: Roster[Resource]) -> None:
    """Raise unless the resource may be started. Does not yield if it may."""
    loop = roster.loop
    if roster.abort_reason is not None and loop is not None:
        # The caller is probably being cancelled for the same reason, which is no new error.
        await sleep_until(loop, loop.now())
        raise Aborted(f"{node.name} was not started: {roster.abort_reason}")
    if roster.sealed:
        await wait_for_release(roster)
        raise roster.refusal(node)
    if node.resource is not None and node.resource.form is _CONTEXT:
        return
    if loop is None:
        raise needs_awaiting(node)
    if not roster.is_here():
        raise ScopeError(f"Cannot start {node.name}: {roster.home!r} runs on another event loop.")


def needs_awaiting(node: Node) -> ScopeError:
    return problem(
        ScopeError,
        f"{node.name} has to be awaited, but its scope was opened by a plain `with`.",
        "Use `async with`, or name what the scope is for with create_scope(needs=[...]).",
        at=node,
    )


def _start_inline(
    node: Node, roster: Roster[Resource], loop: Loop, shield: Shield
) -> Awaitable[Sequence[Failure]]:
    """If it gives no failures and the resource is not up, the caller must look again."""
    attempts = roster.attempts_of(node)
    if attempts is not None and attempts.delay is not None:
        return back_off(roster, node, loop)
    resource = roster.resources.get(node.slot)
    if roster.sealed or (resource is not None and resource.thread is None):
        return _already(())
    if node.resource is None or node.resource.form is not _CONTEXT:
        return _start_here(Inline(node, roster), loop, shield)
    if resource is None and roster.loop is not None and roster.home.runtime.faults is not None:
        return _start_here(Inline(node, roster), loop, shield)  # So a fault can make it hang.
    if roster.in_thread is not None:
        return roster.in_thread(partial(start_now, node, roster))
    return _already(start_now(node, roster))


async def _start_here(resource: Inline, loop: Loop, shield: Shield) -> Sequence[Failure]:
    await resource.start(loop, shield)
    return resource.failures


async def _already(failures: Sequence[Failure]) -> Sequence[Failure]:
    return failures


async def _start_beside(
    owners: list[Owner],
    inbox: Inbox,
    node: Node,
    roster: Roster[Resource],
    loop: Loop,
    shield: Shield,
) -> Sequence[Failure]:
    """As `_start_inline`, and cancelled if one of the owners fails to start meanwhile."""
    if not inbox.expected or (node.resource is not None and node.resource.form is _CONTEXT):
        return await _start_inline(node, roster, loop, shield)
    with loop.cancel_scope() as scope:

        def check(resource: Resource) -> None:
            if resource.failures and resource in owners:
                scope.cancel()

        inbox.on_arrival = check
        try:
            return await _start_inline(node, roster, loop, shield)
        finally:
            inbox.on_arrival = None
    return ()


async def _give_up(
    mine: list[Owner], inbox: Inbox, failures: list[Failure], shield: Shield
) -> None:
    inbox.expected = {owner: owner.node for owner in mine if not owner.up and not owner.gone}
    for owner in mine:
        owner.abort()
    await inbox.empty(shield)
    for owner in mine:
        failures += owner.failures


def _waits_for_any(resource: Resource, others: Sequence[Resource]) -> bool:
    """Whether a resource that is starting is one of the others, or cannot finish before them."""

    def awaited(waiter: Resource) -> list[Resource]:
        return [r for inbox in waiter.waits_for for r in inbox.expected if not r.up and not r.gone]

    return any(other in others for other in reachable([resource], awaited))
