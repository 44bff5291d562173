"""Bringing a set of resources up: at the entry of a block, or on demand from any task."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import TYPE_CHECKING

from .._graph.node import Node, reachable
from .admission import admit, admits_all, runs_inline
from .inline import Inline
from .loop import Loop
from .owner import Owner
from .plans import Plan
from .resource import Resource, asked_for_while_starting, current_resource, starting
from .schedule import start_schedule
from .verdict import Failure
from .waiting import Inbox, Shield

if TYPE_CHECKING:
    from .host import Host


async def start_all(plan: Plan, asker: Host, failures: list[Failure], shield: Shield) -> None:
    """Start each node in the container or scope where it lives, unless it is up.

    Where another caller is already starting one, this waits, and takes over if that caller gives
    up. At the first failure or cancellation it cancels those that it began itself, waits for
    them, and adds all that went wrong to ``failures``. What is up by then stays up.
    """
    callers = starting() if current_resource.get() else ()
    nodes = asker._not_up(plan) if callers else plan.nodes
    # Looked up once: a host that closes meanwhile must refuse, not begin another lifetime.
    lifetimes = {node: asker._lifetime_of(node) for node in nodes}
    schedule = start_schedule(nodes, asker._runtime.when_ready)
    inbox = Inbox(shield.loop, "starting")
    watched: dict[Resource, Node] = {}
    mine: dict[Resource, Owner] = {}
    for caller in callers:
        caller.waits_for += (inbox,)
    try:
        ready = schedule.first()
        while (ready or inbox.expected) and not failures:
            due, ready, inline = ready, [], []
            for node in due:
                lifetime = lifetimes[node]
                resource = lifetime.resources.get(node.slot)
                if resource is None:
                    if not admits_all(lifetime, shield.loop):
                        await admit(lifetime, node)
                    if runs_inline(lifetime, node):
                        inline.append(node)
                        continue
                    resource = lifetime.launch(node)
                    mine[resource] = resource
                elif resource.up:
                    ready += schedule.after(node)
                    continue
                elif callers and _waits_for_any(resource, callers):
                    raise asked_for_while_starting(resource)
                watched[resource] = node
                inbox.expect(resource)
            if inline:
                with _until_one_fails(inbox, mine, shield.loop):
                    for node in inline:
                        if node.slot in lifetimes[node].resources:  # Another task has begun it.
                            ready.append(node)
                        elif failure := await Inline(node, lifetimes[node]).start(shield):
                            failures.append(failure)
                            return
                        else:
                            ready += schedule.after(node)
                if any(owner.failure for owner in mine.values()):
                    return
            if inbox.expected and not ready:
                for resource in await inbox.take():
                    owner = mine.pop(resource, None)
                    if owner is not None and owner.failure is not None:
                        failures.append(owner.failure)
                    ready.append(watched.pop(resource))
    finally:
        for caller in callers:
            caller.waits_for = tuple(other for other in caller.waits_for if other is not inbox)
        if mine:
            inbox.expected = dict.fromkeys(mine)
            for owner in mine.values():
                owner.abort()
            while inbox.expected:
                await inbox.take(shield)
            failures += filter(None, (owner.failure for owner in mine.values()))


@contextmanager
def _until_one_fails(inbox: Inbox, owners: dict[Resource, Owner], loop: Loop) -> Iterator[None]:
    """Cancel the block, which is not reading the inbox, if one of the owners fails to start."""
    if not owners:
        yield
        return
    with loop.cancel_scope() as scope:

        def check(resource: Resource) -> None:
            if resource in owners and owners[resource].failure is not None:
                scope.cancel()

        inbox.on_arrival = check
        try:
            yield
        finally:
            inbox.on_arrival = None


def _waits_for_any(resource: Resource, others: Sequence[Resource]) -> bool:
    """Whether a resource that is starting is one of the others, or cannot finish before them."""

    def awaited(waiter: Resource) -> list[Resource]:
        return [r for inbox in waiter.waits_for for r in inbox.expected if not r.up and not r.gone]

    return any(other in others for other in reachable([resource], awaited))
