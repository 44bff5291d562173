"""A resource that runs in the task, or the thread, that asks for it."""

from __future__ import annotations

from collections.abc import Sequence
from functools import partial
from threading import get_ident
from typing import cast

from .._graph.node import Form, Node
from ..errors import Aborted
from ..events import Failed, Starting, Stopped
from .backend import on_thread, running_loop
from .backend.interface import Loop
from .outage import screen
from .outcome import GIVEN_UP, Failure, without_cancellation
from .resource import (
    Resource,
    asked_for_while_starting,
    back_off,
    current_resource,
    starting,
)
from .roster import Roster
from .steps import UNSET, PlainSteps
from .waiting import Shield

_CONTEXT = Form.CONTEXT


class Inline(Resource):
    __slots__ = ()

    inline = True

    async def start(self, loop: Loop, shield: Shield) -> None:
        timeout = self.recipe.settings.start_timeout
        self.outer = current_resource.get()
        token = current_resource.set(self)
        try:
            try:
                late = await (
                    self._set_up() if timeout is None else self._set_up_within(timeout, loop)
                )
            except BaseException as error:
                if without_cancellation(error, loop) is None and loop.is_being_cancelled():
                    self._start_cancelled()
                    raise
                self._start_failed(error)
            else:
                if not late and not self.roster.sealed:
                    self._publish()
        finally:
            current_resource.reset(token)
            if not self.up and self.steps.value is UNSET:
                self._retire()
            elif not self.up:
                await self.stop(Aborted(GIVEN_UP), shield)

    async def stop(self, outcome: BaseException | None, shield: Shield) -> None:
        loop = shield.loop
        if loop is None or (self.recipe.form is _CONTEXT and self.runtime.faults is None):
            in_thread = self.roster.in_thread
            if loop is None or in_thread is None or self.thread == get_ident():
                self._tear_down_now(outcome)
            else:
                await in_thread(partial(self._tear_down_now, outcome))
            self._retire()
            return
        token = current_resource.set(self)
        try:
            if self.recipe.settings.stop_timeout is not None:
                await self._tear_down_within(self.recipe.settings.stop_timeout, outcome, loop)
                return
            if shield.covered:
                await self._tear_down(outcome)
            else:
                with loop.cancel_scope(shield=True):
                    await self._tear_down(outcome)
            if self._reporter is not None:
                self.report(Stopped)
        except BaseException as caught:
            if isinstance(caught, loop.Cancelled) and loop.is_being_cancelled():
                self._cut_short(caught, shield)
            else:
                self._stop_ended(caught, outcome)
        finally:
            current_resource.reset(token)
            self._retire()

    def start_now(self) -> Sequence[Failure]:
        """As `start`, for a resource that needs no awaiting."""
        roster = self.roster
        self.thread = get_ident()
        try:
            # It is on the roster by now, so a close or a restart either waits for it or is seen.
            if self.runtime.outages:
                screen(self.node, roster.home)
            if not roster.sealed and self._set_up_now():
                with self.runtime.lock:
                    if not roster.sealed:
                        self._publish()
        finally:
            if not self.up:
                if self.steps.value is not UNSET:
                    self._tear_down_now(Aborted(GIVEN_UP))
                self._retire()
                roster.home.announce()
        if roster.sealed and not self.up and not self.failures:
            raise roster.refusal(self.node)
        return self.failures

    async def _set_up_within(self, timeout: float, loop: Loop) -> bool:
        """Returns whether it was late."""
        error = None
        with loop.cancel_scope(deadline=loop.now() + timeout) as scope:
            try:
                await self._set_up()
            except BaseException as caught:
                error = caught
                raise
        if scope.cancel_called:
            self._start_failed(error, timeout)
        return scope.cancel_called

    async def _tear_down_within(
        self, timeout: float, outcome: BaseException | None, loop: Loop
    ) -> None:
        error = None
        with loop.cancel_scope(shield=True, deadline=loop.now() + timeout) as scope:
            try:
                await self._tear_down(outcome)
            except BaseException as caught:
                error = caught
                raise
        self._stop_ended(error, outcome, timeout if scope.cancel_called else None)

    def _set_up_now(self) -> bool:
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
            cast(PlainSteps, self.steps).set_up_now()
        except BaseException as error:
            self._start_failed(error)
            return False
        finally:
            current_resource.reset(token)
        return True

    def _tear_down_now(self, outcome: BaseException | None) -> None:
        faults = self.runtime.faults
        try:
            try:
                cast(PlainSteps, self.steps).tear_down_now(self._begin_stop(outcome))
            finally:
                if faults is not None:
                    faults.before(self.node, "dispose")
        except BaseException as error:
            self._stop_ended(error, outcome)
        else:
            self._stop_ended(None, outcome)

    def _cut_short(self, cancellation: BaseException, shield: Shield) -> None:
        shield.hold(cancellation)
        self.report(Failed, Aborted("its dispose was cancelled"))
        error = RuntimeError(f"Task.cancel() interrupted the inline dispose of {self.node.name}")
        self.roster.home.file(Failure(self.node.target, "dispose", error, stray=True), self)


def start_now(node: Node, roster: Roster[Resource]) -> Sequence[Failure]:
    """Start a resource that needs no awaiting, from any thread, unless it is up."""

    def start() -> Sequence[Failure]:
        for caller in starting():
            if caller.node.slot == node.slot and caller.roster is roster:
                raise asked_for_while_starting(caller)
        return Inline(node, roster).start_now()

    return roster.home.runtime.resolver.interpreter.exclusively(node, roster.home, start) or ()


def start_blocking(node: Node, roster: Roster[Resource]) -> Sequence[Failure]:
    """As `start_now`, with the further tries of its policy, unless those would block a loop."""
    while not (failures := start_now(node, roster)):
        attempts = roster.attempts_of(node)
        if attempts is None or node.slot in roster.home.instances:
            break
        if running_loop() is not None:
            return attempts.give_up()
        if failures := on_thread.complete(back_off(roster, node, on_thread)):
            break
    return failures
