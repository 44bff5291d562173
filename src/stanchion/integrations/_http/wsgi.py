"""The outermost layer of a WSGI app, which sees to it that each request's scope is closed."""

from __future__ import annotations

import logging
import sys
from collections.abc import Callable, Iterable
from contextlib import closing
from typing import Any, TypeAlias

from .._work.on_loop import ThreadWork
from .._work.runner import ThreadRunner
from .streaming import Body, Length, abandoned, has_no_body

logger = logging.getLogger("stanchion")

Environ: TypeAlias = dict[str, Any]
App: TypeAlias = Callable[[Environ, Callable[..., Any]], Iterable[bytes]]

HANDLING = "stanchion.handling"
"""Where in the environ a framework puts the request's `ThreadWork`."""

UNAVAILABLE = b"Service Unavailable"
UNAVAILABLE_HEADERS = (
    ("Content-Type", "text/plain"),
    ("Content-Length", str(len(UNAVAILABLE))),
    ("Retry-After", "1"),
)


def serve(
    app: App, runner: ThreadRunner, environ: Environ, start_response: Callable[..., Any]
) -> Iterable[bytes]:
    """Answer 503 during a restart, and close a scope that the app has left open for its body."""
    if not runner.admit():
        start_response("503 Service Unavailable", list(UNAVAILABLE_HEADERS))
        return [UNAVAILABLE]
    status, length = 200, None

    def note_start(line: str, headers: list[tuple[str, str]], *error: Any) -> Any:
        nonlocal status, length
        status = int(line[:3])
        length = next((value for name, value in headers if name.lower() == "content-length"), None)
        return start_response(line, headers, *error)

    environ.pop(HANDLING, None)  # Another app of a cascade may have had this environ.
    try:
        chunks = app(environ, note_start)
    except BaseException as error:
        if HANDLING in environ:
            environ[HANDLING].close(error)
        raise
    handling: ThreadWork | None = environ.get(HANDLING)
    if handling is None or handling.closed:
        return chunks
    # Middleware may have put another response in the place of the stream.
    if status == 500:
        handling.fail(abandoned())
    body = Body(chunks, handling, Length(length))
    if not has_no_body(environ["REQUEST_METHOD"], status):
        return body
    with closing(body):
        try:
            handling.close()
        except Exception:
            # Not raised, since a server may take an OSError for one of its own socket.
            logger.exception("The scope of a request failed to close")
            start_response("500 Internal Server Error", [("Content-Length", "0")], sys.exc_info())
    return []
