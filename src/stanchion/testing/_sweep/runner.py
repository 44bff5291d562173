"""Making one run, and repeating it under a tracer if it left something behind.

Comparing inventories before and after a run is cheap, but it does not say who made a leak, and it
also flags what a library sets up once and keeps. So a run that leaves anything, or that has an
unhandled error, is made again and traced. Only what the repeat leaves too is a leak, and the trace
gives its component and line.

The runs share a process, so nothing of one run may be blamed on the next. Before the next run
begins, the runner drops the run's objects, collects the garbage and cancels leaked asyncio tasks.
"""

from __future__ import annotations

import asyncio
import gc
import inspect
import stat
from collections.abc import Awaitable, Callable, Iterable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import anyio
import anyio.lowlevel

from ..._container.container import Container
from ..._container.scope import lifetime_of
from ..._graph.model.node import Node
from ..._runtime.api import interrupted_at, leaves
from ..._text import printable
from ...errors import LifecycleError
from .error_blame import ErrorBlame
from .faults import SCENARIO, Fault, RunRecord
from .hangs import HangDetector
from .holders import is_within_reach
from .inventory import (
    Descriptor,
    Inventory,
    describe_leak,
    has_open_database,
    is_bare_task,
    kind_of,
    watching_finalizers,
)
from .profiling import Listener, profiling
from .provenance import Provenance, ProvenanceTracer
from .report import Finding, Identity, SweepError, identity
from .trial import TICK, Scenario, Subject, Trial, open_every_scope

MakeContainer = Callable[[], Container | Awaitable[Container]]


@dataclass(eq=False)
class RunResult:
    """What the sweep keeps of a run, once the run's container and objects are gone.

    Attributes:
        resources: The labels of the container's resources.
        subjects: The components that may have borrowed from a lender, by label.
        injected: The run got as far as its fault.
        leftovers: What the run left behind. Unless the run was traced, some may be no leak.
        start_failure: If a resource failed to start for a reason other than the fault, a finding at
            that line, whose kind and message are still to be filled in.
        guesses: Findings for the unhandled errors whose origin was not traced.
    """

    fault: Fault
    record: RunRecord
    resources: list[str]
    subjects: dict[str, Subject]
    injected: bool
    findings: list[Finding]
    leftovers: set[Any]
    start_failure: Finding | None
    guesses: list[Finding]

    @cached_property
    def identities(self) -> set[Identity]:
        return set(map(identity, self.findings))


class TrialRunner:
    """Makes the runs of one sweep. The first must be the baseline, which has no fault."""

    def __init__(self, make: MakeContainer, scenario: Scenario, timeout: float) -> None:
        self.inventory = Inventory()
        self.hang_detector = HangDetector(timeout)
        self.errors = ErrorBlame(make)
        self._make = make
        self._scenario = scenario
        self._timeout = timeout
        self._baseline: RunRecord | None = None
        self._known: set[Identity] = set()

    async def run(self, fault: Fault) -> RunResult:
        """Make the run for a fault, and if it leaves something, a traced repeat to place the blame.

        A leak counts only if it happens twice. What a library sets up on first use and keeps is no
        leak, and does not appear in the repeat.
        """
        first = await self._run(fault, traced=False)
        if not first.leftovers and not first.guesses:
            return first
        collect_garbage()
        second = await self._run(fault, traced=True)
        if (
            first.injected
            and not first.start_failure
            and second.start_failure
            and not second.leftovers
        ):
            # The repeat could not start, so the first run's leak must still hold a port or a lock.
            # The resource that now fails to get it is the one that leaked it.
            for thing in first.leftovers:
                message = f"{describe_leak(thing)}, and could not start again"
                second.findings += [
                    replace(second.start_failure, kind=kind_of(thing), message=message)
                ]
        first.findings += second.findings
        first.guesses += second.guesses
        first.record.lender_findings |= second.record.lender_findings
        first.record.users |= second.record.users
        first.subjects |= second.subjects
        await _cancel_tasks(second.leftovers, first.leftovers)
        first.leftovers.clear()
        second.leftovers.clear()
        await _finalize_garbage()
        first.guesses += self.errors.take_findings().guessed
        return first

    async def _run(self, fault: Fault, *, traced: bool) -> RunResult:
        """Run a new container once. Only a traced run turns its leftovers into findings."""
        baseline = self._baseline or RunRecord()
        container, retry_budget = await self._new_container(), self._timeout / 2
        trial = Trial(
            container, self._scenario, fault, baseline, retry_budget, one_at_a_time=traced
        )
        del container  # Only the trial may refer to it, so that drop_references() frees it.
        before = self.inventory.take()
        tracer = (
            ProvenanceTracer(self.inventory, trial.code, trial.awaiting_thread) if traced else None
        )
        collected: dict[Any, Provenance | None] = {}

        def on_collected(descriptor: Descriptor) -> None:
            if descriptor not in before:
                collected[descriptor] = tracer.of(descriptor) if tracer else None

        listeners: list[Listener] = [tracer] if tracer else []
        if fault.label == SCENARIO and self._scenario is not open_every_scope:
            listeners.append(trial.awaits)
        self.errors.begin_run(trial, tracer)
        with watching_finalizers(on_collected):
            with profiling(listeners):
                ended = await self.hang_detector.run_to_end(trial)
            if isinstance(trial.error, KeyboardInterrupt):
                raise trial.error
            if self._baseline is None:
                self._baseline = trial.record
                _require_success(trial, self.hang_detector.late)
            start_failure = _start_failure(trial)
            self.errors.note_interruptions()
            leftovers: set[Any] = set()
            if ended and tracer is None:
                leftovers = await self._settle(before, 2 * TICK, bool) | collected.keys()
            elif ended and tracer is not None:
                leftovers = await self._blame(trial, before, tracer, collected)
            trial.drop_references()
        if tracer is not None:
            tracer.drop_references()
        await _finalize_garbage()
        traced_errors, guesses = self.errors.take_findings()
        resources = [label for node, label in trial.labels.items() if node.resource]
        subjects = _possible_borrowers(trial)
        return RunResult(
            fault,
            trial.record,
            resources,
            subjects,
            trial.injected,
            trial.findings + traced_errors,
            leftovers,
            start_failure,
            guesses,
        )

    async def _blame(
        self,
        trial: Trial,
        before: set[Any],
        tracer: ProvenanceTracer,
        collected: dict[Any, Provenance | None],
    ) -> set[Any]:
        """Add a finding to the trial for each thing that its run leaked, and return those things.

        Args:
            collected: The descriptors that the garbage collector closed during the run.
        """

        def findings(things: Iterable[Any]) -> dict[Any, Finding]:
            made = {thing: collected.get(thing) or tracer.of(thing) for thing in things}
            return {
                thing: _leak(trial, thing, provenance)
                for thing, provenance in made.items()
                if provenance is not None
                and not (provenance.node and provenance.node.target in trial.broken)
            }

        def has_new_finding(things: set[Any]) -> bool:
            return not self._known.issuperset(map(identity, findings(things).values()))

        leaks = findings(
            [*await self._settle(before, self._timeout / 2, has_new_finding), *collected]
        )
        self._known.update(map(identity, leaks.values()))
        if not has_open_database():
            # SQLite puts off closing its file while a cursor exists, and the trial keeps cursors
            # alive. Every connection was closed, so a file that goes with them was no leak.
            trial.drop_references()
            gc.collect()
            for thing in leaks.keys() - self.inventory.take() - collected.keys():
                if isinstance(thing, Descriptor) and thing.format == stat.S_IFREG:
                    del leaks[thing]
        trial.findings += sorted(leaks.values(), key=lambda f: (f.filename, f.lineno, f.kind))
        return set(leaks)

    async def _settle(
        self, before: set[Any], seconds: float, worth_waiting: Callable[[set[Any]], bool]
    ) -> set[Any]:
        """Return what the run left, after giving threads and tasks up to ``seconds`` to end.

        The wait ends as soon as ``worth_waiting`` is false for what is left.
        """
        await anyio.lowlevel.checkpoint()
        pause, waited = TICK / 10, 0.0
        while worth_waiting(left := self.inventory.added_to(before)) and waited < seconds:
            await anyio.sleep(pause)
            waited += pause
            pause = min(2 * pause, 2 * TICK)
        return left

    async def _new_container(self) -> Container:
        container = self._make()
        if inspect.isawaitable(container):
            with anyio.move_on_after(30 * self._timeout) as scope:
                container = await container
            if scope.cancelled_caught:
                raise SweepError(f"make_container took over {30 * self._timeout:g} s.")
        if not isinstance(container, Container):
            raise TypeError(f"make_container must give a Container, and gave {container!r}")
        if container.running or _already_swept in lifetime_of(container).runtime.listeners:
            raise ValueError("make_container must give a new container each time, not yet started")
        lifetime_of(container).runtime.listeners += (_already_swept,)
        return container


def _already_swept(event: object) -> None:
    """A listener whose presence marks a container as used.

    A set of the used containers would keep them, and all that they leaked, from being collected.
    """


def _leak(trial: Trial, thing: Any, provenance: Provenance) -> Finding:
    """Return the finding for a leaked thing, blamed on a library, on its holder or on its maker."""
    library = _library_at_fault(trial, thing, provenance)
    node = provenance.node if library else _holder(trial, thing, provenance.node)
    finding = trial.finding(kind_of(thing), node, describe_leak(thing), provenance.site, library)
    if node is not None and node.resource is not None and library is None:
        trial.note_lender_finding(finding, node, on_demand=provenance.step.node is not node)
    return finding


def _library_at_fault(trial: Trial, thing: Any, provenance: Provenance) -> str | None:
    """Return the library to blame for a leak, or None if the user's code could have closed it.

    A library is to blame if the call to it made the thing, was interrupted, and left the user's
    variables with no reference to the thing.
    """
    interruptions = trial.interruptions.get(provenance.step.node, [])
    library = (
        trial.code.library_in(interruptions)
        if provenance.site == trial.site_of(interruptions)
        else None
    )
    variables = (
        v for frame, _ in interruptions if trial.code.has(frame) for v in frame.f_locals.values()
    )
    return None if library is None or is_within_reach(thing, variables) else library


def _holder(trial: Trial, thing: Any, maker: Node | None) -> Node | None:
    """Return the component that has to close a leaked thing, which is usually its maker.

    The exception is a connection that a pool opens for one of its users. If a resource on a lower
    dependency level than the maker still refers to the descriptor, that resource has to close it.
    """
    if not isinstance(thing, Descriptor):
        return maker
    below = [node for node in trial.values if maker is None or node.level < maker.level]
    below.sort(key=lambda node: node.level)
    return next((node for node in below if is_within_reach(thing, [trial.values[node]])), maker)


def _possible_borrowers(trial: Trial) -> dict[str, Subject]:
    """Describe the users of this run's lenders, by label, for `blame_borrowers` to name."""
    labels = {label for users in trial.record.users.values() for label in users}
    found = {label: trial.subject(node) for node, label in trial.labels.items() if label in labels}
    return {**found, SCENARIO: trial.subject(None)} if trial.record.lender_findings else {}


def collect_garbage() -> None:
    """Close what earlier runs dropped, so that it neither holds a port nor warns later."""
    with watching_finalizers(lambda descriptor: None):
        gc.collect()


async def _finalize_garbage() -> None:
    """Make what a run dropped report its errors now, while they can be blamed on that run."""
    collect_garbage()
    # The event loop closes a dropped async generator in a task, which takes a few turns to run.
    for _ in range(4):
        await anyio.lowlevel.checkpoint()


async def _cancel_tasks(leaked: set[Any], suspected: set[Any]) -> None:
    """Cancel the asyncio tasks that the traced run leaked, and those like them from the first run.

    The first run was not traced, so its tasks are matched with the leaked ones by their code.
    """
    tasks = [thing for thing in leaked | suspected if is_bare_task(thing)]
    codes = {task: getattr(task.get_coro(), "cr_code", task) for task in tasks}
    leaked_codes = {codes[task] for task in tasks if task in leaked}
    with watching_finalizers(lambda descriptor: None):
        if cancelled := [task for task in tasks if codes[task] in leaked_codes and task.cancel()]:
            await asyncio.wait(cancelled, timeout=5 * TICK)


def _start_failure(trial: Trial) -> Finding | None:
    """Return an unfinished finding at the first start that failed without an injected fault."""
    for event in trial.failures:
        site = trial.site_of(interrupted_at(event.error))
        return trial.finding("file-descriptor", trial.node_of(event.component), "", site)
    return None


def _require_success(trial: Trial, late: str | None) -> None:
    """Raise `SweepError` unless the baseline worked, or failed in a way that is a finding."""
    error = trial.error
    if late is not None:
        raise SweepError(
            f"Even without a fault, {late}.\n  If it needs that long, pass a larger timeout=."
        )
    if error is None or (trial.started and trial.findings):
        return
    what = "the scenario fails" if trial.started else "the container does not start"
    cause = next(leaves(error))
    site = trial.site_of(interrupted_at(cause))
    names = f"{printable(error.message)}: " if isinstance(error, LifecycleError) else ""
    raise SweepError(
        f"Even without a fault, {what}: {names}{cause!r}{f' at {site}' if site else ''}.\n"
        "  Fix that first. A sweep needs a run that works to compare with."
    ) from error
