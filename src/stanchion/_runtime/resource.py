"""One run of one resource: the user's own steps, in whichever task calls them."""

from __future__ import annotations

from collections.abc import Awaitable, Iterable, Iterator
from contextvars import ContextVar
from functools import partial
from itertools import takewhile
from logging import DEBUG
from types import AsyncGeneratorType, CoroutineType, FunctionType, GeneratorType, MethodType
from typing import TYPE_CHECKING, Any

from .._compat import add_note
from .._declare.scope import SINGLETON
from .._graph.node import Form, Node, Recipe, nearest_resources
from .._graph.problems import problem
from .._resolve.notes import culprit_of
from ..errors import Aborted, CircularDependencyError, Phase
from ..events import Event, Failed, Started, Starting, Stopped, Stopping
from .generators import ENDED, NO_YIELD, finish, finish_async
from .lines import describe_lines, interrupted_at
from .reporting import Reporter, logger
from .suspension import may_suspend
from .verdict import Failure, leaves, without, without_cancellation
from .waiting import Inbox

if TYPE_CHECKING:
    from .lifetime import Lifetime
    from .runtime import Faults

# Reading a member from its Enum is slow enough to show in the cost of a job.
_CLASS, _COROUTINE, _CONTEXT = Form.CLASS, Form.COROUTINE, Form.CONTEXT

current_resource: ContextVar[Resource | None] = ContextVar("current_resource", default=None)
"""Whose code is running: in its own steps, in its background tasks, and in tasks they start."""


class Resource:
    """The base of `Inline` and `Owner`, which differ in the task that takes the steps.

    Attributes:
        handle: What calling the target gave: an instance, coroutine, generator or context manager.
        started: Its set-up has returned, so it must be stopped.
        up: It has been handed out. One whose start was given up is stopped without ever being up.
        gone: It has stopped, or has failed to start.
        outer: The resource whose code was running when this one began.
        uses: What it resolved while it started, beyond what its parameters say.
        inboxes: Those to tell, once, when it is next up or gone.
        waits_for: The inboxes that it waits on while it starts other resources.
    """

    __slots__ = (
        "_reporter",
        "_value",
        "gone",
        "handle",
        "inboxes",
        "lifetime",
        "node",
        "outer",
        "phase",
        "recipe",
        "started",
        "up",
        "uses",
        "waits_for",
    )

    def __init__(self, node: Node, lifetime: Lifetime) -> None:
        self.node = node
        self.recipe: Recipe = node.resource  # type: ignore[assignment]
        self.lifetime = lifetime
        self.phase: Phase = "construct"
        self.handle: Any = None
        self.started = self.up = self.gone = False
        self.outer: Resource | None = None
        self.uses: tuple[Node, ...] = ()
        self.inboxes: tuple[Inbox, ...] = ()
        self.waits_for: tuple[Inbox, ...] = ()
        self._value: Any = None
        self._reporter: Reporter | None = None

    def publish(self) -> None:
        """Hand it out."""
        lifetime, slot = self.lifetime, self.node.slot
        self.up = True
        self.phase = "run"
        if len(lifetime.resources) > 1:  # Last in the order, after any that it started itself.
            lifetime.resources.pop(slot, None)
        lifetime.resources[slot] = self
        lifetime.host._instances[slot] = self._value
        if self.inboxes:
            self._tell()
        if self._reporter is not None:
            self.report(Started)

    def retire(self, failure: Failure | None = None) -> None:
        """Take it off the books, and let go of what it held."""
        self.gone = True
        self.handle = self._value = self.outer = None
        self.lifetime.resources.pop(self.node.slot, None)
        if failure is not None:
            self.lifetime.failures.append(failure)
        if self.inboxes:
            self._tell()

    def whereabouts(self) -> str:
        """Its phase, and where it is waiting."""
        raise NotImplementedError

    def _start(self) -> Awaitable[None]:
        faults = self.lifetime.runtime.faults
        if faults is not None:
            return self._start_through(faults)
        self._construct()
        return self._initialize()

    async def _start_through(self, faults: Faults) -> None:
        async def construct() -> None:
            self._construct()

        await faults.around(self.node, "construct", construct)
        try:
            await faults.around(self.node, "initialize", self._initialize)
        finally:
            if isinstance(self.handle, CoroutineType):
                self.handle.close()  # A fault may have kept it from being awaited.

    def _stop(self, outcome: BaseException | None) -> Awaitable[object]:
        faults = self.lifetime.runtime.faults
        if faults is None:
            return self._dispose(outcome)
        return faults.around(self.node, "dispose", partial(self._dispose, outcome))

    def _stop_may_suspend(self) -> bool:
        handle = self.handle
        if self.lifetime.runtime.faults is not None:
            return True
        if self.recipe.form is not _CLASS:
            return type(handle) is not AsyncGeneratorType or may_suspend(handle.ag_code)
        # Exact types: a mock or a proxy may show code that is not what it runs.
        method = getattr(handle, "dispose", None)
        if type(method) is not MethodType or type(method.__func__) is not FunctionType:
            return True
        return may_suspend(method.__func__.__code__)

    def _construct(self) -> None:
        lifetime = self.lifetime
        self.handle = lifetime.runtime.resolver.construct(self.node, lifetime.host)
        self.phase = "initialize"

    async def _initialize(self) -> None:
        form, value = self.recipe.form, self.handle
        if form is _CLASS:
            await value.initialize()
        elif form is _COROUTINE:
            value = await value
        elif form is _CONTEXT:
            self._initialize_now()
            return
        elif type(value) is AsyncGeneratorType:
            try:
                value = await value.asend(None)
            except StopAsyncIteration:
                raise RuntimeError(NO_YIELD) from None
        else:
            value = await value.__aenter__()
        self._value = value
        self.started = True

    def _initialize_now(self) -> None:
        handle = self.handle
        self._value = next(handle, ENDED) if type(handle) is GeneratorType else handle.__enter__()
        if self._value is ENDED:
            raise RuntimeError(NO_YIELD)
        self.started = True

    def _dispose(self, outcome: BaseException | None) -> Awaitable[object]:
        recipe, handle = self.recipe, self.handle
        step: Awaitable[object]
        if recipe.form is _CLASS:
            step = handle.dispose(outcome) if recipe.takes_outcome else handle.dispose()
        elif recipe.form is _CONTEXT or recipe.form is _COROUTINE:
            step = self._dispose_without_awaiting(outcome)
        elif type(handle) is AsyncGeneratorType:
            step = finish_async(handle, None if self.node.scope == SINGLETON else outcome)
        else:
            step = handle.__aexit__(*self._exc_info(outcome))
        return step

    async def _dispose_without_awaiting(self, outcome: BaseException | None) -> None:
        if self.recipe.form is _CONTEXT:
            self._dispose_now(outcome)

    def _dispose_now(self, outcome: BaseException | None) -> None:
        if type(self.handle) is GeneratorType:
            finish(self.handle, None if self.node.scope == SINGLETON else outcome)
        else:
            self.handle.__exit__(*self._exc_info(outcome))

    def _exc_info(self, outcome: BaseException | None) -> tuple[Any, Any, Any]:
        if outcome is None or self.node.scope == SINGLETON:
            return None, None, None
        return type(outcome), outcome, outcome.__traceback__

    def _tell(self) -> None:
        inboxes, self.inboxes = self.inboxes, ()
        for inbox in inboxes:
            inbox.put(self)

    def _begin_stop(self) -> None:
        if self._reporter is not None and self._reporter.last is Starting:
            self.report(Started)  # It was never handed out, but it did start.
        self.phase = "dispose"
        self.report(Stopping)

    def _judge_start(
        self, error: BaseException | None, timeout: float | None, *, aborted: bool = False
    ) -> Failure | None:
        """``timeout`` is the limit that was passed, if one was."""
        if error is None and timeout is None:
            return None
        if aborted and without_cancellation(error, self.lifetime.loop) is None:
            self.report(Failed, Aborted("its start was cancelled"))
            return None
        return self._failed(error, timeout)

    def _judge_stop(
        self,
        error: BaseException | None,
        outcome: BaseException | None,
        timeout: float | None = None,
    ) -> Failure | None:
        if error is not None and outcome is not None:
            passed_on = {id(leaf) for leaf in leaves(outcome)}
            error = without(error, lambda leaf: id(leaf) in passed_on)
        if error is None and timeout is None:
            if self._reporter is not None:
                self.report(Stopped)
            return None
        return self._failed(error, timeout)

    def _failed(self, error: BaseException | None, timeout: float | None = None) -> Failure:
        name, phase = self.node.name, self.phase
        raised = without_cancellation(error, self.lifetime.loop)
        stray = raised is None and timeout is None
        if raised is None:
            where = describe_lines(interrupted_at(error))
            if timeout is None:
                raised = RuntimeError(f"{name} was cancelled {where}, and not by the container")
            else:
                doing = (
                    "it ignored its cancellation" if error is None else f"it was waiting {where}"
                )
                raised = TimeoutError(f"{name} did not {phase} within {timeout:g} s: {doing}")
            raised.__cause__ = error
        component = self.node.target
        if phase == "construct":
            component = culprit_of(raised) or component
        self.report(Failed, raised)
        return Failure(component, phase, raised, stray)

    def report(self, event_type: type[Event], error: BaseException | None = None) -> None:
        listeners = self.lifetime.runtime.listeners
        if listeners or logger.isEnabledFor(DEBUG):
            if self._reporter is None:
                self._reporter = Reporter(self.node)
            phase = "initialize" if event_type in (Starting, Started) else self.phase
            self._reporter.report(listeners, event_type, phase, error)


def enclosing() -> Iterator[Resource]:
    """The resources that may be waiting for the code that is running, innermost first."""
    resource = current_resource.get()
    while resource is not None and not resource.gone:
        yield resource
        resource = resource.outer


def starting() -> list[Resource]:
    """Those of `enclosing` whose start is waiting for the code that is running."""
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


def as_itself(failure: Failure) -> BaseException:
    """A failed start as ``resolve`` raises it: the original exception, with a note."""
    if failure.phase != "construct":
        add_note(failure.error, f"while starting {getattr(failure.component, '__name__', '')}")
    return failure.error
