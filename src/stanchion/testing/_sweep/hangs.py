"""Seeing a run to its end, whatever its code does."""

from __future__ import annotations

import time
from traceback import walk_stack
from types import FrameType

from ..._runtime.api import Line, current_loop
from .report import FindingKind
from .sites import Site
from .step import Abandoned, TrialStep
from .trial import TICK, Trial

# Multiples of the timeout, for the run that has no earlier one to compare with.
_FIRST_STEP = 5
_FIRST_SCENARIO = 30

# Each attempt to end a step leaves it this long to unwind.
_UNWINDING = 5 * TICK
_ATTEMPTS = 6


class HangDetector:
    """Counts ticks of the loop rather than reading a clock, so a stalled machine is no hang.

    Attributes:
        late: Says which step of the latest run had its time first, if one did.
    """

    def __init__(self, timeout: float) -> None:
        self._timeout = timeout
        self._trial: Trial | None = None
        self._first = True
        self._ticked = time.monotonic()
        self._hangs: set[tuple[tuple[str, str], Site | None]] = set()
        self.late: str | None = None

    async def run_to_end(self, trial: Trial) -> bool:
        """Returns False if the run had to be left behind. Cancelling this ends the run first."""
        self._trial, self._ticked, self.late = trial, time.monotonic(), None
        current_loop().spawn_alone(trial.run, "stanchion sweep")
        try:
            await self._watch(trial, shield=False)
        except BaseException:
            trial.cancel()
            await self._watch(trial, shield=True)
            raise
        finally:
            self._trial, self._first = None, False
        return trial.ended.is_set()

    def is_blocked(self) -> bool:
        """Whether a step has kept the loop from running for too long. Any thread may ask."""
        step, trial = TrialStep.executing, self._trial
        if step is None or trial is None or step.code is not trial.code:
            return False
        known = any(key == trial.key_of(step) for key, _ in list(self._hangs))
        limit = 2 * trial.baseline_seconds(step) + _UNWINDING if known else self._limit(trial, step)
        return time.monotonic() - self._ticked > min(limit, self._limit(trial, step))

    def interrupt(self, frame: FrameType | None) -> None:
        """A signal handler that ends the step that is blocking the loop."""
        step, trial = TrialStep.executing, self._trial
        if step is not None and trial is not None and frame is not None and self.is_blocked():
            self._record(trial, step, list(walk_stack(frame))[::-1], blocked=True)
            step.abandoned += 1
            self._ticked = time.monotonic()
            raise Abandoned

    async def _watch(self, trial: Trial, *, shield: bool) -> None:
        loop = current_loop()
        idle = 0.0
        while not trial.ended.is_set() and idle < self._timeout:
            with loop.cancel_scope(shield=shield, deadline=loop.now() + TICK):
                await trial.ended.wait()
            self._ticked = time.monotonic()
            counted = [step for step in trial.steps if _should_end(step)]
            idle = 0.0 if counted else idle + TICK
            for step in counted:
                step.age += TICK
                if step.abandoned >= _ATTEMPTS:
                    return
                self._check(trial, step)

    def _check(self, trial: Trial, step: TrialStep) -> None:
        if step.abandoned:
            if step.age > _UNWINDING:
                step.age = 0.0
                step.abandon()
            return
        late = step.age > self._limit(trial, step)
        if step.node is None and not trial.cancelled:
            # Under a fault, a scenario may well wait for something that will never come.
            if late:
                self._record(trial, step, step.lines(), blocked=False)
                trial.cancel()
                step.age = 0.0
        elif step.node is None and trial.foreground() is not step:
            pass  # A scenario that is waiting for a resource ends when that does.
        elif late or (step.age > _UNWINDING and self._is_known(trial, step)):
            self._record(trial, step, step.lines(), blocked=False)
            step.age = 0.0
            step.abandon()

    def _limit(self, trial: Trial, step: TrialStep) -> float:
        if self._first:
            in_scenario = step.node is None and not trial.cancelled
            return self._timeout * (_FIRST_SCENARIO if in_scenario else _FIRST_STEP)
        baseline = 0.0 if step.phase == "run" else trial.baseline_seconds(step)
        return self._timeout + 2 * baseline

    def _is_known(self, trial: Trial, step: TrialStep) -> bool:
        """Whether it waits where it has been seen to hang, which need not be waited out again."""
        return (trial.key_of(step), trial.site_of(step.lines())) in self._hangs

    def _record(self, trial: Trial, step: TrialStep, lines: list[Line], *, blocked: bool) -> None:
        node, site = step.node, trial.site_of(lines)
        what = "@background method" if step.phase == "run" else step.phase
        if step.phase not in ("run", "dispose"):
            subject = "the scenario" if node is None else f"{node.name}.{what}"
            where = f", and was at {site}" if site else ""
            self.late = self.late or f"{subject} took over {self._limit(trial, step):g} s{where}"
        if node is None:
            # Under any other fault, it may be waiting for what will never come.
            ignores = trial.fault.phase == "scenario" and step.cancellation is not None
            if ignores and not blocked and trial.foreground() is step:
                trial.report("swallowed-cancellation", None, "went on when cancelled", lines)
            return
        kind: FindingKind = "hang"
        message = f"{'blocked the event loop in' if blocked else 'did not finish'} its {what}"
        if step.cancellation is not None and step.phase != "dispose" and not blocked:
            kind, message = "swallowed-cancellation", f"went on with its {what} when cancelled"
        self._hangs.add((trial.key_of(step), site))
        trial.broken.add(node.target)
        finding = trial.report(kind, node, message, lines)
        if step.phase == "dispose":
            trial.note_lender_finding(finding, node)


def _should_end(step: TrialStep) -> bool:
    """A background method has all the time it likes, until it is cancelled."""
    return step.phase != "run" or (step.owner is not None and step.owner.released)
