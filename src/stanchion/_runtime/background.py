"""A ``@background`` method of a resource that is up."""

from __future__ import annotations

from collections.abc import Coroutine
from contextvars import copy_context
from typing import Any

from ..errors import Aborted
from ..events import Failed
from .backend.interface import interruptible
from .lines import describe_lines, interrupted_at
from .outcome import Failure, without, without_cancellation
from .resource import Resource
from .waiting import Shield


class Background:
    """Begins when it is made.

    Attributes:
        coroutine: What it is running, until it has ended.
    """

    def __init__(self, resource: Resource, method: str) -> None:
        crew = resource.roster.hire()
        self._resource = resource
        self._method = method
        self._name = f"{resource.node.name}.{method}"
        self._loop = crew.loop
        self._scope = crew.loop.cancel_scope(shield=True)
        self._ended = crew.loop.signal()
        self.coroutine: Coroutine[Any, Any, None] | None = None
        crew.spawn(self._run, self._name, copy_context(), resource.roster.home.loop_is_ending)

    def cancel(self) -> None:
        self._scope.cancel()

    async def join(self, shield: Shield) -> None:
        while not self._ended.is_set():
            await shield.wait(self._ended.wait)

    async def _run(self) -> None:
        self._loop.watch_cancellations(None)
        try:
            with self._scope:
                self.coroutine = self._call()
                await self.coroutine
        except BaseException as caught:
            self._judge(caught)
        finally:
            self.coroutine = None
            self._ended.set()

    @interruptible
    async def _call(self) -> None:
        resource = self._resource
        faults = resource.roster.home.runtime.faults
        method = getattr(resource.steps.handle, self._method)
        await (method() if faults is None else faults.around(resource.node, "run", method))

    def _judge(self, caught: BaseException) -> None:
        resource = self._resource
        roster = resource.roster
        error = without_cancellation(caught, self._loop)
        stray = error is None and not self._scope.cancel_called
        if stray:
            where = describe_lines(interrupted_at(caught))
            error = RuntimeError(f"{self._name} was cancelled {where}, and not by the container")
            error.__cause__ = caught
        elif roster.abort_reason is not None or roster.home.closing:
            # That its work was aborted follows from the stop, and is no failure of its own.
            error = without(error, lambda leaf: isinstance(leaf, Aborted))
        if error is not None:
            resource.report(Failed, error)
            roster.home.crash(Failure(resource.node.target, "run", error, stray), resource)
