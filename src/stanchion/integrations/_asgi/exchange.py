"""One request or websocket in flight: its scope, its outcome, and the response held for it."""

from __future__ import annotations

import sys
from collections.abc import Awaitable, Callable, Mapping
from contextvars import ContextVar
from typing import Any

import anyio

from ... import Container, ScopedContainer, ScopeError
from .protocol import Message, Receive, Scope, Send


class Exchange:
    """Keeps back the message that would complete a response, until the scope has closed.

    The scope cannot be closed from inside `send` instead: it may hold a cancel scope, and the
    app may have opened others since, or be in another task.

    Attributes:
        values: What the scope supplies, once that is known.
        used: Something was injected. Until then, nothing is held.
        error: An exception of the handler's, which the framework may yet turn into a response.
        held: Messages that the client has not been sent.
        finished: The app has sent the whole of an HTTP response.
        postponed: Background tasks to run once the client has the response.
    """

    __slots__ = (
        "_ambient",
        "_length",
        "_listeners",
        "_receive",
        "_send",
        "_states_length",
        "_streamed",
        "asgi_scope",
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
    values: Mapping[Any, Any] | None

    def __init__(
        self,
        container: Container,
        asgi_scope: Scope,
        receive: Receive,
        send: Send,
        states_length: bool,
    ) -> None:
        self.used = self.finished = False
        self.error: Exception | None = None
        self.held: tuple[Message, ...] = ()
        self.postponed: tuple[Callable[[], Awaitable[object]], ...] = ()
        self._listeners: tuple[anyio.CancelScope, ...] = ()
        self._length: bytes | None = None
        self._streamed = 0
        self.container = container
        self.asgi_scope = asgi_scope
        self._receive = receive
        self._send = send
        self._states_length = states_length
        self._ambient = sys.exc_info()[1]

    @property
    def held_status(self) -> int | None:
        """The status of the response, if the client has seen none of it."""
        return self.held[0].get("status") if self.held else None

    async def receive(self) -> Message:
        # A server says this once a response is out, and some apps return only when it has.
        if not (self.finished and self.held):
            with anyio.CancelScope() as listener:
                self._listeners += (listener,)
                try:
                    return await self._receive()
                finally:
                    self._listeners = tuple(one for one in self._listeners if one is not listener)
        return {"type": "http.disconnect"}

    async def send(self, message: Message) -> None:
        kind = message["type"]
        if kind == "http.response.body":
            if message.get("more_body"):
                hold = self._fills_length(message)
            else:
                hold = self.finished = True
        elif kind == "http.response.start":
            if message["status"] >= 400:
                self._note_exception()
            headers = message.get("headers", ())
            if (
                type(headers) is not list
            ):  # It may be an iterator, which the server has yet to read.
                headers = message["headers"] = list(headers)
            for name, value in headers:
                if name == b"content-length":
                    self._length = value
                    break
            hold = self._length is not None or not self._is_stream(message)
        else:
            hold = self.finished
            if kind in ("http.response.pathsend", "http.response.zerocopysend"):
                # Not held, since the file may be a resource's.
                self.finished = not message.get("more_body")
        if hold and self.used:
            self.held += (message,)
            if self._listeners and self.finished:
                for listener in self._listeners:
                    listener.cancel()
            return
        if self.held:
            await self.release()
        await self._send(message)

    async def release(self) -> None:
        held, self.held = self.held, ()
        for message in held:
            await self._send(message)

    def _note_exception(self) -> None:
        # Frameworks answer an exception from inside their `except` block. This finds those that
        # passed through no injected function, such as a failure to serialize.
        handling = sys.exc_info()[1]
        if self.error is None and isinstance(handling, Exception) and handling is not self._ambient:
            self.error = handling

    def _is_stream(self, start: Message) -> bool:
        """Whether a response of no stated length is sure to be a stream."""
        if self._states_length:
            return start["status"] not in (204, 205, 304)
        headers = start.get("headers", ())
        return any(n == b"content-type" and v.startswith(b"text/event-stream") for n, v in headers)

    def _fills_length(self, chunk: Message) -> bool:
        """A client that was told the length does not wait for the closing message."""
        self._streamed += len(chunk.get("body", b""))
        length = self._length
        return length is not None and length.isdigit() and self._streamed >= int(length)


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
            exchange.postponed += (self._task,)
        else:
            await self._task()


def postpone_background(holder: Any) -> None:
    """Make the ``background`` of a response or route wait for the scope to close."""
    if holder.background is not None and not isinstance(holder.background, Postponed):
        holder.background = Postponed(holder.background)
