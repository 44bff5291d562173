"""Counting the awaits of a scenario, and cancelling the scenario at a chosen one.

A `TrialStep` sees only the awaits of its own task, but a scenario may start other tasks, as
``run_jobs`` does for its handlers. A profile function sees them all: Python reports a "return" each
time that a coroutine is suspended, and a "call" when the coroutine is resumed.
"""

from __future__ import annotations

import inspect
from collections import Counter
from collections.abc import Callable
from traceback import walk_stack
from types import FrameType

from ...worker._slots import RunningJob
from .faults import AwaitPoint, Fault
from .sites import UserCode
from .step import current_step

_ASYNC = inspect.CO_COROUTINE | inspect.CO_ASYNC_GENERATOR


class ScenarioAwaits:
    """A listener for `profiling` that follows the scenario and the tasks that it starts.

    Args:
        cancel: Called when the scenario reaches the await that the fault names.

    Attributes:
        waits: How often the scenario has waited at each point.
    """

    def __init__(self, code: UserCode, fault: Fault, cancel: Callable[[], object]) -> None:
        self.waits: Counter[AwaitPoint] = Counter()
        self._code, self._fault, self._cancel = code, fault, cancel
        self._arrivals = 0
        # By the id of its frame, where each coroutine last returned or was suspended.
        self._left: dict[int, tuple[int, AwaitPoint]] = {}
        self._unwinding = False

    def __call__(self, frame: FrameType, event: str, argument: object) -> None:
        if event == "call":
            self._unwinding = False
            # A "return" may also be a coroutine's end. It was a wait only if the same frame is
            # now resumed at the same line.
            if self._left and (left := self._left.pop(id(frame), None)):
                lineno, point = left
                if lineno == frame.f_lineno:
                    self.waits[point] += 1
        elif event == "return" and frame.f_code.co_flags & _ASYNC and not self._unwinding:
            step = current_step.get()
            in_scenario = step is not None and step.phase == "scenario" and step.code is self._code
            if in_scenario and self._code.has(frame):
                self._unwinding = True  # The frames that await this one return next.
                self._arrive(frame)

    def _arrive(self, frame: FrameType) -> None:
        """Note that the frame may be about to wait, and cancel the scenario if the fault says."""
        stack = [line for line in walk_stack(frame) if line[0].f_code.co_flags & _ASYNC]
        point = self._code.sites(reversed(stack))
        self._left[id(frame)] = frame.f_lineno, point
        if self._fault.phase == "scenario" and point == self._fault.point:
            self._arrivals += 1
            if self._arrivals == self._fault.wait:
                self._cancel()
                # run_jobs passes a cancellation on to its handlers only some turns of the loop
                # later, when this wait may be over. So cancel the job directly too.
                for outer, _ in stack:
                    if outer.f_code is RunningJob.try_once.__code__:
                        outer.f_locals["self"].cancel_try(timed_out=False)
