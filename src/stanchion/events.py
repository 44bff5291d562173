"""What a container tells its listeners as resources start and stop."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any, ClassVar

from .errors import Phase

__all__ = [
    "Event",
    "Failed",
    "Restarting",
    "Retrying",
    "Started",
    "Starting",
    "Stopped",
    "Stopping",
]


@dataclass(frozen=True)
class Event:
    """A step in the life of one resource.

    Attributes:
        kind: The name of the subclass, in lower case.
        component: The class or function.
        name: Its name, for display.
        scope: ``"singleton"``, ``"request"`` or the name of a scope.
        level: 1 if it needs no resource, else one more than the highest that it needs.
        needs: The components of the resources that it needs, also through plain ones.
        run_id: The same for all events of one start and its stop, and for no others.
        phase: The phase that begins, has ended or has failed.
        time: When, in seconds on the event loop's clock.
        duration: Seconds since the step began; None for `Starting`, `Stopping` and `Retrying`.
        error: What went wrong, for `Failed` and `Retrying`.
    """

    kind: ClassVar[str]

    component: Any
    name: str
    scope: str
    level: int
    needs: tuple[Any, ...]
    run_id: int
    phase: Phase
    time: float
    duration: float | None = None
    error: BaseException | None = None


class Starting(Event):
    """The resource is about to be constructed and initialized."""

    kind = "starting"


class Started(Event):
    """The resource is ready."""

    kind = "started"


class Stopping(Event):
    """The resource is about to be disposed."""

    kind = "stopping"


class Stopped(Event):
    """The resource has been disposed."""

    kind = "stopped"


class Failed(Event):
    """A start or a stop did not succeed, or the resource crashed while it ran.

    A start that was merely cancelled also ends this way, with `Aborted` as its error.
    """

    kind = "failed"


@dataclass(frozen=True)
class Retrying(Event):
    """A set-up, a background method or a job has failed with ``error``, and will be tried again.

    For a job, the component is its handler, and the level is 0.

    Attributes:
        attempt: The number of the coming try, counted from 1.
        delay: Seconds until then.
    """

    kind = "retrying"

    attempt: int = 2
    delay: float = 0.0


class Restarting(Retrying):
    """A singleton has failed with ``error``. It and its dependents will stop, and start again."""

    kind = "restarting"
