"""All that the worker, the test tools and the integrations may import from the runtime.

Those packages run users' code beside the runtime, so they need more than a user does: the
running event loop, the users' lines in a stack, and the state of restarts. They get it here and
nowhere else, which a contract in ``pyproject.toml`` holds. So whoever moves or renames something
in the runtime has this one file to check. None of these names is public.

================  ==================================================================
To                Use
================  ==================================================================
Wait, or cancel   `current_loop`, `running_loop`, `Loop`, `Changes`, `Shield`
Run jobs          `TaskPool`, `PooledTask`, `CancelHandle`, `interruptible`
Read an error     `leaves`, `without`, `without_cancellation`, `stray_cancellation`,
                  `UnclosedGroupError`
Find users' code  `Line`, `await_chain`, `suspended_at`, `interrupted_at`,
                  `describe_lines`, `describe_unfinished_start`
Follow restarts   `is_restarting`, `check_health`, `ContainerLifetime`
Report a retry    `describe_retry`, `new_run_id`, `tell`, `is_permanent`
Host a request    `Lifetime`, `detach`, `roll_back`, `starts_plain_generators`,
                  `wait_limit`
Trace work        `WorkListener`, `work_listener_among`, `Ending`, `OnEnd`
Inject faults     `Faults`, `Runtime`, `current_resource`, `Owner`, `BodyScope`
================  ==================================================================
"""

from __future__ import annotations

from collections.abc import Sequence

from .._graph.model.node import Node
from .backend import current_loop, running_loop
from .backend.interface import CancelHandle, Loop, interruptible
from .lifetimes.container_lifetime import ContainerLifetime
from .lifetimes.hosting import detach, roll_back, starts_plain_generators
from .lifetimes.lifetime import Lifetime
from .reporting.error_log import ErrorLog
from .reporting.outcome import leaves, without, without_cancellation
from .reporting.reporter import describe_retry, new_run_id, tell
from .reporting.user_frames import (
    Line,
    await_chain,
    describe_lines,
    interrupted_at,
    stray_cancellation,
    suspended_at,
)
from .reporting.work_listener import Ending, OnEnd, WorkListener, work_listener_among
from .resources.outage import obstacle, wait_limit
from .resources.owner import Owner, UnclosedGroupError
from .resources.resource import current_resource
from .state.attempts import is_permanent
from .state.runtime import Faults, Runtime
from .tasks.body_scope import BodyScope
from .tasks.pool import PooledTask, TaskPool
from .tasks.waiting import Changes, Shield

__all__ = [
    "BodyScope",
    "CancelHandle",
    "Changes",
    "ContainerLifetime",
    "Ending",
    "ErrorLog",
    "Faults",
    "Lifetime",
    "Line",
    "Loop",
    "OnEnd",
    "Owner",
    "PooledTask",
    "Runtime",
    "Shield",
    "TaskPool",
    "UnclosedGroupError",
    "WorkListener",
    "await_chain",
    "check_health",
    "current_loop",
    "current_resource",
    "describe_lines",
    "describe_retry",
    "describe_unfinished_start",
    "detach",
    "interrupted_at",
    "interruptible",
    "is_permanent",
    "is_restarting",
    "leaves",
    "new_run_id",
    "roll_back",
    "running_loop",
    "starts_plain_generators",
    "stray_cancellation",
    "suspended_at",
    "tell",
    "wait_limit",
    "without",
    "without_cancellation",
    "work_listener_among",
]


def describe_unfinished_start(lifetime: Lifetime) -> str | None:
    """Where a resource of `lifetime` is waiting in its set-up, if one is, as ``at db.py:12 in f``.

    Such a resource has a task of its own, so the stack of whoever asked for it lacks that line.
    """
    for resource in [*lifetime.run_state.resources.values()] if lifetime.run_state else ():
        if isinstance(resource, Owner) and not resource.up and (lines := resource.waiting_at()):
            return describe_lines(lines)
    return None


def is_restarting(lifetime: Lifetime, nodes: Sequence[Node]) -> bool:
    """Whether new work in `lifetime` would have to wait for a restart to get one of `nodes`."""
    return obstacle(lifetime, nodes, for_new_work=True) is not None


async def check_health(lifetime: Lifetime, singletons: Sequence[Node]) -> bool:
    """Run the health checks of `singletons` now, so that a broken one begins its restart.

    Returns whether all passed. If not, wait until `is_restarting` is false, and ask again.
    The container of `lifetime` must be running, and each singleton must have a retry policy.
    """
    root = lifetime.root
    assert isinstance(root, ContainerLifetime) and root.monitor is not None
    return await root.monitor.check_now(singletons)
