"""aiogram: ``Inject[T]`` in handlers, filters, middlewares and hooks, with one scope per update."""

from __future__ import annotations

import asyncio
import inspect
from collections.abc import Awaitable, Callable, Coroutine
from contextvars import ContextVar
from dataclasses import dataclass, replace
from functools import cache, partial, wraps
from itertools import takewhile
from typing import Any, TypeVar
from weakref import WeakSet

from aiogram import Bot, Dispatcher
from aiogram.dispatcher.event.bases import SkipHandler
from aiogram.dispatcher.middlewares.error import ErrorsMiddleware
from aiogram.dispatcher.middlewares.manager import MiddlewareManager
from aiogram.dispatcher.middlewares.user_context import UserContextMiddleware
from aiogram.fsm.middleware import FSMContextMiddleware
from aiogram.types import Chat, ErrorEvent, Update, User

from .. import Container, NotStartedError
from .host import Host, Inject, Unavailable

__all__ = ["Inject", "inject", "setup"]

T = TypeVar("T")
_Call = Callable[..., Awaitable[Any]]

_GRACE = 5.0  # Seconds that a shutdown waits for the updates under way, or a hook for a restart.

# The scope opens inside these. So error handlers see a failed commit, and the commit is made under
# the lock of ``events_isolation``.
_BUILT_IN = ErrorsMiddleware, UserContextMiddleware, FSMContextMiddleware


def setup(app: Dispatcher, container: Container, *, patience: float | None = None) -> None:
    """Run the container around the dispatcher's hooks, and give each update a scope.

    The scope commits before a method that the handler returns is sent. The ``Update`` and the
    ``Bot`` are supplied, and so are the ``User`` and the ``Chat`` if the update has them.

    Args:
        container: It replaces the container of an earlier call.
        patience: Seconds that an update waits for a restart, before the error handlers get
            `Unavailable`. By default there is no limit.

    Example:
        ```python
        setup(dispatcher, container)

        @dispatcher.message()
        async def order(message: Message, ledger: Inject[Ledger]) -> SendMessage:
            await ledger.record(message.text)
            return message.answer("Ordered.")
        ```
    """
    if not isinstance(app, Dispatcher):
        raise TypeError(f"expected an aiogram.Dispatcher, not {app!r}")
    host = _BotHost(app, container, patience)
    earlier = (known for known in app.update.outer_middleware if isinstance(known, _Middleware))
    (next(earlier, None) or _Middleware(app)).host = host


def inject(function: Callable[..., Coroutine[Any, Any, T]]) -> Callable[..., Awaitable[T]]:
    """Fill the ``Inject[...]`` parameters of an async function that `setup` cannot find.

    That is a helper, a scene's method, or a filter of a whole router or inside ``~``, ``and_f`` or
    ``or_f``. Outside a dispatcher, the caller must pass those parameters by keyword.
    """
    if not inspect.iscoroutinefunction(function):
        raise TypeError(f"@inject takes an `async def` function, not {function!r}")
    return _wrap(function)


def _wrap(function: Callable[..., Any]) -> _Call:
    """The wrapper finds its host at each call, since a later `setup` may bring another."""

    @wraps(function)
    async def call(*args: Any, **kwargs: Any) -> Any:
        if (context := _context.get(None)) is None:
            return await function(*args, **kwargs)
        filled = partial(context.host.filled(function), *args, **kwargs)
        return await (context.in_new_work(filled) if context.work is None else filled())

    _wrappers.add(call)
    return call


@dataclass
class _Context:
    """What the code below one update, error or hook injects from. ``work`` is the open scope's."""

    host: _BotHost
    values: dict[Any, object]
    work: Any = None

    async def run(self, call: _Call) -> Any:
        token = _context.set(self)
        try:
            return await call()
        finally:
            self.work = None  # A task that outlives the call must open a scope of its own.
            _context.reset(token)

    async def in_new_work(self, call: _Call) -> Any:
        async with self.host.work(values=self.values) as work:
            return await replace(self, work=work).run(call)


_context: ContextVar[_Context] = ContextVar("stanchion update")
_wrappers: WeakSet[Any] = WeakSet()


async def _attempt(handler: _Call, event: Any, data: dict[str, Any]) -> Any:
    """The middleware just inside each of the user's, which may catch an exception or retry."""
    if (context := _context.get(None)) is None or context.work is None:
        return await handler(event, data)
    async with context.work.attempt():
        try:
            return await handler(event, data)
        except SkipHandler as caught:  # Not a failure: the update goes on to the next handler.
            skip = caught
    raise skip


class _BotHost(Host):
    def __init__(self, app: Dispatcher, container: Container, patience: float | None) -> None:
        super().__init__(container, app=app, patience=patience)
        self.app, self.waits_for_ever = app, patience is None
        self.filled = cache(self.inject)

    def check(self) -> None:
        """Wrap what the routers have gathered by now, and check its keys."""
        for router in self.app.chain_tail:
            handlers = [*router.startup.handlers, *router.shutdown.handlers]
            for observer in router.observers.values():
                handlers += observer.handlers
                self._watch(observer.outer_middleware, [])
                # Every handler begins an attempt, since an earlier router's may have failed.
                self._watch(observer.middleware, [_attempt] if router is self.app else [])
            for each in *handlers, *(f for handler in handlers for f in handler.filters or ()):
                if self.injects(each.callback):
                    each.callback, each.awaitable = self._adopt(each.callback), True
                    # Or aiogram would pass its own data of the same name, such as "state".
                    each.params &= set(inspect.signature(self.filled(each.callback)).parameters)
        super().check()

    def _adopt(self, callback: Any) -> Any:
        """Return an async function that calls a handler, filter or middleware which injects."""
        if isinstance(callback, type):
            raise TypeError(f"{callback} cannot inject into __init__. Put @inject on its handle().")
        if not (isinstance(callback, partial) or inspect.isroutine(callback)):
            callback = callback.__call__  # Only the method shows that an instance is async.
        wrapper = callback if callback in _wrappers else _wrap(callback)
        self.filled(wrapper)  # From now on, the host checks the keys.
        return wrapper

    def _watch(self, manager: MiddlewareManager, first: list[Any]) -> None:
        """Register ``first``, and then each of the user's middlewares with `_attempt` inside it."""
        found: list[Any] = [m for m in manager if m is not _attempt]
        if ours := [m for m in found if isinstance(m, _Middleware)]:
            first = [*takewhile(lambda m: isinstance(m, _BUILT_IN), found), *ours]
        users = [self._adopt(m) if self.injects(m) else m for m in found if m not in first]
        for middleware in list(manager):
            manager.unregister(middleware)
        for middleware in *first, *(each for user in users for each in (user, _attempt)):
            manager.register(middleware)


class _Middleware:
    """Opens each update's scope, and runs the latest `setup`'s host around the hooks."""

    host: _BotHost

    def __init__(self, app: Dispatcher) -> None:
        self._running: _BotHost | None = None
        self._tasks: WeakSet[Any] = WeakSet()
        app.update.outer_middleware(self)
        app.errors.outer_middleware(self)
        # A hook would not do: aiogram calls no further hook once one has raised.
        vars(app)["emit_startup"] = partial(self._start, app.emit_startup)
        vars(app)["emit_shutdown"] = partial(self._stop, app.emit_shutdown)

    async def __call__(self, handler: _Call, event: Any, data: dict[str, Any]) -> Any:
        is_error, host = isinstance(event, ErrorEvent), self._running or self.host
        values = {Update: event.update if is_error else event, Bot: data.get("bot")}
        values |= {User: data.get("event_from_user"), Chat: data.get("event_chat")}
        context = _Context(host, {key: v for key, v in values.items() if v is not None})
        if is_error:  # An error handler that injects nothing can answer even during an outage.
            return await context.run(partial(handler, event, data))
        if self._running is None:
            raise NotStartedError("The dispatcher is not running.\n  Await its emit_startup().")
        self._tasks.add(asyncio.current_task())
        while True:
            try:
                return await context.in_new_work(partial(handler, event, data))
            except Unavailable:  # Telegram will not send again an update that a crash has aborted.
                if host.container.running or not (host.waits_for_ever and self._running):
                    raise

    async def _start(self, emit: _Call, /, *args: Any, **kwargs: Any) -> None:
        host = self._running or self.host
        await host.start()
        self._running = host
        try:
            await _Context(host, {}).run(partial(emit, *args, **kwargs))
        except BaseException as error:
            self._running = None
            await host.stop(error)
            raise

    async def _stop(self, emit: _Call, /, *args: Any, **kwargs: Any) -> None:
        if (host := self._running) is None:
            return await emit(*args, **kwargs)  # type: ignore[no-any-return]
        try:
            await self._wait_for_updates()
            # The hooks get a host of their own, whose patience ends even if the outage does not.
            impatient = _BotHost(host.app, host.container, _GRACE)
            async with impatient:
                await _Context(impatient, {}).run(partial(emit, *args, **kwargs))
        finally:
            self._running = None
            await host.stop()
            await self._wait_for_updates()  # For their answers, before the bot's session closes.

    async def _wait_for_updates(self) -> None:
        while tasks := {t for t in self._tasks if not t.done()} - {asyncio.current_task()}:
            if (await asyncio.wait(tasks, timeout=_GRACE))[1]:
                return
