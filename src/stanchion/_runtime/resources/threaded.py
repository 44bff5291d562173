"""The steps of a resource with ``in_thread=True``, which both run in one thread of its own."""

from __future__ import annotations

import math
import threading
from collections.abc import Callable
from contextvars import copy_context
from functools import partial
from queue import SimpleQueue
from typing import Any

from ..._graph.model.node import Node, Recipe
from ..._resolve.home import Home
from ...errors import Aborted
from ..backend import current_loop
from ..reporting.outcome import GIVEN_UP, without_outcome
from ..reporting.reporter import logger
from ..reporting.user_frames import describe_lines, running_at
from ..state.runtime import Runtime
from ..tasks.waiting import Changes, Shield, sleep_until
from .steps import UNSET, PlainSteps, Steps, steps_of


class ThreadedSteps(Steps):
    """Hands each step to the thread, and waits for its result.

    A thread cannot be cancelled, so a step that is cancelled is still waited for. Only a timeout
    ends the wait. The thread is then abandoned to finish by itself: it tears down what it has set
    up, and logs what fails.
    """

    __slots__ = (
        "_abandoned",
        "_changes",
        "_lock",
        "_make",
        "_outcomes",
        "_results",
        "_start_timeout",
        "_stop_timeout",
        "_thread",
    )

    def __init__(self, node: Node, recipe: Recipe, home: Home, runtime: Runtime) -> None:
        self.node, self.handle, self.value = node, None, UNSET
        self._make: Callable[[], Any] = partial(steps_of, recipe, runtime.resolver, node, home)
        timeouts = [math.inf if each is None else each for each in runtime.timeouts_of(recipe)]
        self._start_timeout, self._stop_timeout = timeouts
        self._outcomes: SimpleQueue[BaseException | None] = SimpleQueue()
        self._results: list[BaseException | None] = []
        self._changes = Changes()
        self._lock = threading.Lock()
        self._abandoned = False

    async def set_up(self) -> None:
        # The thread is a daemon, so that an abandoned one cannot keep the process from ending.
        self._thread = threading.Thread(
            target=copy_context().run, args=[self._work], name=self.node.name, daemon=True
        )
        self._thread.start()
        cancellation = await self._wait_for_step("initialize", self._start_timeout)
        if cancellation is not None:
            raise cancellation

    async def tear_down(self, outcome: BaseException | None) -> None:
        self._outcomes.put(outcome)
        await self._wait_for_step("dispose", self._stop_timeout)
        self._thread.join()

    async def _wait_for_step(self, phase: str, timeout: float) -> BaseException | None:
        """Wait for the thread's step, and raise its error. Returns any cancellation that came."""
        loop, results = current_loop(), self._results
        began, shield = loop.now(), Shield(loop)
        try:
            # A step always yields once, however quick the thread is.
            await sleep_until(loop, began)
            await self._changes.until(loop, lambda: results)
        except loop.Cancelled as cancellation:
            shield.hold(cancellation)
            deadline = min(began + timeout, loop.now() + self._stop_timeout)
            await shield.until(self._changes, lambda: results, deadline)
        with self._lock:
            self._abandoned = not results
        if self._abandoned:
            where = describe_lines(running_at(self._thread.ident))
            raise TimeoutError(
                f"{self.node.name} did not {phase} within {loop.now() - began:.2g} s: "
                f"its thread is still {where}"
            )
        if (error := results.pop()) is not None:
            self._thread.join()
            raise error
        return shield.held

    def _work(self) -> None:
        """The thread: set up, wait for the outcome, and tear down."""
        try:
            steps = self._make()
            try:
                steps.set_up_now()
            except Exception as refusal:
                if steps.value is not UNSET:  # The set-up ran, and only its value was refused.
                    steps.tear_down_now(refusal)
                raise
        except BaseException as error:
            if not self._report(error, None):
                logger.error("%s failed to initialize", self.node.name, exc_info=error)
            return
        outcome: BaseException | None = Aborted(GIVEN_UP)
        if self._report(None, steps):
            outcome = self._outcomes.get()
        try:
            steps.tear_down_now(outcome)
        except BaseException as error:
            own = error if outcome is None else without_outcome(error, outcome)
            if not self._report(error, None) and own is not None:
                logger.error("%s failed to dispose", self.node.name, exc_info=own)
        else:
            self._report(None, None)

    def _report(self, error: BaseException | None, steps: PlainSteps | None) -> bool:
        """Hand a step's result to the task. Returns False if the thread has been abandoned."""
        with self._lock:
            if self._abandoned:
                return False
            if steps is not None:
                self.handle, self.value = steps.handle, steps.value
            self._results.append(error)
        self._changes.announce()
        return True
