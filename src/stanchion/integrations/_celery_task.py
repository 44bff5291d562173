"""One run of a Celery task as a unit of work, in which ``self.request`` and ``replace`` work."""

from __future__ import annotations

import types
from collections.abc import Callable, Coroutine, Generator
from contextvars import ContextVar
from functools import partial
from typing import Any, TypeVar

import celery
from celery.app.task import Context
from celery.exceptions import Ignore

from ._bridge.sharing import SharedBridge
from ._work.in_thread import ThreadWork
from ._work.patching import override
from ._work.patience import Patience

T = TypeVar("T")

current_work: ContextVar[TaskWork | None] = ContextVar("stanchion task", default=None)


class TaskWork(ThreadWork):
    """The work of a task, or with None for the task, of a function that is called outside any."""

    def __init__(self, bridge: SharedBridge, task: Any, patience: Patience) -> None:
        self._task = task
        self.request: Context | None = None if task is None else task.request
        values = {} if task is None else {celery.Task: task, Context: self.request}
        super().__init__(bridge, values, patience)
        if task is not None:
            override(task, "on_replace", partial(_defer_replacement, task))

    def run_coroutine(self, coroutine: Coroutine[Any, Any, T]) -> T:
        if self._task is None:
            return super().run_coroutine(coroutine)
        return self.scope.run(self._with_request, coroutine)

    @types.coroutine
    def _with_request(self, coroutine: Coroutine[Any, Any, T]) -> Generator[Any, Any, T]:
        """Await the coroutine with the task's ``self.request`` in place.

        That is local to a thread, and other tasks use the loop's thread between any two steps.
        """
        step = partial(coroutine.send, None)
        while True:
            self._task.request_stack.push(self.request)
            try:
                awaited = step()
            except StopIteration as end:
                return end.value  # type: ignore[no-any-return]
            finally:
                self._task.request_stack.pop()
            try:
                step = partial(coroutine.send, (yield awaited))
            except BaseException as error:
                step = partial(coroutine.throw, error)


class Replaced(Ignore):
    """Ends a task that has called ``replace``. The replacement is sent after the commit."""

    def __init__(self, send: Callable[[], Any]) -> None:
        super().__init__("Replaced by new task")
        self.send = send


def _defer_replacement(task: Any, original: Callable[[Any], Any], sig: Any) -> Any:
    work = current_work.get()
    if work is None or work.request is not task.request:
        return original(sig)
    raise Replaced(partial(original, sig))
