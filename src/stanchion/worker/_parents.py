"""Questions about a job's parent: the container or open scope that was given to `run_jobs`."""

from __future__ import annotations

import math

from .._container.container import Container
from .._container.scope import ScopedContainer, lifetime_of


def root_of(parent: Container | ScopedContainer) -> Container:
    """The container itself, or the container that the scope belongs to."""
    while isinstance(parent, ScopedContainer):
        parent = parent.parent
    if not isinstance(parent, Container):
        raise TypeError(f"expected a Container, not {parent!r}")
    return parent


def stop_timeout_of(parent: Container | ScopedContainer) -> float:
    """The container's ``stop_timeout`` in seconds, which is infinite if it has none."""
    timeout = lifetime_of(parent).runtime.stop_timeout
    return math.inf if timeout is None else timeout
