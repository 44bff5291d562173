"""The task that owns one resource from before ``initialize`` until after ``dispose``."""

from __future__ import annotations

import math
from typing import TYPE_CHECKING, Any

from .._graph.node import Node
from ..errors import Aborted
from ..events import Failed, Starting
from .lines import describe_lines, interrupted_at, suspended_at
from .loop import Loop, uninterruptible
from .resource import Resource, current_resource
from .verdict import Failure, without, without_cancellation
from .waiting import Shield

if TYPE_CHECKING:
    from .lifetime import Lifetime


class Owner(Resource):
    """Both steps run in one task and in the same cancel scopes, so that a resource can hold a
    task group or cancel scope open between them.

    There are two scopes because a cancellation cannot be withdrawn. The outer one cancels the
    start. Once that is over, the inner one becomes a shield against it, and carries the deadline
    of ``dispose``.

    Attributes:
        failure: Why it did not start, if that is for its starter to report.
        released: Set when it is told to stop.
    """

    __slots__ = (
        "_aborted",
        "_background",
        "_loop",
        "_outcome",
        "_start_scope",
        "_task",
        "failure",
        "released",
    )

    def __init__(self, node: Node, lifetime: Lifetime, loop: Loop) -> None:
        super().__init__(node, lifetime)
        self._loop = loop
        self._start_scope = loop.cancel_scope(shield=True)
        self._aborted = False
        self._background: list[_Background] = []
        self._outcome: BaseException | None = None
        self._task: Any = None
        self.failure: Failure | None = None
        self.released = loop.signal()

    def abort(self) -> None:
        """Cancel its start, unless that is over."""
        if not self.up and not self._start_scope.cancel_called:
            self._aborted = True
            self._start_scope.cancel()

    def release(self, outcome: BaseException | None) -> None:
        """Tell it to stop."""
        self._outcome = outcome
        for task in self._background:
            task.scope.cancel()
        self.released.set()

    def whereabouts(self) -> str:
        running = [task.task for task in self._background if not task.ended.is_set()]
        task = next(filter(None, running), self._task)
        where = describe_lines(suspended_at(self._loop.coroutine_of(task)))
        return f"{'background task' if running else self.phase} {where}"

    @uninterruptible
    async def run(self) -> None:
        loop = self._loop
        self._task = loop.current_task()
        self.outer = current_resource.get()
        current_resource.set(self)
        stop_scope = loop.cancel_scope()
        try:
            with self._start_scope, stop_scope:
                usable = not self._aborted and await self._run_start()
                stop_scope.shield = True
                if usable:
                    self.publish()
                    await self._run_stop(await self._serve(), stop_scope)
                elif self.started:
                    # It returned too late. The tasks that it began may have been cancelled.
                    self._outcome = Aborted("its start was given up")
                    await self._run_stop(None, stop_scope)
        except Exception as error:
            # The scopes refuse to close around one that the resource has left open.
            stop_scope.cancel()
            leak = RuntimeError(
                f"{self.node.name} left a task group or cancel scope open. Close it also when "
                f"{self.phase} fails or is cancelled, with try/finally."
            )
            leak.__cause__ = error
            self.lifetime.failures.append(Failure(self.node.target, self.phase, leak))
        finally:
            self._task = self._outcome = None
            self._background.clear()
            self.retire()

    async def _run_start(self) -> bool:
        """Returns whether it may be handed out."""
        scope, timeout = self._start_scope, self.recipe.settings.start_timeout
        if timeout is None:
            timeout = self.lifetime.runtime.start_timeout
        if timeout is not None:
            scope.deadline = self._loop.now() + timeout
        self.report(Starting)
        error = None
        try:
            await self._start()
        except BaseException as caught:
            error = caught
        timed_out = scope.cancel_called and not self._aborted
        if timeout is not None:
            scope.deadline = math.inf
        if error is None and not timed_out:
            return not self._aborted
        failure = self._judge_start(error, timeout if timed_out else None, aborted=self._aborted)
        if failure is not None and self.node in self.lifetime.entering:
            self.lifetime.crash(failure)
        else:
            self.failure = failure
        return failure is None and not self._aborted

    async def _serve(self) -> BaseException | None:
        """Wait to be released. Returns the cancellation, if something else got here first."""
        loop, lifetime = self._loop, self.lifetime
        for name in self.recipe.background:
            task = _Background(self, name, loop)
            self._background.append(task)
            lifetime.spawn(task.run, f"{self.node.name}.{name}")
        interruption = None
        try:
            await self.released.wait()
        except loop.Cancelled as caught:
            # Most likely a task has crashed in a group that the resource holds. Its error comes
            # out when dispose closes the group, but what depends on the resource goes first.
            if not self.released.is_set():
                interruption = caught
                lifetime.crash()
            await Shield(loop).wait(self.released)
        for task in self._background:
            await Shield(loop).wait(task.ended)
        return interruption

    async def _run_stop(self, interruption: BaseException | None, scope: Any) -> None:
        timeout = self.recipe.settings.stop_timeout
        if timeout is None:
            timeout = self.lifetime.runtime.stop_timeout
        if timeout is not None and self._stop_may_suspend():
            scope.deadline = self._loop.now() + timeout
        self._begin_stop()
        error = None
        try:
            await self._stop(self._outcome)
        except BaseException as caught:
            error = caught
        timed_out = scope.cancel_called
        if interruption is not None and not timed_out:
            self.phase = "run"
        failure = self._judge_stop(error, self._outcome, timeout if timed_out else None)
        if failure is None and interruption is not None:
            stray = RuntimeError(
                f"{self.node.name} was cancelled while it ran, by a cancel scope or task group "
                "that it holds open, or by Task.cancel()"
            )
            self.report(Failed, stray)
            failure = Failure(self.node.target, "run", stray, stray=True)
        if failure is not None:
            self.lifetime.failures.append(failure)


async def wait_for_release(lifetime: Lifetime | None) -> None:
    """If the caller is a task of a resource that is up there, wait until that is told to stop.

    A background task that wants more work while its host closes is about to be cancelled. It
    should neither begin the work nor fail for being refused.
    """
    owner = current_resource.get()
    if isinstance(owner, Owner) and owner.up and owner.lifetime is lifetime:
        await owner.released.wait()


class _Background:
    """One ``@background`` method of a resource that is up."""

    def __init__(self, owner: Owner, method: str, loop: Loop) -> None:
        self._owner = owner
        self._method = method
        self._loop = loop
        self.scope = loop.cancel_scope(shield=True)
        self.ended = loop.signal()
        self.task: Any = None

    @uninterruptible
    async def run(self) -> None:
        owner = self._owner
        faults = owner.lifetime.runtime.faults
        self.task = self._loop.current_task()
        try:
            with self.scope:
                method = getattr(owner.handle, self._method)
                await (method() if faults is None else faults.around(owner.node, "run", method))
        except BaseException as caught:
            self._judge(caught)
        finally:
            self.task = None
            self.ended.set()

    def _judge(self, caught: BaseException) -> None:
        owner = self._owner
        lifetime = owner.lifetime
        error = without_cancellation(caught, self._loop)
        stray = error is None and not self.scope.cancel_called
        if stray:
            where = describe_lines(interrupted_at(caught))
            name = f"{owner.node.name}.{self._method}"
            error = RuntimeError(f"{name} was cancelled {where}, and not by the container")
            error.__cause__ = caught
        elif lifetime.abort_reason is not None or lifetime.closing:
            # That its work was aborted follows from the stop, and is no failure of its own.
            error = without(error, lambda leaf: isinstance(leaf, Aborted))
        if error is not None:
            owner.report(Failed, error)
            lifetime.crash(Failure(owner.node.target, "run", error, stray))
