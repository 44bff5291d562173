"""What every host does about a crash: start the container again, and take no work meanwhile.

A container that crashes stops for good, and raises from its ``async with``. A server has no such
block of its own, only a start hook and a stop hook, perhaps in different tasks. So on an event loop
a `_Run` is a task of its own that enters the block again and again. A host of threads has no task
to spare: there, the next unit of work makes each attempt.

If the server's very first start of the container fails, the error is raised, so that a mistake in
the settings stops the server. A start that fails after a crash is logged and tried again, without
end, after a pause that grows as `RESTARTS` says. In this file an attempt is one such start.
"""

from __future__ import annotations

import asyncio
import logging
import math
import threading
import time
from collections.abc import Callable
from contextvars import copy_context
from signal import Signals
from typing import NamedTuple, NoReturn

import anyio

from ... import Aborted, Container, Retry
from ..._declare.retry import Backoff
from ..._runtime.api import ErrorLog
from .._bridge.bridge import bridge_in_charge_of
from .._bridge.event_loop import EventLoop
from .._bridge.sharing import HostLoop, SharedBridge
from .patience import POLL_INTERVAL
from .signals import on_termination

logger = logging.getLogger("stanchion")

# The longest pause is short, since the host takes no work until the next try.
RESTARTS = Retry(attempts=None, max_delay=2.0)

QUICK_RESTART = 1.0
"""Seconds in which a request waits for a crashed container, and is not yet refused.

On an event loop they count from the crash, whether or not attempts fail meanwhile. In a host of
threads they count from the beginning of an attempt, and end as soon as one has failed.
"""


class ContainerRunner:
    """Runs a container on its host's event loop, and starts it again after each crash.

    Hosts on one loop share a run, which ends when the last of them stops. A container that was
    started in any other way is neither restarted nor stopped. The waits here poll, because whoever
    brings the container back may be on another loop or in a thread.

    Args:
        on_exit: Has the host call `stop`, which then raises a component's ``SystemExit``.
            Only trio needs it. On asyncio such an exception ends the loop.
    """

    def __init__(self, container: Container, on_exit: Callable[[], object] = lambda: None) -> None:
        self.container = container
        self._hooks = _Hooks(self._crashed, on_exit)
        self._host_loop: HostLoop | None = None
        self._run: _Run | None = None
        self._refuses_from = -math.inf

    @property
    def started(self) -> bool:
        """Whether the runner is between `start` and `stop`."""
        return self._host_loop is not None

    @property
    def available(self) -> bool:
        """Whether the host may take work now."""
        return self.container.running

    @property
    def in_charge(self) -> bool:
        """Whether the runner will start the container again after a crash."""
        return self._run is not None and self.exit_request is None

    @property
    def exit_request(self) -> BaseException | None:
        """The ``SystemExit`` or ``KeyboardInterrupt`` with which a component has ended the run."""
        return None if self._run is None else self._run.exit_request

    async def start(self) -> None:
        """Return when the container is up. A failure of this first start is raised, not retried."""
        if self.started:
            return
        while (run := _runs.get(id(self.container))) is not None and run.is_ending:
            await anyio.sleep(POLL_INTERVAL)
        if run is None and not self.container.running:
            run = _Run(self.container)
        self._host_loop = HostLoop(self.container)
        if run is not None and run.loop.thread == threading.get_ident():
            self._run = run
            try:
                await self._join_unless_terminated(run)
            except BaseException as error:
                await self.stop(error)
                raise

    async def stop(self, error: BaseException | None = None) -> None:
        """Stop, from any task of the loop. ``error`` is the outcome, and is not raised."""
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
            # The pause comes first, since the run may not have heard of the crash yet.
            await anyio.sleep(POLL_INTERVAL)
            if anyio.current_time() >= self._refuses_from:
                break
        return self.available

    async def wait_until_up(self) -> bool:
        """Wait out a crash, however long that takes. Returns False if the host stops first."""
        while not self.available and self.started and self.exit_request is None:
            await anyio.sleep(POLL_INTERVAL)
        return self.available

    async def _join_unless_terminated(self, run: _Run) -> None:
        with (
            anyio.CancelScope() as waiting,
            on_termination(lambda _: run.loop.soon(waiting.cancel)),
        ):
            await run.join(self._hooks)
            return
        # Some servers answer the signal by cancelling this task. The pause lets that cancellation
        # arrive, so that those servers stop without an error to report.
        await anyio.sleep(POLL_INTERVAL)
        raise Aborted("The start of the container was given up, because of a signal to stop.")

    def _crashed(self) -> None:
        self._refuses_from = anyio.current_time() + QUICK_RESTART


class _Hooks(NamedTuple):
    """What a run tells each of the runners that share it."""

    on_crash: Callable[[], object]
    on_exit: Callable[[], object]


class _Run:
    """The task that is the body of ``async with container``, over and over."""

    def __init__(self, container: Container) -> None:
        self.loop = EventLoop()
        self.exit_request: BaseException | None = None
        self._container = container
        self._hosts: list[_Hooks] = []
        self._first_start_is_over = anyio.Event()
        self._stopping, self._ended = anyio.Event(), anyio.Event()
        self._cancel_scope = anyio.CancelScope()
        self._up_since: float | None = None
        self._outcome: Exception | None = None  # The last host's error, to stop the container with.
        self._raised: BaseException | None = None  # What ended the run, for `join` or `leave`.
        _runs[id(container)] = self
        self.loop.spawn(self._keep_up, copy_context(), self._end)

    @property
    def is_ending(self) -> bool:
        return self._stopping.is_set() and not self.loop.closed

    async def join(self, host: _Hooks) -> None:
        """Count the host in, and wait for the first start. Raises if that has failed."""
        self._hosts.append(host)
        await self._first_start_is_over.wait()
        if self._ended.is_set():
            raise self._raised or Aborted("The container stopped as the host was starting.")

    async def leave(self, host: _Hooks, error: BaseException | None) -> None:
        """Count the host out. The last one stops the container, and gets the stop's errors."""
        self._hosts.remove(host)
        if self._hosts:
            return
        if error is not None:
            self._outcome = error if isinstance(error, Exception) else Aborted("the host ended")
        self._stopping.set()
        if self._up_since is None:  # It is starting, or pausing before the next try.
            self._cancel_scope.cancel()
        with anyio.CancelScope(shield=True):
            await self._ended.wait()
        if self._raised is not None and self._raised is not self._outcome:
            raise self._raised

    async def _keep_up(self) -> None:
        crashes = _Crashes(self._container)
        with self._cancel_scope:
            while not self._stopping.is_set():
                try:
                    await self._hold()
                except anyio.get_cancelled_exc_class():
                    raise
                except BaseException as error:
                    if self._stopping.is_set() or not self._first_start_is_over.is_set():
                        self._raised = error
                        return
                    if not isinstance(error, Exception):
                        self._exit(error)
                        return
                    since, self._up_since = self._up_since, None
                    ran_for = 0.0 if since is None else anyio.current_time() - since
                    await anyio.sleep(crashes.count(error, ran_for))

    async def _hold(self) -> None:
        """Run the container once, until the last host leaves. A failed start or a crash raises."""
        async with self._container:
            self._up_since = anyio.current_time()
            self._first_start_is_over.set()
            try:
                await self._stopping.wait()
            except anyio.get_cancelled_exc_class():  # A crash cancels the body of the block.
                for host in self._hosts:
                    host.on_crash()
                raise
            if self._outcome is not None:
                raise self._outcome

    def _exit(self, error: BaseException) -> None:
        """End the server, because a component has raised ``SystemExit`` or the like."""
        if anyio.get_cancelled_exc_class() is asyncio.CancelledError:
            # From a task, this ends asyncio's event loop. If the host's stop hook raised it
            # instead, the server would only log it, and go on listening.
            raise error
        self._raised = self.exit_request = error
        for host in self._hosts:
            host.on_exit()

    def _end(self) -> None:
        del _runs[id(self._container)]
        self._ended.set()
        self._first_start_is_over.set()


# By the id of the container, which its run keeps alive.
_runs: dict[int, _Run] = {}


class ThreadRunner:
    """The same policy for a host of threads, where the next unit of work makes each attempt.

    A singleton's plain generator is then set up in one of the host's own threads, as it was at the
    first start. While no work or probe comes, the container stays down.
    """

    def __init__(self, bridge: SharedBridge) -> None:
        self.bridge = bridge
        self._crashes: _Crashes | None = None
        self._attempt = threading.Lock()
        self._failing = False  # The latest attempt has failed, so requests do not wait.
        self._due = self._up_since = time.monotonic()  # No attempt is made before `_due`.
        self._refuses_from = math.inf

    def start(self) -> None:
        """Start the container once, and raise if that fails or the process is told to stop."""
        with on_termination(_exit_for):
            self.bridge.start()

    def admit(self) -> bool:
        """Whether to serve a request, or else to refuse it for now.

        If the container is down and the pause since the last attempt is over, the calling thread
        makes the next attempt, and waits for it however long that takes.
        """
        while not self.bridge.container.running:
            self._attempt_if_due()
            if self.bridge.container.running:
                break
            if self._failing or time.monotonic() >= self._refuses_from:
                return False
            time.sleep(POLL_INTERVAL)
        return True

    def attempt_in_background(self) -> None:
        """Have a new thread make the next attempt if it is due, for a caller that must not wait."""
        if not (self.bridge.container.running or self._attempt.locked()):
            threading.Thread(
                target=self._attempt_if_due, name="stanchion start", daemon=True
            ).start()

    def wait_until_up(self, gives_up: Callable[[], bool]) -> bool:
        """Wait out a crash. Returns False if ``gives_up`` said to stop waiting."""
        while not self.admit():
            time.sleep(POLL_INTERVAL)
            if gives_up():
                return False
        return True

    def _attempt_if_due(self) -> None:
        if self._attempt.acquire(blocking=False):
            try:
                if not self.bridge.container.running and time.monotonic() >= self._due:
                    self._start_again()
            finally:
                self._attempt.release()

    def _start_again(self) -> None:
        container, began = self.bridge.container, time.monotonic()
        crashes = self._crashes = self._crashes or _Crashes(container)
        ran_for = 0.0 if self._failing else began - self._up_since
        # A crashed container still has its bridge. Without one, this is the first start in a forked
        # worker, and requests wait for it however long it takes.
        crashed = bridge_in_charge_of(container) is not None
        self._refuses_from = began + QUICK_RESTART if crashed else math.inf
        try:
            self.start()
        except Exception as error:
            self._failing = True
            self._due = time.monotonic() + crashes.count(error, ran_for)
            return
        self._failing, self._up_since = not container.running, time.monotonic()
        if crashed:
            # The bridge has logged the crash, so only the pause is counted here. It keeps a
            # container that crashes right after each start from being started by every request.
            self._due = self._up_since + crashes.delay_after(Aborted(), ran_for)


class _Crashes:
    """Logs the failures of one container, and gives the pause before each new start."""

    def __init__(self, container: Container) -> None:
        self._container = container
        self._backoff, self._log = Backoff(RESTARTS), ErrorLog()

    def count(self, error: Exception, ran_for: float) -> float:
        """Log the failure, and return the seconds until the next attempt."""
        delay = self.delay_after(error, ran_for)
        message = "%r is down; starting it again in %.1f s"
        self._log.error(logger, "the container", error, message, self._container, delay)
        return delay

    def delay_after(self, error: Exception, ran_for: float) -> float:
        delay = self._backoff.after(error, ran_for)
        assert delay is not None  # The policy never gives up.
        return delay


def _exit_for(signal: Signals) -> NoReturn:
    """Raised in a signal handler, this cancels the start that the main thread is waiting for."""
    raise SystemExit(128 + signal)
