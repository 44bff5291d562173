"""Making one run, and repeating it if it left something behind."""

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
from .census import (
    Census,
    Descriptor,
    describe_leak,
    has_open_database,
    is_bare_task,
    kind_of,
    watching_finalizers,
)
from .error_blame import ErrorBlame
from .faults import SCENARIO, Fault, Survey
from .holders import is_within_reach
from .origins import Origin, Origins
from .profiling import Listener, profiling
from .report import Finding, Identity, SweepError, identity
from .trial import TICK, Culprit, Scenario, Trial, open_every_scope
from .watchdog import Watchdog

MakeContainer = Callable[[], Container | Awaitable[Container]]


@dataclass(eq=False)
class Result:
    """What is kept of a run.

    Attributes:
        resources: The labels of the container's resources.
        culprits: Those that may have borrowed something, by label.
        leftovers: What it left behind. Unless it was traced, some may be innocent.
        obstacle: A finding, to be completed, at the line where a start failed by itself.
        guesses: Findings for the unhandled errors whose origin was not traced.
    """

    fault: Fault
    survey: Survey
    resources: list[str]
    culprits: dict[str, Culprit]
    struck: bool
    findings: list[Finding]
    leftovers: set[Any]
    obstacle: Finding | None
    guesses: list[Finding]

    @cached_property
    def identities(self) -> set[Identity]:
        return set(map(identity, self.findings))


class Runner:
    """Makes the runs of one sweep. The first must be the one without a fault."""

    def __init__(self, make: MakeContainer, scenario: Scenario, timeout: float) -> None:
        self.census = Census()
        self.watchdog = Watchdog(timeout)
        self.errors = ErrorBlame(make)
        self._make = make
        self._scenario = scenario
        self._timeout = timeout
        self._usual: Survey | None = None
        self._known: set[Identity] = set()

    async def run(self, fault: Fault) -> Result:
        """A leak counts if it happens twice: what is set up on first use and kept is none."""
        first = await self._run(fault, traced=False)
        if not first.leftovers and not first.guesses:
            return first
        collect_garbage()
        second = await self._run(fault, traced=True)
        if first.struck and not first.obstacle and second.obstacle and not second.leftovers:
            # What the first run left holds a port or a lock, and the one who wants it took it.
            for thing in first.leftovers:
                message = f"{describe_leak(thing)}, and could not start again"
                second.findings += [replace(second.obstacle, kind=kind_of(thing), message=message)]
        first.findings += second.findings
        first.guesses += second.guesses
        first.survey.loans |= second.survey.loans
        first.survey.users |= second.survey.users
        first.culprits |= second.culprits
        await _cancel_tasks(second.leftovers, first.leftovers)
        first.leftovers.clear()
        second.leftovers.clear()
        await _finalize_garbage()
        first.guesses += self.errors.take_findings().guessed
        return first

    async def _run(self, fault: Fault, *, traced: bool) -> Result:
        usual = self._usual or Survey()
        container, patience = await self._new_container(), self._timeout / 2
        trial = Trial(container, self._scenario, fault, usual, patience, in_turns=traced)
        del container  # The trial lets go of it when its objects should be collected.
        before = self.census.take()
        origins = Origins(self.census, trial.code, trial.awaiting_thread) if traced else None
        collected: dict[Any, Origin | None] = {}

        def on_collected(descriptor: Descriptor) -> None:
            if descriptor not in before:
                collected[descriptor] = origins.of(descriptor) if origins else None

        listeners: list[Listener] = [origins] if origins else []
        if fault.label == SCENARIO and self._scenario is not open_every_scope:
            listeners.append(trial.awaits)
        self.errors.begin_run(trial, origins)
        with watching_finalizers(on_collected):
            with profiling(listeners):
                ended = await self.watchdog.see_through(trial)
            if isinstance(trial.error, KeyboardInterrupt):
                raise trial.error
            if self._usual is None:
                self._usual = trial.survey
                _require_success(trial, self.watchdog.late)
            obstacle = _obstacle(trial)
            self.errors.note_interruptions()
            leftovers: set[Any] = set()
            if ended and origins is None:
                leftovers = await self._settle(before, 2 * TICK, bool) | collected.keys()
            elif ended and origins is not None:
                leftovers = await self._blame(trial, before, origins, collected)
            trial.let_go()
        await _finalize_garbage()
        traced_errors, guesses = self.errors.take_findings()
        resources = [label for node, label in trial.labels.items() if node.resource]
        culprits = _possible_borrowers(trial)
        return Result(
            fault,
            trial.survey,
            resources,
            culprits,
            trial.struck,
            trial.findings + traced_errors,
            leftovers,
            obstacle,
            guesses,
        )

    async def _blame(
        self, trial: Trial, before: set[Any], origins: Origins, collected: dict[Any, Origin | None]
    ) -> set[Any]:
        """Add a finding for each thing that the run made and left, and return those things."""

        def findings(things: Iterable[Any]) -> dict[Any, Finding]:
            made = {thing: collected.get(thing) or origins.of(thing) for thing in things}
            return {
                thing: _leak(trial, thing, origin)
                for thing, origin in made.items()
                if origin is not None and not (origin.node and origin.node.target in trial.broken)
            }

        def has_news(things: set[Any]) -> bool:
            return not self._known.issuperset(map(identity, findings(things).values()))

        leaks = findings([*await self._settle(before, self._timeout / 2, has_news), *collected])
        self._known.update(map(identity, leaks.values()))
        if not has_open_database():
            # SQLite puts off a close() while a cursor exists, and the trial keeps those alive.
            trial.let_go()
            gc.collect()
            for thing in leaks.keys() - self.census.take() - collected.keys():
                if isinstance(thing, Descriptor) and thing.format == stat.S_IFREG:
                    del leaks[thing]
        trial.findings += sorted(leaks.values(), key=lambda f: (f.filename, f.lineno, f.kind))
        return set(leaks)

    async def _settle(
        self, before: set[Any], seconds: float, worth_waiting: Callable[[set[Any]], bool]
    ) -> set[Any]:
        """What is left after threads and tasks that are on their way out have had a moment."""
        await anyio.lowlevel.checkpoint()
        pause, waited = TICK / 10, 0.0
        while worth_waiting(left := self.census.added_to(before)) and waited < seconds:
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
    """Marks a container. Remembering the container instead would keep what it leaked alive."""


def _leak(trial: Trial, thing: Any, origin: Origin) -> Finding:
    library = _library_at_fault(trial, thing, origin)
    node = origin.node if library else _keeper(trial, thing, origin.node)
    finding = trial.finding(kind_of(thing), node, describe_leak(thing), origin.site, library)
    if node is not None and node.resource is not None and library is None:
        trial.note_loan(finding, node, on_demand=origin.step.node is not node)
    return finding


def _library_at_fault(trial: Trial, thing: Any, origin: Origin) -> str | None:
    """One is if its call made the thing, was cut short, and left users' code no way to it."""
    cut = trial.cut.get(origin.step.node, [])
    library = trial.code.library_in(cut) if origin.site == trial.site_of(cut) else None
    variables = (v for frame, _ in cut if trial.code.has(frame) for v in frame.f_locals.values())
    return None if library is None or is_within_reach(thing, variables) else library


def _keeper(trial: Trial, thing: Any, maker: Node | None) -> Node | None:
    """A connection that a pool opens for one of its users is still for the pool to close."""
    if not isinstance(thing, Descriptor):
        return maker
    below = [node for node in trial.values if maker is None or node.level < maker.level]
    below.sort(key=lambda node: node.level)
    return next((node for node in below if is_within_reach(thing, [trial.values[node]])), maker)


def _possible_borrowers(trial: Trial) -> dict[str, Culprit]:
    labels = {label for users in trial.survey.users.values() for label in users}
    found = {label: trial.culprit(node) for node, label in trial.labels.items() if label in labels}
    return {**found, SCENARIO: trial.culprit(None)} if trial.survey.loans else {}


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
    """Stop leaked asyncio tasks, and their twins of the first run."""
    tasks = [thing for thing in leaked | suspected if is_bare_task(thing)]
    codes = {task: getattr(task.get_coro(), "cr_code", task) for task in tasks}
    guilty = {codes[task] for task in tasks if task in leaked}
    with watching_finalizers(lambda descriptor: None):
        if cancelled := [task for task in tasks if codes[task] in guilty and task.cancel()]:
            await asyncio.wait(cancelled, timeout=5 * TICK)


def _obstacle(trial: Trial) -> Finding | None:
    for event in trial.failures:
        site = trial.site_of(interrupted_at(event.error))
        return trial.finding("file-descriptor", trial.node_of(event.component), "", site)
    return None


def _require_success(trial: Trial, late: str | None) -> None:
    """Raise unless the run without a fault worked, or failed in a way that is a finding."""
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
