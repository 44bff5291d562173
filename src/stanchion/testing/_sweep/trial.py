"""One run of one container with one fault: injecting the fault, and recording what happens.

A `Trial` is the container's `Faults` hook, so the runtime calls `before` or `around` for each step
of each resource. There the trial injects its fault, and wraps the real step in a `TrialStep`. It is
also a listener, which is how it learns of a dispose that failed or timed out.

The trial follows three rules:

- The fault is injected at most once, even if a scoped resource starts many times.
- The fault itself leaks nothing. It comes before a real set-up, and after a real dispose.
- The run's objects stay alive until `drop_references`. Otherwise the garbage collector could close
  a leaked descriptor before the runner has seen it.
"""

from __future__ import annotations

import inspect
import time
from collections import Counter
from collections.abc import Awaitable, Callable, Iterable
from types import AsyncGeneratorType, GeneratorType
from typing import Any, NamedTuple

import anyio
import anyio.lowlevel

from ..._compat import BaseExceptionGroup
from ..._container.container import Container
from ..._container.scope import lifetime_of
from ..._graph.model.node import Node, location_of, nearest_resources
from ..._runtime.api import (
    Line,
    UnclosedGroupError,
    current_loop,
    current_resource,
    interrupted_at,
    leaves,
)
from ...errors import Aborted, ComponentError, LifecycleError, Phase
from ...events import Event, Failed, Retrying
from .._chaos import InjectedFault
from .._fault_stack import add_faults, remove_faults
from .._fresh import innermost_scope
from .awaits import ScenarioAwaits
from .cancelling import Canceller, is_cancelled
from .faults import (
    SCENARIO,
    AwaitPoint,
    Fault,
    LenderFinding,
    RunRecord,
    StepEnding,
    label_components,
)
from .report import Finding, FindingKind, identity
from .sites import Site, UserCode
from .step import TrialStep, current_step

TICK = 0.01
"""The sweep's unit of waiting, in seconds."""

Scenario = Callable[[Container], object]


class InjectedTimeout(InjectedFault, TimeoutError):
    """Ends an injected hang, as the container's own timeout would much later."""


class Subject(NamedTuple):
    """A component or the scenario, as a finding names it, and where it is declared."""

    component: Any
    name: str
    site: Site


async def open_every_scope(container: Container) -> None:
    """The default scenario, which starts every scoped resource that needs no supplied value."""
    async with innermost_scope(container):
        await anyio.lowlevel.checkpoint()


class Trial:
    """Runs one container with one fault, as that container's `Faults` hook.

    Args:
        baseline: What the run without a fault did. It is empty during that run itself.
        retry_budget: The seconds that the run may spend in pauses between attempts at a set-up.
        one_at_a_time: Initialize one resource at a time, so that a leak has one possible maker.

    Attributes:
        steps: The steps that are under way, oldest first.
        injected: The fault has been injected.
        started: The container came up.
        cancelled: `cancel` has been called. Unlike trio's own flag, any thread may read this.
        error: What came out of the container's block.
        failures: The events of the starts that failed for reasons other than the fault.
        interruptions: For each resource, or None for the scenario, the lines at which an exception
            ended its step.
        values: The value that each resource gave when it started.
        broken: The components whose dispose failed or whose step hung. That finding explains what
            they leave behind, so their leaks are not reported too.
    """

    def __init__(
        self,
        container: Container,
        scenario: Scenario,
        fault: Fault,
        baseline: RunRecord,
        retry_budget: float,
        one_at_a_time: bool,
    ) -> None:
        self.labels = label_components(lifetime_of(container).runtime.resolver.graph.nodes())
        self.code = UserCode(self.labels)
        self.fault = fault
        self.record = RunRecord()
        self.findings: list[Finding] = []
        self.steps: list[TrialStep] = []
        self.injected = fault.action == "none"
        self.started = False
        self.cancelled = False
        self.error: BaseException | None = None
        self.failures: list[Event] = []
        self.broken: set[Any] = set()
        self._scope = current_loop().cancel_scope()
        self.ended = current_loop().signal()
        self.interruptions: dict[Node | None, list[Line]] = {}
        self.values: dict[Node, object] = {}
        self.awaits = ScenarioAwaits(self.code, fault, self._cancel_scenario)
        self._scenario_scope = current_loop().cancel_scope()
        self._cancelled_late: set[Any] = set()
        self._container = container
        self._scenario = scenario
        self._baseline = baseline
        self._retry_budget = retry_budget
        self._one_at_a_time = one_at_a_time
        self._interrupted: TrialStep | None = None
        # Some objects close their descriptor without a warning when they are collected.
        self._kept: list[object] = []

    async def run(self) -> None:
        """Run the scenario in the container. Give this a task of its own. It raises nothing."""
        container = self._container
        current_step.set(TrialStep(None, "container", self.code))
        add_faults(lifetime_of(container).runtime, self)
        try:
            with self._scope, container.listen(self._on_event):
                async with container:
                    self.started = True
                    with self._scenario_scope:
                        await self._run_step(
                            TrialStep(None, "scenario", self.code), self._call_scenario
                        )
        except BaseException as error:
            self.error = error
            self._find_open_groups(error)
        finally:
            remove_faults(lifetime_of(container).runtime, self)
            self.record.waits[SCENARIO] = self.awaits.waits
            self.ended.set()

    def cancel(self) -> None:
        """Cancel the container's block."""
        self.cancelled = True
        self._scope.cancel()

    def key_of(self, step: TrialStep) -> tuple[str, str]:
        return self._label(step.node), step.phase

    def baseline_seconds(self, step: TrialStep) -> float:
        return self._baseline.seconds.get(self.key_of(step), 0.0)

    def foreground(self) -> TrialStep | None:
        """Return the newest step under way that is not a background method."""
        return next((step for step in reversed(self.steps) if step.phase != "run"), None)

    def awaiting_thread(self) -> TrialStep | None:
        """Return the step for which a worker thread or a callback is most likely working now."""
        step = self.foreground()
        # A worker thread finishes its call even after the step that made the call was cancelled.
        return step if step and step.phase == "initialize" else self._interrupted or step

    def node_of(self, component: Any) -> Node | None:
        return next((node for node in self.labels if node.target is component), None)

    def site_of(self, lines: Iterable[Line]) -> Site | None:
        """Return the user's innermost line among ``lines``."""
        return next(reversed(self.code.sites(lines)), None)

    def subject(self, node: Node | None) -> Subject:
        declared = location_of(self._scenario) if node is None else node.location
        component, name = (None, "the scenario") if node is None else (node.target, node.name)
        return Subject(component, name, Site(*declared or ("<unknown>", 0)))

    def finding(
        self,
        kind: FindingKind,
        node: Node | None,
        message: str,
        site: Site | None,
        library: str | None = None,
    ) -> Finding:
        """Make a finding for this run's fault. With no site, it points at the declaration."""
        component, name, declared = self.subject(node)
        trigger, replay = str(self.fault), self.fault.recipe
        return Finding(kind, component, name, message, *site or declared, trigger, replay, library)

    def report(
        self, kind: FindingKind, node: Node | None, message: str, lines: list[Line]
    ) -> Finding:
        """Add a finding about the code that raised or waited in these lines, and return it."""
        site, library = self.site_of(lines), self.code.library_in(lines)
        self.findings.append(finding := self.finding(kind, node, message, site, library))
        return finding

    def note_lender_finding(self, finding: Finding, node: Node, *, on_demand: bool = False) -> None:
        """Record that a user of this resource may have caused the finding."""
        label = self._label(node)
        self.record.lender_findings[identity(finding)] = LenderFinding(label, on_demand)
        self.record.users[label] = [
            name
            for other, name in self.labels.items()
            if other.resource and any(need.keys == node.keys for need in nearest_resources(other))
        ]

    def drop_references(self) -> None:
        """Let the run's objects be collected. A leaked task may keep the trial itself alive."""
        if self.ended.is_set():
            vars(self).pop("_container", None)
        for kept in self._kept:
            if isinstance(kept, TrialStep):
                kept.drop_references()
        self._kept.clear()
        self.failures.clear()
        self.interruptions.clear()
        self.values.clear()
        self.error = None

    def before(self, node: Node, phase: Phase) -> None:
        """The runtime's hook before a step that cannot await. Such a step can only be failed."""
        if node.resource is not None:
            self.record.seconds.setdefault((self._label(node), phase), 0.0)
            if self._fault_is(node, phase, "fail") and self._claim_fault():
                raise InjectedFault(str(self.fault))

    async def around(self, node: Node, phase: Phase, step: Callable[[], Awaitable[object]]) -> None:
        """The runtime's hook around a step that is awaited."""
        self.record.awaited.add((self._label(node), phase))
        if phase == "dispose":
            # A fault here comes after the real step, so that the fault itself leaks nothing.
            await self._run_step(TrialStep(node, phase, self.code), step)
            await self._inject_fault(node, phase)
            return
        await self._inject_fault(node, phase)
        if phase == "initialize":
            await self._initialize(node, step)
        else:
            await self._run_step(TrialStep(node, phase, self.code), step)

    async def _call_scenario(self) -> None:
        result = self._scenario(self._container)
        if inspect.isawaitable(result):
            await result

    async def _run_step(self, step: TrialStep, function: Callable[[], Awaitable[object]]) -> None:
        """Run a step, record its time and its ending, and keep its objects from being collected."""
        seconds, key = self.record.seconds, self.key_of(step)
        began = time.monotonic()
        self.steps.append(step)
        lines: list[Line] = []
        try:
            await step.run(function)
        except BaseException as error:
            self._kept.append(error)
            lines = interrupted_at(error)
            raise
        finally:
            self._note_ending(step, lines)
            self.steps.remove(step)
            self._kept.append(step)
            seconds[key] = max(seconds.get(key, 0.0), step.age, time.monotonic() - began)
            if (resource := current_resource.get()) is not None:
                self._kept += [resource.steps, _frame_of(resource.steps.handle)]

    def _note_ending(self, step: TrialStep, lines: list[Line]) -> None:
        """Record how a step ended. ``lines`` are those that its exception came through, if any."""
        if step.node is None and self._scenario is open_every_scope:
            return
        if step.phase == "dispose":
            lines = lines[:1]  # The others may come from an error that was thrown into it.
        elif lines:
            self.interruptions[step.node] = lines
        if lines or step.phase in ("dispose", "scenario"):
            inside = self.code.component_in(lines)
            label, site = self._label(step.node), self.site_of(lines)
            after_fault = self.injected and self.fault.action != "none"
            self.record.endings.add(
                StepEnding(
                    label, site, None if inside is None else self._label(inside), after_fault
                )
            )

    async def _initialize(self, node: Node, function: Callable[[], Awaitable[object]]) -> None:
        """Run an initialize. The baseline counts its awaits, and a fault may cancel or abort it."""
        if self._one_at_a_time:
            await self._wait_for_turn(node)
        step, canceller = TrialStep(node, "initialize", self.code), None
        waits: Counter[AwaitPoint] = Counter()
        if self.fault.action == "none":
            step.on_await = lambda step: waits.update([step.sites()])
        elif self._fault_is(node, "initialize", "cancel"):
            step.on_await = canceller = Canceller(self.fault, self._cancel_start)
        error = None
        try:
            await self._run_step(step, function)
        except BaseException as caught:
            error = caught
            self._interrupted = step if step.cancellation is not None else self._interrupted
            raise
        finally:
            step.on_await = None
            label = self._label(node)
            self.record.waits[label] = self.record.waits.get(label, Counter()) | waits
            if canceller is not None and (mishandling := canceller.mishandling(step, error)):
                self.report("swallowed-cancellation", node, *mishandling)
        self.record.started.add(label)
        if (resource := current_resource.get()) is not None and resource.node is node:
            self.values[node] = resource.steps.value
        if is_cancelled():
            self._cancelled_late.add(node.target)
        if self._fault_is(node, "initialize", "abort") and self._claim_fault():
            if step.owner is None:
                raise InjectedFault(str(self.fault))
            # Raising here would cancel the tasks that the resource has started, which a real stop
            # does not do before the dispose. So stop the container instead.
            self.cancel()

    async def _wait_for_turn(self, node: Node) -> None:
        """Wait until no other resource is initializing.

        A resource that takes much longer than in the baseline is not waited for, since it may
        itself be waiting for this one.
        """
        assert node.resource is not None
        limit = (
            node.resource.settings.start_timeout
            or lifetime_of(self._container).runtime.start_timeout
        )
        with anyio.move_on_after(limit and limit / 4):
            while any(
                other.phase == "initialize" and other.age < self.baseline_seconds(other) + 10 * TICK
                for other in self.steps
            ):
                await anyio.sleep(TICK / 10)

    async def _inject_fault(self, node: Node, phase: Phase) -> None:
        """Fail or hang here, if the run's fault is aimed at this step."""
        if self._fault_is(node, phase, "fail") and self._claim_fault():
            raise InjectedFault(str(self.fault))
        if self._fault_is(node, phase, "hang") and self._claim_fault():
            if phase == "run":
                await anyio.sleep_forever()
            # A hang differs from a failure in that the other resources get to finish their steps.
            # So wait just for that, and not for the container's real timeout.
            with anyio.move_on_after(10 * TICK):
                await anyio.sleep(TICK / 10)
                while any(other.phase in ("initialize", "dispose") for other in self.steps):
                    await anyio.sleep(TICK / 10)
            raise InjectedTimeout(str(self.fault))

    def _cancel_start(self, step: TrialStep) -> bool:
        if not self._claim_fault():
            return False
        self.cancel()
        if step.owner is not None:
            step.owner.abort()  # The container would do this too, but some awaits later.
        return True

    def _cancel_scenario(self) -> None:
        if self._claim_fault():
            self._scenario_scope.cancel()

    def _fault_is(self, node: Node, phase: Phase, action: str) -> bool:
        fault = self.fault
        return (fault.label, fault.phase, fault.action) == (self._label(node), phase, action)

    def _claim_fault(self) -> bool:
        """Return True to the first caller only, which must then inject the fault."""
        first, self.injected = not self.injected, True
        return first

    def _label(self, node: Node | None) -> str:
        if node is None:
            return SCENARIO
        if node in self.labels:
            return self.labels[node]
        # A scenario that overrides or registers something replaces nodes with copies.
        alike = (label for other, label in self.labels.items() if other.keys == node.keys)
        return next(alike, node.name)

    def _on_retry(self, event: Retrying) -> None:
        """Cancel the run once the pauses between attempts at a set-up have used up their budget.

        No step is under way in a pause, so the `HangDetector` would take a long one for a stuck
        run.
        """
        self._retry_budget -= max(event.delay, TICK)
        if self._retry_budget < 0 and not self.cancelled and isinstance(event.error, Exception):
            self.error = LifecycleError(
                [ComponentError(event.component, event.phase, [event.error])]
            )
            self.cancel()

    def _on_event(self, event: Event) -> None:
        """Note the starts that fail by themselves, and report a dispose that fails or times out."""
        if type(event) is Retrying and event.phase in ("construct", "initialize"):
            self._on_retry(event)
        if not isinstance(event, Failed) or event.error is None:
            return
        error = next((leaf for leaf in leaves(event.error) if not is_injected(leaf)), None)
        if error is None:
            return
        if event.phase in ("construct", "initialize"):
            self.failures.append(event)
        if event.phase != "dispose":
            return
        node, lines = self.node_of(event.component), interrupted_at(error)
        timed_out = isinstance(error, TimeoutError) and error.__traceback__ is None
        # A timeout outside the user's lines may be the container's end to our own injected hang.
        if (
            timed_out
            and not self.site_of(lines)
            and node
            and self._fault_is(node, "dispose", "hang")
        ):
            return
        self.broken.add(event.component)
        if timed_out:
            finding = self.report("hang", node, "did not finish its dispose", lines)
            if node is not None:
                self.note_lender_finding(finding, node)
        elif not (event.component in self._cancelled_late and _is_cancellation(error)):
            # A resource that finished starting just as the sweep cancelled it is not reported. The
            # sweep's own cancellation reached the resource's tasks, and comes out of its dispose.
            self.report("dispose-failed", node, f"raised {error!r} in its dispose", lines)

    def _find_open_groups(self, error: BaseException) -> None:
        """Report each resource that left a task group open, going by the container's error.

        The container ends the tasks of such a group itself, so no inventory would show them.
        """
        if isinstance(error, ComponentError):
            if isinstance(error.exceptions[0], UnclosedGroupError):
                message = "left a task group or cancel scope open"
                node = self.node_of(error.component)
                self.report("task", node, message, [])
        elif isinstance(error, BaseExceptionGroup):
            for inner in error.exceptions:
                self._find_open_groups(inner)


def _frame_of(handle: object) -> object:
    """Return a generator factory's frame. Holding it keeps the factory's variables alive."""
    wrapped = type(handle).__module__ == "contextlib"
    generator = getattr(handle, "gen", None) if wrapped else handle
    if not isinstance(generator, GeneratorType | AsyncGeneratorType):
        return None
    return getattr(generator, "ag_frame", None) or getattr(generator, "gi_frame", None)


def is_injected(error: BaseException) -> bool:
    """Whether the error is an injected fault or the container's `Aborted`, or was caused by one."""
    ours = InjectedFault | Aborted
    return isinstance(error, ours) or isinstance(error.__cause__, ours)


def _is_cancellation(error: BaseException) -> bool:
    """Whether the container made this error to stand for a step that ended in a cancellation."""
    causes = leaves(error.__cause__ or error)
    cancelled = all(isinstance(cause, current_loop().Cancelled) for cause in causes)
    return cancelled and error.__traceback__ is None
