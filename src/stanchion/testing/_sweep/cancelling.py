"""Cancelling an ``initialize`` at one await, and checking that it lets the cancellation out."""

from __future__ import annotations

import math
from collections.abc import Callable
from traceback import walk_tb

import anyio

from ..._compat import BaseExceptionGroup
from ..._runtime.api import Line, current_loop, interrupted_at, leaves, without_cancellation
from .faults import Fault
from .step import TrialStep


class Canceller:
    """The ``on_await`` of a step whose run cancels it. It keeps the cancellation that it caused.

    A step may be cancelled for reasons of its own too, such as a timeout that it set, and is free
    to catch those. So only the cancellation that follows directly from the fault is judged.

    Args:
        cancel: Cancels the start that the step is part of. It returns False, and does nothing, if
            the run's fault has already been injected into another step.
    """

    def __init__(self, fault: Fault, cancel: Callable[[TrialStep], bool]) -> None:
        self._fault = fault
        self._cancel = cancel
        self._waits = 0
        self._pending = False
        self._delivered: BaseException | None = None

    def __call__(self, step: TrialStep) -> bool:
        if self._pending:
            self._collect(step)
            self._pending = self._pending and is_cancelled()
        elif self._waits < self._fault.wait and step.sites() == self._fault.point:
            self._waits += 1
            if self._waits == self._fault.wait:
                # If the step is behind a shield, our cancellation does not reach this await. Any
                # cancellation that does arrive here is then the step's own, which it may catch.
                already = is_cancelled()
                self._pending = self._cancel(step) and not already and is_cancelled()
                step.cancellation = None
                return self._pending
        return False

    def mishandling(
        self, step: TrialStep, error: BaseException | None
    ) -> tuple[str, list[Line]] | None:
        """Return what the step did wrong with the cancellation and where, or None if nothing.

        Args:
            error: What the step raised, or None if it returned.
        """
        self._collect(step)
        delivered = self._delivered
        if delivered is None or delivered.__traceback__ is None or step.abandoned:
            return None
        other = without_cancellation(error, current_loop())
        if other is not None:
            other = next(leaves(other))
            return f"raised {other!r} in place of its cancellation", interrupted_at(other)
        catcher = delivered.__traceback__.tb_frame, delivered.__traceback__.tb_lineno
        if not step.code.has(catcher[0]) or (error is not None and _passes_on(error, delivered)):
            return None
        return "caught its cancellation and carried on", [catcher]

    def _collect(self, step: TrialStep) -> None:
        if self._pending and step.cancellation is not None:
            self._delivered, self._pending = step.cancellation, False


def is_cancelled() -> bool:
    """Whether the current task is inside a cancelled scope, with no shield in between."""
    return anyio.current_effective_deadline() == -math.inf


def _passes_on(error: BaseException, delivered: BaseException) -> bool:
    """Whether ``error`` holds the delivered cancellation, or arose while that was unwinding."""
    chain = [error]
    for link in chain:
        # A task group may raise any one of its tasks' cancellations, and drop the others.
        names = (frame.f_code.co_name for frame, _ in walk_tb(link.__traceback__))
        if link is delivered or "__aexit__" in names:
            return True
        inner = link.exceptions if isinstance(link, BaseExceptionGroup) else ()
        chain += [e for e in (link.__cause__, link.__context__, *inner) if e and e not in chain]
    return False
