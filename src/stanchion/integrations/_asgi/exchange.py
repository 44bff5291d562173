"""One request or websocket in flight: its scope, its outcome, and the response held for it."""

from __future__ import annotations

import math
import sys
from collections.abc import Awaitable, Callable, Mapping
from contextvars import ContextVar
from typing import Any

import anyio

from ... import Container, ScopedContainer, ScopeError
from .protocol import Message, Receive, Send


class Exchange:
    """Keeps back the message that would complete a response, until the scope has closed.

    The scope cannot be closed from inside `send` instead: it may hold a cancel scope, and the
    app may have opened others since, or be in another task.

    Attributes:
        values: What the scope supplies.
        used: Something was injected. Until then, nothing is held.
        error: An exception of the handler's, which the framework may yet turn into a response.
        held: Messages that the client has not been sent.
        finished: The app has sent the whole of an HTTP response.
        postponed: Background tasks to run once the client has the response.
    """

    __slots__ = (
        "_ambient",
        "_listeners",
        "_receive",
        "_remaining",
        "_send",
        "_states_length",
        "container",
        "error",
        "finished",
        "held",
        "postponed",
        "scope",
        "used",
        "values",
    )

    scope: ScopedContainer
    values: Mapping[Any, Any]

    def __init__(
        self, container: Container, receive: Receive, send: Send, states_length: bool
    ) -> None:
        self.container = container
        self.used = self.finished = False
        self.error: Exception | None = None
        self.held: list[Message] = []
        self.postponed: list[Callable[[], Awaitable[object]]] = []
        self._receive = receive
        self._listeners: list[anyio.CancelScope] = []
        self._send = send
        self._states_length = states_length
        self._remaining = math.inf
        self._ambient = sys.exc_info()[1]

    @property
    def held_status(self) -> int | None:
        """The status of the response, if the client has seen none of it."""
        return self.held[0].get("status") if self.held else None

    async def receive(self) -> Message:
        # A server says this once a response is out, and some apps return only when it has.
        if not (self.finished and self.held):
            with anyio.CancelScope() as listener:
                self._listeners.append(listener)
                try:
                    return await self._receive()
                finally:
                    self._listeners.remove(listener)
        return {"type": "http.disconnect"}

    async def send(self, message: Message) -> None:
        kind = message["type"]
        if kind == "http.response.start":
            hold = self._begin(message)
        elif kind == "http.response.body":
            self._remaining -= len(message.get("body", b""))
            self.finished = not message.get("more_body")
            # A client that was told the length does not wait for the closing message.
            hold = self.finished or self._remaining <= 0
        else:
            hold = self.finished
            if kind in ("http.response.pathsend", "http.response.zerocopysend"):
                # Not held, since the file may be a resource's.
                self.finished = not message.get("more_body")
        if hold and self.used:
            self.held.append(message)
            if self.finished:
                for listener in self._listeners:
                    listener.cancel()
            return
        if self.held:
            await self.release()
        await self._send(message)

    async def release(self) -> None:
        held, self.held = self.held, []
        for message in held:
            await self._send(message)

    def _begin(self, start: Message) -> bool:
        """Note how a response begins. Returns False if it is known to be a stream."""
        status = start["status"]
        if status >= 400 and self.error is None:
            # Frameworks answer an exception from inside their `except` block. This finds those
            # that passed through no injected function, such as a failure to serialize.
            handling = sys.exc_info()[1]
            if isinstance(handling, Exception) and handling is not self._ambient:
                self.error = handling
        headers = start.get("headers", ())
        if not isinstance(headers, list | tuple):
            headers = start["headers"] = list(headers)
        for name, value in headers:
            if name == b"content-length" and value.isdigit():
                self._remaining = int(value)
                return True
            if name == b"content-type" and value.startswith(b"text/event-stream"):
                return False
        return not self._states_length or status in (204, 205, 304)


current: ContextVar[Exchange] = ContextVar("stanchion exchange")


def use_exchange() -> Exchange:
    """The exchange of the running request, for a caller that is about to inject from it."""
    try:
        exchange = current.get()
    except LookupError:
        raise ScopeError(
            "There is no request to inject from.\n"
            "  Call setup(app, container), or outside a request pass the arguments by keyword."
        ) from None
    exchange.used = True
    return exchange


class Postponed:
    """Stands in for a response's background task, which would keep a held response waiting."""

    def __init__(self, task: Callable[[], Awaitable[object]]) -> None:
        self._task = task

    def __getattr__(self, name: str) -> Any:
        return getattr(object.__getattribute__(self, "_task"), name)

    async def __call__(self) -> None:
        exchange = current.get(None)
        if exchange is not None and exchange.used:
            exchange.postponed.append(self._task)
        else:
            await self._task()


def postpone_background(holder: Any) -> None:
    """Make the ``background`` of a response or route wait for the scope to close."""
    if holder.background is not None and not isinstance(holder.background, Postponed):
        holder.background = Postponed(holder.background)
