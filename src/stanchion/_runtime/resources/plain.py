"""`Plain`: a resource that needs no awaiting, and so runs in whichever task or thread asks."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from contextlib import suppress
from contextvars import Token, copy_context
from functools import partial
from threading import get_ident
from typing import Any, cast

from ..._graph.model.node import Node
from ...errors import Aborted
from ...events import Starting
from ..backend import on_thread, running_loop
from ..reporting.outcome import GIVEN_UP, Failure
from ..state.run_state import RunState, refusal
from ..tasks.waiting import Shield
from .inline import Inline
from .outage import require_available
from .resource import Resource, asked_for_while_starting, back_off, current_resource, starting
from .steps import UNSET, PlainSteps


class Plain(Inline):
    """A plain generator or context manager.

    Its steps are called directly. Only while `stanchion.testing` injects faults are they awaited as
    those of an `Inline` are, so that a fault can make a step hang.
    """

    __slots__ = ("_own_context",)

    _own_context: _OwnContext | None

    async def start(self) -> None:
        run_state = self.run_state
        if self.runtime.faults and run_state.loop and self.node.slot not in run_state.resources:
            await super().start()
        elif run_state.in_thread is not None:
            await run_state.in_thread(self.start_now)
        else:
            self.start_now()

    async def stop(self, outcome: BaseException | None, shield: Shield) -> None:
        in_thread = self.run_state.in_thread
        if shield.loop is not None and self.runtime.faults is not None:
            await super().stop(outcome, shield)
            return
        if shield.loop is None or in_thread is None or self.thread == get_ident():
            self._tear_down_now(outcome)
        else:
            await in_thread(partial(self._tear_down_now, outcome))
        self._unregister()

    def start_now(self) -> None:
        """Start the resource in this thread, unless another thread has started it first."""
        self.runtime.resolver.interpreter.exclusively(
            self.node, self.run_state.home, self._start_now
        )

    def _start_now(self) -> None:
        node, run_state = self.node, self.run_state
        for caller in starting():
            if caller.node.slot == node.slot and caller.run_state is run_state:
                raise asked_for_while_starting(caller)
        self.thread, self._own_context = get_ident(), None
        run_state.resources[node.slot] = self
        try:
            # The resource is listed in its run before the checks below. So a close or a restart in
            # another thread either sees it and waits, or is seen here.
            if self.runtime.outages:
                require_available(node, run_state.home)
            if not run_state.refuses_starts and self._set_up_now():
                with self.runtime.lock:
                    if not run_state.refuses_starts:
                        self._publish()
        finally:
            if not self.up:
                if self.steps.value is not UNSET:
                    self._tear_down_now(Aborted(GIVEN_UP))
                self._unregister()
                run_state.home.announce()
        if run_state.refuses_starts and not self.up and not self.failures:
            raise refusal(node, run_state.home)

    def _set_up_now(self) -> bool:
        """Construct the resource and run its set-up. Returns whether that succeeded."""
        faults = self.runtime.faults
        self.outer = current_resource.get()
        token = current_resource.set(self)
        self.report(Starting)
        try:
            if faults is not None:
                faults.before(self.node, "construct")
            self._construct()
            if faults is not None:
                faults.before(self.node, "initialize")
            set_up = cast(PlainSteps, self.steps).set_up_now
            if self._is_in_other_task():
                self._own_context = _OwnContext()
                self._own_context.set_up(set_up)
            else:
                set_up()
        except BaseException as error:
            self._start_failed(error)
            return False
        finally:
            current_resource.reset(token)
        return True

    def _is_in_other_task(self) -> bool:
        """Whether the caller is a task, but not the one that opened the scope and will close it."""
        loop = self.run_state.loop
        if loop is None or self.run_state.home.parent is None or running_loop() is not loop:
            return False
        return loop.current_task() is not self.run_state.opener

    def _tear_down_now(self, outcome: BaseException | None) -> None:
        faults = self.runtime.faults
        try:
            try:
                tear_down = cast(PlainSteps, self.steps).tear_down_now
                if self._own_context is None:
                    tear_down(self._begin_stop(outcome))
                else:
                    self._own_context.tear_down(partial(tear_down, self._begin_stop(outcome)))
            finally:
                if faults is not None:
                    faults.before(self.node, "dispose")
        except BaseException as error:
            self._stop_ended(error, outcome)
        else:
            self._stop_ended(None, outcome)


class _OwnContext:
    """Runs both halves of a generator in one context, although they run in different tasks.

    A context variable can be reset only in the context in which it was set. The task that asked
    for the resource gets the variables that the set-up has set, as if it had run there.
    """

    def __init__(self) -> None:
        self._context = copy_context()
        self._passed_on: list[Token[Any]] = []

    def set_up(self, step: Callable[[], object]) -> None:
        before = self._context.copy()
        self._context.run(step)
        for variable, value in self._context.items():
            if variable not in before or before[variable] is not value:
                self._passed_on.append(variable.set(value))

    def tear_down(self, step: Callable[[], object]) -> None:
        for token in self._passed_on:
            with suppress(ValueError):  # The task that asked is not the one that is closing.
                token.var.reset(token)
        self._context.run(step)


def start_blocking(node: Node, run_state: RunState[Resource]) -> Sequence[Failure]:
    """Start a plain resource without awaiting, and return its failures if it did not start.

    The policy's further tries are made too, unless their pauses would block an event loop.
    """
    while True:
        resource = Plain(node, run_state)
        resource.start_now()
        attempts = run_state.attempts_of(node)
        if resource.failures or attempts is None or node.slot in run_state.home.instances:
            return resource.failures
        if running_loop() is not None:
            return attempts.give_up()
        if failures := on_thread.complete(back_off(run_state, node, on_thread)):
            return failures
