"""Cancelling an ``initialize`` at one await, and judging what it does about that."""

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
    """A step's ``on_await``.

    Args:
        cancel: Cancels the step's start, unless another step has been given this fault.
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
                # Behind a shield, any cancellation that arrives is the step's own to catch.
                already = is_cancelled()
                self._pending = self._cancel(step) and not already and is_cancelled()
                step.cancellation = None
                return self._pending
        return False

    def mishandling(
        self, step: TrialStep, error: BaseException | None
    ) -> tuple[str, list[Line]] | None:
        """What the step, which has ended with ``error``, did wrong, and where."""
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
    return anyio.current_effective_deadline() == -math.inf


def _passes_on(error: BaseException, delivered: BaseException) -> bool:
    """Whether the error is that cancellation, or another that arose while it was unwinding."""
    chain = [error]
    for link in chain:
        # A task group may raise any one of its tasks' cancellations, and drop the others.
        names = (frame.f_code.co_name for frame, _ in walk_tb(link.__traceback__))
        if link is delivered or "__aexit__" in names:
            return True
        inner = link.exceptions if isinstance(link, BaseExceptionGroup) else ()
        chain += [e for e in (link.__cause__, link.__context__, *inner) if e and e not in chain]
    return False
