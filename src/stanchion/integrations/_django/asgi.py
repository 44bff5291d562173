"""Django's ASGI application, with the lifespan that it lacks."""

from __future__ import annotations

import asyncio
from contextlib import suppress
from functools import partial

from ... import Aborted, Container
from .._asgi.channel import Channel, refuse
from .._asgi.lifespan import run_lifespan
from .._asgi.protocol import App, Message, Receive, Scope, Send
from .._bridge.event_loop import EventLoop
from .._bridge.streams import Cutoff
from .._http.streaming import abandoned
from .._work.on_loop import ThreadWork
from .._work.runner import ContainerRunner
from .middleware import JOIN
from .threads import in_request_thread, request_thread


class Application:
    """Runs the container on the server's loop, where the async views run."""

    def __init__(self, app: App, container: Container) -> None:
        self._app = app
        self._runner = ContainerRunner(container)
        self._loop: asyncio.AbstractEventLoop | None = None
        self._starting = asyncio.Lock()

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        if self._loop is not asyncio.get_running_loop():
            self._loop, self._starting = asyncio.get_running_loop(), asyncio.Lock()
            self._runner = ContainerRunner(self._runner.container)
        runner = self._runner
        if scope["type"] == "lifespan":
            return await run_lifespan(self._app, runner, scope, receive, send)
        if not (runner.started and runner.available):
            async with self._starting:
                if not (runner.in_charge or (runner.started and runner.available)):
                    # The server has no lifespan, or whoever ran the container has stopped it.
                    await runner.stop()
                    await runner.start()
            if not await runner.admit():
                return await refuse(scope["type"], send)
        if scope["type"] != "http":
            return await self._app(scope, receive, send)
        return await self._serve(scope, receive, send)

    async def _serve(self, scope: Scope, receive: Receive, send: Send) -> None:
        """The outermost layer. Middleware may have put another response in a stream's place."""
        handlings: list[ThreadWork] = []
        channel = Channel(receive, send, states_length=True)
        cutoff, loop = Cutoff(), EventLoop()

        def join(handling: ThreadWork) -> None:
            handlings.append(handling)
            handling.on_interrupt = partial(loop.soon, cutoff.cut)

        async def receive_until_cut() -> Message:
            """Django cancels a stream when it hears that the client has left."""
            with suppress(Aborted), cutoff.block():
                return await receive()
            return {"type": "http.disconnect"}

        async def send_after_commit(message: Message) -> None:
            channel.holding = channel.holding or any(handling.opened for handling in handlings)
            await channel.send(message)
            if channel.finished and channel.held:
                await _close(handlings, failed=channel.status == 500)
                await channel.release()

        async with request_thread():
            try:
                await self._app({**scope, JOIN: join}, receive_until_cut, send_after_commit)
            finally:
                # Django does not always close a stream whose client has gone.
                await _close(handlings, failed=True)


async def _close(handlings: list[ThreadWork], *, failed: bool) -> None:
    for handling in handlings:
        if handling.opened:
            await in_request_thread(handling.close, abandoned() if failed else None)
