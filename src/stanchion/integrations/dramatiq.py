"""Dramatiq: ``Inject[T]`` in plain, async and class-based actors."""

from __future__ import annotations

from collections.abc import Callable
from contextvars import ContextVar
from functools import partial, wraps
from threading import Event
from typing import Any

from dramatiq import Actor, Broker, GenericActor, Message, MessageProxy, Middleware, Worker
from dramatiq.asyncio import async_to_sync
from dramatiq.middleware import MiddlewareError, ShutdownNotifications, SkipMessage, TimeLimit

from .. import Container, NotStartedError
from .blocking import Bridge
from .host import BlockingHost, Inject, Unavailable

__all__ = ["Inject", "setup"]

_Call = Callable[..., Any]

# Seconds that a message waits for a restart, before its thread looks whether the worker stops.
_PATIENCE = 1.0

# The message that this thread has taken, until the wrapper of that message's actor claims it.
_unclaimed: ContextVar[MessageProxy | None] = ContextVar("stanchion message", default=None)


def setup(app: Broker, container: Container | Callable[[], Container] | Bridge) -> None:
    """Run the container in each worker, and give each run of an actor that injects a scope.

    The scope commits before any middleware learns the result. The ``dramatiq.Message`` is supplied.
    A process that only sends messages never starts the container.

    Args:
        container: A container, a function that makes one, or a `Bridge`. It replaces the
            container of an earlier call, and so must not be given while a worker is running.

    Example:
        ```python
        setup(broker, container)

        @dramatiq.actor(broker=broker)
        def bill(item: str, ledger: Inject[Ledger]) -> None: ...
        ```
    """
    if not isinstance(app, Broker):
        raise TypeError(f"expected a dramatiq.Broker, not {app!r}")
    host = BlockingHost(container, app=app, patience=_PATIENCE)
    middleware = next((m for m in app.middleware if isinstance(m, _Middleware)), None)
    if middleware is None:
        # First, so that a failed start precedes AsyncIO's thread, which keeps a process alive.
        app.middleware.insert(0, middleware := _Middleware())
    middleware.host = host
    middleware.filled = {function: host.inject(function) for function in middleware.filled}
    for name in app.get_declared_actors():
        middleware.before_declare_actor(app, app.get_actor(name))


class _Middleware(Middleware):
    """Runs the host with the worker. Dramatiq only logs any error here but ``MiddlewareError``."""

    host: BlockingHost

    def __init__(self) -> None:
        self.filled: dict[_Call, _Call] = {}
        self._stopping = Event()

    def before_declare_actor(self, broker: Broker, actor: Actor[Any, Any]) -> None:
        owner, name = (actor.fn, "perform") if isinstance(actor.fn, GenericActor) else (actor, "fn")
        function = getattr(owner, name)
        # An async actor must run on the container's loop, and not on the AsyncIO middleware's.
        if getattr(function, "__code__", None) is async_to_sync(function).__code__:
            function = function.__wrapped__
        # Filling this function gives the actor's arguments, without calling the actor yet.
        collect = wraps(function)(lambda *args, **kwargs: (args, kwargs))
        try:
            if not self.host.injects(function):
                return
            self.filled |= {each: self.host.inject(each) for each in (function, collect)}
        except Exception as error:
            raise MiddlewareError(f"{actor} cannot be declared: {error}") from error

        @wraps(self.filled[function])
        def run(*args: Any, **kwargs: Any) -> Any:
            if (message := _unclaimed.get()) and message.actor_name == actor.actor_name:
                _unclaimed.set(None)
                prepare = partial(self.filled[collect], *args, **kwargs)
                return self._process(broker, message, prepare, self.filled[function])
            try:
                return self.filled[function](*args, **kwargs)  # The user's code is the caller.
            except NotStartedError:
                if self.host.container.running:
                    raise
            raise NotStartedError(f"{actor} needs a worker, or a running Bridge(container).")

        setattr(owner, name, run)

    def before_worker_boot(self, broker: Broker, worker: Worker) -> None:
        self._stopping.clear()
        try:
            self.host.start()
        except Exception as error:
            raise MiddlewareError("The container has failed to start.") from error

    def before_worker_shutdown(self, broker: Broker, worker: Worker) -> None:
        self._stopping.set()

    def after_worker_shutdown(self, broker: Broker, worker: Worker) -> None:
        self.host.stop()

    def before_process_message(self, broker: Broker, message: MessageProxy) -> None:
        _unclaimed.set(message)

    def after_process_message(self, broker: Broker, message: MessageProxy, **_: Any) -> None:
        _unclaimed.set(None)

    after_skip_message = after_process_message

    def _process(self, broker: Broker, message: MessageProxy, prepare: _Call, call: _Call) -> Any:
        """Call the actor in a scope, after any outage. If the worker stops first, requeue."""
        _allow_interrupts(broker, message, False)
        while True:
            try:
                with self.host.work(values={Message: message}):
                    args, kwargs = prepare()
                    try:
                        _allow_interrupts(broker, message, True)
                        if self._stopping.is_set():  # The actor would miss its `Shutdown`.
                            raise Unavailable("The worker is stopping.")
                        return call(*args, **kwargs)
                    finally:
                        _allow_interrupts(broker, message, False)
            except Unavailable:
                if self._stopping.wait(0.05):
                    break
        broker.enqueue(message.copy())
        message.options["store_results"] = False  # Results would store None for a skipped message.
        raise SkipMessage("The worker is stopping, and has sent the message back to its queue.")


def _allow_interrupts(broker: Broker, message: MessageProxy, allowed: bool) -> None:
    """Switch on or off the two middlewares that raise an exception in this thread at any moment.

    That would use up a retry during an outage, or fail a message whose commit goes through.
    """
    hook = "before_process_message" if allowed else "after_process_message"
    for middleware in broker.middleware:
        if isinstance(middleware, TimeLimit | ShutdownNotifications):
            getattr(middleware, hook)(broker, message)
