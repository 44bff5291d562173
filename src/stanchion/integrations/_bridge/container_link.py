"""A container on one event loop, and the scopes that threads hold there."""

from __future__ import annotations

from threading import get_ident

from ... import Container
from .link import Link


class ContainerLink:
    """A container, the `Link` to its loop, and which threads are inside its scopes.

    Any thread may call the methods. Each change is one operation on a dict, and needs no lock.
    """

    def __init__(self, container: Container, link: Link) -> None:
        self.container = container
        self.link = link
        self._holders: dict[object, int] = {}

    def refusal(self) -> str | None:
        """Return why this thread may not open a scope, or None if it may.

        A thread that holds a scope may open another while the container is waiting to stop.
        """
        if self.link.refusal is None and not (self.container.running or self.held_by_this_thread()):
            return "The container is not running."
        return self.link.refusal

    def held_by_this_thread(self) -> bool:
        return get_ident() in self._holders.copy().values()

    def opened(self, scope: object) -> None:
        """Note that this thread is inside the scope."""
        self._holders[scope] = get_ident()

    def released(self, scope: object) -> None:
        """Note that no thread is inside the scope any more."""
        self._holders.pop(scope, None)
