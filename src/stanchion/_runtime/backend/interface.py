"""The protocols that each backend implements: what the runtime needs beyond anyio's task groups."""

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
"""A task that is yet to be started: its coroutine, its name and its context."""


class Signal(Protocol):
    """An event that is set once: what ``asyncio.Event`` and ``trio.Event`` have in common."""

    def set(self) -> None: ...

    def is_set(self) -> bool: ...

    async def wait(self) -> object: ...


class Wakeup(Protocol):
    """The cheapest way for one task to wake another. It has at most one waiter.

    A `wake` is lost if nobody is waiting, so the waiter must test its condition before it waits.
    """

    def wait(self) -> Awaitable[object]: ...

    def wake(self) -> None: ...


class HasContext(Protocol):
    """Holds the context variables in which a pooled task is to run when it next resumes."""

    context: Context


class CancelScope(Protocol):
    """What the runtime uses of anyio's and trio's cancel scopes."""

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
    """A shielded block whose code can be interrupted in the way that its libraries expect.

    On trio, that is a cancel scope. asyncio's database drivers await once more after a
    cancellation, to tell their server. So on asyncio the code is cancelled once, and at every await
    only if it is still running some seconds later. The caller must catch the cancellation inside
    the block.

    Attributes:
        inner: A second cancel scope, inside the one that `cancel` cancels. A cancellation cannot be
            withdrawn, so `release` makes ``inner`` a shield against it. To interrupt code that runs
            after `release`, such as a tear-down that is overdue, cancel ``inner`` itself.
    """

    @property
    def inner(self) -> CancelScope: ...

    @property
    def cancel_called(self) -> bool: ...

    def cancel(self) -> None: ...

    def cancel_at(self, deadline: float) -> None: ...

    def release(self) -> bool:
        """Keep `cancel` from reaching the rest of the block. Returns whether it had been called.

        A deadline that has passed counts as a call of `cancel`.
        """

    def reference_counts(self) -> object:
        """A value that changes when something takes hold of the task, or leaves a scope open.

        The pool compares it before and after an assignment, to see if the task is safe to use
        again.
        """

    def __enter__(self) -> CancelHandle: ...

    def __exit__(self, *exc_info: object) -> None: ...


class Clock(Protocol):
    """Enough to wait for something. Implemented by both backends, and by `on_thread`."""

    @property
    def Cancelled(self) -> type[BaseException]: ...

    def current_task(self) -> Any:
        """The caller's task, or its thread's id. Raises RuntimeError under another library."""

    def now(self) -> float: ...

    def signal(self) -> Signal: ...

    def threadsafe(self, callback: Callback) -> Callback:
        """Wrap the callback so that any thread can have it run on the current event loop.

        Once that loop has closed, calling the wrapper does nothing.
        """

    async def wait(self, signal: Signal, deadline: float) -> None:
        """Wait for the signal or the deadline. The deadline may leave the signal set."""


class Loop(Clock, Protocol):
    """One async library. The modules `on_asyncio` and `on_trio` implement it."""

    @property
    def cancellations_recur(self) -> bool:
        """Whether a cancellation that is caught and dropped comes again at the next await."""

    def clock(self) -> Callable[[], float]:
        """Return a quicker `now`, which is valid only for the current event loop."""

    def task_finder(self) -> Callable[[], Any]:
        """Return a quicker `current_task` for this thread.

        Under a later event loop, that function gives None or raises RuntimeError.
        """

    def wakeup(self) -> Wakeup: ...

    def cancel_handle(self) -> CancelHandle: ...

    def cancel_scope(self, *, shield: bool = ..., deadline: float = ...) -> CancelScope: ...

    def token(self) -> object:
        """An object that identifies the event loop that is running in this thread."""

    def token_of(self, task: Any) -> object:
        """The `token` of the task's event loop, or None if ``task`` is no task of this library.

        Trio cannot tell this cheaply, so its backend assumes that the task runs in this thread.
        """

    def runs(self, task: Any) -> bool:
        """Whether the task belongs to the event loop that is running in this thread."""

    def has_ended(self, task: Any) -> bool: ...

    def coroutine_of(self, task: Any) -> Any:
        """The task's outermost coroutine, or None if ``task`` is no task of this library."""

    def spawn_alone(self, routine: Routine, name: str) -> None:
        """Start a task outside any task group. The event loop waits for the task before it ends."""

    def spawn_root_task(
        self, routine: Routine, on_cancel: Callable[[bool], None], on_done: Callback
    ) -> None:
        """As `spawn_alone`, for the root task of a `TaskPool`, which must never be cancelled.

        Args:
            on_cancel: Called in place of a cancellation, with whether the event loop is ending.
            on_done: Called when the routine has ended.
        """

    async def start_children(self, group: TaskGroup, children: list[Child]) -> None:
        """Start tasks in the group, and see that no cancellation keeps one from its first step."""

    async def run_in_own_thread(self, function: Callable[[], T], name: str) -> T:
        """Call the function in a daemon thread that waits for no limiter.

        If the caller is cancelled, the thread is left to finish, and its result is dropped.
        """

    def watch_cancellations(self, callback: Callback | None) -> None:
        """Have the callback called just before each ``Task.cancel()`` of the current task.

        From then on, the end of ``asyncio.run`` neither cancels the task nor calls the callback, so
        that the container can stop its resources in order. On trio this method does nothing.
        """

    def has_task_factory(self, token: object) -> bool:
        """Whether the application has set a task factory on that event loop.

        A factory may attach state to each task, which assignments must not share.
        """

    def is_unmarked(self, task: Any) -> bool:
        """Whether a task that has just begun shows no sign that somebody keeps state for it.

        The signs are those that a tracer leaves, such as an attribute or an extra weak reference.
        """

    def watch_done_callbacks(self, callback: Callback) -> None:
        """Have the callback called when somebody begins to wait for the end of the current task."""

    def context_to_adopt(self, first: Context) -> Context:
        """The context to start a pooled task in, given the context of its first assignment."""

    def adopt(self, task: Any, name: str, context: Context) -> None:
        """Give a waiting task the name of its next assignment, and on trio also the context."""

    def run_adopted(
        self, coroutine: Coroutine[Any, Any, None], host: HasContext
    ) -> Awaitable[None]:
        """Await the coroutine, resuming it each time in whatever ``host.context`` is by then.

        An asyncio task cannot change its context, so this is how each assignment gets its own.
        """

    def when_unwound(self, task: Any, callback: Callback) -> None:
        """As the event loop ends, call back once ``task``, a task of the user's, has ended.

        The loop has cancelled that task, which may still use resources as it unwinds.
        """

    def is_being_cancelled(self) -> bool:
        """Whether somebody may have cancelled the current task.

        If not, a cancellation that the task has caught was raised by the code that it awaited.
        """

    def cancellation_behind(self, error: BaseException) -> BaseException | None:
        """The ``Task.cancel()`` that a step has caught and replaced with ``error``, if any.

        Such a cancellation does not come again by itself, so the caller has to repeat it.
        """

    def cancel_again(self, cancellation: BaseException) -> None:
        """Have the current task cancelled again at a later await.

        For a caller that has caught ``cancellation`` and will not raise it, usually because it has
        an error to raise instead. ``Task.cancel()`` comes only once, and would otherwise be lost.
        """


ctrl_c_rules: dict[Callable[..., Any], bool] = {}
"""For each marked function, whether Ctrl-C may land in it. Only trio can apply these rules."""


def uninterruptible(function: F) -> F:
    """Hold a Ctrl-C that lands in this function until the next checkpoint."""
    ctrl_c_rules[function] = False
    return function


def interruptible(function: F) -> F:
    """Let Ctrl-C land in this function, even under an `uninterruptible` one. For users' code."""
    ctrl_c_rules[function] = True
    return function
