"""One request or websocket in flight: a life cycle whose response waits for the commit."""

from __future__ import annotations

import inspect
from collections.abc import Awaitable, Callable, Mapping
from contextlib import AbstractAsyncContextManager, nullcontext
from contextvars import ContextVar, Token
from typing import Any

from ... import Container, ScopeError
from .._handlers.function import InjectedFunction
from .._work.on_loop import LoopWork
from .channel import Channel
from .protocol import App, Scope

WORK = "stanchion.work"
"""A key of the ASGI scope, for mounted apps and for what handles the request's errors."""

_ADVICE = "Call setup(app, container), or outside a request pass the arguments by keyword."


class Work(LoopWork):
    """What ``@inject`` finds: a request, its background tasks, or a call outside any request.

    Attributes:
        live: Its scope can be injected from. If not, a call gets a scope of its own.
    """

    live = False

    _token: Token[Work]

    async def __aenter__(self) -> Work:
        await self.open()
        self.live, self._token = True, current.set(self)
        return self

    async def __aexit__(self, kind: object, error: BaseException | None, traceback: object) -> None:
        try:
            await super().__aexit__(kind, error, traceback)
        finally:
            self.live = False
            current.reset(self._token)


current: ContextVar[Work] = ContextVar("stanchion work")


class RequestWork(Work):
    """A request. The end of its response is held until the scope has closed.

    The scope cannot be closed from inside ``send`` instead: it may hold a cancel scope, and the
    app may have opened others since, or be in another task.

    Attributes:
        deferred: Background tasks to run once the client has the response.
    """

    deferred: tuple[Callable[[], Awaitable[object]], ...] = ()

    def __init__(self, container: Container, asgi_scope: Scope, channel: Channel) -> None:
        self.container = container
        self.values = None
        self.asgi_scope = asgi_scope
        self.channel = channel

    def arguments(
        self, handler: InjectedFunction, given: Mapping[str, Any]
    ) -> Awaitable[dict[str, Any]]:
        if not given.keys() >= handler.keys.keys():
            self.channel.holding = True
        return self.provide(handler.needs, given)

    def interrupt(self) -> None:
        self.channel.break_off()

    def abort(self) -> None:
        if not self.channel.finished:
            super().abort()

    async def run_cancellably(self, app: App) -> None:
        """Call an app that may stream without listening for its client, which `abort` can end."""
        channel = self.channel
        try:
            with self.cutoff.block():
                await app(self.asgi_scope, channel.receive, channel.send)
        finally:
            if self.cutoff.was_cut:
                await channel.close_socket()

    async def run_deferred(self) -> None:
        """The tasks share a new scope, since the request's has closed."""
        async with Work(self.container, self.values):
            for task in self.deferred:
                await task()


def use_exchange() -> RequestWork:
    """The exchange of the running request, for a caller that is about to inject from it."""
    exchange = current.get(None)
    if not isinstance(exchange, RequestWork):
        raise ScopeError(f"There is no request to inject from.\n  {_ADVICE}")
    exchange.channel.holding = True
    return exchange


def defer(task: Callable[[], Awaitable[object]]) -> bool:
    """Keep a background task for after the commit. False if the request has nothing to commit."""
    exchange = current.get(None)
    if isinstance(exchange, RequestWork) and exchange.live and exchange.channel.holding:
        exchange.deferred += (task,)
        return True
    return False


class WorkFinder:
    """Finds what ``@inject`` injects from. A framework's subclass knows its connection objects."""

    advice = _ADVICE

    def current(self, args: tuple[Any, ...]) -> Work | None:
        work = current.get(None)
        if work is None or not work.live:
            return None
        self.meet(work, args)
        return work

    def apart(
        self, handler: InjectedFunction, args: tuple[Any, ...]
    ) -> AbstractAsyncContextManager[Work] | None:
        known = current.get(None) or _work_among(args)
        if known is None:
            return None
        work = Work(known.container, self.values_among(args) or known.values)
        if not inspect.isasyncgenfunction(handler.handler):
            return work
        # A lifespan, which gets singletons only. A scope that long would hold up every restart.
        singletons: Any = known.container
        work.scope = singletons
        return nullcontext(work)

    def meet(self, work: Work, args: tuple[Any, ...]) -> None:
        """Learn from the positional arguments of a call that is about to inject."""

    def values_among(self, args: tuple[Any, ...]) -> Mapping[Any, object] | None:
        """What to supply to a call outside a request's scope, if it is given a connection."""
        return None


def _work_among(args: tuple[Any, ...]) -> Work | None:
    """That of the first argument that is an ASGI scope, or a connection with one."""
    for argument in args:
        scope = getattr(argument, "scope", argument)
        if isinstance(scope, dict) and isinstance(work := scope.get(WORK), Work):
            return work
    return None
