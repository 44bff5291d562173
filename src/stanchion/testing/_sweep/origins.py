"""Finding which component, on which line, made each descriptor, thread and task."""

from __future__ import annotations

from collections import Counter
from collections.abc import Callable
from traceback import walk_stack
from types import FrameType
from typing import Any, NamedTuple

from ..._graph.model.node import Node
from .census import Census, kind_of
from .sites import Site, UserCode
from .step import Step, current_step

# A line in a long loop has shown what it makes by then.
_LOOKS_PER_LINE = 20


class Origin(NamedTuple):
    node: Node | None
    site: Site | None
    step: Step


class Origins:
    """A listener for `profiling`, which takes a census after each call that users' code makes.

    It takes one also whenever another step runs. That is slow, so it is used only to repeat a run
    that left something behind.

    Args:
        awaiting_thread: Gives the step to blame for what appears between the steps' own turns.
    """

    def __init__(
        self, census: Census, code: UserCode, awaiting_thread: Callable[[], Step | None]
    ) -> None:
        self._census = census
        self._code = code
        self._awaiting_thread = awaiting_thread
        self._origins: dict[Any, Origin | None] = dict.fromkeys(census.take())
        self._looks: Counter[object] = Counter()
        self._step: Step | None = None

    def of(self, thing: Any) -> Origin | None:
        """None if the run did not make it."""
        return self._origins.get(thing)

    def __call__(self, frame: FrameType, event: str, argument: object) -> None:
        step = current_step.get()
        if step is not self._step:
            earlier, self._step = self._step, step
            self._look(earlier, None)
        if event == "return" and not self._code.has(frame):
            frame = frame.f_back or frame
        if event in ("return", "c_return", "c_exception") and self._code.has(frame):
            line = (step, frame.f_code, frame.f_lasti)
            self._looks[line] += 1
            if self._looks[line] <= _LOOKS_PER_LINE:
                self._look(step, frame)

    def _look(self, step: Step | None, frame: FrameType | None) -> None:
        now = self._census.take()
        # A file that is opened again may get the same number, and is not the old one.
        self._origins = {thing: o for thing, o in self._origins.items() if thing in now}
        for thing in now - self._origins.keys():
            maker = step
            if frame is None and kind_of(thing) != "task" and not self._is_foreign(step):
                # Worker threads and the loop's own callbacks act for whoever is waiting.
                maker = self._awaiting_thread() or step
            self._origins[thing] = self._origin(maker, frame)

    def _is_foreign(self, step: Step | None) -> bool:
        return step is not None and step.code is not self._code

    def _origin(self, step: Step | None, frame: FrameType | None) -> Origin | None:
        if step is None or self._is_foreign(step):
            return None
        lines = step.lines() if frame is None else list(walk_stack(frame))[::-1]
        node = step.node
        if node is None or step.phase == "construct":
            node = self._code.component_in(lines) or node
        site = next(reversed(self._code.sites(lines)), None)
        return Origin(node, site, step) if node or site else None
