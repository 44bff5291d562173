"""The ``receive`` and ``send`` that an app is given, which can keep back the end of a response.

The client must not see success before the commit, but the scope closes only when the app has
returned. So the app is given a `Channel` in place of the server's ``receive`` and ``send``. It
passes a stream's chunks on as they come, and keeps back only what would complete the response: the
last chunk, the chunk that reaches the stated length, or all of a response that has no body.

The headers wait for the first chunk, unless the response is known to be a stream of no stated
length. If the commit fails, the held messages are dropped. So a response whose first chunk
completes it has sent nothing, and an error response can take its place. Any other stream has sent
its status already: the server drops the connection, and the client finds the body incomplete.

A websocket's messages are never held. Its channel is there so that a restart can end the handler,
with `Channel.break_off`.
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
        states_length: The framework gives a content-length to every response but a stream, so
            headers without one can be sent at once.

    Attributes:
        holding: Until this is set, nothing is kept back. The request's first injection sets it.
        held: Messages that the client has not been sent.
        status: The response's status code, once the app has begun the response.
        has_sent: The client has been sent something, so it is too late for another response.
        finished: The app has sent the whole of an HTTP response, though the end may be in `held`.
        answered: The exception that the app caught and turned into this response, if there was
            one. The host rolls the scope back with it.
        on_stream: Called once, when the response proves to be a stream or a websocket is accepted.
    """

    holding = has_sent = finished = False
    held: tuple[Message, ...] = ()
    status: int | None = None
    answered: BaseException | None = None
    on_stream: Callable[[], object] | None = None

    _broken = _is_websocket = _socket_is_open = _has_no_body = False
    _stated_length: bytes | None = None
    _length: Length | None = None
    _read_ahead: tuple[Message, ...] = ()  # Read by `client_leaves`, and still owed to the app.
    _listeners: tuple[anyio.CancelScope, ...] = ()  # One for each `receive` that the app waits in.
    _watcher: anyio.CancelScope | None = None  # Set while `client_leaves` is reading.

    def __init__(self, scope: Scope, receive: Receive, send: Send, states_length: bool) -> None:
        self._method = scope.get("method", "")
        self._receive = receive
        self._send = send
        self._states_length = states_length
        # An exception that our caller is handling already is no failure of this request.
        self._ambient = sys.exc_info()[1]

    async def receive(self) -> Message:
        """Return the client's next message, or a made-up disconnect if the app has to return."""
        if self._watcher is not None:
            self._watcher.cancel()
        if self._read_ahead and not self._broken:
            message, self._read_ahead = self._read_ahead[0], self._read_ahead[1:]
            return message
        # Some apps return only on the disconnect that a server reports after a complete response.
        # While the end is held the server reports none, and the commit would wait for ever.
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
        """Pass a message on, or hold it. After `break_off`, raise `Aborted` unless it closes."""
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
        """Return when the client has disconnected. The app still gets every message read here.

        The server's ``receive`` can have only one reader. So this stops watching, and never
        returns, if the app calls `receive`. It does the same once it has read a mebibyte ahead.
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
        """Forget the failed attempt's exception, since a middleware is calling the handler again.

        The middleware may still be in its ``except`` block, which must not fail the new attempt.
        """
        self.answered, self._ambient = None, sys.exc_info()[1]

    def break_off(self) -> None:
        """Ask a stream or websocket to end, because a restart is waiting for its scope.

        From now on `receive` returns a disconnect, also to an app that is waiting in it already,
        and `send` raises `Aborted`. Either call closes an open websocket with code 1012. A response
        that the app has finished is left alone.
        """
        if not self.finished:
            self._broken = True
            self._wake_listeners()

    async def close_socket(self) -> None:
        """If this is an open websocket, tell its client that the service is restarting."""
        if self._socket_is_open:
            self._socket_is_open = False
            await self._send({"type": "websocket.close", "code": _SERVICE_RESTART})

    def _note_start(self, start: Message) -> bool:
        """Note the status and the stated length, and return whether to hold the headers."""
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
            # A scoped resource may delete the file, so the server must read it before the commit.
            # That is why the first injection calls `withdraw_file_extensions`.
            self.finished = not message.get("more_body")
        elif kind == "websocket.accept":
            self._is_websocket = self._socket_is_open = True
            self._begin_stream()
        elif kind == "websocket.close":
            self._socket_is_open = False

    def _note_exception(self, error: BaseException, status: int) -> None:
        """Set `answered`, if the response that is beginning is the app's answer to ``error``.

        Frameworks and middleware send an error response from inside their ``except`` block. That
        reveals an exception which came from no handler, such as a failure in another middleware.
        A status below 400 means that the user's code has recovered, unless Starlette caught the
        exception: its exception handlers may answer with a redirect.
        """
        is_new = isinstance(error, Exception) and error is not self._ambient
        if is_new and (status >= 400 or was_caught_in(error, ["starlette"])):
            self.answered = error

    async def _drop_chunk(self) -> None:
        """Discard a chunk of a response that has no body, and raise if the client has left.

        Sending the chunk would release the held headers. But a server that sees no ``send`` cannot
        raise from one to stop an endless stream, so the channel looks for a disconnect itself.
        """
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
    """Estimate the messages' memory, with an overhead for each so that empty ones count too."""
    payloads = (one.get("body") or one.get("bytes") or one.get("text") or "" for one in messages)
    return sum(len(payload) + 1024 for payload in payloads)
