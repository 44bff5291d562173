"""`Inline`: a resource whose steps run in the task that opened its scope.

That saves the switches to another task, and lets the body see the context variables that the set-up
has set. The price is that ``Task.cancel()`` can interrupt the tear-down.
"""

from __future__ import annotations

from collections.abc import Awaitable, Callable

from ...errors import Aborted
from ...events import Failed, Stopped
from ..backend import current_loop
from ..reporting.outcome import GIVEN_UP, Failure, without_cancellation
from ..tasks.waiting import Shield
from .resource import Resource, current_resource
from .steps import UNSET


class Inline(Resource):
    __slots__ = ()

    inline = True

    async def start(self) -> None:
        timeout = self.recipe.settings.start_timeout
        self.run_state.resources[self.node.slot] = self
        self.outer = current_resource.get()
        token = current_resource.set(self)
        try:
            await (self._set_up() if timeout is None else self._within(timeout, self._set_up))
        except BaseException as error:
            loop = current_loop()
            if without_cancellation(error, loop) is None and loop.is_being_cancelled():
                self._start_cancelled()
                raise
            if (cancellation := loop.cancellation_behind(error)) is not None:
                loop.cancel_again(cancellation)
            self._start_failed(error, final=cancellation is not None)
        else:
            if not self.run_state.refuses_starts:
                self._publish()
        finally:
            current_resource.reset(token)
            if not self.up:
                await self._undo_start()

    async def stop(self, outcome: BaseException | None, shield: Shield) -> None:
        timeout, loop = self.recipe.settings.stop_timeout, shield.loop
        assert loop is not None
        token = current_resource.set(self)
        try:
            if timeout is not None:
                await self._within(timeout, self._tear_down, outcome, shield=True)
            elif shield.covered and not loop.cancellations_recur:
                await self._tear_down(outcome)
            else:
                with loop.cancel_scope(shield=True):
                    await self._tear_down(outcome)
            if self._reporter is not None:
                self.report(Stopped)
        except BaseException as caught:
            if isinstance(caught, loop.Cancelled) and loop.is_being_cancelled():
                self._cut_short(caught, shield)
                return
            if (cancellation := loop.cancellation_behind(caught)) is not None:
                shield.hold(cancellation)
            self._stop_ended(caught, outcome)
        finally:
            current_resource.reset(token)
            self._unregister()

    async def _within(
        self,
        timeout: float,
        step: Callable[..., Awaitable[object]],
        *args: object,
        shield: bool = False,
    ) -> None:
        """Await the step, and raise TimeoutError if it is late, even if it then returns."""
        loop, error = current_loop(), None
        with loop.cancel_scope(shield=shield, deadline=loop.now() + timeout) as scope:
            try:
                await step(*args)
            except BaseException as caught:
                error = caught
                raise
        if scope.cancel_called:
            raise self._overrun(error, timeout)

    async def _undo_start(self) -> None:
        """End a start that will not be handed out, with a tear-down if the set-up had returned."""
        if self.steps.value is UNSET:
            self._unregister()
            return
        shield = Shield(current_loop())
        await self.stop(Aborted(GIVEN_UP), shield)
        shield.pass_on()

    def _cut_short(self, cancellation: BaseException, shield: Shield) -> None:
        """Report that ``Task.cancel()`` interrupted the tear-down, and hold that cancellation."""
        shield.hold(cancellation)
        self.report(Failed, Aborted("its dispose was cancelled"))
        error = RuntimeError(f"Task.cancel() interrupted the inline dispose of {self.node.name}")
        self.run_state.home.record_stop_failure(
            Failure(self.node.target, "dispose", error, stray=True), self
        )
