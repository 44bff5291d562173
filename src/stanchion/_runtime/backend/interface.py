"""What the runtime needs from an event loop, beyond anyio's task groups."""

from __future__ import annotations

from collections.abc import Awaitable, Callable, Coroutine
from contextvars import Context
from types import TracebackType
from typing import TYPE_CHECKING, Any, Protocol, TypeVar

if TYPE_CHECKING:
    from anyio.abc import TaskGroup

T = TypeVar("T")
F = TypeVar("F", bound=Callable[..., Any])

Routine = Callable[[], Coroutine[Any, Any, None]]
Callback = Callable[[], object]
Child = tuple[Coroutine[Any, Any, None], str, Context]
"""What a task runs, its name and its context."""


class Signal(Protocol):
    def set(self) -> None: ...

    def is_set(self) -> bool: ...

    async def wait(self) -> object: ...


class Wakeup(Protocol):
    """The cheapest hand-over between two tasks. A ring that nobody waits for is lost."""

    def wait(self) -> Awaitable[object]: ...

    def wake(self) -> None: ...


class HasContext(Protocol):
    context: Context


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


class CancelHandle(Protocol):
    """A shielded block whose code can be interrupted as the backend's own libraries expect.

    On trio that is a cancel scope. asyncio's drivers await once more after a cancellation, to
    tell their server, so there the code is cancelled once, and at every await only if it has not
    ended some seconds later. The caller catches the cancellation inside the block.

    Attributes:
        inner: A scope inside the one that `cancel` cancels, free for use after `release`.
    """

    @property
    def inner(self) -> CancelScope: ...

    @property
    def cancel_called(self) -> bool: ...

    def cancel(self) -> None: ...

    def cancel_at(self, deadline: float) -> None: ...

    def release(self) -> bool:
        """Let the rest of the block run undisturbed. Returns whether it was pulled."""

    def reference_counts(self) -> object:
        """A value that changes when something takes hold of the task, or leaves a scope open."""

    def __enter__(self) -> CancelHandle: ...

    def __exit__(self, *exc_info: object) -> None: ...


class Clock(Protocol):
    """Enough to wait for something. Implemented by both loops, and by ``on_thread``."""

    @property
    def Cancelled(self) -> type[BaseException]: ...

    def current_task(self) -> Any:
        """Raises RuntimeError if this library is not running."""

    def now(self) -> float: ...

    def signal(self) -> Signal: ...

    def threadsafe(self, callback: Callback) -> Callback:
        """A function for any thread, which has the callback run here, if the loop still runs."""

    async def wait(self, signal: Signal, deadline: float) -> None:
        """Wait for the signal or the deadline, which may set it."""


class Loop(Clock, Protocol):
    """Implemented by ``on_asyncio`` and ``on_trio``."""

    @property
    def cancellations_recur(self) -> bool:
        """Whether one that is caught and dropped is sure to come again at the next await."""

    def clock(self) -> Callable[[], float]:
        """A quicker `now`, for this event loop alone."""

    def task_finder(self) -> Callable[[], Any]:
        """A quicker `current_task` for this thread, which gives None under another loop."""

    def wakeup(self) -> Wakeup: ...

    def cancel_handle(self) -> CancelHandle: ...

    def cancel_scope(self, *, shield: bool = ..., deadline: float = ...) -> CancelScope: ...

    def token(self) -> object:
        """Stands for the event loop that is running in this thread."""

    def token_of(self, task: Any) -> object:
        """The `token` that the task, if it is one, has or would have if it ran in this thread."""

    def runs(self, task: Any) -> bool:
        """Whether the task is of the event loop that is running in this thread."""

    def has_ended(self, task: Any) -> bool: ...

    def coroutine_of(self, task: Any) -> Any:
        """None for what is no task of this library."""

    def spawn_alone(self, routine: Routine, name: str) -> None:
        """Start a task outside the caller's tree. The event loop does not end before it does."""

    def spawn_root_task(
        self, routine: Routine, on_cancel: Callable[[bool], None], on_done: Callback
    ) -> None:
        """As `spawn_alone`, for a task that is told, instead of being cancelled.

        ``on_cancel`` gets whether the cause is that the event loop is ending.
        """

    async def start_children(self, group: TaskGroup, children: list[Child]) -> None:
        """Start tasks that are certain to begin."""

    async def run_in_own_thread(self, function: Callable[[], T], name: str) -> T:
        """Call the function in a daemon thread that waits for no limiter.

        If the caller is cancelled, the thread is left to finish, and its result is dropped.
        """

    def watch_cancellations(self, callback: Callback | None) -> None:
        """Be told when the current task is cancelled. The end of the loop then spares it."""

    def has_task_factory(self, token: object) -> bool:
        """Whether the application makes the tasks of that event loop, and may give each state."""

    def is_unmarked(self, task: Any) -> bool:
        """Whether a task that has just begun shows no sign that somebody keeps state for it."""

    def watch_done_callbacks(self, callback: Callback) -> None:
        """Be told when somebody begins to wait for the end of the current task."""

    def context_to_adopt(self, first: Context) -> Context:
        """What to start a task in that is to run in several contexts."""

    def adopt(self, task: Any, name: str, context: Context) -> None:
        """Give a waiting task the name and, as far as can be done, the context of its next use."""

    def run_adopted(
        self, coroutine: Coroutine[Any, Any, None], host: HasContext
    ) -> Awaitable[None]:
        """Take each step of the coroutine in the host's context, as last given to `adopt`."""

    def when_unwound(self, task: Any, callback: Callback) -> None:
        """As the event loop ends, call back once the task has had its chance to clean up."""

    def is_being_cancelled(self) -> bool:
        """False if a cancellation that the current task has caught was certainly not requested."""

    def cancellation_behind(self, error: BaseException) -> BaseException | None:
        """One that will not come again, and that a step has answered with this error."""

    def cancel_again(self, cancellation: BaseException) -> None:
        """Keep a caught cancellation in force although an error is raised in its place."""


ctrl_c_rules: dict[Callable[..., Any], bool] = {}
"""Whether Ctrl-C may land in each function, and in what it calls. Only trio can apply them."""


def uninterruptible(function: F) -> F:
    """Hold a Ctrl-C that lands in this function until the next checkpoint."""
    ctrl_c_rules[function] = False
    return function


def interruptible(function: F) -> F:
    """Let Ctrl-C into this function, which calls users' code, whoever calls it."""
    ctrl_c_rules[function] = True
    return function
