"""One run of one resource: the user's own steps, in whichever task calls them."""

from __future__ import annotations

import math
from collections.abc import Awaitable, Iterator
from contextlib import asynccontextmanager, contextmanager
from contextvars import ContextVar
from functools import partial
from itertools import takewhile
from logging import DEBUG
from types import AsyncGeneratorType, CoroutineType, GeneratorType
from typing import TYPE_CHECKING, Any

from .._compat import add_note
from .._declare.scope import SINGLETON
from .._graph.node import Form, Node, Recipe, nearest_resources
from .._graph.problems import problem
from .._resolve.notes import culprit_of
from ..errors import Aborted, CircularDependencyError, Phase
from ..events import Event, Failed, Started, Starting, Stopped, Stopping
from .lines import describe_lines, interrupted_at
from .loop import Loop
from .reporting import Reporter, logger
from .verdict import Failure, leaves, without, without_cancellation
from .waiting import Inbox, Shield

if TYPE_CHECKING:
    from .lifetime import Lifetime

_manager = contextmanager(lambda generator: generator)
_async_manager = asynccontextmanager(lambda generator: generator)


current_resource: ContextVar[Resource | None] = ContextVar("current_resource", default=None)
"""Whose code is running: in its own steps, in its background tasks, and in tasks they start."""


class Resource:
    """Used as it is, it runs inline. `Owner` gives it a task.

    Attributes:
        handle: What calling the target gave: an instance, a coroutine or a context manager.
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
        self.up = True
        self.phase = "run"
        self.lifetime.host._instances[self.node.slot] = self._value
        self._tell()
        self.report(Started)

    def retire(self) -> None:
        """Take it off the books, and let go of what it held."""
        self.gone = True
        self.handle = self._value = self.outer = None
        self.lifetime.resources.pop(self.node.slot, None)
        self._tell()

    def whereabouts(self) -> str:
        return f"{self.phase}, inline in the task that opened its scope"

    def start_now(self) -> Failure | None:
        """Start a resource that needs no awaiting."""
        faults = self.lifetime.runtime.faults
        self.outer = current_resource.get()
        token = current_resource.set(self)
        self.report(Starting)
        try:
            if faults is not None:
                faults.before(self.node, "construct")
            self._construct()
            if faults is not None:
                faults.before(self.node, "initialize")
            self._value = self.handle.__enter__()
        except BaseException as error:
            return self._failed(error)
        finally:
            current_resource.reset(token)
        self.started = True
        return None

    def stop_now(self, outcome: BaseException | None) -> Failure | None:
        """Stop a resource that needs no awaiting."""
        faults = self.lifetime.runtime.faults
        self._begin_stop()
        try:
            try:
                self.handle.__exit__(*self._exc_info(outcome))
            finally:
                if faults is not None:
                    faults.before(self.node, "dispose")
        except BaseException as error:
            return self._judge_stop(error, outcome)
        self.report(Stopped)
        return None

    async def start_inline(self, loop: Loop) -> Failure | None:
        """Start it in this task. A cancellation of the task comes out."""
        timeout = self.recipe.settings.start_timeout
        error: BaseException | None = None
        self.outer = current_resource.get()
        token = current_resource.set(self)
        self.report(Starting)
        try:
            if timeout is None:
                await self._start()
            else:
                with loop.cancel_scope(deadline=loop.now() + timeout) as scope:
                    try:
                        await self._start()
                    except BaseException as caught:
                        error = caught
                        raise
                timeout = timeout if scope.cancel_called else None
        except BaseException as caught:
            if without_cancellation(caught, loop) is None and loop.is_being_cancelled():
                self._judge_start(caught, None, aborted=True)
                raise
            error, timeout = caught, None
        finally:
            current_resource.reset(token)
        return self._judge_start(error, timeout)

    async def stop_inline(
        self, outcome: BaseException | None, loop: Loop, shield: Shield
    ) -> Failure | None:
        """Stop it in this task. A cancellation that gets through is left with the shield."""
        timeout = self.recipe.settings.stop_timeout
        deadline = math.inf if timeout is None else loop.now() + timeout
        error: BaseException | None = None
        token = current_resource.set(self)
        self._begin_stop()
        try:
            with loop.cancel_scope(shield=True, deadline=deadline) as scope:
                try:
                    await self._stop(outcome)
                except BaseException as caught:
                    error = caught
                    raise
        except BaseException as caught:
            error = caught
            if isinstance(caught, loop.Cancelled) and loop.is_being_cancelled():
                logger.warning("Task.cancel() interrupted the inline dispose of %s", self.node.name)
                shield.hold(caught)
                self.report(Failed, Aborted("its dispose was cancelled"))
                return None
        finally:
            current_resource.reset(token)
        return self._judge_stop(error, outcome, timeout if scope.cancel_called else None)

    async def _start(self) -> None:
        faults = self.lifetime.runtime.faults
        if faults is None:
            self._construct()
            await self._initialize()
            return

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

    def _construct(self) -> None:
        lifetime = self.lifetime
        made = lifetime.runtime.resolver.construct(self.node, lifetime.host)
        if self.recipe.form is not Form.CLASS:
            if type(made) is AsyncGeneratorType:
                made = _async_manager(made)
            elif type(made) is GeneratorType:
                made = _manager(made)
        self.handle = made
        self.phase = "initialize"

    async def _initialize(self) -> None:
        form, handle = self.recipe.form, self.handle
        if form is Form.CLASS:
            await handle.initialize()
            self._value = handle
        elif form is Form.ASYNC_CONTEXT:
            self._value = await handle.__aenter__()
        else:
            self._value = await handle if form is Form.COROUTINE else handle.__enter__()
        self.started = True

    async def _dispose(self, outcome: BaseException | None) -> None:
        form, handle = self.recipe.form, self.handle
        if form is Form.CLASS:
            await (handle.dispose(outcome) if self.recipe.takes_outcome else handle.dispose())
        elif form is Form.ASYNC_CONTEXT:
            await handle.__aexit__(*self._exc_info(outcome))
        elif form is Form.CONTEXT:
            handle.__exit__(*self._exc_info(outcome))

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


def note_use(node: Node) -> None:
    """Have the resource that is starting, if one is, stop before what this node is built on."""
    user = current_resource.get()
    if user is not None and not user.up:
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
