"""One run of one container with one fault: the hook in the container, and what it saw."""

from __future__ import annotations

import inspect
import time
from collections import Counter
from collections.abc import Awaitable, Callable, Iterable
from types import AsyncGeneratorType, GeneratorType
from typing import Any

import anyio
import anyio.lowlevel

from ..._compat import BaseExceptionGroup
from ..._container.container import Container
from ..._graph.node import Node, location_of
from ..._runtime.lines import Line, interrupted_at
from ..._runtime.loop import current_loop
from ..._runtime.resource import current_resource
from ..._runtime.verdict import leaves
from ...errors import Aborted, ComponentError, Phase
from ...events import Event, Failed
from .._chaos import InjectedFault
from .._fresh import innermost_scope
from .._layers import add_layer, remove_layer
from .cancelling import Canceller
from .faults import Fault, Point, Survey, label_components
from .report import Finding, FindingKind
from .sites import Site, UserCode
from .step import Step, current_step

TICK = 0.01

Scenario = Callable[[Container], object]


class InjectedTimeout(InjectedFault, TimeoutError):
    """Ends an injected hang, as the container's own timeout would much later."""


async def open_every_scope(container: Container) -> None:
    async with innermost_scope(container):
        await anyio.lowlevel.checkpoint()


class Trial:
    """The `Faults` of one run.

    Args:
        usual: What the run without a fault did.
        in_turns: Initialize one resource at a time, so that what appears has one possible maker.

    Attributes:
        steps: Those under way, oldest first.
        struck: The fault has been injected.
        started: The container came up.
        error: What came out of the container's block.
        failures: The starts that failed for reasons of their own.
        broken: The components whose step failed or hung, which explains what they leave behind.
    """

    def __init__(
        self, container: Container, scenario: Scenario, fault: Fault, usual: Survey, in_turns: bool
    ) -> None:
        self.labels = label_components(container._runtime.resolver.graph.nodes())
        self.code = UserCode(self.labels)
        self.fault = fault
        self.survey = Survey()
        self.findings: list[Finding] = []
        self.steps: list[Step] = []
        self.struck = fault.action == "none"
        self.started = False
        self.error: BaseException | None = None
        self.failures: list[Event] = []
        self.broken: set[Any] = set()
        self.scope = current_loop().cancel_scope()
        self.ended = current_loop().signal()
        self._container = container
        self._scenario = scenario
        self._usual = usual
        self._in_turns = in_turns
        self._cancelled: Step | None = None
        # Some objects close their descriptor without a warning when they are collected.
        self._kept: list[object] = []

    async def run(self) -> None:
        """Run the scenario in the container. It needs a task of its own, and raises nothing."""
        container = self._container
        current_step.set(Step(None, "container", self.code))
        add_layer(container._runtime, self)
        try:
            with self.scope, container.listen(self._on_event):
                async with container:
                    self.started = True
                    await self._run_step(Step(None, "scenario", self.code), self._play)
        except BaseException as error:
            self.error = error
            self._find_open_groups(error)
        finally:
            remove_layer(container._runtime, self)
            self.ended.set()

    def key_of(self, step: Step) -> tuple[str, str]:
        return self._label(step.node), step.phase

    def usual_seconds(self, step: Step) -> float:
        return self._usual.seconds.get(self.key_of(step), 0.0)

    def foreground(self) -> Step | None:
        return next((step for step in reversed(self.steps) if step.phase != "run"), None)

    def awaiting_thread(self) -> Step | None:
        """The step that work outside the event loop's tasks is most likely being done for."""
        step = self.foreground()
        # A thread goes on with what it was asked for after the asker has been cancelled.
        return step if step and step.phase == "initialize" else self._cancelled or step

    def node_of(self, component: Any) -> Node | None:
        return next((node for node in self.labels if node.target is component), None)

    def site_of(self, lines: Iterable[Line]) -> Site | None:
        return next(reversed(self.code.sites(lines)), None)

    def finding(
        self, kind: FindingKind, node: Node | None, message: str, site: Site | None
    ) -> Finding:
        declared = location_of(self._scenario) if node is None else node.location
        filename, lineno = site or declared or ("<unknown>", 0)
        component, name = (None, "the scenario") if node is None else (node.target, node.name)
        trigger, replay = str(self.fault), self.fault.recipe
        return Finding(kind, component, name, message, filename, lineno, trigger, replay)

    def let_go(self) -> None:
        """Drop all that could keep the run's objects alive. Leaked tasks may refer to the trial."""
        if self.ended.is_set():
            vars(self).pop("_container", None)
        for kept in self._kept:
            if isinstance(kept, Step):
                kept.let_go()
        self._kept.clear()
        self.failures.clear()
        self.error = None

    def before(self, node: Node, phase: Phase) -> None:
        if node.resource is not None:
            self.survey.seconds.setdefault((self._label(node), phase), 0.0)
            if self._aims_at(node, phase, "fail") and self._strike():
                raise InjectedFault(str(self.fault))

    async def around(self, node: Node, phase: Phase, step: Callable[[], Awaitable[object]]) -> None:
        self.survey.awaited.add((self._label(node), phase))
        if phase == "dispose":
            # A fault here comes after the real step, so that the fault itself leaks nothing.
            await self._run_step(Step(node, phase, self.code), step)
            await self._disturb(node, phase)
            return
        await self._disturb(node, phase)
        if phase == "initialize":
            await self._initialize(node, step)
        else:
            await self._run_step(Step(node, phase, self.code), step)

    async def _play(self) -> None:
        result = self._scenario(self._container)
        if inspect.isawaitable(result):
            await result

    async def _run_step(self, step: Step, function: Callable[[], Awaitable[object]]) -> None:
        seconds, key = self.survey.seconds, self.key_of(step)
        began = time.monotonic()
        self.steps.append(step)
        try:
            await step.run(function)
        except BaseException as error:
            self._kept.append(error)
            raise
        finally:
            self.steps.remove(step)
            self._kept.append(step)
            seconds[key] = max(seconds.get(key, 0.0), step.age, time.monotonic() - began)
            if (resource := current_resource.get()) is not None:
                self._kept += [resource.handle, resource._value, _frame_of(resource.handle)]

    async def _initialize(self, node: Node, function: Callable[[], Awaitable[object]]) -> None:
        if self._in_turns:
            await self._wait_for_turn(node)
        step, canceller = Step(node, "initialize", self.code), None
        waits: Counter[Point] = Counter()
        if self.fault.action == "none":
            step.on_await = lambda step: waits.update([step.sites()])
        elif self._aims_at(node, "initialize", "cancel"):
            step.on_await = canceller = Canceller(self.fault, self._cancel)
        error = None
        try:
            await self._run_step(step, function)
        except BaseException as caught:
            error = caught
            self._cancelled = step if step.cancellation is not None else self._cancelled
            raise
        finally:
            step.on_await = None
            label = self._label(node)
            self.survey.waits[label] = self.survey.waits.get(label, Counter()) | waits
            if canceller is not None and (offence := canceller.offence(step, error)):
                message, site = offence[0], self.site_of(offence[1])
                self.findings.append(self.finding("swallowed-cancellation", node, message, site))
        if self._aims_at(node, "initialize", "abort") and self._strike():
            raise InjectedFault(str(self.fault))

    async def _wait_for_turn(self, node: Node) -> None:
        """Wait for the others, but not for one that is late: it may be waiting for this one."""
        assert node.resource is not None
        limit = node.resource.settings.start_timeout or self._container._runtime.start_timeout
        with anyio.move_on_after(limit and limit / 4):
            while any(
                other.phase == "initialize" and other.age < self.usual_seconds(other) + 10 * TICK
                for other in self.steps
            ):
                await anyio.sleep(TICK / 10)

    async def _disturb(self, node: Node, phase: Phase) -> None:
        if self._aims_at(node, phase, "fail") and self._strike():
            raise InjectedFault(str(self.fault))
        if self._aims_at(node, phase, "hang") and self._strike():
            if phase == "run":
                await anyio.sleep_forever()
            # What sets a hang apart from a failure is that the others get to finish.
            with anyio.move_on_after(10 * TICK):
                await anyio.sleep(TICK / 10)
                while any(other.phase in ("initialize", "dispose") for other in self.steps):
                    await anyio.sleep(TICK / 10)
            raise InjectedTimeout(str(self.fault))

    def _cancel(self, step: Step) -> bool:
        if not self._strike():
            return False
        self.scope.cancel()
        if step.owner is not None:
            step.owner.abort()  # The container would get to this, but some awaits later.
        return True

    def _aims_at(self, node: Node, phase: Phase, action: str) -> bool:
        fault = self.fault
        return (fault.label, fault.phase, fault.action) == (self._label(node), phase, action)

    def _strike(self) -> bool:
        first, self.struck = not self.struck, True
        return first

    def _label(self, node: Node | None) -> str:
        if node is None:
            return ""
        # A scenario that overrides or registers something replaces nodes with copies.
        alike = (label for other, label in self.labels.items() if other.keys == node.keys)
        return self.labels.get(node) or next(alike, node.name)

    def _on_event(self, event: Event) -> None:
        if not isinstance(event, Failed) or event.error is None:
            return
        error = next((leaf for leaf in leaves(event.error) if not _is_ours(leaf)), None)
        if error is None:
            return
        if event.phase in ("construct", "initialize"):
            self.failures.append(event)
        if event.phase != "dispose":
            return
        node, site = self.node_of(event.component), self.site_of(interrupted_at(error))
        timed_out = isinstance(error, TimeoutError) and error.__traceback__ is None
        if timed_out and site is None and node and self._aims_at(node, "dispose", "hang"):
            return
        self.broken.add(event.component)
        if timed_out:
            self.findings.append(self.finding("hang", node, "did not finish its dispose", site))
        else:
            message = f"raised {error!r} in its dispose"
            self.findings.append(self.finding("dispose-failed", node, message, site))

    def _find_open_groups(self, error: BaseException) -> None:
        """The container ends the tasks of a group that was left open, so no census sees them."""
        if isinstance(error, ComponentError):
            if "left a task group or cancel scope open" in str(error.exceptions[0]):
                message = "left a task group or cancel scope open"
                node = self.node_of(error.component)
                self.findings.append(self.finding("task", node, message, None))
        elif isinstance(error, BaseExceptionGroup):
            for inner in error.exceptions:
                self._find_open_groups(inner)


def _frame_of(handle: object) -> object:
    """A generator factory's frame. While that is referred to, its variables outlive it."""
    wrapped = type(handle).__module__ == "contextlib"
    generator = getattr(handle, "gen", None) if wrapped else handle
    if not isinstance(generator, GeneratorType | AsyncGeneratorType):
        return None
    return getattr(generator, "ag_frame", None) or getattr(generator, "gi_frame", None)


def _is_ours(error: BaseException) -> bool:
    ours = InjectedFault | Aborted
    return isinstance(error, ours) or isinstance(error.__cause__, ours)
