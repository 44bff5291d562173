"""Taskiq: ``Inject[T]`` in async and plain tasks."""

from __future__ import annotations

import inspect
from collections.abc import Callable
from contextvars import ContextVar
from functools import wraps
from typing import Any

from taskiq import AsyncBroker, TaskiqEvents, TaskiqMessage, TaskiqMiddleware, TaskiqState

from .. import Container, LifecycleError, NotStartedError
from ._bridge.sharing import SharedBridge
from ._handling import Handling
from ._inject import Handler, Inject, hide_parameters, lone_exception
from ._keeper import Keeper

__all__ = ["Inject", "setup"]

_message: ContextVar[TaskiqMessage] = ContextVar("message")


def setup(app: AsyncBroker, container: Container) -> None:
    """Run the container in each worker, and give each run of a task that injects a scope.

    It starts before the broker's own start-up handlers and stops after its shutdown handlers. A
    process that only sends tasks never starts it, and one that is running already is left running.
    The ``TaskiqMessage`` is supplied.
    """
    if not isinstance(container, Container):
        raise TypeError(f"expected a Container, not {container!r}")
    for earlier in app.middlewares:
        if isinstance(earlier, _Middleware):
            earlier.container = container
            return
    middleware = _Middleware(container)
    app.add_middlewares(middleware)
    app.event_handlers[TaskiqEvents.WORKER_STARTUP].insert(0, middleware.start)

    class Task(app.decorator_class):  # type: ignore[name-defined,misc]
        def __init__(self, *args: Any, **kwargs: Any) -> None:
            super().__init__(*args, **kwargs)
            middleware.adopt(self)

    # A worker reads the signatures before it starts the broker, which would be too late.
    app.decorator_class = Task
    for task in app.get_all_tasks().values():
        middleware.adopt(task)


class _Middleware(TaskiqMiddleware):
    def __init__(self, container: Container) -> None:
        super().__init__()
        self.container = container
        self._keeper: Keeper | None = None

    async def start(self, state: TaskiqState) -> None:
        for task in self.broker.get_all_tasks().values():
            self.adopt(task).check(self.container)
        self._keeper = self._keeper or Keeper(self.container)
        await self._keeper.start()

    async def shutdown(self) -> None:
        keeper, self._keeper = self._keeper, None
        if keeper is not None:
            await keeper.stop()

    async def pre_execute(self, message: TaskiqMessage) -> TaskiqMessage:
        if self._keeper is not None:
            await self._keeper.wait_until_up()
        _message.set(message)
        return message

    def adopt(self, task: Any) -> Handler:
        """Put a wrapper in the place of the task's function, if that injects."""
        function = task.original_func
        handler: Handler | None = getattr(function, "_stanchion_handler", None)
        if handler is not None and function._stanchion_middleware is self:
            return handler
        if handler is None:
            handler = Handler(function)
        if handler:
            wrap = self._wrap_async if inspect.iscoroutinefunction(function) else self._wrap_plain
            wrapper: Any = wraps(handler.handler)(wrap(handler))
            hide_parameters(wrapper, handler.keys)
            wrapper._stanchion_handler, wrapper._stanchion_middleware = handler, self
            task.original_func = wrapper
        return handler

    def _wrap_async(self, handler: Handler) -> Callable[..., Any]:
        async def run(*args: Any, **kwargs: Any) -> Any:
            keys = handler.missing(self.container, kwargs)
            call = handler.bind(handler.handler, args, kwargs)
            try:
                async with self.container.create_scope(values=_values(), needs=()) as scope:
                    await scope.prepare(*keys.values())
                    return await call(**{name: scope.resolve(key) for name, key in keys.items()})
            except LifecycleError as failure:
                # Retry policies go by the type of the exception.
                lone = lone_exception(failure, Exception)
                if lone is None:
                    raise
            raise lone

        return run

    def _wrap_plain(self, handler: Handler) -> Callable[..., Any]:
        def run(*args: Any, **kwargs: Any) -> Any:
            if self._keeper is None:
                raise NotStartedError(
                    "The broker has not started as a worker.\n  Call `await broker.startup()`."
                )
            with Handling(SharedBridge(self.container), _values()) as handling:
                return handling.call(handler, handler.handler, *args, **kwargs)

        return run


def _values() -> dict[Any, object]:
    message = _message.get(None)
    return {} if message is None else {TaskiqMessage: message}
