"""What a web framework's or a queue's integration does to a scope, beyond what users can do."""

from __future__ import annotations

from typing import Any

from ..backend import current_loop
from ..backend.interface import uninterruptible
from ..ordering.demand import not_up
from ..ordering.plans import placement_of, plan_for
from ..reporting.outcome import combine_errors
from ..resources.plain import Plain
from ..tasks.waiting import Shield
from .lifetime import Lifetime


def detach(lifetime: Lifetime, closed_with: Lifetime | None = None) -> None:
    """Let a container or scope that the current task has entered outlive that task's frames.

    This leaves the cancel scope around the block's body. A resource that crashes from then on
    closes the scope and cancels nobody, and ``__aexit__`` may be called from anywhere on the loop.

    Args:
        closed_with: A scope whose opener will close this one too, and so counts as its opener.
            Only an opener sets up resources in its own context, where it must also dispose them.
    """
    run_state = lifetime.run_state
    if run_state is not None and run_state.body is not None:
        body, run_state.body = run_state.body, None
        body.leave(run_state.opener, None)
    if closed_with is not None:
        lifetime.own_run_state().opener = closed_with.own_run_state().opener


@uninterruptible
async def roll_back(scope: Lifetime, outcome: BaseException) -> None:
    """Dispose a scope's resources from inside its block. The block must still be left later.

    Raises:
        LifecycleError: A dispose failed. Leaving the block does not raise that again.
    """
    run_state, loop = scope.own_run_state(), current_loop()
    shield = Shield(loop)
    await scope.close(run_state, outcome, shield)
    failures, run_state.failures = run_state.failures, []
    if (raised := combine_errors(None, shield.held, failures, loop)) is not None:
        raise raised


def starts_plain_generators(scope: Lifetime, keys: tuple[Any, ...]) -> bool:
    """Whether resolving the keys would set up a plain generator, in the thread that resolves."""
    return any(placement_of(node) is Plain for node in not_up(scope, plan_for(scope, keys)))
