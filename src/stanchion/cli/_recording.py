"""Starting and stopping a container for real, and recording a `Timeline` of it.

Three observers write to the timeline. A listener gets the container's events, which say when each
start and stop begins and ends. A `HoldTimer` is the container's `Faults` hook, and times each
stretch of code between two awaits. A thread samples the stacks, to find the line at which a slow
step is. It has to be a thread, since a step that blocks the event loop would stop a task.

An event names a component but not its binding, and the hook gets the binding's node but no event.
So a row is made at the event, and stays *unclaimed* until the hook's next call for that component
joins it to a node.
"""

from __future__ import annotations

import sys
import threading
import time
from collections.abc import Iterator
from dataclasses import dataclass
from functools import partial
from inspect import CO_COROUTINE
from itertools import dropwhile
from traceback import walk_stack
from typing import Any

import anyio

from stanchion import Aborted, Container, Scope
from stanchion.events import Event, Retrying, Starting, Stopping

from .._blocks import block
from .._container.scope import lifetime_of
from .._graph.model.node import Node, nearest_resources
from .._graph.reading.keys import NamedKey, describe
from .._runtime.reporting.user_frames import Line, suspended_at
from ..testing._fault_stack import add_faults, remove_faults
from ._hold_timer import HoldTimer
from ._loops import run_loop
from ._output import say
from ._problems import own_line
from ._timing import Row, TimedStep, Timeline

_LOOK_EVERY = 0.01
_LOCATE_EVERY = 0.2
_SLOW_AFTER = 2.0


@dataclass
class _RunningStep:
    """A start or stop that has begun and not ended, as the sampling thread sees it.

    Attributes:
        component: The component's name, which is also its thread's name under ``in_thread=True``.
        kind: ``"starting"`` or ``"stopping"``.
        looked: When the thread last looked for the step's line.
        announced: The user has been told that the step is slow.
    """

    row: Row
    component: str
    kind: str
    step: TimedStep
    coroutine: Any
    looked: float
    announced: bool = False


class Recording:
    """One start and stop of a container, which the constructor runs to its end.

    Attributes:
        error: What the container raised.
        interrupted: Ctrl-C was pressed.
        timed_out: The start was cancelled for taking too long.
    """

    def __init__(self, container: Container, backend: str, timeout: float) -> None:
        self.timeline = Timeline()
        self.error: BaseException | None = None
        self.interrupted = False
        self.timed_out = False
        self._zero = time.perf_counter()
        self._rows: dict[int, Row] = {}
        self._unclaimed: dict[int, list[Row]] = {}
        self._claimed: dict[Node, Row] = {}
        self._names: set[str] = set()
        self._under_way: dict[int, _RunningStep] = {}
        self._loop_thread = threading.get_ident()
        self._hold_timer = HoldTimer(self._row_of, self._now)
        runtime = lifetime_of(container).runtime
        add_faults(runtime, self._hold_timer)
        try:
            with container.listen(self._on_event), self._watching():
                run_loop(partial(self._run, container, timeout), backend)
        except KeyboardInterrupt:
            self.interrupted = True
        except BaseException as error:  # SystemExit, too, is the target's failure to start.
            self.error = error
        finally:
            remove_faults(runtime, self._hold_timer)
        self.timeline.holds = self._hold_timer.all_holds()

    async def _run(self, container: Container, timeout: float) -> None:
        async def give_up() -> None:
            await anyio.sleep(timeout)
            if not self.timeline.started:
                self.timed_out = True
                for each in self._under_way.values():
                    self._locate(each)
                tasks.cancel_scope.cancel()

        async with anyio.create_task_group() as tasks:
            tasks.start_soon(give_up)
            try:
                async with container:
                    self.timeline.started = True
            except Exception as error:
                self.error = error
            tasks.cancel_scope.cancel()

    def _on_event(self, event: Event) -> None:
        """Begin or end a singleton's start or stop. The clock starts at the first such event."""
        if event.scope != Scope.SINGLETON or isinstance(event, Retrying):
            return
        if not self._rows:
            self._zero = time.perf_counter()
        now = self._now()
        if isinstance(event, Starting | Stopping):
            step = TimedStep(now, now)
            if isinstance(event, Starting):
                self._rows[event.run_id] = row = Row(event.name, event.level, [], step)
                self._unclaimed.setdefault(id(event.component), []).append(row)
                self.timeline.rows.append(row)
            elif event.run_id in self._rows:
                self._rows[event.run_id].stop = step
            # A listener is called in the task that runs the step.
            if (owner := self._rows.get(event.run_id)) is not None:
                each = _RunningStep(
                    owner, event.name, event.kind, step, _current_coroutine(), looked=now
                )
                self._under_way[event.run_id] = each
        elif (ended := self._under_way.pop(event.run_id, None)) is not None:
            ended.step.ended = now
            if event.error is not None:
                ended.step.outcome = "cancelled" if isinstance(event.error, Aborted) else "failed"
                return
            ended.step.outcome = "ok"

    def _now(self) -> float:
        return time.perf_counter() - self._zero

    def _row_of(self, node: Node) -> Row | None:
        """Return the row of a node, or None if the node is no singleton resource.

        The first call for a node claims the row that its event made, and gives the row its name and
        its dependencies.
        """
        if waiting := self._unclaimed.get(id(node.target)):
            row = waiting.pop(0)
            earlier = self._claimed.get(node)
            if earlier is not None and earlier.start.outcome == "failed":
                self._merge_retry(earlier, row)
                return earlier
            row.name = earlier.name if earlier else _name_of(node, self._names)
            self._names.add(row.name)
            row.needs = [self._claimed[n] for n in nearest_resources(node) if n in self._claimed]
            self._claimed[node] = row
        return self._claimed.get(node)

    def _merge_retry(self, row: Row, attempt: Row) -> None:
        """Fold the row of a new attempt into the row of the resource's first attempt."""
        row.retries.append(attempt.start.began)
        attempt.start.began, row.start = row.start.began, attempt.start
        self.timeline.rows.remove(attempt)
        for run_id, each in self._under_way.items():
            if each.row is attempt:
                self._rows[run_id] = each.row = row

    @block
    def _watching(self) -> Iterator[None]:
        """Sample the stacks from a thread during the block, and announce each step that is slow."""
        done = threading.Event()

        def watch() -> None:
            while not done.wait(_LOOK_EVERY):
                if self._rows:
                    self._hold_timer.sample(self._running_lines)
                for each in list(self._under_way.values()):
                    if (now := self._now()) - each.looked < _LOCATE_EVERY:
                        continue
                    each.looked = now
                    self._locate(each)
                    if now - each.step.began >= _SLOW_AFTER and not each.announced:
                        each.announced = True
                        title = f"{each.row.name} is still {each.kind}"
                        say(f"{title}{describe_position(each.step)}", "yellow", err=True)

        watcher = threading.Thread(target=watch, name="stanchion timeline", daemon=True)
        watcher.start()
        try:
            yield
        finally:
            done.set()
            watcher.join()

    def _locate(self, each: _RunningStep) -> None:
        """Record the line that a step is at, and whether it blocks, waits or is in a thread."""
        if getattr(each.coroutine, "cr_running", False):
            doing, lines = "blocking the event loop", self._running_lines()
        elif threads := [t for t in threading.enumerate() if t.name == each.component]:
            doing, lines = "in its thread", _stack_of(threads[0].ident)
        else:
            doing, lines = "waiting", suspended_at(each.coroutine)
        if (place := own_line(lines)) is not None:
            each.step.place, each.step.doing = place, doing

    def _running_lines(self) -> list[Line]:
        """Return the stack of the task that the event loop is running, outermost first."""
        stack = _stack_of(self._loop_thread)
        return list(dropwhile(lambda line: not line[0].f_code.co_flags & CO_COROUTINE, stack))


def _stack_of(thread: int | None) -> list[Line]:
    frame = sys._current_frames().get(thread or 0)
    return [] if frame is None else list(walk_stack(frame))[::-1]


def _name_of(node: Node, taken: set[str]) -> str:
    """Return a name for the node's row that is not in ``taken``, if there is one.

    A named binding shows its name. Otherwise the key or the module is added only if it is needed.
    """
    names = [key.name for key in node.keys if isinstance(key, NamedKey)]
    marks = [describe(node.keys[0]), getattr(node.target, "__module__", "")]
    choices = [f"{node.name} ({mark})" for mark in [*names, *marks] if mark != node.name]
    choices = choices if names else [node.name, *choices]
    return next((name for name in choices if name not in taken), choices[0])


def describe_position(step: TimedStep) -> str:
    """Return ``, waiting at db.py:12``, or "" if the step was never seen in the user's code."""
    return f", {step.doing} at {step.place}" if step.place else ""


def _current_coroutine() -> Any:
    try:
        return anyio.get_current_task().coro
    except RuntimeError:  # A plain generator that a worker thread has resolved.
        return None
