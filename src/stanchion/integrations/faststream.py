"""FastStream: ``Inject[T]`` in subscribers, and with `inject` in their dependencies."""

from __future__ import annotations

from collections.abc import AsyncIterator, Awaitable, Callable
from contextvars import ContextVar
from functools import partial
from typing import Any, TypeVar
from weakref import WeakSet

from fast_depends.dependencies import Dependant
from faststream import BaseMiddleware, FastStream, StreamMessage
from faststream.asgi import AsgiFastStream
from faststream.exceptions import AckMessage

from .. import Container
from .._blocks import async_block
from ._handlers.checks import check_or_refuse, dependencies_of, refuse_unfilled
from ._handlers.function import Inject, InjectedFunction
from ._handlers.wrapper import async_wrapper, injected_function_of
from ._work.on_loop import LoopWork
from ._work.runner import ContainerRunner
from ._work.setups import record_setup

__all__ = ["Inject", "inject", "setup"]

T = TypeVar("T")

_current: ContextVar[LoopWork | None] = ContextVar("stanchion message", default=None)
_hosts: WeakSet[_Host] = WeakSet()


def setup(app: FastStream | AsgiFastStream, container: Container) -> None:
    """Run the container with the app, and give each message a scope.

    It starts before the app's lifespan and stops after it. A message is acknowledged, and its
    reply is published, only once its scope has closed. The ``StreamMessage`` is supplied.

    Raises:
        TypeError: A hook has ``Inject[...]`` parameters but no `inject`. One that is added later
            stops the app's start.
    """
    if not isinstance(app, FastStream | AsgiFastStream):
        raise TypeError(f"expected a FastStream app, not {app!r}. Write FastStream(broker).")
    if not isinstance(container, Container):
        raise TypeError(f"expected a Container, not {container!r}")
    _check_hooks(app)
    host = getattr(app, "_stanchion", None) or _Host(app)
    host.runner = ContainerRunner(container)
    record_setup(app, container, host.check)


def inject(function: Callable[..., T]) -> Callable[..., T]:
    """Fill the ``Inject[...]`` parameters of a ``Depends`` function, a helper or a hook.

    They come from the scope of the message that is being handled. A hook of the app has a scope of
    its own. Subscribers need no decorator.
    """
    return async_wrapper(InjectedFunction(function), _Finder())


class _Finder:
    advice = "Call setup(app, container), or outside a subscriber pass the arguments by keyword."

    def current(self, args: tuple[Any, ...]) -> LoopWork | None:
        return _current.get()

    def apart(self, handler: InjectedFunction, args: tuple[Any, ...]) -> LoopWork | None:
        # A hook is not told its app, which is in no doubt while only one is running.
        running = [host.runner for host in _hosts if host.runner.started]
        return LoopWork(running[0].container) if len(running) == 1 else None


class _Delivery(LoopWork):
    def fail(self, error: BaseException) -> None:
        if not isinstance(error, AckMessage):
            super().fail(error)


class _Middleware(BaseMiddleware):
    """FastStream acknowledges outside every middleware, and publishes after `consume_scope`."""

    def __init__(self, host: _Host, message: Any, /, *, context: Any) -> None:
        super().__init__(message, context=context)
        self._runner = host.runner

    async def consume_scope(self, call_next: Callable[[Any], Awaitable[Any]], msg: Any) -> Any:
        await self._runner.wait_until_up()
        values = dict.fromkeys([StreamMessage, type(msg)], msg)
        async with _Delivery(self._runner.container, values) as delivery:
            token = _current.set(delivery)
            try:
                return await call_next(msg)
            except AckMessage as raised:
                acknowledgement = raised
            finally:
                _current.reset(token)
        raise acknowledgement


class _Host:
    runner: ContainerRunner

    def __init__(self, app: FastStream | AsgiFastStream) -> None:
        self._app = app
        self._adopted: list[object] = []
        self._in_lifespan = False
        self._adopt_brokers()
        app.lifespan_context = partial(self._lifespan, app.lifespan_context)
        # For app.start() and app.stop(), which leave the lifespan out.
        app.on_startup(self._start)
        app.after_shutdown(self._stop)
        setattr(app, "_stanchion", self)  # noqa: B010
        _hosts.add(self)

    def check(self) -> None:
        _check_hooks(self._app)
        self._adopt_brokers()
        for broker in self._app.brokers:
            for subscriber in broker.subscribers:
                subscriber.schema()  # It reads the subscriber's functions, through `_decorate`.

    @async_block
    async def _lifespan(self, inner: Callable[..., Any], /, **options: Any) -> AsyncIterator[None]:
        _check_hooks(self._app)
        self._in_lifespan = True
        try:
            async with self.runner, inner(**options):
                yield
        finally:
            self._in_lifespan = False

    async def _start(self) -> None:
        _check_hooks(self._app)
        self._adopt_brokers()
        await self.runner.start()

    async def _stop(self) -> None:
        if not self._in_lifespan:
            await self.runner.stop()

    def _adopt_brokers(self) -> None:
        for broker in self._app.brokers:
            if broker in self._adopted:
                continue
            # The one way to hide a parameter from FastStream, which would look for it in the body.
            try:
                config = broker.config.fd_config
                config.call_decorators = (*config.call_decorators, self._decorate)
            except AttributeError as error:
                raise RuntimeError(
                    "This version of FastStream has no call_decorators, which Inject relies on."
                ) from error
            broker.add_middleware(partial(_Middleware, self))
            self._adopted.append(broker)

    def _decorate(self, function: Callable[..., Any]) -> Callable[..., Any]:
        if injected_function_of(function) is None and InjectedFunction(function):
            function = inject(function)
        for called in function, *dependencies_of(function, Dependant):
            check_or_refuse(called, self.runner.container)
        return function


def _check_hooks(app: FastStream | AsgiFastStream) -> None:
    hooks: list[Callable[..., Any]] = [app.lifespan_context]
    for event in "on_startup", "after_startup", "on_shutdown", "after_shutdown":
        # FastStream has no public list of them. Without this one, such a hook fails when called.
        hooks += getattr(app, f"_{event}_calling", ())
    for hook in hooks:
        for called in hook, *dependencies_of(hook, Dependant):
            refuse_unfilled(called)
