"""What a worker asks about the container or scope that it runs in."""

from __future__ import annotations

import math

from .._container.container import Container
from .._container.scope import ScopedContainer, lifetime_of


def root_of(host: Container | ScopedContainer) -> Container:
    while isinstance(host, ScopedContainer):
        host = host.parent
    if not isinstance(host, Container):
        raise TypeError(f"expected a Container, not {host!r}")
    return host


def stop_timeout_of(host: Container | ScopedContainer) -> float:
    timeout = lifetime_of(host).runtime.stop_timeout
    return math.inf if timeout is None else timeout
