"""Finding the health checks of a singleton, and running one without doing harm.

The problem: checks are called when things are already going badly, and by many callers at once:
probes, `Container.health`, a periodic monitor and job loops. A check that queues behind the
application's busy threads reports a healthy resource as dead. A check that hangs, and is begun
again by each caller, piles up tasks and threads.

The idea: a check has at most one run at a time. The first caller runs it, and later callers wait
for that caller's result. A plain check gets a thread of its own, and its run lasts until the
thread returns, even if the caller has given up by then. While that thread is stuck, no second one
is begun for the same start of the resource, and later callers get a timeout as well.

The invariants:

- A caller never inherits another caller's cancellation, or a timeout shorter than its own. It
  runs the check itself instead.
- A run belongs to one start of the resource. A thread that is stuck on the old connection says
  nothing about the new one, so after a restart the check may run again, up to `_MOST_RUNS` at once.
  With that many threads stuck, the check is not called, and times out until one of them returns.
"""

from __future__ import annotations

import inspect
import math
import threading
from collections.abc import Callable
from functools import partial
from operator import attrgetter
from typing import Any, NamedTuple

from ..._declare.marks import HEALTH_CHECK, CheckSettings, marked_methods
from ..._declare.scope_names import SINGLETON
from ..._graph.model.node import Kind, Node, reachable
from ..._graph.reading.keys import class_of
from ...errors import NotStartedError
from ..backend import current_loop
from ..reporting.outcome import Failure
from ..reporting.user_frames import describe_lines, interrupted_at, running_at
from ..state.runtime import Runtime
from ..tasks.waiting import Changes

# How many threads one check may have, if each restart of its resource leaves one stuck.
_MOST_RUNS = 3


class Check(NamedTuple):
    """One health check of one singleton.

    Attributes:
        bind: Takes the singleton's value, and returns the function to call.
    """

    name: str
    bind: Callable[[Any], Callable[[], Any]]
    settings: CheckSettings


def checks_of(node: Node, runtime: Runtime) -> list[Check]:
    """The marked methods of the singleton's class, and its factory's ``health_check=``."""
    if node.scope != SINGLETON:
        return []
    instances = runtime.resolver.root.instances
    cls = class_of(node.target) or class_of(node.keys[0])
    if node.kind is Kind.INSTANCE:
        cls = type(node.target())
    elif instances.get(node.slot) is not None:
        cls = type(instances[node.slot])
    methods = marked_methods(cls, HEALTH_CHECK) if cls else {}
    checks = [
        Check(f"{node.name}.{method}", attrgetter(method), settings)
        for method, settings in methods.items()
    ]
    function = node.resource.settings.health_check if node.resource else None
    if function is not None:
        settings = getattr(function, "__dict__", {}).get(HEALTH_CHECK, CheckSettings())
        name = f"the health check of {node.name}"
        checks.append(Check(name, lambda value: partial(function, value), settings))
    return checks


def awaits_demand(node: Node, runtime: Runtime) -> bool:
    """Whether the node is, or is built on, a resource that nobody has asked to start yet."""
    below = reachable([node], lambda n: n.needs if n.level and not n.resource else ())
    return any(each.resource and runtime.has_yet_to_start(each) for each in below)


def why_unavailable(node: Node, runtime: Runtime) -> NotStartedError | None:
    """The error to report if the singleton is down or in a restart. None if it can be checked."""
    if node.resource and (not runtime.running or runtime.has_yet_to_start(node)):
        return NotStartedError(f"{node.name} is not running.")
    for outage in runtime.outages:
        if outage.touches(node):
            return NotStartedError(f"{outage.node.name} is being restarted.")
    return None


async def run_check(
    runtime: Runtime, node: Node, check: Check, timeout: float | None
) -> Failure | None:
    """Run the check, or join its run under way, and return its failure if it has one.

    Callers that shared a run get the same `Failure` object.

    Args:
        timeout: The limit in seconds, unless the check states its own.
    """
    if check.settings.timeout is not None:
        timeout = check.settings.timeout
    limit, loop = math.inf if timeout is None else timeout, current_loop()
    runs: list[_Run] = runtime.check_runs.setdefault((node.slot, check.name), [])
    while True:
        if (unavailable := why_unavailable(node, runtime)) is not None:
            return Failure(node.target, "run", unavailable)
        try:
            instance = runtime.resolver.interpreter.build(node, runtime.resolver.root)
            if instance is None:
                return None
            function = check.bind(instance)
        except Exception as error:
            return Failure(node.target, "run", error)

        own = _Run(node, check, runtime.start_of(node) or id(instance), limit, runs)
        with runtime.lock:  # `Container.health` may be called from several event loops.
            run = next((other for other in runs if other.subject == own.subject), None)
            if run is None and len(runs) < _MOST_RUNS:
                runs.append(own)
            blocker = None if own in runs else run or runs[0]
        if blocker is None:
            return await own.perform(function)
        if blocker.is_stuck and blocker.answers_for(own):
            # This caller came after the timeout, so it gets a failure of its own to count.
            return own.timed_out(blocker.describe_wait())
        if not await blocker.wait(loop.now() + limit, partial(blocker.answers_for, own)):
            return own.timed_out(blocker.describe_wait())
        if blocker.answers_for(own):
            return blocker.failure


class _Run:
    """One call of one check. It is listed in ``runs`` until both its task and its thread are done.

    Attributes:
        subject: What is being checked: one start of a resource, or the id of a plain instance.
        failure: The result, which counts only if `answers_for` says so.
    """

    def __init__(
        self, node: Node, check: Check, subject: object, limit: float, runs: list[_Run]
    ) -> None:
        self.subject = subject
        self.failure: Failure | None = None
        self._node = node
        self._name = check.name
        self._limit = limit
        self._runs = runs
        self._answered = self._late = False
        self._changes = Changes()
        self._lock = threading.Lock()
        self._task_is_waiting = True
        self._thread: int | None = None  # The id of the thread, while it is inside the check.

    @property
    def is_stuck(self) -> bool:
        """Whether the check has timed out, and its thread has yet to return."""
        return self._late and self._thread is not None

    def answers_for(self, other: _Run) -> bool:
        """Whether this run has a result that the other caller can take as its own."""
        timed_out_sooner = self._late and self._limit < other._limit
        return self._answered and self.subject == other.subject and not timed_out_sooner

    async def wait(self, deadline: float, is_answered: Callable[[], bool]) -> bool:
        """Wait for an answer, or for the end of the run. Returns False at the deadline."""
        return await self._changes.until(
            current_loop(), lambda: is_answered() or self not in self._runs, deadline
        )

    def describe_wait(self) -> str:
        if self._thread is None:
            return "an earlier call has not returned"
        return f"its thread is still {describe_lines(running_at(self._thread))}"

    def timed_out(self, detail: str) -> Failure:
        error = TimeoutError(f"{self._name} did not answer within {self._limit:g} s: {detail}")
        return Failure(self._node.target, "run", error, is_synthetic=True)

    async def perform(self, function: Callable[[], Any]) -> Failure | None:
        """Call the check for all who are waiting. If this task is cancelled, they get no answer."""
        try:
            try:
                self.failure = await self._call(function)
            except Exception as error:
                self.failure = Failure(self._node.target, "run", error)
            self._answered = True
            return self.failure
        finally:
            with self._lock:
                self._task_is_waiting = False
                if self._thread is None:
                    self._runs.remove(self)
            self._changes.announce()

    async def _call(self, function: Callable[[], Any]) -> Failure | None:
        """Returns a failure if the check says no, or nothing in time. Its errors are raised."""
        import anyio  # Not at the top, to keep it out of the time that importing stanchion takes.

        loop, interruption = current_loop(), None
        with anyio.move_on_after(self._limit):
            try:
                if inspect.iscoroutinefunction(function):
                    result = await function()
                else:
                    in_thread = partial(self._call_in_thread, function)
                    result = await loop.run_in_own_thread(in_thread, self._name)
                    if inspect.isawaitable(result):
                        result = await result
            except BaseException as caught:
                interruption = caught
                in_cancelled_scope = anyio.current_effective_deadline() <= anyio.current_time()
                if isinstance(caught, loop.Cancelled) and not in_cancelled_scope:
                    where = describe_lines(interrupted_at(caught))
                    raise RuntimeError(f"{self._name} was cancelled {where}") from caught
                raise
            if result is not False:
                return None
            error = RuntimeError(f"{self._name} returned False")
            return Failure(self._node.target, "run", error, is_synthetic=True)
        self._late = True
        if self._thread is not None:
            return self.timed_out(self.describe_wait())
        return self.timed_out(f"it was waiting {describe_lines(interrupted_at(interruption))}")

    def _call_in_thread(self, function: Callable[[], Any]) -> Any:
        with self._lock:
            if not self._task_is_waiting:  # The run was given up before this thread got going.
                return None
            self._thread = threading.get_ident()
        try:
            return function()
        finally:
            with self._lock:
                self._thread = None
                if not self._task_is_waiting:
                    self._runs.remove(self)
            self._changes.announce()
