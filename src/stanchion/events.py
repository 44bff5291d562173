"""What a container tells its listeners as resources start, fail and stop.

Each start of a resource sends `Starting`, and then `Started` or `Failed`. Each stop sends
`Stopping`, and then `Stopped` or `Failed`. Pass listeners as ``Container(listeners=[...])``, or add
one with `Container.listen`.
"""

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

    Example:
        ```python
        def report_slow_starts(event: Event) -> None:
            if isinstance(event, Started) and event.duration > 1:
                print(f"{event.name} took {event.duration:.1f} s to start")


        container = Container(listeners=[report_slow_starts])
        ```

    Attributes:
        kind: The name of the event's class, in lower case.
        component: The resource's class or factory.
        name: The component's name, for display.
        scope: ``"singleton"``, ``"request"`` or the name of a scope.
        level: 1 if the resource needs no other, or else one more than the highest level that it
            needs.
        needs: The components of the resources that this one needs, also through plain components.
        run_id: The same for all events of one start and its stop, and for no others.
        phase: The phase that begins, has ended or has failed.
        time: When the event happened, in seconds on the event loop's clock.
        duration: Seconds since the step began. None for `Starting`, `Stopping` and `Retrying`.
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
    """A start or a stop did not succeed, or a background method or a health check failed.

    A start that was merely cancelled also ends this way, with `Aborted` as its error. Checks send
    this only when the container runs them by itself, and not for `Container.health`.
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
