"""Finding which component, on which line, made each descriptor, thread and task.

Python has no hook for "a descriptor was opened", and a library may open one in C. So a traced run
takes an inventory after each call that the user's code makes, and whenever another step gets its
turn. Whatever is new since the last inventory was made by that call or in that turn.

That is slow, so the runner traces only the repeat of a run that left something behind.
"""

from __future__ import annotations

import asyncio
import inspect
import sys
import threading
from collections import Counter
from collections.abc import Callable
from traceback import walk_stack
from types import FrameType
from typing import Any, NamedTuple

from ..._graph.model.node import Node
from .inventory import Descriptor, Inventory, kind_of
from .sites import Site, UserCode
from .step import TrialStep, current_step

# After this many inventories, a line in a long loop has shown what it makes, and is skipped.
_INVENTORIES_PER_LINE = 20


class Provenance(NamedTuple):
    """Where a thing was made.

    Attributes:
        node: The component whose code made it, or None for the scenario's own code.
        site: The user's innermost line at the time, if one was on the stack.
        step: The step during which it was made.
    """

    node: Node | None
    site: Site | None
    step: TrialStep


class ProvenanceTracer:
    """A listener for `profiling` that records the `Provenance` of all that a run makes.

    Args:
        awaiting_thread: Gives the step to blame for a thing that appears between the steps' own
            turns, as one that a worker thread opens does.
    """

    def __init__(
        self, inventory: Inventory, code: UserCode, awaiting_thread: Callable[[], TrialStep | None]
    ) -> None:
        self._inventory = inventory
        self._code = code
        self._awaiting_thread = awaiting_thread
        self._provenances: dict[Any, Provenance | None] = dict.fromkeys(inventory.take())
        self._inventories_taken: Counter[object] = Counter()
        self._step: TrialStep | None = None
        self._latest_step: TrialStep | None = None
        # Objects are stored by id. A failed task or future reports its error only when it is
        # collected, which a reference from here would prevent.
        self._owners: dict[int, Provenance | None] = {}
        self._outsiders = {
            id(thing) for thing in self._provenances if not isinstance(thing, Descriptor)
        }

    def of(self, thing: Any) -> Provenance | None:
        """Return where a descriptor, thread or task was made, or None if not by the run."""
        return self._provenances.get(thing)

    def of_error(self, owner_id: int | None) -> Provenance | None:
        """Return the origin of an unhandled error that is being reported now, if it is known."""
        if owner_id is None:
            return self._provenance_at(self._latest_step, sys._getframe())
        return self._owners.get(owner_id)

    def is_outsider(self, owner_id: int | None) -> bool:
        """Whether the id is that of a task or thread which the test started, and not the run."""
        return owner_id in self._outsiders

    def drop_references(self) -> None:
        """Let go of the last inventory, so that a failed task in it can report its error."""
        self._provenances.clear()

    def __call__(self, frame: FrameType, event: str, argument: object) -> None:
        step = current_step.get()
        self._latest_step = step or self._latest_step
        owner = _possible_error_owner(frame, event, argument)
        # The event loop closes a dropped async generator outside any step. Ignore that call, which
        # would replace the generator's recorded provenance with None.
        if owner is not None and (step is not None or owner is not frame):
            self._note_owner(owner, step, self._provenance_at(step, frame))
        if step is not self._step:
            earlier, self._step = self._step, step
            self._attribute_new(earlier, None)
        if event == "return" and not self._code.has(frame):
            frame = frame.f_back or frame
        if event in ("return", "c_return", "c_exception") and self._code.has(frame):
            line = (step, frame.f_code, frame.f_lasti)
            self._inventories_taken[line] += 1
            if self._inventories_taken[line] <= _INVENTORIES_PER_LINE:
                self._attribute_new(step, frame)

    def _attribute_new(self, step: TrialStep | None, frame: FrameType | None) -> None:
        """Take an inventory, and credit what is new to the step, at ``frame`` if that is known."""
        now = self._inventory.take()
        # A file that is opened again may get the same number, and is not the old one.
        self._provenances = {thing: o for thing, o in self._provenances.items() if thing in now}
        for thing in now - self._provenances.keys():
            maker = step
            if frame is None and kind_of(thing) != "task" and not self._is_foreign(step):
                # Worker threads and the loop's own callbacks act for whoever is waiting.
                maker = self._awaiting_thread() or step
            self._provenances[thing] = self._provenance(maker, frame)
            if not isinstance(thing, Descriptor):
                self._note_owner(thing, maker, self._provenances[thing])

    def _note_owner(
        self, owner: object, step: TrialStep | None, provenance: Provenance | None
    ) -> None:
        self._owners[id(owner)] = provenance
        if step is None and isinstance(owner, asyncio.Task | threading.Thread):
            self._outsiders.add(id(owner))
        else:
            self._outsiders.discard(id(owner))  # An outsider that has ended may have had this id.

    def _provenance_at(self, step: TrialStep | None, frame: FrameType) -> Provenance | None:
        """Use the line on the stack while the step itself runs, and else the step's own line."""
        return self._provenance(
            step, frame if TrialStep.executing is step or self._code.has(frame) else None
        )

    def _is_foreign(self, step: TrialStep | None) -> bool:
        """Whether the step belongs to an earlier run, and lives on in a task that was leaked."""
        return step is not None and step.code is not self._code

    def _provenance(self, step: TrialStep | None, frame: FrameType | None) -> Provenance | None:
        if step is None or self._is_foreign(step):
            return None
        lines = step.lines() if frame is None else list(walk_stack(frame))[::-1]
        node = step.node
        if node is None or step.phase == "construct":
            node = self._code.component_in(lines) or node
        site = next(reversed(self._code.sites(lines)), None)
        return Provenance(node, site, step) if node or site else None


def _possible_error_owner(frame: FrameType, event: str, argument: object) -> object:
    """Return the object that this profile event shows may later report an unhandled error.

    That is a future that is being given an exception, a thread that is being started, the frame
    of an async generator, or a new object that has a ``__del__`` method. An inventory misses these,
    or may come too late for them.
    """
    if event == "call" and frame.f_code.co_flags & inspect.CO_ASYNC_GENERATOR:
        return frame
    if event == "c_call" and getattr(argument, "__name__", None) == "set_exception":
        return getattr(argument, "__self__", None)
    if event == "call" and frame.f_code is threading.Thread.start.__code__:
        return frame.f_locals["self"]
    if event == "call" and frame.f_code.co_name == "__init__":
        instance = frame.f_locals.get("self")
        return instance if hasattr(type(instance), "__del__") else None
    return None
