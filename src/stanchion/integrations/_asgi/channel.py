"""An app's way to its client, on which the end of a response can be kept back.

The client must not see success before the commit, but the scope closes only when the app has
returned. So the app is given a `Channel` in place of the server's ``receive`` and ``send``. It
passes a stream's chunks on as they come, and keeps back only what would complete the response: the
last chunk, the chunk that reaches the stated length, or all of a response that has no body.
"""

from __future__ import annotations

import sys
from collections.abc import Callable

import anyio

from ... import Aborted
from .._bridge.streams import ENDED
from .._http.hosts import UNAVAILABLE, Reply
from .._http.streaming import Length, has_no_body
from .._work.outcome import was_caught_in
from .protocol import Message, Receive, Scope, Send

_SERVICE_RESTART = 1012
_TRY_AGAIN_LATER = 1013

# The most of an upload that is read ahead, to see whether a disconnect lies behind it.
_MOST_READ_AHEAD = 2**20

_SENDS_FILE = frozenset({"http.response.pathsend", "http.response.zerocopysend"})


class Channel:
    """Keeps back the messages that would complete a response, until `release`.

    Args:
        states_length: A response without a content-length is sure to be a stream.

    Attributes:
        holding: Until this is set, nothing is kept back. The request's first injection sets it.
        held: Messages that the client has not been sent.
        status: That of the response, once the app has begun it.
        has_sent: The client has been sent something, so it is too late for another response.
        finished: The app has sent the whole of an HTTP response.
        answered: The exception that an error response was made of, if there was one.
        on_stream: Called once it is clear that the response may go on for long.
    """

    holding = has_sent = finished = False
    held: tuple[Message, ...] = ()
    status: int | None = None
    answered: BaseException | None = None
    on_stream: Callable[[], object] | None = None

    _broken = _is_websocket = _socket_is_open = _has_no_body = False
    _stated_length: bytes | None = None
    _length: Length | None = None
    _read_ahead: tuple[Message, ...] = ()
    _listeners: tuple[anyio.CancelScope, ...] = ()
    _watcher: anyio.CancelScope | None = None

    def __init__(self, scope: Scope, receive: Receive, send: Send, states_length: bool) -> None:
        self._method = scope.get("method", "")
        self._receive = receive
        self._send = send
        self._states_length = states_length
        self._ambient = sys.exc_info()[1]

    async def receive(self) -> Message:
        if self._watcher is not None:
            self._watcher.cancel()
        if self._read_ahead and not self._broken:
            message, self._read_ahead = self._read_ahead[0], self._read_ahead[1:]
            return message
        # A server reports a disconnect once a response is out, and some apps return only then.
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
            if not message.get("more_body"):
                hold = self.finished = True
            elif self._has_no_body and self.held:
                await self._drop_chunk()
                return
            else:
                hold = self._fills_length(message)
        elif kind == "http.response.start":
            hold = self._note_start(message)
        else:
            hold = self.finished
            self._note_other(message)
        if hold and self.holding:
            self.held += (message,)
            if self._listeners and self.finished:
                self._wake_listeners()
            return
        if self.held:
            await self.release()
        self.has_sent = True
        await self._send(message)

    async def release(self) -> None:
        """Send what has been kept back."""
        held, self.held = self.held, ()
        for message in held:
            self.has_sent = True
            await self._send(message)

    async def client_leaves(self) -> None:
        """Return when the client has disconnected. The app still gets all that this reads.

        It never returns while the app is listening itself, or if a large upload is unread.
        """
        if not (self._listeners or self._watcher):
            with anyio.CancelScope() as self._watcher:
                try:
                    while _size_of(self._read_ahead) < _MOST_READ_AHEAD:
                        if self._read_ahead and self._read_ahead[-1]["type"].endswith("disconnect"):
                            return
                        message = await self._receive()
                        self._read_ahead += (message,)
                finally:
                    self._watcher = None
        await anyio.sleep_forever()

    def begin_again(self) -> None:
        """A middleware is calling the handler again, perhaps from inside its ``except`` block."""
        self.answered, self._ambient = None, sys.exc_info()[1]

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

    def _note_start(self, start: Message) -> bool:
        """Learn from the headers, and say whether they must wait for the body or the commit."""
        status = self.status = start["status"]
        if (error := sys.exc_info()[1]) is not None:
            self._note_exception(error, status)
        headers = start.get("headers", ())
        if type(headers) is not list:  # It may be an iterator, which the server has to read.
            headers = start["headers"] = list(headers)
        self._has_no_body = has_no_body(self._method, status)
        for name, value in headers:
            if name == b"content-length" or name == b"Content-Length":
                self._stated_length = value
                return True
        if self._has_no_body or not (self._states_length or _is_event_stream(headers)):
            return True
        self._begin_stream()
        return False

    def _note_other(self, message: Message) -> None:
        kind = message["type"]
        if kind in _SENDS_FILE:
            # These are not held, since the file may belong to a scoped resource.
            self.finished = not message.get("more_body")
        elif kind == "websocket.accept":
            self._is_websocket = self._socket_is_open = True
            self._begin_stream()
        elif kind == "websocket.close":
            self._socket_is_open = False

    def _note_exception(self, error: BaseException, status: int) -> None:
        # Frameworks and middleware answer an exception from inside their `except` block. This
        # finds those that came from no handler, such as a failure in another middleware.
        # Starlette's exception handlers may also redirect, but users' code that sends a success
        # from an `except` block has recovered.
        is_new = isinstance(error, Exception) and error is not self._ambient
        if is_new and (status >= 400 or was_caught_in(error, ["starlette"])):
            self.answered = error

    async def _drop_chunk(self) -> None:
        """The server would discard it. Since it sees no send, it cannot report a disconnect."""
        self._begin_stream()
        with anyio.move_on_after(0.001):
            await self.client_leaves()
            raise ConnectionResetError("the client has left")

    def _wake_listeners(self) -> None:
        for listener in self._listeners:
            listener.cancel()

    def _begin_stream(self) -> None:
        on_stream, self.on_stream = self.on_stream, None
        if on_stream is not None:
            on_stream()

    def _fills_length(self, chunk: Message) -> bool:
        if self._length is None:
            self._length = Length(self._stated_length)
            self._begin_stream()
        return self._length.is_filled_by(chunk.get("body", b""))


def withdraw_file_extensions(scope: Scope) -> None:
    """Have the app send a file as chunks. The server's own way of sending it cannot be held."""
    offered = scope["extensions"]
    if offered and not _SENDS_FILE.isdisjoint(offered):
        scope["extensions"] = {name: offered[name] for name in offered.keys() - _SENDS_FILE}


async def send_reply(reply: Reply, scope: Scope, send: Send) -> None:
    """Send a response of the host's own."""
    headers = [(name.lower().encode(), value.encode()) for name, value in reply.header_lines()]
    await send({"type": "http.response.start", "status": reply.status, "headers": headers})
    body = b"" if scope.get("method") == "HEAD" else reply.body
    await send({"type": "http.response.body", "body": body})


async def refuse(scope: Scope, send: Send) -> None:
    """Tell a client to try again later."""
    if scope["type"] == "websocket":
        await send({"type": "websocket.close", "code": _TRY_AGAIN_LATER})
    else:
        await send_reply(UNAVAILABLE, scope, send)


def _is_event_stream(headers: list[tuple[bytes, bytes]]) -> bool:
    return any(
        name.lower() == b"content-type" and value.startswith(b"text/event-stream")
        for name, value in headers
    )


def _size_of(messages: tuple[Message, ...]) -> int:
    """Roughly the memory that they take, so that a flood of empty messages counts too."""
    payloads = (one.get("body") or one.get("bytes") or one.get("text") or "" for one in messages)
    return sum(len(payload) + 1024 for payload in payloads)
