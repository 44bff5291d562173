"""Taking resources down, dependents first."""

from __future__ import annotations

from collections.abc import Sequence

from ..resources.owner import Owner
from ..resources.resource import Resource
from ..tasks.waiting import Shield
from .completions import CompletionQueue
from .order import stop_order


async def stop_all(
    running: Sequence[Resource], when_ready: bool, outcome: BaseException | None, shield: Shield
) -> None:
    """Stop resources that are up, given in the order in which they began.

    Resources with a task of their own stop at the same time, as far as the schedule allows. Each
    reports its own failure to the lifetime, so this raises nothing.
    """
    due, schedule = stop_order(running, when_ready)
    completions: CompletionQueue[Resource] | None = None
    while due or (completions is not None and completions.expected):
        done: list[Resource] = []
        for resource in due:
            if isinstance(resource, Owner) and not resource.gone:
                completions = completions or CompletionQueue(resource.loop)
                completions.expect(resource, resource)
                resource.release(outcome)
            else:
                done.append(resource)
        for resource in done:
            if not resource.gone:
                await resource.stop(outcome, shield)
        if completions is not None and not done:
            done = await completions.take(shield)
        due = [later for resource in done for later in schedule.after(resource)]


def abort_starts(resources: Sequence[Resource]) -> list[Owner]:
    """Cancel the set-ups that are under way in tasks of their own, and return their resources."""
    owners = [r for r in resources if isinstance(r, Owner) and not (r.up or r.gone)]
    for owner in owners:
        owner.abort()
    return owners


async def end_starts(resources: Sequence[Resource], shield: Shield) -> None:
    """As `abort_starts`, and wait until each of those resources is gone."""
    while owners := abort_starts(resources):
        completions: CompletionQueue[None] = CompletionQueue(owners[0].loop)
        for owner in owners:
            completions.expect(owner, None)
        while completions.expected:
            await completions.take(shield)
