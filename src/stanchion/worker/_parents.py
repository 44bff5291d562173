"""What a worker asks about the container or scope that it runs in."""

from __future__ import annotations

import math

from .._container.container import Container
from .._container.scope import ScopedContainer, lifetime_of


def root_of(parent: Container | ScopedContainer) -> Container:
    while isinstance(parent, ScopedContainer):
        parent = parent.parent
    if not isinstance(parent, Container):
        raise TypeError(f"expected a Container, not {parent!r}")
    return parent


def stop_timeout_of(parent: Container | ScopedContainer) -> float:
    timeout = lifetime_of(parent).runtime.stop_timeout
    return math.inf if timeout is None else timeout
