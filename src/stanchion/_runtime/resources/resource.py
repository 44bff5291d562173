"""One run of one resource, wherever it is placed: its record, its events and its failures."""

from __future__ import annotations

from collections.abc import Awaitable, Callable, Iterable, Iterator, Sequence
from contextvars import ContextVar
from functools import partial
from itertools import takewhile
from types import CoroutineType
from typing import Any, ClassVar, Protocol

from ..._declare.scope_names import SINGLETON
from ..._graph.model.node import Form, Node, Recipe, nearest_resources
from ..._graph.model.problems import problem
from ..._resolve.notes import failed_node_of
from ...errors import Aborted, CircularDependencyError, Phase
from ...events import Event, Failed, Restarting, Retrying, Started, Starting, Stopped, Stopping
from ..backend import running_loop
from ..backend.interface import Clock
from ..reporting.outcome import Failure, without_cancellation, without_outcome
from ..reporting.reporter import Reporter, describe_retry, logger, logs_debug
from ..reporting.user_frames import describe_lines, interrupted_at, stray_cancellation
from ..state.attempts import Attempts, is_permanent, is_permanent_in_constructor
from ..state.run_state import RunState
from ..state.runtime import Faults
from ..tasks.waiting import Shield, sleep_until
from .steps import NO_STEPS, Steps, steps_of
from .threaded import ThreadedSteps

_THREAD = Form.THREAD

current_resource: ContextVar[Resource | None] = ContextVar("current_resource", default=None)
"""Whose code is running: in its own steps, in its background tasks, and in tasks they start."""


class Waiter(Protocol):
    @property
    def expected(self) -> Iterable[Resource]: ...


class Resource:
    """The base of `Inline` and `Owner`, which differ in the task that takes the steps.

    Attributes:
        up: It has been handed out. One whose start was given up is stopped without ever being up.
        gone: It has stopped, or has failed to start.
        failures: Why it did not start, for its starter to report.
        thread: The one that sets it up, if that needs no awaiting.
        outer: The resource whose code was running when this one began.
        uses: What it resolved while it started, beyond what its parameters say.
        watchers: Called once, when it is next up or gone, or has failed to start.
        waits_for: Where it waits while it starts other resources.
    """

    __slots__ = (
        "_reporter",
        "failures",
        "gone",
        "node",
        "outer",
        "phase",
        "recipe",
        "run_state",
        "runtime",
        "steps",
        "thread",
        "up",
        "uses",
        "waits_for",
        "watchers",
    )

    inline: ClassVar[bool]

    def __init__(self, node: Node, run_state: RunState[Resource]) -> None:
        self.node = node
        self.recipe: Recipe = node.resource  # type: ignore[assignment]
        self.run_state = run_state
        self.runtime = run_state.runtime
        self.phase: Phase = "construct"
        self.steps = NO_STEPS
        self.up = self.gone = False
        self.failures: Sequence[Failure] = ()
        self.thread: int | None = None
        self.outer: Resource | None = None
        self.uses: tuple[Node, ...] = ()
        self.watchers: tuple[Callable[[Resource], None], ...] = ()
        self.waits_for: tuple[Waiter, ...] = ()
        self._reporter: Reporter | None = None

    @property
    def is_winding_up(self) -> bool:
        """Whether a stop or a restart has cancelled the background methods, and waits for them."""
        return False

    def start(self) -> Awaitable[object]:
        """Put it on the roster and start it. One with a task goes on if the caller is cancelled."""
        raise NotImplementedError

    def stop(self, outcome: BaseException | None, shield: Shield) -> Awaitable[None]:
        """Stop one that is up, and file what fails. Any cancellation is left with the shield."""
        raise NotImplementedError

    def report(
        self,
        event_type: type[Event],
        error: BaseException | None = None,
        phase: Phase | None = None,
        **details: Any,
    ) -> None:
        listeners = self.runtime.listeners
        if listeners or logs_debug():
            if self._reporter is None:
                self._reporter = Reporter(self.node)
            phase = phase or ("initialize" if event_type in (Starting, Started) else self.phase)
            self._reporter.report(listeners, event_type, phase, error, **details)

    def attempts(self) -> Attempts:
        """The record that it shares with its earlier and later runs. It must have a policy."""
        run_state, policy = self.run_state, self.recipe.settings.retry
        assert policy is not None
        run_state.attempts = run_state.attempts or {}
        return run_state.attempts.setdefault(self.node.slot, Attempts(policy))

    def report_retry(self, kind: type[Retrying], failure: Failure, attempts: Attempts) -> None:
        delay, what = attempts.delay or 0.0, f"{failure.name} failed to {failure.phase}"
        if kind is Restarting:
            what += f", so {self.node.name} is restarted"
        when = describe_retry(delay, attempts.next, attempts.policy.attempts)
        self.runtime.error_log.warning(logger, failure.name, failure.error, "%s; %s", what, when)
        self.report(kind, failure.error, failure.phase, attempt=attempts.next, delay=delay)

    def _publish(self) -> None:
        """Hand it out."""
        self.run_state.home.instances[self.node.slot] = self.steps.value
        self.up, self.phase = True, "run"
        if self.run_state.attempts:
            self._note_recovery()
        if self.watchers:
            self._notify_watchers()
        if self._reporter is not None:
            self.report(Started)

    def _note_recovery(self) -> None:
        """Record when the resource came up after failures, so that a long run can cancel them."""
        attempts, loop = self.run_state.attempts_of(self.node), running_loop()
        if attempts is not None and loop is not None:
            attempts.up_since = loop.now()

    def _unregister(self) -> None:
        """Take it off the books, and let go of what it held."""
        self.gone = True
        self.steps, self.outer = NO_STEPS, None
        self.run_state.resources.pop(self.node.slot, None)
        if self.watchers:
            self._notify_watchers()

    def _notify_watchers(self) -> None:
        watchers, self.watchers = self.watchers, ()
        for watcher in watchers:
            watcher(self)

    def _set_up(self) -> Awaitable[object]:
        runtime = self.runtime
        if runtime.listeners or logs_debug():
            self.report(Starting)
        if runtime.faults is not None:
            return self._set_up_through(runtime.faults)
        return self._construct().set_up()

    async def _set_up_through(self, faults: Faults) -> None:
        async def construct() -> None:
            self._construct()

        await faults.around(self.node, "construct", construct)
        try:
            await faults.around(self.node, "initialize", self.steps.set_up)
        finally:
            if isinstance(self.steps.handle, CoroutineType):
                self.steps.handle.close()  # A fault may have kept it from being awaited.

    def _construct(self) -> Steps:
        if self.recipe.form is _THREAD:
            steps: Steps = ThreadedSteps(self.node, self.recipe, self.run_state.home, self.runtime)
        else:
            steps = steps_of(self.recipe, self.runtime.resolver, self.node, self.run_state.home)
        self.steps, self.phase = steps, "initialize"
        return steps

    def _tear_down(self, outcome: BaseException | None) -> Awaitable[object]:
        outcome, faults = self._begin_stop(outcome), self.runtime.faults
        if faults is None:
            return self.steps.tear_down(outcome)
        return faults.around(self.node, "dispose", partial(self.steps.tear_down, outcome))

    def _begin_stop(self, outcome: BaseException | None) -> BaseException | None:
        """Returns what its tear-down is told. A singleton generator always resumes normally."""
        self.phase = "dispose"
        if self.runtime.listeners or logs_debug():
            if self._reporter is not None and self._reporter.last is Starting:
                self.report(Started)  # It was never handed out, but it did start.
            self.report(Stopping)
        if outcome is None or (self.node.scope == SINGLETON and not self.recipe.takes_outcome):
            return None
        return outcome

    def _start_failed(
        self, error: BaseException | None, timeout: float | None = None, *, final: bool = False
    ) -> None:
        """``timeout`` is the limit that was passed, if one was.

        If it is to be tried again, it is left without failures, and its starter makes another.
        """
        failure = self._failure(error, timeout)
        if self.recipe.settings.retry is None or final:
            self.failures = [failure]
            return
        attempts, loop = self.attempts(), running_loop()
        # A dependent is stopped by another's restart without having failed. Its last run may
        # therefore have been a long one, although this failure comes in a set-up.
        ran_for = 0.0 if loop is None else attempts.end_run(loop.now())
        permanent = is_permanent_in_constructor if self.phase == "construct" else is_permanent
        if attempts.allow_another(failure, ran_for, permanent):
            self.report_retry(Retrying, failure, attempts)
        else:
            self.failures = attempts.give_up()

    def _start_cancelled(self) -> None:
        self.report(Failed, Aborted("its start was cancelled"))

    def _stop_ended(
        self,
        error: BaseException | None,
        outcome: BaseException | None,
        timeout: float | None = None,
    ) -> bool:
        """Report how the tear-down went. Returns whether it went well."""
        if error is not None and outcome is not None:
            error = without_outcome(error, outcome)
        if error is None and timeout is None:
            if self._reporter is not None:
                self.report(Stopped)
            return True
        self.run_state.home.record_stop_failure(self._failure(error, timeout), self)
        return False

    def _failure(self, error: BaseException | None, timeout: float | None) -> Failure:
        phase, raised = self.phase, without_cancellation(error, self.run_state.loop)
        stray = raised is None and timeout is None
        if raised is None and timeout is not None:
            raised = self._overrun(error, timeout)
        elif raised is None:
            raised = stray_cancellation(self.node.name, error)
        component = self.node.target
        if phase == "construct" and (culprit := failed_node_of(raised)) is not None:
            component = culprit.target
        self.report(Failed, raised)
        return Failure(component, phase, raised, stray)

    def _overrun(self, cancellation: BaseException | None, timeout: float) -> TimeoutError:
        doing = "it ignored its cancellation"
        if cancellation is not None:
            doing = f"it was waiting {describe_lines(interrupted_at(cancellation))}"
        error = TimeoutError(f"{self.node.name} did not {self.phase} within {timeout:g} s: {doing}")
        error.__cause__ = cancellation
        return error


async def back_off(run_state: RunState[Resource], node: Node, clock: Clock) -> Sequence[Failure]:
    """Wait until the node's next try is due. If a stop comes first, return its failures so far."""
    attempts = run_state.attempts_of(node)
    if attempts is None or attempts.delay is None:
        return ()
    home = run_state.home
    deadline, attempts.delay = clock.now() + attempts.delay, None
    await sleep_until(clock, clock.now())  # Even with no delay, others get a turn.
    if await home.runtime.changes.until(
        clock, lambda: run_state.abort_reason or home.closing or home.root.closing, deadline
    ):
        return attempts.give_up()
    return ()


def enclosing() -> Iterator[Resource]:
    """The resources that may be waiting for the code that is running, innermost first."""
    resource = current_resource.get()
    while resource is not None and not resource.gone:
        yield resource
        resource = resource.outer


def starting() -> list[Resource]:
    """Those of `enclosing` whose start is waiting for the code that is running."""
    if current_resource.get() is None:
        return []
    return list(takewhile(lambda resource: not resource.up, enclosing()))


def note_uses(nodes: Iterable[Node]) -> None:
    """Have the resource that is starting, if one is, stop before what these are built on."""
    user = current_resource.get()
    if user is not None and not user.up:
        for node in nodes:
            user.uses += (node,) if node.resource else tuple(nearest_resources(node))


def asked_for_while_starting(wanted: Resource) -> CircularDependencyError:
    between = takewhile(lambda resource: resource is not wanted, starting())
    name = wanted.node.name
    return problem(
        CircularDependencyError,
        f"{name} is asked for while it is being started.",
        "Its start resolves something that needs it. Ask for that later, in a method.",
        at=wanted.node,
        path=[name, *reversed([resource.node.name for resource in between]), name],
    )
