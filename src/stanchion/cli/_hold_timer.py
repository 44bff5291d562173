"""Measuring for how long each step keeps the event loop from running anything else."""

from __future__ import annotations

import inspect
import threading
from collections.abc import Awaitable, Callable, Coroutine
from typing import Any, get_origin

from .._graph.model.node import Form, Node
from .._runtime.reporting.user_frames import Line
from ..errors import Phase
from ._problems import own_line
from ._timing import Hold, Row


class HoldTimer:
    """A container's `Faults` that injects none. Make it in the thread of the event loop.

    Args:
        row_of: Gives the row of a resource that has one.
        now: The timeline's clock.
    """

    def __init__(self, row_of: Callable[[Node], Row | None], now: Callable[[], float]) -> None:
        self._holds: list[Hold] = []
        self._row_of, self._now = row_of, now
        self._thread = threading.get_ident()
        self._current: Hold | None = None
        self._constructing: Node | None = None
        self._lock = threading.RLock()
        self._last_seen: float | None = None
        self._others: list[Hold] = []

    def before(self, node: Node, phase: Phase) -> None:
        """What is built on the way to a resource answers for its own time."""
        row, current = self._row_of(node), self._current
        if current is not None and phase != "dispose" and threading.get_ident() == self._thread:
            self._switch(_hold(node, row, current.row, current.phase, self._now()))

    async def around(self, node: Node, phase: Phase, step: Callable[[], Awaitable[object]]) -> None:
        async def call() -> None:
            await step()

        def take_turn(turn: Callable[[], Any]) -> Any:
            outer, row = self._current, self._row_of(node)
            self._constructing = node if phase == "construct" else None
            self._switch(_hold(node, row, row, phase, self._now()))
            try:
                return turn()
            finally:
                self._switch(outer and outer.again(self._now()))

        await _InTurns(call(), take_turn)

    def sample(self, look: Callable[[], list[Line]]) -> None:
        """Called by another thread. ``look`` gives the stack of the task that is running."""
        with self._lock:
            lines, node = look(), self._constructing
            # No hook tells when what a resource needs is built, and its own constructor begins.
            if node and self._current and self._current.row and _is_in_constructor(node, lines):
                row = self._current.row
                if self._current.name != row.name:
                    self._switch(_hold(node, row, row, "construct", self._now()))
            current = self._current
        place, now, last = own_line(lines), self._now(), self._last_seen
        self._last_seen = now if place and current is None else None
        if place and current is not None:
            current.samples[place] += 1
        elif place:
            # A task that a resource has begun. No step is around it, so samples must do.
            if last is None:
                self._others.append(Hold(now, now))
            self._others[-1].ended = now
            self._others[-1].samples[place] += 1

    def all_holds(self) -> list[Hold]:
        """Each stretch of code between two awaits, in order."""
        return sorted([*self._holds, *self._others], key=lambda hold: hold.began)

    def _switch(self, hold: Hold | None) -> None:
        with self._lock:
            if self._current is not None:
                self._current.ended = self._now() if hold is None else hold.began
                self._holds.append(self._current)
            self._current = hold


def _is_in_constructor(node: Node, lines: list[Line]) -> bool:
    cls = get_origin(node.target) or node.target
    code = getattr(inspect.unwrap(cls.__init__), "__code__", None)
    return any(frame.f_code is code for frame, _ in lines)


def _hold(node: Node, own: Row | None, row: Row | None, phase: Phase, now: float) -> Hold:
    plain = node.resource is None or node.resource.form is Form.CONTEXT
    is_factory = plain and not isinstance(node.target, type)
    return Hold(now, now, row, own.name if own else node.name, phase, is_factory)


class _InTurns:
    """Awaits a coroutine, with each of its turns passed through a function.

    Unlike a generator, it lets `await_chain` see the coroutine that it waits for.
    """

    __slots__ = ("_coroutine", "_take_turn")

    def __init__(
        self, coroutine: Coroutine[Any, Any, None], take_turn: Callable[[Callable[[], Any]], Any]
    ) -> None:
        self._coroutine, self._take_turn = coroutine, take_turn

    def __await__(self) -> Any:
        return self

    def __next__(self) -> Any:
        return self.send(None)

    def send(self, value: object) -> Any:
        return self._take_turn(lambda: self._coroutine.send(value))

    def throw(self, *error: Any) -> Any:
        # Python passes one argument or three, and warns of three when it is given them.
        return self._take_turn(lambda: self._coroutine.throw(error[min(len(error) - 1, 1)]))

    def close(self) -> None:
        self._coroutine.close()
