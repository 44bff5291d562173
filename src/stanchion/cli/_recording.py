"""Starting and stopping a container for real, and watching where it waits."""

from __future__ import annotations

import sys
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from functools import partial
from traceback import walk_stack
from typing import Any

import anyio

from stanchion import Aborted, Container, Scope
from stanchion.events import Event, Starting, Stopping

from .._runtime.lines import suspended_at
from ._loops import run_loop
from ._output import say
from ._problems import own_line
from ._timing import Row, Step, Timeline

_LOOK_EVERY = 0.2
_SLOW_AFTER = 2.0


@dataclass
class _UnderWay:
    title: str
    step: Step
    coroutine: Any
    since: float
    announced: bool = False


class Recording:
    """One start and stop of a container.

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
        self._zero = 0.0
        self._rows: dict[int, Row] = {}
        self._started: dict[int, list[Row]] = {}
        self._under_way: dict[int, _UnderWay] = {}
        self._loop_thread = threading.get_ident()
        try:
            with container.listen(self._hear), self._watching():
                run_loop(partial(self._run, container, timeout), backend)
        except KeyboardInterrupt:
            self.interrupted = True
        except BaseException as error:  # SystemExit, too, is the target's failure to start.
            self.error = error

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

    def _hear(self, event: Event) -> None:
        if event.scope != Scope.SINGLETON:
            return
        if not self._rows:
            self._zero = event.time
        now = event.time - self._zero
        if isinstance(event, Starting | Stopping):
            step = Step(now, now)
            if isinstance(event, Starting):
                needs = [row for need in event.needs for row in self._started.get(id(need), ())]
                self._rows[event.run_id] = row = Row(event.name, event.level, needs, step)
                self.timeline.rows.append(row)
            elif event.run_id in self._rows:
                self._rows[event.run_id].stop = step
            # A listener is called in the task that runs the step.
            title, coroutine = f"{event.name} is still {event.kind}", _current_coroutine()
            self._under_way[event.run_id] = _UnderWay(title, step, coroutine, time.monotonic())
        elif (ended := self._under_way.pop(event.run_id, None)) is not None:
            ended.step.ended = now
            if event.error is not None:
                ended.step.outcome = "cancelled" if isinstance(event.error, Aborted) else "failed"
                return
            ended.step.outcome = "ok"
            if event.kind == "started":
                self._started.setdefault(id(event.component), []).append(self._rows[event.run_id])

    @contextmanager
    def _watching(self) -> Iterator[None]:
        """Watch from a thread, which also sees a resource that blocks the event loop."""
        done = threading.Event()

        def watch() -> None:
            while not done.wait(_LOOK_EVERY):
                for each in list(self._under_way.values()):
                    age = time.monotonic() - each.since
                    if age >= _LOOK_EVERY:
                        self._locate(each)
                    if age >= _SLOW_AFTER and not each.announced:
                        each.announced = True
                        say(f"{each.title}{whereabouts(each.step)}", "yellow", err=True)

        watcher = threading.Thread(target=watch, name="stanchion timeline", daemon=True)
        watcher.start()
        try:
            yield
        finally:
            done.set()
            watcher.join()

    def _locate(self, each: _UnderWay) -> None:
        blocking = getattr(each.coroutine, "cr_running", False)
        if blocking:
            stack = list(walk_stack(sys._current_frames()[self._loop_thread]))[::-1]
            frames = [frame for frame, _ in stack]
            root = each.coroutine.cr_frame
            lines = stack[frames.index(root) :] if root in frames else []
        else:
            lines = suspended_at(each.coroutine)
        if (place := own_line(lines)) is not None:
            each.step.place, each.step.blocking = place, blocking


def whereabouts(step: Step) -> str:
    """``, waiting at db.py:12``, or nothing if the step was never seen in users' code."""
    doing = "blocking the event loop" if step.blocking else "waiting"
    return f", {doing} at {step.place}" if step.place else ""


def _current_coroutine() -> Any:
    try:
        return anyio.get_current_task().coro
    except RuntimeError:  # A plain generator that a worker thread has resolved.
        return None
