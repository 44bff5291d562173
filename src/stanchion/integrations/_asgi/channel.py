"""An app's way to its client, on which the end of a response can be kept back."""

from __future__ import annotations

import sys
from collections.abc import Callable

import anyio

from ... import Aborted
from .._bridge.streams import ENDED
from .._http.streaming import Length
from .._http.wsgi import UNAVAILABLE, UNAVAILABLE_HEADERS
from .protocol import Message, Receive, Send

_SERVICE_RESTART = 1012


class Channel:
    """Keeps back the message that would complete a response, until `release`.

    Args:
        states_length: A response without a content-length is sure to be a stream.

    Attributes:
        holding: Until this is set, nothing is kept back.
        held: Messages that the client has not been sent.
        status: That of the response, once the app has begun it.
        finished: The app has sent the whole of an HTTP response.
        answered: The exception that an error response was made of, if there was one.
        on_stream: Called once it is clear that the response may go on for long.
    """

    holding = finished = False
    held: tuple[Message, ...] = ()
    status: int | None = None
    answered: Exception | None = None
    on_stream: Callable[[], object] | None = None

    _broken = _is_websocket = _socket_is_open = False
    _stated_length: bytes | None = None
    _length: Length | None = None
    _listeners: tuple[anyio.CancelScope, ...] = ()

    def __init__(self, receive: Receive, send: Send, states_length: bool) -> None:
        self._receive = receive
        self._send = send
        self._states_length = states_length
        self._ambient = sys.exc_info()[1]

    async def receive(self) -> Message:
        # A server says this once a response is out, and some apps return only when it has.
        if not (self._broken or (self.finished and self.held)):
            with anyio.CancelScope() as listener:
                self._listeners += (listener,)
                try:
                    return await self._receive()
                finally:
                    self._listeners = tuple(one for one in self._listeners if one is not listener)
        if self._is_websocket:
            await self.close_socket()
            return {"type": "websocket.disconnect", "code": _SERVICE_RESTART}
        return {"type": "http.disconnect"}

    async def send(self, message: Message) -> None:
        kind = message["type"]
        if self._broken:
            await self.close_socket()
            if kind == "websocket.close":
                return
            raise Aborted(ENDED)
        if kind == "http.response.body":
            if message.get("more_body"):
                hold = self._fills_length(message)
            else:
                hold = self.finished = True
        elif kind == "http.response.start":
            status = self.status = message["status"]
            if status >= 400:
                self._note_exception()
            headers = message.get("headers", ())
            if type(headers) is not list:  # It may be an iterator, which the server has to read.
                headers = message["headers"] = list(headers)
            for name, value in headers:
                if name == b"content-length" or name == b"Content-Length":
                    self._stated_length = value
                    break
            hold = self._stated_length is not None or not self._is_stream(message)
            if not hold:
                self._begin_stream()
        else:
            hold = self.finished
            if kind in ("http.response.pathsend", "http.response.zerocopysend"):
                # Not held, since the file may be a resource's.
                self.finished = not message.get("more_body")
            elif kind == "websocket.accept":
                self._is_websocket = self._socket_is_open = True
                self._begin_stream()
            elif kind == "websocket.close":
                self._socket_is_open = False
        if hold and self.holding:
            self.held += (message,)
            if self._listeners and self.finished:
                self._wake_listeners()
            return
        if self.held:
            await self.release()
        await self._send(message)

    async def release(self) -> None:
        held, self.held = self.held, ()
        for message in held:
            await self._send(message)

    def break_off(self) -> None:
        """End a stream: the app hears that the client has left, and can send nothing more."""
        if not self.finished:
            self._broken = True
            self._wake_listeners()

    async def close_socket(self) -> None:
        """If this is an open websocket, tell its client that the service is restarting."""
        if self._socket_is_open:
            self._socket_is_open = False
            await self._send({"type": "websocket.close", "code": _SERVICE_RESTART})

    def _wake_listeners(self) -> None:
        for listener in self._listeners:
            listener.cancel()

    def _begin_stream(self) -> None:
        on_stream, self.on_stream = self.on_stream, None
        if on_stream is not None:
            on_stream()

    def _note_exception(self) -> None:
        # Frameworks answer an exception from inside their `except` block. This finds those that
        # passed through no injected function, such as a failure to serialize.
        error = sys.exc_info()[1]
        if isinstance(error, Exception) and error is not self._ambient:
            self.answered = error

    def _is_stream(self, start: Message) -> bool:
        """Whether a response of no stated length is sure to be a stream."""
        if self._states_length:
            return start["status"] not in (204, 205, 304)
        return any(
            name.lower() == b"content-type" and value.startswith(b"text/event-stream")
            for name, value in start["headers"]
        )

    def _fills_length(self, chunk: Message) -> bool:
        if self._length is None:
            self._length = Length(self._stated_length)
            self._begin_stream()
        return self._length.is_filled_by(chunk.get("body", b""))


async def refuse(kind: str, send: Send) -> None:
    """Tell a client to try again later."""
    if kind == "websocket":
        await send({"type": "websocket.close", "code": 1013})
        return
    headers = [(name.lower().encode(), value.encode()) for name, value in UNAVAILABLE_HEADERS]
    await send({"type": "http.response.start", "status": 503, "headers": headers})
    await send({"type": "http.response.body", "body": UNAVAILABLE})
