"""The `Loop` for asyncio.

The problem: asyncio has a second kind of cancellation, ``Task.cancel()``, and no hook for it. It
goes through every shield, and it comes only once, so code that catches it has ended it. Worse,
``asyncio.run`` ends by cancelling every task at once, in no order, which would close a database
before the resources that depend on it. Before Python 3.11, Ctrl-C does the same.

The idea: stanchion replaces ``cancel`` and ``add_done_callback`` on the tasks that it has started
itself, as attributes of each task. The replacements tell the runtime, and then mostly do as the
originals do. ``asyncio.run`` makes its final calls of ``cancel`` while ``loop.is_running()`` is
false, and the replacements then cancel nothing. The root task's replacement tells its `TaskPool`,
and the container stops in order instead, as the docstring of `tasks.pool` describes.

The invariants:

- No other file replaces methods of tasks, and no class or task of the user's is changed.
- A replacement that somebody keeps stays safe to call for ever. Keeping ``cancel`` shows in
  `_CancelHandle.reference_counts`, so the task is not used again.
- A ``Task.cancel()`` that the runtime has caught is either raised or repeated (`cancel_again`).
  anyio repeats its own cancellations, which are told apart by anyio's message.
"""

from __future__ import annotations

import asyncio
import gc
import math
import sys
import threading
import types
import weakref
from collections.abc import Callable, Coroutine, Generator, Iterator
from concurrent.futures import Future
from contextlib import suppress
from contextvars import Context, copy_context
from functools import partial
from inspect import CORO_CREATED, getcoroutinestate
from itertools import takewhile
from traceback import walk_tb
from typing import TYPE_CHECKING, Any, TypeVar

import anyio
import anyio.lowlevel

from .interface import Callback, CancelScope, Child, HasContext, Routine, Signal

if TYPE_CHECKING:
    from anyio.abc import TaskGroup

# Seconds that code has to wind up after a `CancelHandle` has cancelled it once. psycopg allows its
# cancel request just as long.
_WIND_UP_SECONDS = 5.0

T = TypeVar("T")

Cancelled = asyncio.CancelledError
cancellations_recur = False
current_task = asyncio.current_task
token = asyncio.get_running_loop
signal = asyncio.Event
_Future = asyncio.Future

# anyio's class for asyncio, which spares each new scope the detection of the running library. The
# call works here because this module is first imported inside an asyncio task.
cancel_scope: Callable[..., CancelScope] = type(anyio.CancelScope())

# The tasks that are in no task group. The loop holds tasks only weakly, so this keeps them alive.
# The value is true if the end of asyncio.run would not wait for the task by itself.
_detached: dict[asyncio.Task[None], bool] = {}


class _Wakeup:
    __slots__ = ("_future", "_loop")

    def __init__(self) -> None:
        self._future: asyncio.Future[None] | None = None
        self._loop = token()

    def wait(self) -> asyncio.Future[None]:
        self._future = _Future(loop=self._loop)
        return self._future

    def wake(self) -> None:
        future = self._future
        if future is not None and not future.done():
            future.set_result(None)


class _CancelHandle:
    """Cancels the outer of two scopes, and lets just one of its cancellations reach the code.

    anyio cancels by calling ``task.cancel`` again and again, whenever the task is not shielded. So
    the handle replaces that method (it is then "armed"). At anyio's first call, the replacement
    turns the inner scope into a shield, and a timer lifts the shield after `_WIND_UP_SECONDS`. A
    bare ``Task.cancel()`` would be simpler, but would go through the code's own shields.
    """

    __slots__ = ("_armed", "_attributes", "_cancel", "_outer", "_task", "_timer", "inner")

    def __init__(self) -> None:
        self._outer = cancel_scope(shield=True)
        self._task: Any = None
        self._attributes: dict[str, Any] | None = None
        self._armed = False
        self._cancel: Callable[..., bool] | None = None
        self._timer: asyncio.TimerHandle | None = None
        self.inner = cancel_scope()

    @property
    def cancel_called(self) -> bool:
        return self._outer.cancel_called

    def cancel(self) -> None:
        self._arm()
        self._outer.cancel()

    def cancel_at(self, deadline: float) -> None:
        self._arm()
        self._outer.deadline = deadline

    def release(self) -> bool:
        if not self._armed:
            return False
        self._disarm()
        if self._timer is not None:
            self._timer.cancel()
        if self.cancel_called:
            self.inner.shield = True
            return True
        self._outer.deadline = math.inf
        self._armed = False
        return False

    def reference_counts(self) -> object:
        # Whatever could reach into the next assignment refers to the task: an open cancel scope or
        # task group, a lock that is held, a timeout.
        task = self._task
        if self._attributes is None:
            self._attributes = _attributes_of(task)
        # From Python 3.14 a task may have no dict, and then refers to each attribute directly.
        attributes = len(self._attributes or gc.get_referents(task))
        # ``call_later(t, task.cancel)`` holds our replacement of that method, and not the task.
        cancel = task.cancel
        return (
            sys.getrefcount(task),
            weakref.getweakrefcount(task),
            attributes,
            sys.getrefcount(cancel),
            id(cancel),
        )

    def __enter__(self) -> _CancelHandle:
        self._task = current_task()
        self._outer.__enter__()
        self.inner.__enter__()
        return self

    def __exit__(self, *exc_info: object) -> None:
        self.release()
        self._task = self._attributes = None
        try:
            self.inner.__exit__(None, None, None)
            self._outer.__exit__(None, None, None)
        finally:
            if self._armed:
                # A thread that the code has left behind may still ask whether it was cancelled.
                self.inner.shield = False

    def _arm(self) -> None:
        if not self._armed and self._task is not None:
            self._armed, self._cancel = True, self._task.cancel
            self._task.cancel = partial(self._cancel_once, self._cancel)

    def _disarm(self) -> None:
        cancel, self._cancel = self._cancel, None
        if cancel is not None:
            del self._task.cancel
            if self._task.cancel != cancel:  # `watch_cancellations` had replaced the method.
                self._task.cancel = cancel

    def _cancel_once(self, cancel: Callable[..., bool], msg: Any = None) -> bool:
        """Stands in for ``task.cancel`` while armed. ``cancel`` is the method that it replaced."""
        if f"{id(self._outer):x}" not in str(msg):  # anyio's message names the scope.
            return bool(cancel(msg))
        self._disarm()
        self.inner.shield = True
        self._timer = token().call_later(_WIND_UP_SECONDS, setattr, self.inner, "shield", False)
        # anyio's message is left out, or a task group in the code would swallow the cancellation.
        return bool(cancel())


def _attributes_of(task: Any) -> dict[str, Any]:
    """The dict of the task's own attributes, which a task written in C does not expose."""
    held = [getattr(task, "__dict__", None), *gc.get_referents(task)]
    return next((each for each in held if type(each) is dict and "cancel" in each), {})


wakeup = _Wakeup
cancel_handle = _CancelHandle


def clock() -> Callable[[], float]:
    return token().time


def task_finder() -> Callable[[], Any]:
    # The loop is bound in, because finding the running one takes a system call.
    return types.MethodType(current_task, token())


def now() -> float:
    return token().time()


async def wait(signal: Signal, deadline: float) -> None:
    if deadline == math.inf:
        await signal.wait()
        return
    timer = token().call_at(deadline, signal.set)
    try:
        await signal.wait()
    finally:
        timer.cancel()


def threadsafe(callback: Callback) -> Callback:
    loop = token()

    def wake() -> None:
        with suppress(RuntimeError):  # The loop has closed, so nobody is waiting.
            loop.call_soon_threadsafe(callback)

    return wake


def token_of(task: Any) -> object:
    return task.get_loop() if isinstance(task, asyncio.Task) else None


def runs(task: Any) -> bool:
    return asyncio.isfuture(task) and task.get_loop() is token()


def has_ended(task: Any) -> bool:
    return bool(task.done())


def coroutine_of(task: Any) -> Any:
    return task.get_coro() if isinstance(task, asyncio.Task) else None


def spawn_alone(routine: Routine, name: str) -> None:
    _detach(routine, name, None, None)


def spawn_root_task(routine: Routine, on_cancel: Callable[[bool], None], on_done: Callback) -> None:
    Context().run(_detach, routine, "stanchion", on_cancel, on_done)


def _detach(
    routine: Routine,
    name: str,
    on_cancel: Callable[[bool], None] | None,
    on_done: Callback | None,
) -> None:
    """Start a task outside any group, which the end of ``asyncio.run`` awaits but does not cancel.

    With ``on_cancel``, nothing else cancels the task either. Without it, a ``Task.cancel()`` from
    inside the loop works as usual, once the task has begun.
    """
    loop = token()
    begun = False
    spared = False  # The end of asyncio.run has tried to cancel this task, and now waits for it.

    async def run() -> None:
        nonlocal begun
        begun = True
        try:
            await routine()
        finally:
            if on_done is not None:
                on_done()
        # asyncio.run waits only for the tasks that existed when it cancelled them all, such as this
        # one. A stop may have begun in a new task since then, so this task waits for that.
        while spared:
            late = [other for other, is_late in [*_detached.items()] if is_late and runs(other)]
            if not late:
                break
            await asyncio.wait(late)

    def cancel(msg: Any = None) -> bool:
        nonlocal spared
        ending = not loop.is_running()
        if ending and not task.done():
            spared, _detached[task] = True, False
        if on_cancel is not None:
            on_cancel(ending)
            return False
        return begun and not ending and bool(type(task).cancel(task, msg))

    task: Any = loop.create_task(run(), name=name)
    task.cancel = cancel
    _detached[task] = on_cancel is None
    task.add_done_callback(_detached.pop)


async def start_children(group: TaskGroup, children: list[Child]) -> None:
    # anyio does not hand out the new task, so until its first step nothing can keep it from being
    # cancelled. It would then end without running any code, and its waiters would hang. So a
    # coroutine that has not begun after one turn of the loop is given another task.
    while children:
        for coroutine, name, context in children:
            group.create_task(coroutine, name=name, context=context)
        await asyncio.sleep(0)
        children = [child for child in children if getcoroutinestate(child[0]) == CORO_CREATED]


async def run_in_own_thread(function: Callable[[], T], name: str) -> T:
    # anyio's threads will not do: on asyncio they are no daemons, so a stuck one keeps the process
    # from exiting.
    outcome: Future[T] = Future()
    done = signal()
    wake, loop_token = threadsafe(done.set), anyio.lowlevel.current_token()

    def work() -> None:
        _allow_calls_from_thread(loop_token)
        try:
            outcome.set_result(function())
        except BaseException as error:
            outcome.set_exception(error)
        wake()

    threading.Thread(target=copy_context().run, args=[work], name=name, daemon=True).start()
    await done.wait()
    return outcome.result()


def _allow_calls_from_thread(loop_token: object) -> None:
    """Let this thread call ``anyio.from_thread.run`` without a token, as anyio's own threads can.

    Plain health checks may rely on that, and anyio has no public way to grant it. Should anyio
    move this variable, such a check has to pass ``token=``, and nothing else changes.
    """
    with suppress(ImportError):
        from anyio._core._eventloop import threadlocals

        threadlocals.current_token = loop_token


def watch_cancellations(callback: Callback | None) -> None:
    task: Any = current_task()
    task.cancel = partial(_cancel_unless_loop_is_ending, task, callback)


def _cancel_unless_loop_is_ending(
    task: asyncio.Task[None], callback: Callback | None, msg: Any = None
) -> bool:
    """Stands in for ``task.cancel``. Ignores a call that is made while the loop is not running.

    That is how ``asyncio.run`` cancels all remaining tasks, before it runs the loop once more.
    """
    if not task.get_loop().is_running():
        return False
    if callback is not None:
        callback()
    return type(task).cancel(task, msg)


def has_task_factory(token: Any) -> bool:
    return token.get_task_factory() is not None


def is_unmarked(task: Any) -> bool:
    # A loop's own ``create_task``, or a tracer's patch of it, can do all that a task factory can.
    has_attributes = any(type(held) is dict and held for held in gc.get_referents(task))
    # asyncio and anyio each keep one weak reference to every task.
    return type(task) is asyncio.Task and not has_attributes and weakref.getweakrefcount(task) <= 2


def watch_done_callbacks(callback: Callback) -> None:
    task: Any = current_task()

    def add_done_callback(*args: Any, **kwargs: Any) -> None:
        callback()
        type(task).add_done_callback(task, *args, **kwargs)

    task.add_done_callback = add_done_callback


def context_to_adopt(first: Context) -> Context:
    # An asyncio task keeps its first context for good, which would keep the values of the first
    # assignment alive. So it gets an empty one, and `run_adopted` enters the real ones.
    return Context()


def adopt(task: Any, name: str, context: Context) -> None:
    task.set_name(name)


@types.coroutine
def run_adopted(
    coroutine: Coroutine[Any, Any, None], host: HasContext
) -> Generator[Any, Any, None]:
    send = coroutine.send
    try:
        waited_for = host.context.run(send, None)
        while True:
            try:
                yield waited_for
            except BaseException as caught:
                error = caught
            else:
                waited_for = host.context.run(send, None)
                continue
            # The error is thrown in outside the ``except`` block. Inside it, the coroutine would
            # see the error as the one being handled, and chain later errors to it.
            try:
                waited_for = host.context.run(coroutine.throw, error)
            finally:
                del error
    except StopIteration:
        pass


def when_unwound(task: Any, callback: Callback) -> None:
    if task is not None:
        task.add_done_callback(lambda _: callback())


def is_being_cancelled() -> bool:
    task: Any = current_task()
    return sys.version_info < (3, 11) or bool(task.cancelling()) or _in_cancelled_scope()


def cancellation_behind(error: BaseException) -> BaseException | None:
    task: Any = current_task()
    if sys.version_info < (3, 11) or not task.cancelling():
        return None
    # The chain may also hold a cancellation that the caller was handling before it took the step.
    # That one was caught in a frame that ``error`` has not passed through.
    frames = {frame for frame, _ in walk_tb(error.__traceback__)}
    for earlier in _chain(error):
        if isinstance(earlier, Cancelled) and not _is_anyios(earlier):
            caught_in = earlier.__traceback__ and earlier.__traceback__.tb_frame
            return earlier if caught_in in frames else None
    return None


def cancel_again(cancellation: BaseException) -> None:
    if _is_anyios(cancellation) and _in_cancelled_scope():
        return  # anyio repeats its own cancellations.
    task: Any = current_task()

    # This runs one turn of the loop later, so that an enclosing asyncio.timeout has had the chance
    # to withdraw the cancellation.
    def cancel() -> None:
        if sys.version_info >= (3, 11):
            if task.done() or not task.cancelling():
                return
            task.uncancel()
        task.cancel(*cancellation.args[:1])

    task.get_loop().call_soon(cancel)


def _is_anyios(cancellation: BaseException) -> bool:
    """Whether a cancel scope caused the cancellation. anyio tests the message in the same way."""
    chain = takewhile(lambda error: isinstance(error, Cancelled), _chain(cancellation))
    return any("via cancel scope" in str(error) for error in chain)


def _chain(error: BaseException | None) -> Iterator[BaseException]:
    seen = set()
    while error is not None and id(error) not in seen:
        seen.add(id(error))
        yield error
        error = error.__context__


def _in_cancelled_scope() -> bool:
    return anyio.current_effective_deadline() == -math.inf
