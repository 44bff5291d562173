"""What every host does about a crash: start the container again, and take no work meanwhile."""

from __future__ import annotations

import asyncio
import logging
import math
import threading
import time
from collections.abc import Callable
from contextvars import copy_context
from types import TracebackType
from typing import NamedTuple

import anyio

from ... import Aborted, Container, NotStartedError, Retry
from ..._declare.retry import Backoff
from .._bridge.bridge import bridge_in_charge_of
from .._bridge.event_loop import EventLoop
from .._bridge.sharing import HostLoop, SharedBridge

logger = logging.getLogger("stanchion")

# A short longest pause, since the host takes no work until the next try.
RESTARTS = Retry(attempts=None, max_delay=2.0)

PATIENCE = 1.0
"""Seconds after a crash in which a request waits for the restart, and is not yet refused."""

# Waiting polls, because whoever brings the container back may be on another loop or in a thread.
_LOOK_EVERY = 0.05


class ContainerRunner:
    """Runs a container on its host's event loop, and starts it again after each crash.

    Hosts on one loop share a run, which ends when the last of them stops. A container that was
    started in any other way is neither restarted nor stopped.

    Args:
        on_exit: Has the host call `stop`, which then raises a component's ``SystemExit``.
            Only trio needs it. On asyncio such an exception ends the loop.
    """

    def __init__(self, container: Container, on_exit: Callable[[], object] = lambda: None) -> None:
        self.container = container
        self._hooks = _Hooks(self._crashed, on_exit)
        self._host_loop: HostLoop | None = None
        self._run: _Run | None = None
        self._patient_until = -math.inf

    @property
    def started(self) -> bool:
        """Whether it is between `start` and `stop`."""
        return self._host_loop is not None

    @property
    def available(self) -> bool:
        """Whether the host may take work now."""
        return self.container.running

    @property
    def in_charge(self) -> bool:
        """Whether it will start the container again after a crash."""
        return self._run is not None

    async def start(self) -> None:
        """Return when the container is up. A failure of this first start is raised, not retried."""
        if self.started:
            return
        while (run := _runs.get(id(self.container))) is not None and run.is_ending:
            await anyio.sleep(_LOOK_EVERY)
        if run is None and not self.container.running:
            run = _Run(self.container)
        self._host_loop = HostLoop(self.container)
        if run is not None and run.loop.thread == threading.get_ident():
            self._run = run
            try:
                await run.join(self._hooks)
            except BaseException as error:
                await self.stop(error)
                raise

    async def stop(self, error: BaseException | None = None) -> None:
        """Stop it, from any task of the loop. ``error`` is the outcome, and is not raised."""
        run, self._run = self._run, None
        try:
            if run is not None:
                await run.leave(self._hooks, error)
        finally:
            host_loop, self._host_loop = self._host_loop, None
            if host_loop is not None:
                host_loop.close()

    async def admit(self) -> bool:
        """Whether to serve a request, or else to refuse it for now. A quick restart is awaited."""
        while not self.available:
            await anyio.sleep(_LOOK_EVERY)  # First, since the run may not have heard of the crash.
            if anyio.current_time() >= self._patient_until:
                break
        return self.available

    async def wait_until_up(self) -> None:
        """Wait out a restart. Raises `NotStartedError` if the host has stopped, or never began."""
        while not self.available:
            if not self.started:
                raise NotStartedError(f"{self.container!r} is not running, nor is its host.")
            await anyio.sleep(_LOOK_EVERY)

    async def __aenter__(self) -> ContainerRunner:
        await self.start()
        return self

    async def __aexit__(
        self,
        kind: type[BaseException] | None,
        error: BaseException | None,
        traceback: TracebackType | None,
    ) -> None:
        await self.stop(error)

    def _crashed(self) -> None:
        self._patient_until = anyio.current_time() + PATIENCE


class _Hooks(NamedTuple):
    on_crash: Callable[[], object]
    on_exit: Callable[[], object]


class _Run:
    """The task that is the body of ``async with container``, over and over."""

    def __init__(self, container: Container) -> None:
        self.loop = EventLoop()
        self._container = container
        self._hosts: list[_Hooks] = []
        self._settled, self._stopping, self._ended = anyio.Event(), anyio.Event(), anyio.Event()
        self._cancel_scope = anyio.CancelScope()
        self._up_since: float | None = None
        self._outcome: Exception | None = None
        self._raised: BaseException | None = None
        _runs[id(container)] = self
        self.loop.spawn(self._keep_up, copy_context(), self._end)

    @property
    def is_ending(self) -> bool:
        return self._stopping.is_set() and not self.loop.closed

    async def join(self, host: _Hooks) -> None:
        self._hosts.append(host)
        await self._settled.wait()
        if self._ended.is_set():
            raise self._raised or Aborted("The container stopped as the host was starting.")

    async def leave(self, host: _Hooks, error: BaseException | None) -> None:
        self._hosts.remove(host)
        if self._hosts:
            return
        if error is not None:
            self._outcome = error if isinstance(error, Exception) else Aborted("the host ended")
        self._stopping.set()
        if self._up_since is None:
            self._cancel_scope.cancel()
        with anyio.CancelScope(shield=True):
            await self._ended.wait()
        if self._raised is not None and self._raised is not self._outcome:
            raise self._raised

    async def _keep_up(self) -> None:
        backoff = Backoff(RESTARTS)
        with self._cancel_scope:
            while not self._stopping.is_set():
                try:
                    await self._hold()
                except anyio.get_cancelled_exc_class():
                    raise
                except BaseException as error:
                    if self._stopping.is_set() or not self._settled.is_set():
                        self._raised = error
                        return
                    if not isinstance(error, Exception):
                        self._exit(error)
                        return
                    since, self._up_since = self._up_since, None
                    ran_for = 0.0 if since is None else anyio.current_time() - since
                    await anyio.sleep(_count_failure(backoff, self._container, error, ran_for))

    async def _hold(self) -> None:
        async with self._container:
            self._up_since = anyio.current_time()
            self._settled.set()
            try:
                await self._stopping.wait()
            except anyio.get_cancelled_exc_class():
                for host in self._hosts:
                    host.on_crash()
                raise
            if self._outcome is not None:
                raise self._outcome

    def _exit(self, error: BaseException) -> None:
        if anyio.get_cancelled_exc_class() is asyncio.CancelledError:
            raise error  # Out of the loop. A server would only log it, and go on listening.
        self._raised = error
        for host in self._hosts:
            host.on_exit()

    def _end(self) -> None:
        del _runs[id(self._container)]
        self._ended.set()
        self._settled.set()


# By the id of the container, which its run keeps alive.
_runs: dict[int, _Run] = {}


class ThreadRunner:
    """The same policy for a host of threads, where the next piece of work makes each attempt.

    That keeps singleton plain generators in the host's own thread, as at the first start.
    """

    def __init__(self, bridge: SharedBridge) -> None:
        self.bridge = bridge
        self._backoff = Backoff(RESTARTS)
        self._attempt = threading.Lock()
        self._failing = False
        self._due = self._up_since = time.monotonic()
        self._patient_until = math.inf

    def admit(self) -> bool:
        """Whether to serve a request, or else to refuse it for now. It makes a due attempt."""
        while not self.bridge.container.running:
            if self._attempt.acquire(blocking=False):
                try:
                    if not self.bridge.container.running and time.monotonic() >= self._due:
                        self._start()
                finally:
                    self._attempt.release()
            if self.bridge.container.running:
                break
            if self._failing or time.monotonic() >= self._patient_until:
                return False
            time.sleep(_LOOK_EVERY)
        return True

    def wait_until_up(self, gives_up: Callable[[], bool] = lambda: False) -> bool:
        """Wait out a restart. False if ``gives_up`` said to stop waiting."""
        while not self.admit():
            if gives_up():
                return False
            time.sleep(_LOOK_EVERY)
        return True

    def _start(self) -> None:
        container, began = self.bridge.container, time.monotonic()
        ran_for = 0.0 if self._failing else began - self._up_since
        # If not, this is a forked worker's first start, which requests await however long it is.
        crashed = bridge_in_charge_of(container) is not None
        self._patient_until = began + PATIENCE if crashed else math.inf
        try:
            self.bridge.start()
        except Exception as error:
            self._failing = True
            self._due = time.monotonic() + _count_failure(self._backoff, container, error, ran_for)
            return
        self._failing, self._up_since = not container.running, time.monotonic()
        if crashed:  # The bridge has logged that. One that crashes again at once has to wait.
            self._due = self._up_since + (self._backoff.after(Aborted(), ran_for) or 0.0)


def _count_failure(
    backoff: Backoff, container: Container, error: Exception, ran_for: float
) -> float:
    """Log it, and return the seconds until the next attempt."""
    delay = backoff.after(error, ran_for)
    assert delay is not None  # The policy never gives up.
    logger.error("%r is down; starting it again in %.1f s", container, delay, exc_info=error)
    return delay
