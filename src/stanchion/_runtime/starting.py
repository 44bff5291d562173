"""Bringing a set of resources up: at the entry of a block, or on demand from any task."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING

from .._graph.node import Node, reachable
from .._graph.problems import problem
from ..errors import CircularDependencyError
from .loop import Loop
from .owner import Owner, current_owner
from .resource import Resource
from .schedule import start_schedule
from .verdict import Failure
from .waiting import Inbox, Shield

if TYPE_CHECKING:
    from .host import Host


async def start_all(
    nodes: Sequence[Node], asker: Host, loop: Loop, failures: list[Failure], shield: Shield
) -> None:
    """Start each node in the container or scope where it lives, unless it is up.

    Where another caller is already starting one, this waits, and takes over if that caller gives
    up. At the first failure or cancellation it cancels those that it began itself, waits for
    them, and adds all that went wrong to ``failures``. What is up by then stays up.
    """
    schedule = start_schedule(nodes, asker._runtime.when_ready)
    inbox = Inbox(loop, "starting")
    watched: dict[Owner, Node] = {}
    mine: set[Owner] = set()
    caller = current_owner.get()
    if caller is not None:
        caller.waits_for.append(inbox)
    try:
        ready = schedule.first()
        while (ready or inbox.expected) and not failures:
            due, ready, inline = ready, [], []
            for node in due:
                lifetime = asker._lifetime_of(node)
                resource = lifetime.resources.get(node.slot)
                if resource is not None and resource.up:
                    ready += schedule.after(node)
                    continue
                if resource is not None:
                    _refuse_deadlock(resource, caller, loop)
                elif lifetime.runs_inline(node):
                    inline.append(node)
                    continue
                else:
                    await lifetime.admit(node)
                    mine.add(resource := lifetime.launch(node))
                if isinstance(resource, Owner):
                    watched[resource] = node
                    inbox.expect(resource)
                else:
                    inline.append(node)
            for node in inline:
                failure = await asker._lifetime_of(node).start_inline(node)
                if failure is not None:
                    failures.append(failure)
                    return
                ready += schedule.after(node)
            if inbox.expected and not ready:
                for owner in await inbox.take():
                    node = watched.pop(owner)
                    if owner in mine and owner.failure is not None:
                        failures.append(owner.failure)
                    ready += schedule.after(node) if owner.up else [node]
    finally:
        if caller is not None:
            caller.waits_for.remove(inbox)
        unfinished = [owner for owner in watched if owner in mine]
        if unfinished:
            inbox.expected = {owner: None for owner in inbox.expected if owner in mine}
            for owner in unfinished:
                owner.abort()
            while inbox.expected:
                await inbox.take(shield)
            failures += filter(None, (owner.failure for owner in unfinished))


def _refuse_deadlock(wanted: Resource, caller: Owner | None, loop: Loop) -> None:
    """Raise if the resource, which is starting, is itself waiting for the caller."""
    if not isinstance(wanted, Owner):
        stuck = wanted.lifetime.opener is loop.current_task()
    elif caller is None or caller.up:
        stuck = False
    else:
        awaited = reachable([wanted], lambda o: [w for box in o.waits_for for w in box.expected])
        stuck = caller in awaited
    if stuck:
        name = wanted.node.name
        between = [caller.node.name] if caller is not None and caller is not wanted else []
        raise problem(
            CircularDependencyError,
            f"{name} is asked for while it is being started.",
            "Its start resolves something that needs it. Ask for that later, in a method.",
            at=wanted.node,
            path=[name, *between, name],
        )
