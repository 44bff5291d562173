"""The HTTP server behind ``run(..., probes=...)``, for a program that has no server of its own.

The problem: a liveness probe has to find out that the event loop is stuck, so the loop cannot be
what serves it. But an answer from a thread alone would prove nothing about the loop.

The idea: threads accept and read the requests, and pass each on to a task on the event loop as a
question. If the loop does not take a question up in time, the thread answers 503 by itself.

Invariants: `Probes` is called only on the event loop, and no thread waits for the loop without a
limit.
"""

from __future__ import annotations

import json
import logging
import selectors
import socket
import socketserver
import sys
import threading
from collections import deque
from collections.abc import Awaitable, Callable
from concurrent.futures import Future, wait
from http.server import BaseHTTPRequestHandler
from typing import Any

import anyio

from .._compat import add_note
from .._container.container import Container
from .._runtime.api import Changes, current_loop
from ._probes import Answer, Probes

logger = logging.getLogger("stanchion.worker")

LOOP_TIMEOUT = 2.0
"""Seconds that the event loop has to take up a probe, before it counts as stuck."""

_CLIENT_TIMEOUT = 10.0

_Question = Callable[[], Awaitable[Answer]]


def _refusal(code: int, status: str) -> Answer:
    return Answer(code, json.dumps({"status": status}).encode())


class ProbeServer(socketserver.ThreadingTCPServer):
    """Answers ``/health/live`` and ``/health/ready``. Use it in a ``with``, which frees the port.

    It is no ``HTTPServer``, since that looks its own address up in DNS, which can take seconds.

    Raises:
        TypeError: `address` is not a host and a port.
        OSError: The address cannot be bound.
    """

    allow_reuse_address = sys.platform != "win32"  # There it would share a port that is in use.
    daemon_threads = True  # A client that sends nothing must not keep the process alive.
    request_queue_size = 128
    timeout = 0

    def __init__(self, address: tuple[str, int], container: Container) -> None:
        _check_address(address)
        self._probes = Probes(container)
        self._questions: deque[tuple[_Question, Future[Answer]]] = deque()
        self._asked = Changes()
        self._stopped: Future[Answer] = Future()
        self.address_family = socket.AF_INET6 if ":" in address[0] else socket.AF_INET
        try:
            super().__init__((address[0], address[1]), _RequestHandler)
        except OSError as error:
            add_note(error, f"while binding probes={address!r}")
            raise

    async def serve_during(self, program: Callable[[], Awaitable[None]]) -> None:
        """Answer probes until `program` has returned."""
        stop_reader, stop_writer = socket.socketpair()
        acceptor = threading.Thread(
            target=self._accept, args=[stop_reader], name="stanchion probes", daemon=True
        )
        with stop_reader, stop_writer:
            acceptor.start()
            logger.info("answering probes on %s port %d", *self.socket.getsockname()[:2])
            try:
                async with anyio.create_task_group() as tasks:
                    tasks.start_soon(self._take_questions, name="stanchion probes")
                    await program()
                    tasks.cancel_scope.cancel()
            finally:
                self._stopped.set_result(_refusal(503, "stopped"))
                stop_writer.send(b"\0")
                acceptor.join()

    # In the server's threads.

    def answer_for(self, path: str) -> Answer:
        if path == "/health/live":
            return self._wait_for(self._ask(self._live)) or _refusal(503, "unresponsive")
        if path != "/health/ready":
            return _refusal(404, "not found")
        # Health checks have timeouts of their own, which work for as long as the loop does.
        ready = self._ask(self._probes.ready)
        while self._wait_for(self._ask(self._live)) is not None:
            if (answer := self._wait_for(ready)) is not None:
                return answer
        ready.cancel()
        return _refusal(503, "unresponsive")

    def handle_error(self, request: Any, client_address: Any) -> None:
        """Log, where the base class would print. A client that has left is routine."""
        level = logging.DEBUG if isinstance(sys.exc_info()[1], OSError) else logging.ERROR
        logger.log(level, "could not answer a probe", exc_info=True)

    def _accept(self, stop_reader: socket.socket) -> None:
        # Not serve_forever(), which polls for the request to stop, and so would delay the exit.
        with selectors.DefaultSelector() as selector:
            selector.register(self.socket, selectors.EVENT_READ)
            selector.register(stop_reader, selectors.EVENT_READ)
            while all(key.fileobj is not stop_reader for key, _ in selector.select()):
                self.handle_request()

    def _ask(self, question: _Question) -> Future[Answer]:
        reply: Future[Answer] = Future()
        self._questions.append((question, reply))
        self._asked.announce()
        return reply

    def _wait_for(self, reply: Future[Answer]) -> Answer | None:
        """The reply, or None if it has not come within `LOOP_TIMEOUT`."""
        done, _ = wait([reply, self._stopped], LOOP_TIMEOUT, return_when="FIRST_COMPLETED")
        if done:
            return (reply if reply in done else self._stopped).result()
        return None

    # On the event loop.

    async def _take_questions(self) -> None:
        async with anyio.create_task_group() as tasks:
            while await self._asked.until(current_loop(), lambda: self._questions):
                tasks.start_soon(self._reply, *self._questions.popleft(), name="stanchion probe")

    async def _reply(self, question: _Question, reply: Future[Answer]) -> None:
        if not reply.set_running_or_notify_cancel():
            return
        try:
            reply.set_result(await question())
        except Exception:  # A probe must never be what ends the program.
            logger.exception("could not answer a probe")
            reply.set_result(_refusal(503, "failing"))

    async def _live(self) -> Answer:
        return self._probes.live()


class _RequestHandler(BaseHTTPRequestHandler):
    server: ProbeServer
    timeout = _CLIENT_TIMEOUT

    def do_GET(self) -> None:
        status, body = self.server.answer_for(self.path.partition("?")[0])
        self.send_response(status)
        self.send_header("Content-Type", "application/json")
        self.send_header("Content-Length", str(len(body)))
        self.send_header("Cache-Control", "no-store")
        self.end_headers()
        if self.command != "HEAD":
            self.wfile.write(body)

    def do_HEAD(self) -> None:
        self.do_GET()

    def version_string(self) -> str:
        return "stanchion"

    def log_message(self, format: str, *args: Any) -> None:
        """Say nothing: a line on standard error for each probe would drown the program's log."""


def _check_address(address: object) -> None:
    match address:
        case (str(), int() as port) if not isinstance(port, bool):
            if not 0 <= port <= 65535:
                raise ValueError(f"the port in probes= is from 0 to 65535, not {port}")
        case _:
            raise TypeError(
                f'probes= is a host and a port, such as ("127.0.0.1", 8081), not {address!r}'
            )
