"""One request or websocket as a unit of work, whose response waits for the commit.

A restart waits for open scopes, and a stream or websocket may never close its own. After a crash,
the restart ends every stream. When one singleton restarts, it ends only those whose scope has a
running resource built on that singleton. A handler that has injected just the singleton itself is
left running, with the object that it has.

The restart first calls `RequestWork.interrupt`, which looks to the app as if the client had left.
The handler's own outcome still counts: a websocket handler that catches the disconnect and returns
commits, and one that lets it pass rolls back. If the scope is still open after
``_bridge.streams.GRACE``, `RequestWork.abort` cancels the handler and the scope rolls back.
"""

from __future__ import annotations

import inspect
from collections.abc import Awaitable, Callable
from contextlib import nullcontext
from contextvars import ContextVar
from typing import Any

from ... import Container, ScopeError
from .._handlers.function import InjectedFunction
from .._handlers.wrapper import Arguments
from .._work.finder import LoopWorkFinder
from .._work.on_loop import LoopWork
from .._work.patience import Patience
from .channel import Channel, withdraw_file_extensions
from .protocol import App, Scope

WORK = "stanchion.work"
"""The key of the work in the ASGI scope, where mounted apps and exception handlers find it."""

current: ContextVar[LoopWork] = ContextVar("stanchion work")
"""The work of the running request, of its background tasks, or of a call outside any request.

In a lifespan it holds work that has no open scope, and only leads ``@inject`` to the container.
"""


class RequestWork(LoopWork):
    """A request. The end of its response is held until the scope has closed.

    Closing the scope from inside ``send`` would need no holding, but cannot be done. The scope may
    hold a cancel scope, and the app may have entered others since, or send from another task.

    Attributes:
        deferred: Background tasks to run once the client has the response.
        has_answered: The endpoint has begun its response, which a middleware may be keeping back.
    """

    has_answered = False
    deferred: tuple[Callable[[], Awaitable[object]], ...] = ()

    def __init__(
        self, container: Container, patience: Patience, asgi_scope: Scope, channel: Channel
    ) -> None:
        self.container = container
        self.patience = patience
        self.values = None
        self.asgi_scope = asgi_scope
        self.channel = channel

    @property
    def has_injected(self) -> bool:
        """From the first injection on, the channel keeps the end of the response back."""
        return self.channel.holding

    @has_injected.setter
    def has_injected(self, value: bool) -> None:
        if not self.channel.holding and "extensions" in self.asgi_scope:
            withdraw_file_extensions(self.asgi_scope)
        self.channel.holding = value

    async def client_leaves(self) -> None:
        await self.channel.client_leaves()

    async def next_attempt(self) -> None:
        self.deferred, self.has_answered = (), False
        self.channel.begin_again()
        await super().next_attempt()

    def interrupt(self) -> None:
        """Tell the app that its client has left, because a restart is waiting for the scope."""
        self.channel.break_off()

    def abort(self) -> None:
        """Cancel an app that has ignored `interrupt`, unless it has finished its response."""
        if not self.channel.finished:
            super().abort()

    async def run_cancellably(self, app: App) -> None:
        """Call an app that may stream without listening for its client, so that `abort` ends it."""
        channel = self.channel
        try:
            with self.cutoff.block():
                await app(self.asgi_scope, channel.receive, channel.send)
        finally:
            if self.cutoff.was_cut:
                await channel.close_socket()

    async def run_deferred(self) -> None:
        """Run the background tasks. They share a new scope, since the request's has closed."""
        async with LoopWork(self.container, self.values, self.patience, current):
            for task in self.deferred:
                await task()


def current_request() -> RequestWork | None:
    """Return the request that the caller is part of, while its scope is open."""
    work = current.get(None)
    return work if isinstance(work, RequestWork) and work.live else None


def require_request() -> RequestWork:
    """Return the caller's request, even if its scope has closed. Raise if there is none."""
    work = current.get(None)
    if not isinstance(work, RequestWork):
        raise ScopeError(f"There is no request to inject from.\n  {RequestFinder.advice}")
    return work


def defer(task: Callable[[], Awaitable[object]]) -> bool:
    """Keep a background task for after the commit. False if the request has nothing to commit."""
    work = current_request()
    if work is None or not work.has_injected:
        return False
    work.deferred += (task,)
    return True


class RequestFinder(LoopWorkFinder):
    """Finds what ``@inject`` injects from under ASGI. Each framework has a subclass."""

    def __init__(self) -> None:
        super().__init__(current)

    def around(self, work: LoopWork, function: InjectedFunction, args: Arguments) -> Any:
        if isinstance(work, RequestWork):
            self.learn_from_call(work, args)
            if _is_asgi_call(args):
                return work.attempt()
            if self.is_handler(work.asgi_scope, function):
                return work.calling_handler()
        return nullcontext(work)

    def origin(self, args: Arguments) -> LoopWork | None:
        origin = super().origin(args)
        for scope in _asgi_scopes_among(args):
            origin = origin or scope.get(WORK)
        return origin

    def is_lifespan(self, function: InjectedFunction, args: Arguments) -> bool:
        """A bare app that has ``@inject`` is itself called for the whole of the lifespan."""
        is_app = any(scope.get("type") == "lifespan" for scope in _asgi_scopes_among(args))
        return (is_app and function.is_async) or inspect.isasyncgenfunction(function.function)

    def learn_from_call(self, work: RequestWork, args: Arguments) -> None:
        """Note what a call shows of the request, just before that call injects."""

    def is_handler(self, scope: Scope, function: InjectedFunction) -> bool:
        """Whether the framework has routed the request to this function."""
        return False


def _is_asgi_call(args: Arguments) -> bool:
    """Whether the arguments end in ``scope, receive, send``, as those of a middleware do."""
    return len(args) >= 3 and isinstance(args[-3], dict) and WORK in args[-3] and callable(args[-1])


def _asgi_scopes_among(args: Arguments) -> list[dict[str, Any]]:
    """The arguments that are ASGI scopes, and the scopes of those that are connections."""
    candidates = [getattr(argument, "scope", argument) for argument in args]
    return [scope for scope in candidates if isinstance(scope, dict) and "type" in scope]
