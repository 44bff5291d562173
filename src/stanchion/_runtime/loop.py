"""What the runtime needs from an event loop. Neither library is imported until it is in use."""

from __future__ import annotations

import sys
from collections.abc import Awaitable, Callable, Coroutine
from contextvars import Context
from types import TracebackType
from typing import Any, Protocol, TypeVar

F = TypeVar("F", bound=Callable[..., Any])

Routine = Callable[[], Coroutine[Any, Any, None]]


class Signal(Protocol):
    def set(self) -> None: ...

    def is_set(self) -> bool: ...

    async def wait(self) -> object: ...


class CancelScope(Protocol):
    deadline: float
    shield: bool

    @property
    def cancel_called(self) -> bool: ...

    def cancel(self) -> None: ...

    def __enter__(self) -> CancelScope: ...

    def __exit__(
        self,
        kind: type[BaseException] | None,
        error: BaseException | None,
        traceback: TracebackType | None,
        /,
    ) -> bool | None: ...


class Tasks(Protocol):
    """Runs the tasks of one container or scope.

    They belong to no task of the user's, because start and stop may come from different ones.
    Each routine must shield itself, catch all that it raises, and be waited for by its spawner.
    """

    def spawn(self, routine: Routine, name: str, context: Context | None = None) -> None:
        """Start a task in a copy of ``context``, or of the current one."""

    def is_here(self) -> bool:
        """Whether they run on the current event loop."""

    def close(self) -> Signal | None:
        """Say that all have ended. If there is more to wait for, returns what to wait on."""


class Loop(Protocol):
    """Implemented by the modules ``on_asyncio`` and ``on_trio``."""

    @property
    def Cancelled(self) -> type[BaseException]: ...

    @property
    def SHARES_TASKS(self) -> bool:
        """Whether a scope's `Tasks` are cheaper if its container has some."""

    @property
    def next_turn(self) -> Callable[[], Awaitable[None]] | None:
        """Lets the tasks that have just been started or woken take a step, if that can be done."""

    def current_task(self) -> Any:
        """Raises RuntimeError if this library is not running."""

    def now(self) -> float: ...

    def signal(self) -> Signal: ...

    def cancel_scope(self, *, shield: bool = ..., deadline: float = ...) -> CancelScope: ...

    async def wait(self, signal: Signal, deadline: float) -> None:
        """Wait for the signal or the deadline, which may set it."""

    async def wait_shielded(self, signal: Signal, deadline: float) -> None:
        """As `wait`, inside a cancel scope's shield."""

    def waker(self, signal: Signal) -> Callable[[], None]:
        """A function that sets the signal from any thread."""

    def tasks(self, opener: Any, on_shutdown: Callable[[], None], outer: Tasks | None) -> Tasks:
        """``on_shutdown`` is called if the loop is ending and the opener has left them running."""

    def spawn_alone(self, routine: Routine, name: str) -> None:
        """Start a task as `Tasks` does, for a routine that closes them."""

    def coroutine_of(self, task: Any) -> Any:
        """None for what is no task of this library."""

    def runs(self, task: Any) -> bool:
        """Whether the task is of the event loop that is running in this thread."""

    def has_ended(self, task: Any) -> bool: ...

    def is_being_cancelled(self) -> bool:
        """False if a cancellation that the current task has caught was certainly not requested."""

    def cancel_again(self, cancellation: BaseException) -> None:
        """Keep a caught cancellation in force although an error is raised in its place."""


def running_loop() -> Loop | None:
    """The library whose task is running in this thread."""
    # Trio first: as a guest it runs inside another loop.
    trio = sys.modules.get("trio")
    if trio is not None and trio.lowlevel.in_trio_task():
        from . import on_trio

        return on_trio
    asyncio = sys.modules.get("asyncio")
    try:
        if asyncio is None or asyncio.current_task() is None:
            return None
    except RuntimeError:
        return None
    from . import on_asyncio

    return on_asyncio


def current_loop() -> Loop:
    loop = running_loop()
    if loop is None:
        raise RuntimeError("this needs to run in an asyncio or trio task")
    return loop


uninterruptible_functions: list[Callable[..., Any]] = []


def uninterruptible(function: F) -> F:
    """Have trio hold a Ctrl-C that lands in this function until the next checkpoint."""
    uninterruptible_functions.append(function)
    return function
