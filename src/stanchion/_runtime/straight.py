"""The usual job, written out flat: inline resources, no timeouts, and nobody watching.

Each call costs about a tenth of a whole scope, so these two functions do in place what `Inline`
and `Lifetime` do in layers. At the first incident they hand over to those, on the same state.
"""

from __future__ import annotations

from logging import DEBUG
from typing import TYPE_CHECKING, Any

from .._graph.node import Form
from .draining import wait_for_threads
from .inline import Inline, start_now
from .loop import Loop
from .plans import Plan
from .reporting import logger
from .resource import current_resource
from .stopping import in_stopping_order
from .verdict import Failure
from .waiting import Shield

if TYPE_CHECKING:
    from .lifetime import Lifetime

_CLASS, _CONTEXT = Form.CLASS, Form.CONTEXT


async def start_straight(
    plan: Plan, lifetime: Lifetime, loop: Loop, failures: list[Failure]
) -> bool:
    """Start a straight plan in the task that opened the scope. Returns whether all of it is up."""
    runtime, host, resources = lifetime.runtime, lifetime.host, lifetime.resources
    if runtime.listeners or runtime.faults is not None or logger.isEnabledFor(DEBUG):
        return False
    for node in plan.nodes:
        slot = node.slot
        if slot in resources and resources[slot].up:
            continue
        if slot in resources or lifetime.closing or lifetime.abort_reason is not None:
            return False
        form = node.resource.form  # type: ignore[union-attr]
        if form is _CONTEXT:
            if (failure := start_now(node, lifetime)) is not None:
                failures.append(failure)
                return False
            continue
        resource = resources[slot] = Inline(node, lifetime)
        resource.outer = current_resource.get()
        token = current_resource.set(resource)
        try:
            resource.handle = value = runtime.resolver.construct(node, host)
            resource.phase = "initialize"
            if form is _CLASS:
                await value.initialize()
                resource._value, resource.started = value, True
            else:
                await resource._initialize()
        except BaseException as error:
            try:
                failures += filter(None, [resource.start_raised(error, loop)])
            finally:
                resource.retire()
            return False
        finally:
            current_resource.reset(token)
        if lifetime.disposing:
            shield = Shield(loop)
            await resource.give_up(shield)
            if shield.held is not None:
                raise shield.held
            return False
        resource.publish()
    return lifetime.abort_reason is None


async def exit_straight(lifetime: Lifetime, loop: Loop) -> BaseException | None:
    """`Lifetime.exit` for a scope whose body has succeeded, with no tasks and no inner scopes."""
    host, shield = lifetime.host, None
    lifetime.closing = lifetime.disposing = True
    host._begin_closing()
    if lifetime.threads_starting:
        await wait_for_threads(lifetime, shield := Shield(loop))
    order: Any = [*lifetime.resources.values()]
    if shield is not None or len(order) > 1:
        order = in_stopping_order(lifetime)
    try:
        for resource in order:
            recipe = resource.recipe
            if not resource.up:
                continue
            if recipe.form is _CONTEXT or recipe.settings.stop_timeout is not None:
                await resource.stop(None, shield := shield or Shield(loop))
                continue
            resource.phase, failure = "dispose", None
            token = current_resource.set(resource)
            try:
                if resource._stop_may_suspend():
                    with loop.cancel_scope(shield=True):
                        await resource._dispose(None)
                else:  # A shield costs more than a whole scope.
                    await resource._dispose(None)
            except BaseException as error:
                failure = resource.stop_raised(error, None, shield := shield or Shield(loop))
            finally:
                current_resource.reset(token)
            resource.retire(failure)
    finally:
        lifetime.finish()
    return lifetime.conclude(None, None if shield is None else shield.held)
