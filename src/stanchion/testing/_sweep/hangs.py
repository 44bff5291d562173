"""Bringing every run to an end, whatever the user's code does, and reporting what hung.

The run has a task of its own, and the sweep's task wakes at every `TICK` to add to the age of each
step under way. A step that passes its limit is reported, and is then forced to end, with
`TrialStep.abandon`, which also gets through a shield. If `_ATTEMPTS` attempts fail, the sweep stops
waiting for the run's task, and does not look for that run's leaks.

What is reported depends on the step:

- A resource's step is a ``"hang"``. It is a ``"swallowed-cancellation"`` instead if a cancellation
  had reached it, unless the step is a dispose or is blocking the event loop.
- The scenario is reported only if it goes on after a fault that cancelled the scenario itself.
- In the baseline, a late set-up or scenario makes the runner raise `SweepError`.

A step that blocks the event loop also stops those ticks. A helper thread notices that through
`HangDetector.is_blocked`, and a signal then raises `Abandoned` inside the blocking call.
"""

from __future__ import annotations

import time
from traceback import walk_stack
from types import FrameType

from ..._runtime.api import Line, current_loop
from .report import FindingKind
from .sites import Site
from .step import Abandoned, TrialStep
from .trial import TICK, Trial

# The baseline has no earlier run to compare with, so its limits are these multiples of the timeout.
_FIRST_STEP = 5
_FIRST_SCENARIO = 30

# After each attempt to end a step, the step has this long to unwind before the next attempt.
_UNWINDING = 5 * TICK
_ATTEMPTS = 6


class HangDetector:
    """Watches the runs of one sweep, one at a time.

    It counts ticks of the loop and does not read a clock, so that a stalled machine is no hang.

    Attributes:
        late: Words for `SweepError` on the first set-up or scenario that ran out of time in the
            latest run, or None if none did.
    """

    def __init__(self, timeout: float) -> None:
        self._timeout = timeout
        self._trial: Trial | None = None
        self._first = True
        self._ticked = time.monotonic()
        self._hangs: set[tuple[tuple[str, str], Site | None]] = set()
        self.late: str | None = None

    async def run_to_end(self, trial: Trial) -> bool:
        """Run the trial, and return False if its task could not be made to end.

        If the caller is cancelled, the run is cancelled and waited for first.
        """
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
        """Age the steps until the run ends, or until it is clear that the run will not end."""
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
        """Cancel the run if its scenario is late, or abandon a step that is late."""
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
            pass  # The scenario is waiting for a resource's step, and will end when that step does.
        elif late or (step.age > _UNWINDING and self._is_known(trial, step)):
            self._record(trial, step, step.lines(), blocked=False)
            step.age = 0.0
            step.abandon()

    def _limit(self, trial: Trial, step: TrialStep) -> float:
        """Return the age, in seconds, at which the step counts as hung."""
        if self._first:
            in_scenario = step.node is None and not trial.cancelled
            return self._timeout * (_FIRST_SCENARIO if in_scenario else _FIRST_STEP)
        baseline = 0.0 if step.phase == "run" else trial.baseline_seconds(step)
        return self._timeout + 2 * baseline

    def _is_known(self, trial: Trial, step: TrialStep) -> bool:
        """Whether the step waits at a line where it has hung before, so it gets less time."""
        return (trial.key_of(step), trial.site_of(step.lines())) in self._hangs

    def _record(self, trial: Trial, step: TrialStep, lines: list[Line], *, blocked: bool) -> None:
        """Report a step that ran out of time, as a hang or as a cancellation that it ignored."""
        node, site = step.node, trial.site_of(lines)
        what = "@background method" if step.phase == "run" else step.phase
        if step.phase not in ("run", "dispose"):
            subject = "the scenario" if node is None else f"{node.name}.{what}"
            where = f", and was at {site}" if site else ""
            self.late = self.late or f"{subject} took over {self._limit(trial, step):g} s{where}"
        if node is None:
            # Blame the scenario only if the fault was its own cancellation. Under another fault
            # it may be waiting, through no error of its own, for something that will never come.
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
    """Whether the step's time is limited. A background method's is only once it is told to stop."""
    return step.phase != "run" or (step.owner is not None and step.owner.released)
