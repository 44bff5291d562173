"""The public hosts as HTTP servers use them: with probes, and with a 503 during an outage."""

from __future__ import annotations

import json
from collections.abc import Mapping
from typing import Any, Literal, NamedTuple

from ... import Aborted, Container, NotStartedError
from ...worker._probes import Answer, Probes
from .._bridge.sharing import ContainerSource
from .._work.in_thread import ThreadWork
from .._work.patience import Patience
from ..host import BlockingHost, Host

Probe = Literal["live", "ready"]


class Reply(NamedTuple):
    """A response that the host makes by itself, for each framework to put into its own class."""

    status: int
    body: bytes
    headers: Mapping[str, str]

    def header_lines(self) -> list[tuple[str, str]]:
        """The headers for a server that adds no Content-Length by itself."""
        return [*self.headers.items(), ("Content-Length", str(len(self.body)))]


UNAVAILABLE = Reply(503, b"Service Unavailable", {"Content-Type": "text/plain", "Retry-After": "1"})

_PROBE_HEADERS = {"Content-Type": "application/json", "Cache-Control": "no-store"}

# A host starts a crashed container again for as long as that takes, so it never gives up.
_RESTARTING = json.dumps({"status": "restarting", "components": {}}).encode()
_LIVE = Answer(200, json.dumps({"status": "live"}).encode())


class ProbePaths(dict[str, Probe]):
    """The path of each probe, below the prefix that was given as ``probes=``."""

    def __init__(self, prefix: str | None) -> None:
        if prefix is None:
            return
        if not isinstance(prefix, str):
            raise TypeError(f'probes= takes a path such as "/health", not {prefix!r}')
        if not prefix.startswith("/"):
            raise ValueError(f'probes= takes a path that begins with "/", not {prefix!r}')
        self[f"{prefix.rstrip('/')}/live"] = "live"
        self[f"{prefix.rstrip('/')}/ready"] = "ready"

    def find(self, method: str, path: str) -> Probe | None:
        """Return the probe that a request asks for. None leaves the request to the app."""
        return self.get(path) if method in ("GET", "HEAD") else None

    def find_in_asgi(self, scope: Mapping[str, Any]) -> Probe | None:
        """As `find`, for an ASGI scope, whose path may or may not begin with its root path."""
        path, root = scope.get("path", ""), scope.get("root_path", "")
        if path.startswith(f"{root}/"):
            path = path.removeprefix(root)
        return self.find(scope.get("method", ""), path)


class HttpHost(Host):
    """The host of an HTTP server that runs on the container's event loop."""

    def __init__(
        self, container: Container, app: object, patience: Patience, probes: str | None
    ) -> None:
        self.probes = ProbePaths(probes)
        super().__init__(container, app=app, patience=patience)
        self._waits_out_crashes = False

    async def admit(self) -> bool:
        """Whether to serve a request. Just after a crash, this waits for a quick restart."""
        return await self._runner.admit()

    async def answer_probe(self, probe: Probe) -> Reply:
        """Answer a probe. That this coroutine runs at all shows that the event loop answers."""
        if probe == "ready":
            answer = await Probes(self.container).ready()
        else:
            answer = _LIVE if self._runner.in_charge else Probes(self.container).live()
        return Reply(*answer, _PROBE_HEADERS)


class BlockingHttpHost(BlockingHost):
    """The host of an HTTP server that works in threads."""

    def __init__(
        self, container: ContainerSource, app: object, patience: Patience, probes: str | None
    ) -> None:
        self.probes = ProbePaths(probes)
        super().__init__(container, app=app, patience=patience)

    def admit(self) -> bool:
        """Whether to serve a request. After a crash, this makes an attempt to start again."""
        return self._runner.admit()

    def new_work(self, values: Mapping[Any, object]) -> ThreadWork:
        """Return work that the caller must close, since a streamed response outlives any block."""
        return ThreadWork(self._bridge, values, self._patience)

    def answer_probe(self, probe: Probe) -> Reply:
        """Answer a probe. Both go through the container's event loop, to show that it answers."""

        async def ask() -> Answer:
            return await Probes(self.container).ready() if probe == "ready" else _LIVE

        # A worker that is not ready gets no requests, which would otherwise make the attempts.
        self._runner.attempt_in_background()
        answer = Answer(503, _RESTARTING) if probe == "ready" else _LIVE
        try:
            if self.container.running:
                answer = self._bridge.link().run(ask)
        except (Aborted, NotStartedError):  # The container has crashed, or is only just up.
            pass
        return Reply(*answer, _PROBE_HEADERS)
