"""FastStream: ``Inject[T]`` in subscribers, and with `inject` in their dependencies."""

from __future__ import annotations

import inspect
import sys
from collections.abc import AsyncIterator, Awaitable, Callable, Iterator
from contextlib import nullcontext
from contextvars import ContextVar
from functools import partial, wraps
from typing import Any, TypeVar
from weakref import WeakSet

from fast_depends.dependencies import Dependant
from faststream import BaseMiddleware, Depends, FastStream, StreamMessage
from faststream.asgi import AsgiFastStream
from faststream.exceptions import AckMessage

from .. import Container
from .._blocks import async_block
from ._asgi.channel import send_reply
from ._handlers.checks import (
    check_or_refuse,
    dependencies_of,
    refuse_plain_generator,
    refuse_unfilled,
)
from ._handlers.function import InjectedFunction
from ._handlers.marker import Inject
from ._handlers.wrapper import Arguments, async_wrapper, injected_function_of
from ._http.hosts import HttpHost, Probe
from ._work.finder import LoopWorkFinder
from ._work.in_thread import setting
from ._work.on_loop import LoopWork
from ._work.patching import original_of, override, require
from ._work.setups import is_being_inspected

__all__ = ["Inject", "inject", "setup"]

T = TypeVar("T")

_current: ContextVar[LoopWork | None] = ContextVar("stanchion message", default=None)
_hosts: WeakSet[_FastStreamHost] = WeakSet()


def setup(
    app: FastStream | AsgiFastStream, container: Container, *, probes: str | None = None
) -> None:
    """Run the container with the app, and give each message a scope.

    It starts before the app's lifespan and stops after it. A message is acknowledged, and its
    reply is published, only once its scope has closed. The ``StreamMessage`` is supplied.

    Args:
        probes: For an ``AsgiFastStream``, a path such as ``"/health"``, below which ``/live`` and
            ``/ready`` are answered.

    Raises:
        TypeError: A hook has ``Inject[...]`` parameters but no `inject`. One that is added later
            stops the app's start.

    Example:
        ```python
        setup(FastStream(broker), container)

        @broker.subscriber("orders")
        async def bill(item: str, ledger: Inject[Ledger]) -> None:
            await ledger.record(item)
        ```
    """
    if not isinstance(app, FastStream | AsgiFastStream):
        raise TypeError(f"expected a FastStream app, not {app!r}. Write FastStream(broker).")
    if probes is not None and not isinstance(app, AsgiFastStream):
        raise TypeError("probes= needs an app that serves HTTP. Write AsgiFastStream(broker).")
    _refuse_undecorated_hooks(app)
    host = _FastStreamHost(app, container, probes)
    vars(app)["_stanchion_host"] = host
    # These find the host when they are called, so that a later setup replaces this one.
    override(app, "lifespan_context", partial(_on_latest_host, app, "lifespan"))
    override(app, "start", partial(_on_latest_host, app, "start_app"))
    override(app, "stop", partial(_on_latest_host, app, "stop_app"))
    override(app, "add_broker", partial(_on_latest_host, app, "add_broker"))


def inject(function: Callable[..., T]) -> Callable[..., T]:
    """Fill the ``Inject[...]`` parameters of a ``Depends`` function, a helper or a hook.

    They come from the scope of the message that is being handled. A hook of the app has a scope of
    its own. Subscribers need no decorator.
    """
    refuse_plain_generator(function)
    return async_wrapper(InjectedFunction(function, sys._getframe(1).f_locals), _Finder())


def _on_latest_host(app: Any, method: str, /, *args: Any, **kwargs: Any) -> Any:
    return getattr(app._stanchion_host, method)(*args, **kwargs)


class _Finder(LoopWorkFinder):
    """Finds the message's work. Each call of a subscriber or of a middleware is an attempt."""

    advice = "Call setup(app, container), or outside a subscriber pass the arguments by keyword."

    def __init__(self) -> None:
        super().__init__(_current)

    def around(self, work: LoopWork, function: InjectedFunction, args: Arguments) -> Any:
        if isinstance(work, _Delivery) and work.subscriber is function:
            return work.calling_handler()
        is_middleware = function.name == "consume_scope" and isinstance(args[0], BaseMiddleware)
        return work.attempt() if is_middleware else nullcontext(work)

    def origin(self, args: Arguments) -> LoopWork | None:
        # A task that the app did not start is not told its app. With one running, it is clear.
        running = [host for host in _hosts if host.started]
        return super().origin(args) or (running[0]._origin() if len(running) == 1 else None)


class _Delivery(LoopWork):
    """The work of one message.

    Attributes:
        subscriber: The function that the message has been routed to, if that injects.
    """

    subscriber: InjectedFunction | None = None

    def fail(self, error: BaseException) -> None:
        if not isinstance(error, AckMessage):
            super().fail(error)


class _FastStreamHost(HttpHost):
    def __init__(
        self, app: FastStream | AsgiFastStream, container: Container, probes: str | None
    ) -> None:
        super().__init__(container, app, None, probes)
        self._app, self._current = app, _current
        self._waits_out_crashes, self._in_lifespan = True, False
        self._adopt_brokers()
        if isinstance(app, AsgiFastStream):
            routes = [(path, partial(self._probe, probe)) for path, probe in self.probes.items()]
            app.routes[:0] = routes
        _hosts.add(self)

    @property
    def started(self) -> bool:
        return self._runner.started

    def check(self) -> None:
        _refuse_undecorated_hooks(self._app)
        self._adopt_brokers()
        for broker in self._app.brokers:
            for dependency in _listed_dependencies(broker):
                self.check_with_dependencies(dependency.dependency)
            if is_being_inspected():  # Otherwise the broker's start reads the subscribers.
                for subscriber in broker.subscribers:
                    subscriber.schema()

    def check_with_dependencies(self, function: Callable[..., Any]) -> None:
        for called in function, *dependencies_of(function, Dependant):
            check_or_refuse(called, self.container)

    async def deliver(self, call_next: Callable[[Any], Awaitable[Any]], message: Any) -> Any:
        """Call the inner middlewares and the subscriber in the message's scope."""
        values = dict.fromkeys([StreamMessage, type(message)], message)
        async with self._work(values, _Delivery):
            try:
                return await call_next(message)
            except AckMessage as raised:
                acknowledgement = raised
        raise acknowledgement

    # In the place of the app's own methods.

    @async_block
    async def lifespan(self, original: Any, /, **options: Any) -> AsyncIterator[None]:
        self._in_lifespan = True
        try:
            with setting(_current, self._origin()):
                async with self, original(**options):
                    yield
        finally:
            self._in_lifespan = False

    async def start_app(self, original: Any, /, **options: Any) -> None:
        """``app.start()`` and ``app.stop()`` may be called without the lifespan around them."""
        await self.start()
        async with nullcontext() if self._in_lifespan else self._stopping_on_error():
            with setting(_current, self._origin()):
                await original(**options)

    async def stop_app(self, original: Any) -> None:
        try:
            with setting(_current, self._origin()):
                await original()
        finally:
            if not self._in_lifespan:
                await self.stop()

    def add_broker(self, original: Any, broker: Any) -> None:
        original(broker)
        if self.started:
            self.check()
        else:
            self._adopt_brokers()

    def _adopt_brokers(self) -> None:
        for broker in self._app.brokers:
            if "_stanchion" not in vars(broker):
                vars(broker)["_stanchion"] = _BrokerHooks(broker)
            vars(broker)["_stanchion"].host = self

    async def _probe(self, probe: Probe, scope: Any, receive: Any, send: Any) -> None:
        await send_reply(await self.answer_probe(probe), scope, send)


class _BrokerHooks:
    """What is put into a broker once. It serves whichever of the broker's apps has started last."""

    host: _FastStreamHost

    def __init__(self, broker: Any) -> None:
        config = broker.config.broker_config
        require("FastStream", config, "fd_config", "broker_dependencies")
        require("FastStream", config.fd_config, "call_decorators")
        # This is the one way to hide a parameter from FastStream, which would seek it in the body.
        config.fd_config.call_decorators = (*config.fd_config.call_decorators, self._decorate)
        config.broker_dependencies = (Depends(_attempt), *config.broker_dependencies)
        broker.add_middleware(partial(_Middleware, self))

    def _decorate(self, function: Callable[..., Any]) -> Callable[..., Any]:
        if injected_function_of(function) is None and (injected := InjectedFunction(function)):
            function = async_wrapper(injected, _Finder())
        self.host.check_with_dependencies(function)
        if inspect.iscoroutinefunction(function) and injected_function_of(function):
            return _noting_subscriber(function)
        return function


def _noting_subscriber(function: Callable[..., Awaitable[T]]) -> Callable[..., Awaitable[T]]:
    """Wrap a subscriber with all its decorators, to tell the message's work which one it is."""

    @wraps(function)
    async def call(*args: Any, **kwargs: Any) -> T:
        if isinstance(work := _current.get(), _Delivery):
            work.subscriber = injected_function_of(function)
        return await function(*args, **kwargs)

    return call


class _Middleware(BaseMiddleware):
    """FastStream acknowledges outside every middleware, and publishes after `consume_scope`."""

    def __init__(self, hooks: _BrokerHooks, message: Any, /, *, context: Any) -> None:
        super().__init__(message, context=context)
        self._host = hooks.host

    async def consume_scope(self, call_next: Callable[[Any], Awaitable[Any]], msg: Any) -> Any:
        return await self._host.deliver(call_next, msg)


async def _attempt() -> AsyncIterator[None]:
    """Every subscriber's first dependency, which FastStream enters inside all middlewares.

    It sees the exceptions of the other dependencies, of the subscriber and of the validation.
    """
    work = _current.get()
    async with work.attempt() if work is not None and work.live else nullcontext():
        yield


def _listed_dependencies(router: Any) -> Iterator[Dependant]:
    """Yield what ``dependencies=`` has listed on a broker, its routers and their subscribers."""
    yield from router.config.broker_dependencies
    for subscriber in router.subscribers:
        for call in subscriber.calls:
            yield from call.dependencies
    for inner in router.routers:
        yield from _listed_dependencies(inner)


def _refuse_undecorated_hooks(app: FastStream | AsgiFastStream) -> None:
    hooks: list[Callable[..., Any]] = [original_of(app.lifespan_context)]
    for event in "on_startup", "after_startup", "on_shutdown", "after_shutdown":
        # FastStream has no public list of them. Without this one, such a hook fails when called.
        hooks += getattr(app, f"_{event}_calling", ())
    for hook in hooks:
        for called in hook, *dependencies_of(hook, Dependant):
            refuse_unfilled(InjectedFunction(called))
