"""Taskiq: ``Inject[T]`` in async and plain tasks, and in a worker's event handlers."""

from __future__ import annotations

import asyncio
import inspect
import time
from collections.abc import Callable, Iterator
from concurrent.futures import Future
from contextlib import suppress
from contextvars import ContextVar
from threading import Lock
from typing import Any

from taskiq import (
    AsyncBroker,
    TaskiqDepends,
    TaskiqEvents,
    TaskiqMessage,
    TaskiqMiddleware,
    TaskiqResult,
    TaskiqState,
)

from .. import Aborted, Container, NotStartedError
from .._container.scope import lifetime_of
from ._bridge.sharing import SharedBridge
from ._handlers.checks import check_or_refuse, dependencies_of
from ._handlers.function import InjectedFunction
from ._handlers.marker import Inject
from ._handlers.wrapper import disguise, injected_function_of
from ._work.in_thread import ThreadWork
from ._work.on_loop import LoopWork
from ._work.patching import override
from ._work.patience import POLL_INTERVAL
from .host import Host

__all__ = ["Inject", "setup"]

_WORKER_EVENTS = TaskiqEvents.WORKER_STARTUP, TaskiqEvents.WORKER_SHUTDOWN


def setup(app: AsyncBroker, container: Container) -> None:
    """Run the container in each worker, and give each run of a task that injects a scope.

    It starts before the broker's own start-up handlers and stops after its shutdown handlers. A
    process that only sends tasks never starts it, and one that is running already is left running.
    The ``TaskiqMessage`` is supplied.

    Example:
        ```python
        setup(broker, container)

        @broker.task
        async def bill(item: str, ledger: Inject[Ledger]) -> None:
            await ledger.record(item)
        ```
    """
    host = _TaskiqHost(container, app=app, patience=None)
    earlier = (known for known in app.middlewares if isinstance(known, _Middleware))
    middleware = next(earlier, None) or _Middleware(app)
    middleware.host, host.middleware = host, middleware


class _Delivery:
    """One message on its way through a worker.

    Taskiq gives up on a plain task whose time is over, but cannot stop its thread. So the thread
    claims the message before it commits, and the worker claims it before it reports a failure.
    Only the first of them succeeds.

    Attributes:
        result: What the plain task has returned or raised, once its scope has closed.
    """

    def __init__(self, message: TaskiqMessage) -> None:
        self.message = message
        self.has_begun = False
        self.result: Future[Any] = Future()
        self._claimed = Lock()

    def claim(self) -> bool:
        return self._claimed.acquire(blocking=False)


_delivery: ContextVar[_Delivery | None] = ContextVar("stanchion message", default=None)


class _TaskiqHost(Host):
    middleware: _Middleware

    def check(self) -> None:
        self.middleware.check()

    def is_down(self) -> bool:
        """Whether the container has crashed, and the worker is starting it again."""
        return self._runner.started and not self._runner.available

    async def wait_for(self, function: InjectedFunction | None) -> None:
        """Wait until the task could run, or the worker stops."""
        keys = () if function is None else tuple(function.keys[n] for n in function.required())
        while True:
            if self.is_down() and not await self._runner.wait_until_up():
                return
            with suppress(Aborted):  # The container is closing, for a stop or after a crash.
                await lifetime_of(self.container).wait_for_restarts(keys)
                return
            await asyncio.sleep(POLL_INTERVAL)

    async def call_task(self, function: InjectedFunction, /, *args: Any, **kwargs: Any) -> Any:
        async with LoopWork(self.container, _values(), self._patience) as work:
            return await work.call(function, args, kwargs)

    async def call_handler(self, function: InjectedFunction, /, *args: Any, **kwargs: Any) -> Any:
        async with self._origin() as work:
            return await work.call(function, args, kwargs)

    def call_plain_task(
        self, name: str, function: InjectedFunction, /, *args: Any, **kwargs: Any
    ) -> Any:
        """This runs in a thread of Taskiq's pool, unless the user calls the task directly."""
        delivery = _delivery.get()
        if delivery is None or delivery.has_begun or delivery.message.task_name != name:
            with self._thread_work() as work:
                return work.call(function, args, kwargs)
        delivery.has_begun = True
        while self.is_down():  # It may have crashed while the message waited for a thread.
            time.sleep(POLL_INTERVAL)
        try:
            with self._thread_work() as work:
                result = work.call(function, args, kwargs)
                if not delivery.claim():
                    raise TimeoutError(f"Taskiq has given up waiting for {name}")
        except BaseException as error:
            delivery.result.set_exception(error)
            raise
        delivery.result.set_result(result)
        return result

    def _thread_work(self) -> ThreadWork:
        if not (self._runner.started or self._runner.available):
            raise NotStartedError(
                "The broker has not started as a worker.\n  Call `await broker.startup()`."
            )
        return ThreadWork(SharedBridge(self.container), _values(), self._patience)


class _Middleware(TaskiqMiddleware):
    """What is put into a broker once. It leads to the host of the latest `setup`."""

    host: _TaskiqHost

    def __init__(self, app: AsyncBroker) -> None:
        super().__init__()
        self._waiting: dict[int, TaskiqMessage] = {}
        app.add_middlewares(self)
        app.event_handlers[TaskiqEvents.WORKER_STARTUP].insert(0, self._start)
        # Taskiq calls no further handler or middleware once one has raised.
        override(app, "startup", self._stop_if_it_raises)
        override(app, "shutdown", self._stop_if_it_raises)
        adopt = self._adopt

        class Task(app.decorator_class):  # type: ignore[name-defined,misc]
            def __init__(self, *args: Any, **kwargs: Any) -> None:
                super().__init__(*args, **kwargs)
                adopt(self)

        # A worker reads the signatures before it starts the broker, which would be too late.
        app.decorator_class = Task
        for task in app.get_all_tasks().values():
            adopt(task)

    def check(self) -> None:
        container = self.host.container
        for task in self.broker.get_all_tasks().values():
            self._adopt(task).check(container)
        for event in _WORKER_EVENTS:
            for handler in self.broker.event_handlers[event]:
                (injected_function_of(handler) or InjectedFunction(handler)).check(container)
        for function in self._never_filled():
            advice = "Inject works in tasks, and in handlers of a worker's start-up and shutdown."
            check_or_refuse(function, container, advice)

    async def pre_execute(self, message: TaskiqMessage) -> TaskiqMessage:
        # The message waits here, where neither its timeout nor its retries are used up.
        task = self.broker.find_task(message.task_name)
        self._waiting[id(message)] = message
        try:
            await self.host.wait_for(injected_function_of(task and task.original_func))
        except Exception:
            self._waiting.pop(id(message), None)
            raise
        if self._waiting.pop(id(message), None) is None:
            raise NotStartedError("The worker has stopped, and has sent the message back.")
        _delivery.set(_Delivery(message))
        return message

    async def on_error(
        self, message: TaskiqMessage, result: TaskiqResult[Any], exception: BaseException
    ) -> None:
        """If a plain task's time ran out while it was committing, report how the commit went."""
        delivery = _delivery.get()
        if delivery is None or delivery.message.task_id != message.task_id or delivery.claim():
            return
        try:
            result.return_value = await asyncio.wrap_future(delivery.result)
        except Exception as error:
            result.error = error
        else:
            result.is_err, result.error = False, None
            message.labels["retry_on_error"] = False  # Taskiq's retry middlewares come next.

    async def shutdown(self) -> None:
        try:
            # A broker without acknowledgements has forgotten these.
            for key in list(self._waiting):
                if (message := self._waiting.pop(key, None)) is not None:
                    await self.broker.kick(self.broker.formatter.dumps(message))
        finally:
            await self.host.stop()

    async def _stop_if_it_raises(self, original: Callable[[], Any]) -> None:
        try:
            await original()
        except BaseException:
            await self.shutdown()
            raise

    async def _start(self, state: TaskiqState) -> None:
        broker = self.broker
        # Taskiq tells the last middleware of an error first, and it must be before any retry.
        broker.middlewares[:] = [
            *(other for other in broker.middlewares if other is not self),
            self,
        ]
        await self.host.start()
        for event in _WORKER_EVENTS:
            handlers = broker.event_handlers[event]
            for index, handler in enumerate(handlers):
                if function := InjectedFunction(handler):
                    handlers[index] = self._async_wrapper("call_handler", function)

    def _never_filled(self) -> Iterator[Callable[..., Any]]:
        broker = self.broker
        overrides = broker.dependency_overrides
        for task in broker.get_all_tasks().values():
            needed = dependencies_of(task.original_func, type(TaskiqDepends()))
            yield from (function for function in needed if function not in overrides)
        for event in TaskiqEvents.CLIENT_STARTUP, TaskiqEvents.CLIENT_SHUTDOWN:
            yield from broker.event_handlers[event]
        hooks = [name for name in vars(TaskiqMiddleware) if not name.startswith("_")]
        yield from (getattr(other, name) for other in broker.middlewares for name in hooks)

    def _adopt(self, task: Any) -> InjectedFunction:
        """Put a wrapper in the place of the task's function, if that injects."""
        owner = getattr(task.original_func, "_stanchion_middleware", None)
        known = None if owner is None else injected_function_of(task.original_func)
        function = known or InjectedFunction(task.original_func)
        if function and owner is not self:  # A shared task may have been another broker's.
            wrapper: Any
            if inspect.iscoroutinefunction(function.function):
                wrapper = self._async_wrapper("call_task", function)
            else:
                wrapper = self._plain_wrapper(task.task_name, function)
            wrapper._stanchion_middleware = self
            task.original_func = wrapper
        return function

    def _async_wrapper(self, method: str, function: InjectedFunction) -> Callable[..., Any]:
        async def call(*args: Any, **kwargs: Any) -> Any:
            return await getattr(self.host, method)(function, *args, **kwargs)

        return disguise(call, function)

    def _plain_wrapper(self, name: str, function: InjectedFunction) -> Callable[..., Any]:
        def call(*args: Any, **kwargs: Any) -> Any:
            return self.host.call_plain_task(name, function, *args, **kwargs)

        return disguise(call, function)


def _values() -> dict[Any, object]:
    delivery = _delivery.get()
    return {} if delivery is None else {TaskiqMessage: delivery.message}
