"""`Shutdown`: the request to finish up.

Its methods with an underscore are for `run` and `run_jobs`. Unlike the public ones, they read the
request without counting as a sign that the user's ``main`` is watching for it.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator
from contextvars import ContextVar
from signal import Signals

from anyio.lowlevel import checkpoint

from .._blocks import block
from .._container.container import Container
from .._container.scope import lifetime_of
from .._declare.marks import mark
from .._runtime.api import Changes, current_loop

within_main = ContextVar("within_main", default=False)
"""True in the ``main`` that `run` calls, and in the tasks that it starts."""


class Shutdown:
    """The request that a program finish up. Any component can ask for it without registering it.

    Each container has one. A request lasts until `run` ends or the container is started again.

    Example:
        ```python
        async def main(shutdown: Shutdown, server: Server) -> None:
            await shutdown.wait()
            await server.say_goodbye()
        ```
    """

    # Signal handlers and other threads call in, so nothing here may take a lock.

    def __init__(self) -> None:
        self._container: Container | None = None
        self._request: _Request | None = None
        self._changes = Changes()
        self._job_loops: set[object] = set()
        self._main_is_watching = False

    @property
    def requested(self) -> bool:
        """Whether a signal or a call of `request` has asked for a shutdown."""
        self._note_watcher()
        return self._is_requested()

    @property
    def signal(self) -> Signals | None:
        """The first signal that asked for a shutdown, if any has."""
        request = self._current_request()
        return request.signals[0] if request and request.signals else None

    def request(self) -> None:
        """Ask for a shutdown, from any task or thread. Asking again changes nothing."""
        self._ask()

    async def wait(self) -> None:
        """Return once a shutdown has been requested."""
        self._note_watcher()
        await self._until(self._is_requested)

    def __repr__(self) -> str:
        return f"<Shutdown, {'' if self._is_requested() else 'not '}requested>"

    def _ask(self, signal: Signals | None = None) -> None:
        request = self._request = self._current_request() or _Request(self._container)
        if signal is not None:
            request.signals.append(signal)
        self._changes.announce()

    def _current_request(self) -> _Request | None:
        request = self._request
        return None if request is None or request.has_expired() else request

    def _is_requested(self) -> bool:
        return self._current_request() is not None

    def _is_urgent(self) -> bool:
        """Whether a second signal has come, which ends every grace period."""
        request = self._current_request()
        return request is not None and len(request.signals) > 1

    def _note_watcher(self) -> None:
        """Tell `run` that ``main`` looks at the request, and so deserves time to return.

        A look from a background method does not count, since it will not make ``main`` return.
        """
        if within_main.get():
            self._main_is_watching = True

    def _withdraw(self) -> None:
        """Forget the request as `run` ends, so that the container can be run again."""
        self._request, self._main_is_watching = None, False

    @block
    def _job_loop(self, loop: object) -> Iterator[None]:
        """List a running job loop, so that `run` waits out its grace before it cancels main."""
        self._job_loops.add(loop)
        try:
            yield
        finally:
            if self._is_requested():
                self._note_watcher()
            self._job_loops.remove(loop)
            self._changes.announce()

    async def _until(self, condition: Callable[[], bool]) -> None:
        await checkpoint()
        await self._changes.until(current_loop(), condition)


mark(Shutdown).implicit = True


class _Request:
    """One request, which holds for one run of a container, from its start to its stop.

    The `Shutdown` object outlives that run, as any singleton does. A request that is made while
    the container is not running applies to the next run.
    """

    def __init__(self, container: Container | None) -> None:
        self.signals: list[Signals] = []
        self._run: tuple[Container, object] | None = None
        if container is not None:
            self.bind_to_run(container)

    def bind_to_run(self, container: Container) -> None:
        """Tie the request to the container's current run, unless it is tied to one already."""
        if self._run is None and lifetime_of(container).runtime.running:
            self._run = container, lifetime_of(container).run_state

    def has_expired(self) -> bool:
        """Whether the container has been started again since the run that the request was for."""
        if self._run is None:
            return False
        container, run = self._run
        return (
            lifetime_of(container).runtime.running and lifetime_of(container).run_state is not run
        )


def shutdown_of(container: Container) -> Shutdown:
    """The container's `Shutdown`, which is registered now if no component has asked for it."""
    with lifetime_of(container).runtime.resolver.lock:
        if not container.is_registered(Shutdown):
            container.register(Shutdown)
    shutdown = container.resolve(Shutdown)
    shutdown._container = container
    if shutdown._request is not None:
        shutdown._request.bind_to_run(container)
    return shutdown
