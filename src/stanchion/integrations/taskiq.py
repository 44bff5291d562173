"""Taskiq: ``Inject[T]`` in async and plain tasks, and in a worker's event handlers."""

from __future__ import annotations

import inspect
import time
from collections.abc import Callable, Iterator
from contextvars import ContextVar
from functools import partial, wraps
from typing import Any

from taskiq import (
    AsyncBroker,
    TaskiqDepends,
    TaskiqEvents,
    TaskiqMessage,
    TaskiqMiddleware,
    TaskiqState,
)

from .. import Container, NotStartedError
from ._bridge.sharing import SharedBridge
from ._handlers.checks import check_or_refuse, dependencies_of
from ._handlers.function import Inject, InjectedFunction, hide_parameters
from ._work.on_loop import LoopWork, ThreadWork
from ._work.runner import ContainerRunner
from ._work.setups import record_setup

__all__ = ["Inject", "setup"]

_WORKER_EVENTS = TaskiqEvents.WORKER_STARTUP, TaskiqEvents.WORKER_SHUTDOWN

_message: ContextVar[TaskiqMessage] = ContextVar("message")


def setup(app: AsyncBroker, container: Container) -> None:
    """Run the container in each worker, and give each run of a task that injects a scope.

    It starts before the broker's own start-up handlers and stops after its shutdown handlers. A
    process that only sends tasks never starts it, and one that is running already is left running.
    The ``TaskiqMessage`` is supplied.
    """
    if not isinstance(container, Container):
        raise TypeError(f"expected a Container, not {container!r}")
    earlier = (known for known in app.middlewares if isinstance(known, _Middleware))
    middleware = next(earlier, None) or _Middleware(app)
    middleware.runner = ContainerRunner(container)
    record_setup(app, container, middleware.check)


class _Middleware(TaskiqMiddleware):
    runner: ContainerRunner

    def __init__(self, app: AsyncBroker) -> None:
        super().__init__()
        self._waiting: dict[object, TaskiqMessage] = {}
        app.add_middlewares(self)
        app.event_handlers[TaskiqEvents.WORKER_STARTUP].insert(0, self._start)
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
        container = self.runner.container
        for task in self.broker.get_all_tasks().values():
            self._adopt(task).check(container)
        for event in _WORKER_EVENTS:
            for function in self.broker.event_handlers[event]:
                InjectedFunction(function).check(container)
        for function in self._never_filled():
            advice = "Inject works in tasks, and in handlers of a worker's start-up and shutdown."
            check_or_refuse(function, container, advice)

    async def pre_execute(self, message: TaskiqMessage) -> TaskiqMessage:
        if self.runner.started and not self.runner.available:
            # Raising would drop the message, and a failed task would use up its retries.
            self._waiting[id(message)] = message
            await self.runner.wait_until_up()
            if self._waiting.pop(id(message), None) is None:
                raise NotStartedError("The worker has stopped, and has sent the message back.")
        _message.set(message)
        return message

    async def shutdown(self) -> None:
        try:
            # A broker without acknowledgements has forgotten these.
            for key in list(self._waiting):
                if (message := self._waiting.pop(key, None)) is not None:
                    await self.broker.kick(self.broker.formatter.dumps(message))
        finally:
            await self.runner.stop()

    async def _start(self, state: TaskiqState) -> None:
        self.check()
        for event in _WORKER_EVENTS:
            functions = self.broker.event_handlers[event]
            for index, function in enumerate(functions):
                if handler := InjectedFunction(function):
                    functions[index] = _hiding(self._async_call, handler)
        await self.runner.start()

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
        function = task.original_func
        handler: InjectedFunction | None = getattr(function, "_stanchion_handler", None)
        if handler is not None and function._stanchion_middleware is self:
            return handler
        if handler is None:
            handler = InjectedFunction(function)
        if handler:
            is_async = inspect.iscoroutinefunction(function)
            call = self._async_call if is_async else partial(self._plain_call, task.task_name)
            wrapper: Any = _hiding(call, handler)
            wrapper._stanchion_handler, wrapper._stanchion_middleware = handler, self
            task.original_func = wrapper
        return handler

    async def _async_call(self, handler: InjectedFunction, /, *args: Any, **kwargs: Any) -> Any:
        async with LoopWork(self.runner.container, _values()) as handling:
            return await handling.call(handler, handler.handler, *args, **kwargs)

    def _plain_call(
        self, name: str, handler: InjectedFunction, /, *args: Any, **kwargs: Any
    ) -> Any:
        runner, message = self.runner, _message.get(None)
        if message is not None and message.task_name == name:
            # The container may have crashed while the message waited for a thread.
            while runner.started and not runner.available:
                time.sleep(0.05)
        if not (runner.started or runner.available):
            raise NotStartedError(
                "The broker has not started as a worker.\n  Call `await broker.startup()`."
            )
        with ThreadWork(SharedBridge(runner.container), _values()) as handling:
            return handling.call(handler, handler.handler, *args, **kwargs)


def _hiding(call: Callable[..., Any], handler: InjectedFunction) -> Callable[..., Any]:
    """A function like the handler's but without its injected parameters, which leads to `call`."""

    def plain(*args: Any, **kwargs: Any) -> Any:
        return call(handler, *args, **kwargs)

    async def coroutine(*args: Any, **kwargs: Any) -> Any:
        return await call(handler, *args, **kwargs)

    wrapper = wraps(handler.handler)(coroutine if inspect.iscoroutinefunction(call) else plain)
    hide_parameters(wrapper, handler.keys)
    return wrapper


def _values() -> dict[Any, object]:
    message = _message.get(None)
    return {} if message is None else {TaskiqMessage: message}
