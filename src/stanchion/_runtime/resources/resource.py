"""`Resource`: what all placements share for one start of a resource, up to its stop."""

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
"""The resource whose code is running: a step, a background method, or a task that they started."""


class Waiter(Protocol):
    """A `CompletionQueue`, as the search for circular waits sees it."""

    @property
    def expected(self) -> Iterable[Resource]: ...


class Resource:
    """One start of a resource. A retry or a restart makes a new object.

    The subclasses `Owner`, `Inline` and `Plain` differ in the task that takes the steps.

    Attributes:
        up: The value has been handed out. A set-up that returns after its start was given up is
            torn down without ever being up.
        gone: The resource has stopped, or has failed to start.
        failures: Why the start failed, for the caller that began it to report.
        thread: For a `Plain` resource, the id of the thread that sets it up.
        outer: The resource whose code was running when this one began to start.
        uses: The resources that this one resolved while it started, beyond its parameters. They are
            stopped after it.
        watchers: Each is called once, when the resource is next up or gone, or has failed to start.
        waits_for: While this resource's set-up starts other resources, the queues that it waits on.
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

    @property
    def reporter(self) -> Reporter:
        """What makes this start's events. It is made on first use, since most starts send none."""
        if self._reporter is None:
            self._reporter = Reporter(self.node)
        return self._reporter

    def start(self) -> Awaitable[object]:
        """Add the resource to its run, and set it up. Afterwards look at `up` and `failures`.

        An `Owner` goes on starting if the caller is cancelled, until it is aborted.
        """
        raise NotImplementedError

    def stop(self, outcome: BaseException | None, shield: Shield) -> Awaitable[None]:
        """Tear down a resource that is up, and report any failure to its lifetime.

        A cancellation that arrives meanwhile is left in ``shield``, for the caller to raise.
        """
        raise NotImplementedError

    def report(
        self,
        event_type: type[Event],
        error: BaseException | None = None,
        phase: Phase | None = None,
        **details: Any,
    ) -> None:
        """Send an event, if there is a listener or a debug log to receive it."""
        listeners = self.runtime.listeners
        if listeners or logs_debug():
            phase = phase or ("initialize" if event_type in (Starting, Started) else self.phase)
            self.reporter.report(listeners, event_type, phase, error, **details)

    def attempts(self) -> Attempts:
        """The record of tries that all starts of this resource share. It must have a policy."""
        run_state, policy = self.run_state, self.recipe.settings.retry
        assert policy is not None
        run_state.attempts = run_state.attempts or {}
        return run_state.attempts.setdefault(self.node.slot, Attempts(policy))

    def report_retry(self, kind: type[Retrying], failure: Failure, attempts: Attempts) -> None:
        """Tell the log and the listeners that there will be another try."""
        delay, what = attempts.delay or 0.0, f"{failure.name} failed to {failure.phase}"
        if kind is Restarting:
            what += f", so {self.node.name} is restarted"
        when = describe_retry(delay, attempts.next, attempts.policy.attempts)
        self.runtime.error_log.warning(logger, failure.name, failure.error, "%s; %s", what, when)
        self.report(kind, failure.error, failure.phase, attempt=attempts.next, delay=delay)

    def _publish(self) -> None:
        """Put the value in its home's cache, from where anybody can resolve it."""
        self.run_state.home.instances[self.node.slot] = self.steps.value
        self.up, self.phase = True, "run"
        if self.run_state.attempts:
            self._note_recovery()
        if self.node.scope == SINGLETON:
            self.run_state.home.note_started(self.node)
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
        """Remove the resource from its run, drop its value, and tell the watchers."""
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
        """Construct the resource, and return its set-up to be awaited.

        Like `_tear_down`, this is no coroutine, because one more frame shows in the cost of a job.
        """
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
                # An injected fault may have kept the coroutine from being awaited.
                self.steps.handle.close()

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
        """Report the stop, and return the outcome to give to the tear-down.

        A singleton gets the outcome only if its ``dispose`` asks for it. A singleton generator
        always resumes normally, so that its clean-up needs no ``finally``.
        """
        self.phase = "dispose"
        if self.runtime.listeners or logs_debug():
            if self._reporter is not None and self._reporter.last is Starting:
                self.report(Started)  # The set-up did return, though too late to be used.
            self.report(Stopping)
        if outcome is None or (self.node.scope == SINGLETON and not self.recipe.takes_outcome):
            return None
        return outcome

    def _start_failed(
        self, error: BaseException | None, timeout: float | None = None, *, final: bool = False
    ) -> None:
        """Record a failed set-up in `failures`, unless the policy allows another try.

        In that case `failures` stays empty. The caller then finds the resource neither up nor
        failed, and starts a new `Resource` for the node, which first waits out the back-off.

        Args:
            timeout: The limit, if the set-up was cancelled for passing it.
            final: Do not try again, whatever the policy says.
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
        """Report how the tear-down ended, and return whether it succeeded."""
        if error is not None and outcome is not None:
            error = without_outcome(error, outcome)
        if error is None and timeout is None:
            if self._reporter is not None:
                self.report(Stopped)
            return True
        self.run_state.home.record_stop_failure(self._failure(error, timeout), self)
        return False

    def _failure(self, error: BaseException | None, timeout: float | None) -> Failure:
        """Turn what a step raised into a `Failure`, and send the event.

        A bare cancellation becomes a TimeoutError if ``timeout`` is given, and is otherwise stray.
        """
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
    """Wait until the node's next try is due, and return nothing.

    If a stop or a crash comes first, give up, and return the node's failures so far.
    """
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
    """The resource whose code is running, then the one whose code started that, and so on."""
    resource = current_resource.get()
    while resource is not None and not resource.gone:
        yield resource
        resource = resource.outer


def starting() -> list[Resource]:
    """The innermost of `enclosing` that are not up yet. Their set-ups await the caller."""
    if current_resource.get() is None:
        return []
    return list(takewhile(lambda resource: not resource.up, enclosing()))


def note_uses(nodes: Iterable[Node]) -> None:
    """Record that the set-up that is running, if one is, has resolved these nodes.

    Its resource is then stopped before the resources that the nodes are built on.
    """
    user = current_resource.get()
    if user is not None and not user.up:
        for node in nodes:
            user.uses += (node,) if node.resource else tuple(nearest_resources(node))


def asked_for_while_starting(wanted: Resource) -> CircularDependencyError:
    """The error for a set-up that would wait for a resource that is in turn waiting for it."""
    between = takewhile(lambda resource: resource is not wanted, starting())
    name = wanted.node.name
    return problem(
        CircularDependencyError,
        f"{name} is asked for while it is being started.",
        "Its start resolves something that needs it. Ask for that later, in a method.",
        at=wanted.node,
        path=[name, *reversed([resource.node.name for resource in between]), name],
    )
