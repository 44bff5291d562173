"""Taking resources down, dependents first."""

from __future__ import annotations

from collections.abc import Sequence

from .inbox import Inbox
from .inline import Inline
from .order import stop_order
from .owner import Owner
from .resource import Resource
from .waiting import Shield


async def stop_all(
    running: Sequence[Resource], when_ready: bool, outcome: BaseException | None, shield: Shield
) -> None:
    """Stop resources that are up, given in the order in which they began."""
    due, schedule = stop_order(running, when_ready)
    inbox: Inbox | None = None
    while True:
        ready: list[Resource] = []
        inline = []
        for resource in due:
            if resource.gone:
                ready += schedule.after(resource)
            elif isinstance(resource, Inline):
                inline.append(resource)
            elif isinstance(resource, Owner):
                inbox = inbox or Inbox(resource.roster.hire().loop)
                inbox.expect(resource, resource.node)
                resource.release(outcome)
        for resource in inline:
            await resource.stop(outcome, shield)
            ready += schedule.after(resource)
        if inbox is not None and inbox.expected and not ready:
            for resource in await inbox.take(shield):
                del inbox.expected[resource]
                ready += schedule.after(resource)
        if not ready and (inbox is None or not inbox.expected):
            return
        due = ready


def abort_starts(resources: Sequence[Resource]) -> list[Owner]:
    """Cancel the starts that are under way in tasks of their own, and return those."""
    owners = [r for r in resources if isinstance(r, Owner) and not r.up]
    for owner in owners:
        owner.abort()
    return owners


async def end_starts(resources: Sequence[Resource], shield: Shield) -> None:
    """As `abort_starts`, and wait for them."""
    if owners := abort_starts(resources):
        inbox = Inbox(owners[0].roster.hire().loop)
        for owner in owners:
            inbox.expect(owner, owner.node)
        await inbox.empty(shield)
