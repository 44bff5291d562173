"""The awaits of a scenario: counting them, and cancelling it at one."""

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
    """A listener for `profiling`, which also sees the tasks that a scenario starts.

    That is where the handlers of ``run_jobs`` are.

    Attributes:
        waits: How often the scenario has waited at each point.
    """

    def __init__(self, code: UserCode, fault: Fault, cancel: Callable[[], object]) -> None:
        self.waits: Counter[AwaitPoint] = Counter()
        self._code, self._fault, self._cancel = code, fault, cancel
        self._arrivals = 0
        self._left: dict[int, tuple[int, AwaitPoint]] = {}
        self._unwinding = False

    def __call__(self, frame: FrameType, event: str, argument: object) -> None:
        if event == "call":
            self._unwinding = False
            # Only now is it clear that the frame had been suspended, and had not ended.
            if self._left and (left := self._left.pop(id(frame), None)):
                self.waits.update([left[1]] * (left[0] == frame.f_lineno))
        elif event == "return" and frame.f_code.co_flags & _ASYNC and not self._unwinding:
            step = current_step.get()
            in_scenario = step is not None and step.phase == "scenario" and step.code is self._code
            if in_scenario and self._code.has(frame):
                self._unwinding = True  # The frames that await this one return next.
                self._arrive(frame)

    def _arrive(self, frame: FrameType) -> None:
        stack = [line for line in walk_stack(frame) if line[0].f_code.co_flags & _ASYNC]
        point = self._code.sites(reversed(stack))
        self._left[id(frame)] = frame.f_lineno, point
        if self._fault.phase == "scenario" and point == self._fault.point:
            self._arrivals += 1
            if self._arrivals == self._fault.wait:
                self._cancel()
                # run_jobs would pass it on only some turns later, when this wait may be over.
                for outer, _ in stack:
                    if outer.f_code is RunningJob.try_once.__code__:
                        outer.f_locals["self"].cancel_try(timed_out=False)
