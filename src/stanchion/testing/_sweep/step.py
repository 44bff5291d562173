"""Running the user's code one await at a time, and forcing it to end when it hangs.

The sweep has to see each await of a step, to count the awaits and to cancel at an exact one. It
also has to get out of a step that ignores cancellation, or the test would never end. Neither is
possible from outside a coroutine. So `TrialStep._drive` stands between the step's coroutine and the
event loop, and passes each message on by hand. That lets it call ``on_await`` before every
suspension, note each cancellation that the loop delivers, and throw in `Abandoned`.

A step that was abandoned always ends in an `InjectedFault`, if it raises at all. The container so
treats it as an ordinary failure, and never sees `Abandoned`.
"""

from __future__ import annotations

import asyncio
import gc
import sys
import types
from collections.abc import Awaitable, Callable, Generator
from contextvars import ContextVar
from typing import Any, NoReturn

import anyio

from ..._graph.model.node import Node
from ..._runtime.api import (
    Line,
    Owner,
    await_chain,
    current_loop,
    current_resource,
    interrupted_at,
    suspended_at,
)
from .._chaos import InjectedFault
from .sites import Site, UserCode

current_step: ContextVar[TrialStep | None] = ContextVar("current_step", default=None)
"""The step that the running code works for. Tasks and callbacks inherit it from their starter."""


class Abandoned(BaseException):
    """Thrown into a step that has run out of time. ``except Exception`` does not catch it."""


class TrialStep:
    """One phase of one resource, or the scenario if ``node`` is None. Make it in the step's task.

    Attributes:
        executing: On the class: the step whose code the event loop is running at this instant.
        code: The user's code of the step's run. Its identity also tells one run from another.
        owner: The resource's own task, if the resource has one.
        age: The seconds that the `HangDetector` has counted against the step.
        cancellation: The last cancellation that was raised in the step.
        abandoned: How many times the step has been forced to end.
        on_await: Called in the step's task each time that the step is about to be suspended. It
            returns True if it has cancelled that very wait.
    """

    executing: TrialStep | None = None

    def __init__(self, node: Node | None, phase: str, code: UserCode) -> None:
        self.node = node
        self.phase = phase
        self.code = code
        resource = current_resource.get()
        self.owner = resource if isinstance(resource, Owner) and resource.node is node else None
        self.age = 0.0
        self.cancellation: BaseException | None = None
        self.abandoned = 0
        self.on_await: Callable[[TrialStep], bool | None] | None = None
        self._loop = current_loop()
        self._task = self._loop.current_task()
        self._coroutine: Any = None
        self._must_end = False
        self._thrown: Abandoned | None = None

    def lines(self) -> list[Line]:
        """Return where the step is suspended, or else where it was cancelled, outermost first."""
        return suspended_at(self._coroutine) or interrupted_at(self.cancellation)

    def sites(self) -> tuple[Site, ...]:
        return self.code.sites(self.lines())

    async def run(self, function: Callable[[], Awaitable[object]]) -> None:
        """Await ``function()`` as this step."""

        async def call() -> None:
            await function()

        self._coroutine = call()
        token = current_step.set(self)
        try:
            await self._drive()
        except BaseException as error:
            if not self.abandoned:
                raise
            raise InjectedFault("the sweep stopped waiting") from error
        finally:
            if current_step.get() is self:  # False if the coroutine is collected outside its task.
                current_step.reset(token)

    def drop_references(self) -> None:
        """Drop the run's objects. The step itself lives on in the contexts copied within it."""
        self.owner = self.cancellation = self.on_await = self._thrown = self._task = None

    def abandon(self) -> None:
        """Wake the step, even behind a shield, so that `_drive` can throw `Abandoned` into it."""
        self.abandoned += 1
        self._must_end = True
        task = self._task
        if hasattr(task, "cancel"):
            task.cancel()
            return
        # Trio has no call that wakes a task, so cancel the scope around the step, and its shields.
        shields = [scope for scope in _cancel_scopes(self._coroutine) if scope.shield]
        for scope in [*_cancel_scopes(task.coro)[-1:], *shields]:
            scope.cancel()
        if self.owner is not None and self.phase != "run":
            self.owner.overdue()

    @types.coroutine
    def _drive(self) -> Generator[Any, Any, None]:
        """Do what ``await`` would do with the step's coroutine, and watch each suspension."""
        value: Any = None
        error: BaseException | None = None
        while True:
            outer, TrialStep.executing = TrialStep.executing, self
            try:
                if self._must_end:
                    message = self._throw_abandoned()
                elif error is None:
                    message = self._coroutine.send(value)
                else:
                    message = self._coroutine.throw(error)
            except StopIteration:
                return
            finally:
                TrialStep.executing = outer
            if self.on_await and self.on_await(self) and type(message) is asyncio.Future:
                # anyio delivers a cancellation one turn of the loop later, and not at all to a wait
                # that is over by then. Cancel the future now, so that this very await is hit.
                message = None if message.cancel() else message
            try:
                value, error = (yield message), None
            except BaseException as caught:
                value, error = None, caught
            message = None  # A future keeps its result alive.
            delivered = error or getattr(value, "error", None)  # trio sends an outcome.
            if isinstance(delivered, self._loop.Cancelled):
                self.cancellation = delivered

    def _throw_abandoned(self) -> Any:
        """Throw `Abandoned` into the coroutine, and return what it yields if it goes on."""
        earlier = None if self._thrown is None else self._thrown.__traceback__
        self._must_end, self._thrown = False, Abandoned()
        if earlier is None or self.abandoned < 3:
            return self._coroutine.throw(self._thrown)

        # The step has caught Abandoned twice, so it must loop around `except BaseException`. The
        # way out is to raise inside that except clause, which only a trace function can do.
        def trace(frame: types.FrameType, event: str, argument: object) -> Any:
            if event == "line" and frame.f_lineno != earlier.tb_lineno:
                _raise_abandoned()
            return trace if frame is earlier.tb_frame else None

        previous = sys.gettrace()
        sys.settrace(trace)
        try:
            return self._coroutine.throw(self._thrown)
        finally:
            sys.settrace(previous)


def _cancel_scopes(coroutine: Any) -> list[Any]:
    """Return the cancel scopes that a suspended coroutine is inside, outermost first."""
    kinds = sys.modules["trio"].CancelScope, anyio.CancelScope
    held = gc.get_referents(*(part for link in await_chain(coroutine) for part in link))
    # A with block holds the bound __exit__ of its context manager.
    managers = [item.__self__ for item in held if type(item) is types.MethodType]
    return [manager for manager in managers if isinstance(manager, kinds)]


def _raise_abandoned() -> NoReturn:
    raise Abandoned
