"""Telling listeners and the log what resources do."""

from __future__ import annotations

import logging
import time
from collections.abc import Callable, Sequence
from functools import partial
from itertools import count
from typing import Any

from ..._graph.model.node import Node, nearest_resources
from ...errors import Phase
from ...events import Event, Failed, Retrying, Starting, Stopping
from ..backend import running_loop
from .outcome import Failure

Listener = Callable[[Event], object]

logger = logging.getLogger("stanchion")

logs_debug = partial(logger.isEnabledFor, logging.DEBUG)

new_run_id = count(1).__next__


class Reporter:
    """Makes the events of one start of a resource, up to its stop. They share a ``run_id``.

    Attributes:
        last: The class of the latest event.
    """

    __slots__ = ("_began", "_needs", "_node", "last", "run_id")

    def __init__(self, node: Node) -> None:
        self._node = node
        self._needs: tuple[Any, ...] = tuple(need.target for need in nearest_resources(node))
        self.run_id = new_run_id()
        self._began: float | None = None
        self.last: type[Event] | None = None

    def report(
        self,
        listeners: Sequence[Listener],
        event_type: type[Event],
        phase: Phase,
        error: BaseException | None,
        **details: Any,
    ) -> None:
        """Log the event and send it to the listeners. ``details`` are more of its fields."""
        node, loop = self._node, running_loop()
        now = time.monotonic() if loop is None else loop.now()
        begins = issubclass(event_type, Starting | Stopping | Retrying)
        duration = None if begins or self._began is None else now - self._began
        self._began, self.last = now, event_type
        event = event_type(
            component=node.target,
            name=node.name,
            scope=node.scope,
            level=node.level,
            needs=self._needs,
            run_id=self.run_id,
            phase=phase,
            time=now,
            duration=duration,
            error=error,
            **details,
        )
        if event_type is Failed:
            logger.debug("%s failed to %s: %r", event.name, phase, error)
        elif duration is None:
            logger.debug("%s %s (level %d)", event.name, event.kind, event.level)
        else:
            logger.debug("%s %s in %.1f ms", event.name, event.kind, duration * 1000)
        tell(listeners, event)


def log_failure(failure: Failure) -> None:
    """Log a failure that no caller may be there to receive."""
    logger.error("%s failed to %s", failure.name, failure.phase, exc_info=failure.error)


def describe_retry(delay: float, attempt: int, attempts: int | None) -> str:
    """For example ``attempt 2 of 5 in 0.1 s``."""
    seconds = f"{delay:.2g}" if delay < 10 else f"{delay:.0f}"
    return f"attempt {attempt}{'' if attempts is None else f' of {attempts}'} in {seconds} s"


def tell(listeners: Sequence[Listener], event: Event) -> None:
    """Call each listener with the event. What a listener raises is logged."""
    for listener in listeners:
        try:
            listener(event)
        except BaseException:  # Not even an exit may leave a resource half stopped.
            logger.exception("the listener %r raised on %s %s", listener, event.name, event.kind)
