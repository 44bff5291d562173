"""Whether a resource may start now, and in which task."""

from __future__ import annotations

from typing import TYPE_CHECKING

from .._declare.scope import SINGLETON
from .._graph.node import Form, Node
from .._graph.problems import problem
from ..errors import Aborted, ScopeError
from .loop import Loop
from .owner import wait_for_release

if TYPE_CHECKING:
    from .lifetime import Lifetime


def runs_inline(lifetime: Lifetime, node: Node) -> bool:
    """Whether the resource would run in the current task."""
    assert node.resource is not None
    return node.resource.form is Form.CONTEXT or (
        node.resource.settings.inline
        and node.scope != SINGLETON
        and lifetime.loop is not None
        and lifetime.loop.current_task() is lifetime.opener
    )


def admits_all(lifetime: Lifetime, loop: Loop) -> bool:
    """True if `admit` has nothing to object to, which is quicker to find out."""
    if lifetime.abort_reason is not None or lifetime.disposing:
        return False
    return (
        lifetime.tasks is None and lifetime.loop is loop and lifetime.opener is loop.current_task()
    )


async def admit(lifetime: Lifetime, node: Node) -> None:
    """Raise unless the resource may be started. Does not yield if it may."""
    if lifetime.abort_reason is not None and lifetime.loop is not None:
        # The caller is probably being cancelled for the same reason, which is no new error.
        await lifetime.loop.wait(lifetime.loop.signal(), lifetime.loop.now())
        raise Aborted(f"{node.name} was not started: {lifetime.abort_reason}")
    if lifetime.disposing:
        await wait_for_release(lifetime)
        raise refusal(lifetime, node)
    assert node.resource is not None
    if node.resource.form is Form.CONTEXT:
        return
    if lifetime.loop is None:
        raise needs_awaiting(node)
    if not lifetime.is_here():
        raise ScopeError(f"Cannot start {node.name}: {lifetime.host!r} runs on another event loop.")


def refusal(lifetime: Lifetime, node: Node) -> ScopeError:
    return ScopeError(f"Cannot start {node.name}: {lifetime.host!r} is closing.")


def needs_awaiting(node: Node) -> ScopeError:
    return problem(
        ScopeError,
        f"{node.name} has to be awaited, but its scope was opened by a plain `with`.",
        "Use `async with`, or name what the scope is for with create_scope(needs=[...]).",
        at=node,
    )
