"""One run of a container on an event loop in a thread of its own.

The loop's main task enters the container and sleeps. That sleep is the "body", as of ``async with
container``, and it ends by cancellation: from `LoopThread.stop`, or from the container when a
component crashes.

After a crash, the link cancels the threads' calls and refuses new ones, except those that close a
scope. The container waits up to ``stop_timeout`` for open scopes, rolls back the rest, and disposes
its singletons. The error is kept for `stop` to raise, and logged unless `stop` has been called.
"""

from __future__ import annotations

import logging
import threading
from functools import partial
from typing import Any

import anyio

from ... import Aborted, Container, LifecycleError
from .container_link import ContainerLink
from .greenlets import refuse_late_patching
from .link import Link
from .waiter import PlainCall, Waiter

logger = logging.getLogger("stanchion")

_CRASHED = "The container is stopping because a component failed."


class LoopThread:
    """A thread with an event loop, whose main task is the body of ``async with container``.

    The threads that call `start` and `stop` wait, and meanwhile run the singleton plain generators.
    If no thread is in `stop`, as may be after a crash, the loop's thread tears them down itself.

    anyio's ``start_blocking_portal`` would not do. It is a generator, whose ``finally`` waits for
    the loop. A forked child would run that at garbage collection, and hang: the child has no loop.

    Attributes:
        link: Runs calls on the loop. It exists once `open_loop` or `start` has returned.
        container_link: Exists once `start` has returned.
    """

    link: Link
    container_link: ContainerLink

    def __init__(self, backend: str, options: dict[str, Any] | None) -> None:
        self._container: Container | None = None
        self._loop_is_open = threading.Event()
        self._end_idling: PlainCall | None = None
        self._backend, self._options = backend, options
        self._starter, self._stopper = Waiter(), Waiter(present=False)
        self._body: anyio.CancelScope | None = None
        self._stopping = False
        # A daemon, or the interpreter would wait for it before calling the exit handlers.
        self._thread = threading.Thread(target=self._main, name="stanchion", daemon=True)
        self._outcome: BaseException | None = None  # Given to `stop`, for the container's exit.
        self._raised: BaseException | None = None  # Raised by the container or by the loop.

    def open_loop(self) -> None:
        """Start the event loop alone. It idles until `start` brings a container, or `stop`."""
        refuse_late_patching()
        self._thread.start()
        self._loop_is_open.wait()
        if self._raised is not None:
            raise self._raised

    def start(self, container: Container) -> None:
        """Return when the container is up. Otherwise raise, when all has been disposed."""
        refuse_late_patching()
        self._container = container
        interruption = self._starter.wait(self._launch, self._end_body)
        if interruption is not None or self._raised is not None:
            self.stop(interruption)
        if interruption is not None:
            raise interruption

    def stop(self, error: BaseException | None) -> None:
        """Stop the container with ``error`` as its outcome, and raise whatever else went wrong.

        ``error`` itself is left for the caller to raise. A Ctrl-C lets the stop finish, and is then
        raised. A Ctrl-C or `SystemExit` is never replaced by the container's error, which is logged
        instead.
        """
        self._outcome, self._stopper.present = error, True
        interruption = self._stopper.wait(self._end_body, None)
        self._thread.join()
        raised, pending = self._raised, interruption or error
        if raised is error:
            raised = None
        if raised is not None and pending is not None and not isinstance(pending, Exception):
            logger.error("while stopping for %r", pending, exc_info=raised)
            raised = None
        if interruption is not None:
            raise interruption
        if isinstance(raised, LifecycleError) and isinstance(error, Exception):
            # After a crash, the container was closed before the body's error was known.
            mentioned = any(inner is error for inner in raised.exceptions)
            if not mentioned and not isinstance(error, Aborted):
                raise LifecycleError([error, *raised.exceptions]) from None
        if raised is not None:
            raise raised

    def join(self) -> None:
        """Wait for the end of a container that has crashed, or that async code has stopped."""
        self.link.require_other_thread()
        if self.container_link.held_by_this_thread():
            raise Aborted(
                "The container has stopped, and cannot start again before this thread has left "
                "the scope that it holds."
            )
        assert self._body is not None
        self.link.loop.soon(self._body.cancel)
        self._thread.join()

    def _launch(self) -> None:
        if self._end_idling is not None:
            self._end_idling()
        elif self._thread not in threading.enumerate() and not self._starter.done:
            self._thread.start()

    def _end_body(self) -> None:
        self._stopping = True
        if self._end_idling is not None:
            self._end_idling()
        if self._body is not None:
            self.link.loop.soon(self._body.cancel)

    def _main(self) -> None:
        try:
            anyio.run(self._serve, backend=self._backend, backend_options=self._options)
        except BaseException as error:
            self._raised = self._raised or error
        finally:
            self._loop_is_open.set()
            self._starter.finish()
            self._stopper.finish()

    async def _serve(self) -> None:
        self.link = Link()
        if self._container is None:
            wanted = anyio.Event()
            self._end_idling = partial(self.link.loop.soon, wanted.set)
            self._loop_is_open.set()
            await wanted.wait()
        try:
            if self._container is not None:
                self.container_link = ContainerLink(self._container, self.link)
                await self._run_container(self._container)
        except BaseException as error:
            self._raised = error
            if self._starter.done and not self._stopping:
                # It is raised by `stop`, which may not be called for a long time.
                logger.error("%r has crashed", self._container, exc_info=error)
        await self.link.aclose()

    async def _run_container(self, container: Container) -> None:
        with anyio.CancelScope() as self._body:
            if self._stopping:
                return
            if not container.running:  # If it is, entering it raises the right error.
                container.attach(self._in_thread)
            await container.__aenter__()
            outcome: BaseException | None
            try:
                with anyio.CancelScope() as body:
                    self._body = body
                    self._starter.finish()
                    if not self._stopping:
                        await anyio.sleep_forever()
                outcome = self._outcome
            except anyio.get_cancelled_exc_class() as cancellation:
                self.link.refuse(_CRASHED)
                outcome = cancellation
            if outcome is None:
                await container.__aexit__(None, None, None)
            else:
                await container.__aexit__(type(outcome), outcome, outcome.__traceback__)

    async def _in_thread(self, step: PlainCall) -> Any:
        """Run half of a singleton plain generator in the thread that is starting or stopping."""
        return await (self._stopper if self._starter.done else self._starter).in_thread(step)
