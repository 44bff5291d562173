"""Measuring for how long each step keeps the event loop from running anything else.

A step holds the loop from each time that it is resumed until it next awaits. The timer drives each
step's coroutine itself, and so reads the clock at both ends of every such turn. A task that a
resource has started is in no step, so its holds are estimated from another thread's samples.
"""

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
    """A `Faults` hook that injects nothing, and records each `Hold`. Make it in the loop's thread.

    Args:
        row_of: Gives a node's row, or None if the node has none.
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
        """Begin a new hold for a dependency that is built within a step, to name it separately."""
        row, current = self._row_of(node), self._current
        if current is not None and phase != "dispose" and threading.get_ident() == self._thread:
            self._switch(_hold(node, row, current.row, current.phase, self._now()))

    async def around(self, node: Node, phase: Phase, step: Callable[[], Awaitable[object]]) -> None:
        """Run an awaited step, and record each of its turns as a hold."""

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
        """Note the line that the event loop is running. The sampling thread calls this.

        Args:
            look: Gives the stack of the task that is running.
        """
        with self._lock:
            lines, node = look(), self._constructing
            # No hook is called when a resource's dependencies are built and its own constructor
            # begins. So switch the hold back to the resource when a sample finds it there.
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
            # The user's code is running outside any step, so this is a task that a resource has
            # started. Consecutive samples make up one hold.
            if last is None:
                self._others.append(Hold(now, now))
            self._others[-1].ended = now
            self._others[-1].samples[place] += 1

    def all_holds(self) -> list[Hold]:
        """Return each stretch of code between two awaits, in order of time."""
        return sorted([*self._holds, *self._others], key=lambda hold: hold.began)

    def _switch(self, hold: Hold | None) -> None:
        """End the current hold, if there is one, and make ``hold`` the current one."""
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
    """Begin a hold for the node's code. ``own`` is the node's row, and ``row`` the step's row."""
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
