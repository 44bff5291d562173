"""`WorkListener`: a listener that also hears of jobs and of periodic calls.

Events would not do for these. A user's listener must not get kinds of event that it was not
written for, and a span has to be made current in the very task that does the work.
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable
from typing import Literal

from ...events import Event

Ending = Literal["succeeded", "failed", "cancelled"]
"""How a job, a try or a call ended. For a job, the field of ``JobCounts`` that counts it."""

OnEnd = Callable[[Ending, BaseException | None], None]
"""Called once when the work ends, in the task and the context in which it began."""


class WorkListener(ABC):
    """One of a container's listeners. No method, and no `OnEnd` that one returns, may raise."""

    @abstractmethod
    def __call__(self, event: Event) -> None: ...

    @abstractmethod
    def job_began(self, handler: str) -> OnEnd:
        """A job has got its slot. It ends after its last try, and before it is reported."""

    @abstractmethod
    def try_began(self, handler: str, attempt: int) -> OnEnd:
        """A job is about to open a scope. Tries are counted from 1."""

    @abstractmethod
    def periodic_call_began(self, component: str, method: str) -> OnEnd:
        """A ``@background(every=...)`` method is about to be called."""


def work_listener_among(listeners: Iterable[object]) -> WorkListener | None:
    """A container has at most one."""
    return next((each for each in listeners if isinstance(each, WorkListener)), None)
