"""A resource that runs in the task, or the thread, that asks for it."""

from __future__ import annotations

import math
from functools import partial
from threading import get_ident
from typing import TYPE_CHECKING

from .._graph.node import Form, Node
from ..errors import Aborted
from ..events import Failed, Starting, Stopped
from .admission import admit, refusal
from .loop import Loop
from .reporting import logger
from .resource import Resource, asked_for_while_starting, current_resource, starting
from .verdict import Failure, without_cancellation
from .waiting import Shield

if TYPE_CHECKING:
    from .lifetime import Lifetime

_CONTEXT = Form.CONTEXT
_GIVEN_UP = "its start was given up"


class Inline(Resource):
    """Starting returns its failure, for the starter to report. Stopping files it itself."""

    __slots__ = ()

    def whereabouts(self) -> str:
        return f"{self.phase}, inline in the task that opened its scope"

    async def start(self, shield: Shield) -> Failure | None:
        """Start it in this task. A cancellation of the task comes out."""
        lifetime, node, loop = self.lifetime, self.node, shield.loop
        if self.recipe.form is _CONTEXT and (
            lifetime.loop is None or lifetime.runtime.faults is None
        ):
            if lifetime.in_thread is None:
                return start_now(node, lifetime)
            failure: Failure | None = await lifetime.in_thread(partial(start_now, node, lifetime))
            return failure
        if lifetime.disposing:
            raise refusal(lifetime, node)
        lifetime.resources[node.slot] = self
        timeout = self.recipe.settings.start_timeout
        self.outer = current_resource.get()
        token = current_resource.set(self)
        try:
            self.report(Starting)
            try:
                if timeout is None:
                    await self._start()
                elif (failure := await self._start_within(timeout, loop)) is not None:
                    return failure
            except BaseException as error:
                return self.start_raised(error, loop)
            if not lifetime.disposing:
                self.publish()
                return None
        finally:
            current_resource.reset(token)
            if self.started and not self.up:
                await self.give_up(shield)
            elif not self.up:
                self.retire()
        await admit(lifetime, node)  # Raises, since the stop has begun without it.
        return None

    def start_raised(self, error: BaseException, loop: Loop) -> Failure | None:
        """The failure that an exception stands for. A cancellation of the task is raised again."""
        cancelled = without_cancellation(error, loop) is None and loop.is_being_cancelled()
        failure = self._judge_start(error, None, aborted=cancelled)
        if cancelled:
            raise error
        return failure

    async def give_up(self, shield: Shield) -> None:
        """Stop one that started too late to be handed out."""
        await self.stop(Aborted(_GIVEN_UP), shield)

    async def stop(self, outcome: BaseException | None, shield: Shield) -> None:
        """Stop it in this task. A cancellation that gets through is left with the shield."""
        lifetime = self.lifetime
        if self.recipe.form is _CONTEXT and lifetime.runtime.faults is None:
            if lifetime.in_thread is None:
                self.stop_now(outcome)
            else:
                self.retire(await lifetime.in_thread(partial(self._exit, outcome)))
            return
        loop, timeout = shield.loop, self.recipe.settings.stop_timeout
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
            failure = self.stop_raised(caught, outcome, shield)
        else:
            failure = self._judge_stop(error, outcome, timeout if scope.cancel_called else None)
        finally:
            current_resource.reset(token)
        self.retire(failure)

    def stop_raised(
        self, error: BaseException, outcome: BaseException | None, shield: Shield
    ) -> Failure | None:
        """The failure that an exception stands for. A cancellation of the task is held."""
        if isinstance(error, shield.loop.Cancelled) and shield.loop.is_being_cancelled():
            logger.warning("Task.cancel() interrupted the inline dispose of %s", self.node.name)
            shield.hold(error)
            self.report(Failed, Aborted("its dispose was cancelled"))
            return None
        return self._judge_stop(error, outcome)

    def stop_now(self, outcome: BaseException | None) -> None:
        """Stop a resource that needs no awaiting."""
        self.retire(self._exit(outcome))

    async def _start_within(self, timeout: float, loop: Loop) -> Failure | None:
        error = None
        with loop.cancel_scope(deadline=loop.now() + timeout) as scope:
            try:
                await self._start()
            except BaseException as caught:
                error = caught
                raise
        return self._judge_start(error, timeout if scope.cancel_called else None)

    def _enter(self) -> Failure | None:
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
            self._initialize_now()
        except BaseException as error:
            return self._failed(error)
        finally:
            current_resource.reset(token)
        return None

    def _exit(self, outcome: BaseException | None) -> Failure | None:
        faults = self.lifetime.runtime.faults
        self._begin_stop()
        try:
            try:
                self._dispose_now(outcome)
            finally:
                if faults is not None:
                    faults.before(self.node, "dispose")
        except BaseException as error:
            return self._judge_stop(error, outcome)
        self.report(Stopped)
        return None


def start_now(node: Node, lifetime: Lifetime) -> Failure | None:
    """Start a resource that needs no awaiting, from any thread, unless it is up."""
    failure = None

    def start() -> None:
        nonlocal failure
        if lifetime.disposing:
            raise refusal(lifetime, node)
        for caller in starting():
            if caller.node.slot == node.slot and caller.lifetime is lifetime:
                raise asked_for_while_starting(caller)
        resource = Inline(node, lifetime)
        failure = resource._enter()
        if failure is None:
            with lifetime.runtime.adopting:
                if not lifetime.disposing:
                    resource.publish()
                    return
            failure = resource._exit(Aborted(_GIVEN_UP))
        resource.retire()
        if failure is None:
            raise refusal(lifetime, node)

    # Listed before it looks at `disposing`, so that a close either waits for it or is seen by it.
    thread = get_ident()
    lifetime.threads_starting.append(thread)
    try:
        lifetime.runtime.resolver.interpreter.exclusively(node, lifetime.host, start)
    finally:
        lifetime.threads_starting.remove(thread)
    return failure
