"""Taking the resources of one container or scope down."""

from __future__ import annotations

from typing import TYPE_CHECKING

from .inline import Inline
from .owner import Owner
from .resource import Resource
from .schedule import stop_schedule
from .waiting import Inbox, Shield

if TYPE_CHECKING:
    from .lifetime import Lifetime


async def stop_all(lifetime: Lifetime, outcome: BaseException | None, shield: Shield) -> None:
    """Cancel the starts that are under way, then stop all that is up, dependents first."""
    inbox = Inbox(shield.loop, "stopping")
    running = _running(lifetime)
    if len(running) < len(lifetime.resources):
        for resource in list(lifetime.resources.values()):
            if isinstance(resource, Owner) and not resource.up:
                resource.abort()
                inbox.expect(resource)
        while inbox.expected:
            await inbox.take(shield)
        running = _running(lifetime)

    schedule = stop_schedule(running, lifetime.runtime.when_ready)
    ready = schedule.first()
    while ready or inbox.expected:
        due, ready, inline = ready, [], []
        for resource in due:
            if isinstance(resource, Owner):
                inbox.expect(resource)
                resource.release(outcome)
            elif isinstance(resource, Inline):
                inline.append(resource)
        for resource in inline:
            await resource.stop(outcome, shield)
            ready += schedule.after(resource)
        if inbox.expected and not ready:
            for owner in await inbox.take(shield):
                ready += schedule.after(owner)


def in_stopping_order(lifetime: Lifetime) -> list[Inline]:
    """The resources that are up, one after another, of a lifetime that has only inline ones."""
    order = _running(lifetime)
    if len(order) > 1:
        schedule = stop_schedule(order, when_ready=False)
        order = schedule.first()
        for resource in order:
            order += schedule.after(resource)
    return order  # type: ignore[return-value]


def _running(lifetime: Lifetime) -> list[Resource]:
    with lifetime.runtime.adopting:
        resources = [*lifetime.resources.values()]
    for resource in resources:
        if not resource.up:
            return [resource for resource in resources if resource.up]
    return resources
