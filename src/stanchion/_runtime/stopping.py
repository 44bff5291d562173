"""Taking the resources of one container or scope down."""

from __future__ import annotations

from functools import partial
from typing import TYPE_CHECKING

from .._graph.node import Form
from .loop import Loop
from .owner import Owner
from .resource import Resource
from .schedule import stop_schedule
from .waiting import Inbox, Shield

if TYPE_CHECKING:
    from .lifetime import Lifetime


async def stop_all(
    lifetime: Lifetime, outcome: BaseException | None, loop: Loop, shield: Shield
) -> None:
    """Cancel the starts that are under way, then stop all that is up, dependents first."""
    inbox = Inbox(loop, "stopping")
    for resource in list(lifetime.resources.values()):
        if isinstance(resource, Owner) and not resource.up:
            resource.abort()
            inbox.expect(resource)
    while inbox.expected:
        await inbox.take(shield)

    schedule = stop_schedule(_running(lifetime), lifetime.runtime.when_ready)
    ready = schedule.first()
    while ready or inbox.expected:
        due, ready, inline = ready, [], []
        for resource in due:
            if isinstance(resource, Owner):
                inbox.expect(resource)
                resource.release(outcome)
            else:
                inline.append(resource)
        for resource in inline:
            if resource.recipe.form is Form.CONTEXT and lifetime.runtime.faults is None:
                if lifetime.in_thread is None:
                    failure = resource.stop_now(outcome)
                else:
                    failure = await lifetime.in_thread(partial(resource.stop_now, outcome))
            else:
                failure = await resource.stop_inline(outcome, loop, shield)
            lifetime.retire(resource, failure)
            ready += schedule.after(resource)
        if inbox.expected and not ready:
            for owner in await inbox.take(shield):
                ready += schedule.after(owner)


def stop_all_now(lifetime: Lifetime, outcome: BaseException | None) -> None:
    """Stop resources of which none needs awaiting."""
    schedule = stop_schedule(_running(lifetime), when_ready=False)
    ready = schedule.first()
    for resource in ready:
        lifetime.retire(resource, resource.stop_now(outcome))
        ready += schedule.after(resource)


def _running(lifetime: Lifetime) -> list[Resource]:
    with lifetime.guard:
        return [resource for resource in list(lifetime.resources.values()) if resource.up]
