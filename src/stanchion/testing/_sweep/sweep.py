"""`sweep`: planning the runs from the baseline, making them in turn, and merging their findings."""

from __future__ import annotations

import gc
import logging
import math
import threading
from collections.abc import AsyncIterator, Callable, Iterator, Mapping
from contextlib import nullcontext
from dataclasses import replace
from difflib import get_close_matches

import anyio

from ..._blocks import async_block, block
from ..._container.container import Container
from .blocking import interrupting
from .borrowers import blame_borrowers, control_runs
from .faults import SCENARIO, Fault
from .progress import progress_line
from .report import Finding, Identity, SweepReport, identity
from .runner import MakeContainer, RunResult, TrialRunner, collect_garbage
from .step import current_step
from .trial import TICK, Scenario, open_every_scope

_sweeping = threading.Lock()


async def sweep(
    make_container: MakeContainer,
    scenario: Scenario | None = None,
    *,
    timeout: float = 1.0,
    only: str | None = None,
    on_progress: Callable[[int, int], object] | None = None,
    excuses: Mapping[str, str] | None = None,
) -> SweepReport:
    """Break each resource in every way, a new container each time, and report what goes wrong.

    After one run without a fault, each resource that it started is made to fail and to hang in
    each phase, is cancelled at each await of its ``initialize``, and is stopped as soon as it is
    up. The scenario is cancelled at each of its awaits. All of it runs on the caller's event loop.

    A leak is blamed on the component that had to close the leaked thing, which need not be the
    component that was made to fail. A resource that hangs is reported and then forced to end, even
    if it shields itself from cancellation.

    Args:
        make_container: Gives a new container that has not been started. Sync or async.
        scenario: Called with the started container in each run, to open scopes and use it. Sync
            or async. What it raises under a fault is ignored. By default, one scope of each kind
            is opened.
        timeout: A step hangs if it takes this many seconds more than twice its usual time.
        only: A finding's ``replay``. Make the run that it names, and skip the other faults.
        on_progress: Called after each run with the number made and the number planned. By
            default they are shown on stderr, if that is a terminal.
        excuses: The findings to accept. Each key is a finding's ``excuse``, and its value is your
            reason. A key that matches no finding is stale and makes the report's ``ok`` false,
            except with ``only=``, where most runs are not made.

    Raises:
        SweepError: Even without a fault, the start or the scenario fails or hangs.

    Example:
        ```python
        @lifecycle
        class Client:
            async def initialize(self) -> None: ...
            async def dispose(self) -> None: ...

        report = await sweep(lambda: Container(components=[Client]))
        assert report.ok, str(report)
        ```
    """
    if isinstance(make_container, Container) or not callable(make_container):
        raise TypeError(
            f"sweep() takes a function that makes a container, not {make_container!r}. "
            "Write sweep(lambda: Container(...))."
        )
    if scenario is not None and not callable(scenario):
        raise TypeError(f"scenario is a function of the container, not {scenario!r}")
    if not isinstance(timeout, int | float) or not 0 < timeout < math.inf:
        raise ValueError(f"timeout= is a positive number of seconds, not {timeout!r}")
    excuses = _read_excuses({} if excuses is None else excuses)

    runner = TrialRunner(make_container, scenario or open_every_scope, timeout)
    hang_detector = runner.hang_detector
    async with _one_sweep_at_a_time():
        with (
            _without_failure_logs(),
            interrupting(hang_detector.is_blocked, hang_detector.interrupt),
            runner.errors.collecting(),
        ):
            await runner.inventory.learn_executor_name()
            gc.freeze()  # A collection then looks only at what the runs have made.
            try:
                with nullcontext(on_progress) if on_progress else progress_line() as advance:
                    report = await _run_all(runner, only, advance)
            finally:
                try:
                    collect_garbage()  # While the heap is still frozen, this is quick.
                finally:
                    gc.unfreeze()
    matched = {finding.excuse for finding in report.findings}
    return replace(
        report,
        findings=[finding for finding in report.findings if finding.excuse not in excuses],
        excused=[finding for finding in report.findings if finding.excuse in excuses],
        stale_excuses=[key for key in excuses if key not in matched and only is None],
    )


def _read_excuses(excuses: Mapping[str, str]) -> dict[str, str]:
    if not isinstance(excuses, Mapping):
        raise TypeError(f"excuses= maps each finding's excuse to a reason, and is not {excuses!r}")
    for key, reason in excuses.items():
        if not isinstance(key, str):
            raise TypeError(f"a key of excuses= is a finding's excuse, a string, not {key!r}")
        if not isinstance(reason, str) or not reason.strip():
            raise ValueError(f"The excuse {key!r} needs a reason, not {reason!r}.")
    return dict(excuses)


async def _run_all(
    runner: TrialRunner, only: str | None, on_progress: Callable[[int, int], object]
) -> SweepReport:
    """Make the baseline and a run for each fault, and report the findings before any excuse."""
    baseline = await runner.run(Fault())
    plans = {label: list(baseline.record.faults_for(label)) for label in baseline.resources}
    faults = [fault for plan in plans.values() for fault in plan]
    faults += baseline.record.faults_for(SCENARIO)
    if only is not None:
        faults = _choose(faults, only)
    results: dict[Fault, RunResult] = {Fault(): baseline}
    on_progress(1, len(faults) + 1)
    for fault in faults:
        results[fault] = await runner.run(fault)
        on_progress(len(results), len(faults) + 1)

    skipped = [
        f"{label} was never started. Pass a scenario that opens its scope with the values it needs."
        for label, plan in plans.items()
        if not plan and only is None
    ]
    failed = [r.start_failure.name for r in results.values() if r.start_failure and not r.injected]
    skipped += [
        f"{name} failed to start by itself, which kept {failed.count(name)} runs from their fault."
        for name in dict.fromkeys(failed)
    ]
    # With only=, the runs that tell a lender's fault from a borrower's have not been made yet.
    controls = [await runner.run(f) for f in control_runs(results.values()) if f not in results]
    evidence = [*results.values(), *controls]
    findings = [each for found in _collapse(results) for each in blame_borrowers(found, evidence)]
    findings += runner.errors.unexplained([guess for run in evidence for guess in run.guesses])
    return SweepReport(list({identity(f): f for f in findings}.values()), len(results), skipped)


def _choose(faults: list[Fault], recipe: str) -> list[Fault]:
    """Return the fault that ``only=`` names, as a list that is empty for the baseline."""
    recipes = [fault.recipe for fault in [Fault(), *faults]]
    if recipe not in recipes:
        nearest = get_close_matches(str(recipe), recipes, 1, 0)[0]
        raise ValueError(f"This sweep has no run {recipe!r}. The nearest is {nearest!r}.")
    return [fault for fault in faults if fault.recipe == recipe]


def _collapse(results: dict[Fault, RunResult]) -> list[Finding]:
    """Return each distinct finding once, from the run that shows it most directly."""
    found = [(fault, finding) for fault, result in results.items() for finding in result.findings]
    found.sort(key=lambda pair: not _is_direct(*pair))
    distinct: dict[Identity, Finding] = {}
    for _, finding in found:
        distinct.setdefault(identity(finding), finding)
    return list(distinct.values())


def _is_direct(fault: Fault, finding: Finding) -> bool:
    """Whether the run had no fault, or had its fault in the component that is blamed."""
    subject = SCENARIO if finding.component is None else finding.name
    return fault.action == "none" or fault.label == subject


@async_block
async def _one_sweep_at_a_time() -> AsyncIterator[None]:
    """Wait for any other sweep. Two at once would each report the other's descriptors as leaks."""
    if current_step.get() is not None:
        raise RuntimeError("sweep() cannot be called from inside another sweep")
    while not _sweeping.acquire(blocking=False):
        await anyio.sleep(TICK)
    try:
        yield
    finally:
        _sweeping.release()


@block
def _without_failure_logs() -> Iterator[None]:
    """Keep stanchion's own loggers from reporting the failures that the sweep causes."""

    def is_not_from_a_run(record: logging.LogRecord) -> bool:
        return record.levelno < logging.WARNING or current_step.get() is None

    loggers = [logging.getLogger(name) for name in ("stanchion", "stanchion.worker")]
    for logger in loggers:
        logger.addFilter(is_not_from_a_run)
    try:
        yield
    finally:
        for logger in loggers:
            logger.removeFilter(is_not_from_a_run)
