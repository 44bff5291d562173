"""How a host gets at a running container, whichever of the process's hosts has started it."""

from __future__ import annotations

import os
from collections.abc import Callable, Mapping
from typing import Any, TypeAlias
from weakref import WeakValueDictionary, ref

from ... import Container, ScopeError
from .blocking_scope import Arrival, HostedScope
from .bridge import Bridge, bridge_in_charge_of, container_link_of, has_made_container, idle_link_of
from .container_link import ContainerLink
from .link import Link

ContainerSource: TypeAlias = Container | Callable[[], Container] | Bridge
"""What the ``setup`` of a synchronous host takes."""


class HostLoop:
    """Offers an async host's event loop to the synchronous hosts that have the same container.

    Make it on that loop. It stands in for a `Bridge`.
    """

    def __init__(self, container: Container) -> None:
        self.container = container
        self.container_link = ContainerLink(container, Link())
        self._pid = os.getpid()
        _host_loops.append(ref(self, _host_loops.remove))

    @property
    def usable(self) -> bool:
        return self._pid == os.getpid() and not self.container_link.link.ended

    def start(self) -> None:
        """Do nothing: the async host starts the container, also after a crash."""

    def close(self) -> None:
        """Call it when the host has stopped. Threads that wait for the loop get `Aborted`."""
        self.container_link.link.close()


class SharedBridge:
    """A synchronous host's way to its container.

    It uses its own `Bridge`, unless another host is running the same container. It then uses that
    host's event loop, and leaves the stop to that host.
    """

    def __init__(self, source: ContainerSource) -> None:
        if isinstance(source, Container):
            # One bridge, so that two hosts that start the container at once take turns.
            source = _bridges_made.setdefault(id(source), Bridge(source))
        self._own = source if isinstance(source, Bridge) else Bridge(source)

    @property
    def container(self) -> Container:
        return self._own.container

    @property
    def running(self) -> bool:
        """Whether some host is running the container, or will start it again after a crash."""
        if not has_made_container(self._own):
            return False
        owner = self._owner()
        return owner.running if owner is self._own else True

    def link(self) -> Link:
        """The way to the loop on which the container runs. Raises if it does not."""
        return _container_link_of(self._owner()).link

    def idle_link(self) -> Link:
        """The way to the loop on which the container will run. It starts only that loop."""
        return idle_link_of(self._own)

    def start(self) -> None:
        self._owner().start()

    def stop(self, error: BaseException | None = None) -> None:
        """Stop the container, with this outcome, unless another host is running it."""
        self._own.__exit__(None, error, None)

    def open_scope(
        self, values: Mapping[Any, object], on_arrival: Arrival | None = None
    ) -> HostedScope:
        """Start the container if need be, as after a fork or a crash, and enter a scope."""
        owner = self._owner()
        owner.start()
        scope = HostedScope(_container_link_of(owner), values, on_arrival)
        scope.__enter__()
        return scope

    def _owner(self) -> Bridge | HostLoop:
        """Return what runs the container now, or else our own bridge, which would start it."""
        if self._own.running:
            return self._own
        container = self.container
        running = container.running
        if (bridge := bridge_in_charge_of(container)) is not None:
            return bridge
        for reference in _host_loops.copy():
            host = reference()
            if host is not None and host.container is container and host.usable:
                return host
        if running and container.running:
            raise ScopeError(
                f"{container!r} is already running, on an event loop that no integration knows.\n"
                "  Leave the start to setup(), or run it with a Bridge and pass that."
            )
        return self._own


def _container_link_of(owner: Bridge | HostLoop) -> ContainerLink:
    return owner.container_link if isinstance(owner, HostLoop) else container_link_of(owner)


# Earliest first, since that is the host that started the container.
_host_loops: list[ref[HostLoop]] = []
# By the id of the container, which lives as long as its bridge.
_bridges_made: WeakValueDictionary[int, Bridge] = WeakValueDictionary()
