"""The outermost middleware of a WSGI app, which sees to it that each request's scope is closed."""

from __future__ import annotations

import logging
import selectors
import socket
import sys
from collections.abc import Callable, Iterable
from contextlib import closing
from functools import partial
from http import HTTPStatus
from typing import Any, TypeAlias

from .._work.in_thread import ThreadWork
from .hosts import UNAVAILABLE, BlockingHttpHost, Reply
from .streaming import Body, Length, abandoned, has_no_body

logger = logging.getLogger("stanchion")

Environ: TypeAlias = dict[str, Any]
App: TypeAlias = Callable[[Environ, Callable[..., Any]], Iterable[bytes]]

WORK = "stanchion.work"
"""The key of the environ under which `join` keeps the request's work."""


def serve(
    app: App, host: BlockingHttpHost, environ: Environ, start_response: Callable[..., Any]
) -> Iterable[bytes]:
    """Answer probes, answer 503 after a crash, and close a scope that is left open for a body."""
    method = environ["REQUEST_METHOD"]
    if (probe := host.probes.find(method, environ.get("PATH_INFO", ""))) is not None:
        return _reply(host.answer_probe(probe), method, start_response)
    if not host.admit():
        return _reply(UNAVAILABLE, method, start_response)
    status, length = 200, None

    def note_start(line: str, headers: list[tuple[str, str]], *error: Any) -> Any:
        nonlocal status, length
        status = int(line[:3])
        length = next((value for name, value in headers if name.lower() == "content-length"), None)
        return start_response(line, headers, *error)

    environ.pop(WORK, None)  # Another app of a cascade may have had this environ.
    try:
        chunks = app(environ, note_start)
    except BaseException as error:
        if WORK in environ:
            environ[WORK].close(error)
        raise
    work: ThreadWork | None = environ.get(WORK)
    if work is None or not work.live:
        return chunks
    # Middleware may have put another response in the place of the stream.
    if status == 500:
        work.fail(abandoned())
    body = Body(chunks, work, Length(length))
    if not has_no_body(method, status):
        return body
    with closing(body):
        try:
            work.close()
        except Exception:
            # Not raised, since a server may take an OSError for one of its own socket.
            logger.exception("The scope of a request failed to close")
            start_response("500 Internal Server Error", [("Content-Length", "0")], sys.exc_info())
    return []


def join(work: ThreadWork, environ: Environ) -> None:
    """Make this the work of a request, so that `serve` closes it if the framework does not."""
    earlier: ThreadWork | None = environ.get(WORK)
    environ[WORK] = work
    # WSGI has no way to ask whether the client is still there, but these two servers have.
    if (client := environ.get("gunicorn.socket") or environ.get("werkzeug.socket")) is not None:
        work.client_has_left = partial(_has_hung_up, client)
    if earlier is not None and earlier.live:  # A middleware has dropped a stream, to try again.
        earlier.close(abandoned())


def _has_hung_up(client: socket.socket) -> bool:
    """Whether the next read would find the end. It cannot tell behind TLS or an unread body."""
    try:
        with selectors.DefaultSelector() as selector:
            selector.register(client, selectors.EVENT_READ)
            return bool(selector.select(0)) and client.recv(1, socket.MSG_PEEK) == b""
    except ValueError:  # A TLS socket refuses to peek.
        return False
    except OSError:
        return True


def _reply(reply: Reply, method: str, start_response: Callable[..., Any]) -> Iterable[bytes]:
    start_response(f"{reply.status} {HTTPStatus(reply.status).phrase}", reply.header_lines())
    return [] if method == "HEAD" else [reply.body]
