"""`Probes`: the answers to an orchestrator's liveness and readiness probes, for any HTTP server."""

from __future__ import annotations

import json
from typing import NamedTuple

from .._container.container import Container
from .._container.scope import lifetime_of
from .._runtime.api import ContainerLifetime
from ._shutdown import Shutdown, shutdown_of


class Answer(NamedTuple):
    """What to send for a probe: the HTTP status, 200 or 503, and a body of JSON."""

    status: int
    body: bytes


class Probes:
    """Says whether a container is live, and whether it is ready for work.

    A body names components, but never holds the text of an error, which may contain a password.
    """

    def __init__(self, container: Container) -> None:
        self._container = container

    def live(self) -> Answer:
        """200, unless the container has given up. Any thread may call this.

        An outage is not death, and neither is a start that is under way or is being retried:
        killing the process would not bring the database back.
        """
        if self._lifetime.has_given_up:
            return _answer(503, status="crashed")
        return _answer(200, status="live")

    async def ready(self) -> Answer:
        """200 if the container should be sent work. Await this on the container's event loop.

        The body has ``status``, which is ``"ready"`` or the reason why not, and ``components``,
        which maps names to ``"ok"``, ``"failing"`` or ``"restarting"``. Callers that arrive while
        the health checks are running share that run.
        """
        if (refusal := self._refusal()) is not None:
            return refusal
        monitor = self._lifetime.monitor
        assert monitor is not None
        results = await monitor.shared_health()
        # The checks take time, in which a shutdown or a restart may have begun.
        if (refusal := self._refusal()) is not None:
            return refusal
        if results is None:
            return _answer(503, status="stopping", components={})
        components = {result.name: "ok" for result in results}
        components |= {result.name: "failing" for result in results if not result}
        if all(results):
            return _answer(200, status="ready", components=components)
        return _answer(503, status="failing", components=components)

    @property
    def _lifetime(self) -> ContainerLifetime:
        # Looked up at each use, because `reset_after_fork` gives the container a new one.
        lifetime = lifetime_of(self._container)
        assert isinstance(lifetime, ContainerLifetime)
        return lifetime

    def _refusal(self) -> Answer | None:
        """A 503 if the container's state alone makes it unready. None if the checks must decide."""
        container, lifetime = self._container, self._lifetime
        if lifetime.has_given_up:
            status = "crashed"
        elif lifetime.closing:
            status = "stopping"
        elif not container.running:
            status = "starting" if lifetime.serving else "stopped"
        elif container.is_registered(Shutdown) and shutdown_of(container)._is_requested():
            status = "stopping"
        elif lifetime.runtime.outages:
            status = "restarting"
        else:
            return None
        restarting = {outage.node.name: "restarting" for outage in lifetime.runtime.outages}
        return _answer(503, status=status, components=restarting)


def _answer(code: int, **body: object) -> Answer:
    return Answer(code, json.dumps(body).encode())
