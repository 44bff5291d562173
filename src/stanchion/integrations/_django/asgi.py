"""Django's ASGI application, with the lifespan that it lacks."""

from __future__ import annotations

import asyncio
from contextlib import suppress
from functools import partial

from ... import Aborted, Container
from .._asgi.channel import Channel, refuse, send_reply
from .._asgi.lifespan import run_lifespan
from .._asgi.protocol import App, Message, Receive, Scope, Send
from .._bridge.event_loop import EventLoop
from .._bridge.streams import Cutoff
from .._http.hosts import HttpHost
from .._http.streaming import abandoned
from .._work.in_thread import ThreadWork
from .._work.patience import Patience
from .middleware import JOIN
from .threads import in_request_thread, request_thread


class _LoopHost(HttpHost):
    """Runs the container on one event loop of the server, where the async views run."""

    def __init__(
        self, container: Container, app: object, patience: Patience, probes: str | None
    ) -> None:
        super().__init__(container, app, patience, probes)
        self._starting = asyncio.Lock()

    async def start_if_nobody_has(self) -> None:
        """Start it for a server without a lifespan, or if whoever ran it has stopped it."""
        runner = self._runner
        if not (runner.started and runner.available):
            async with self._starting:
                if not (runner.in_charge or (runner.started and runner.available)):
                    await self.stop()
                    await self.start()


class Application:
    """What ``setup`` returns under ASGI."""

    def __init__(self, app: App, patience: Patience, probes: str | None) -> None:
        self._app = app
        self._patience, self._probes = patience, probes
        self._loop: asyncio.AbstractEventLoop | None = None

    def run(self, container: Container) -> None:
        """Say which container to run."""
        self._host = _LoopHost(container, self, self._patience, self._probes)

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        if self._loop is not asyncio.get_running_loop():
            self._loop = asyncio.get_running_loop()
            self.run(self._host.container)
        host = self._host
        if scope["type"] == "lifespan":
            return await run_lifespan(self._app, host, scope, receive, send)
        await host.start_if_nobody_has()
        if (probe := host.probes.find_in_asgi(scope)) is not None:
            return await send_reply(await host.answer_probe(probe), scope, send)
        if not await host.admit():
            return await refuse(scope, send)
        if scope["type"] != "http":
            return await self._app(scope, receive, send)
        return await self._serve(scope, receive, send)

    async def _serve(self, scope: Scope, receive: Receive, send: Send) -> None:
        """Hold the response's end, and close a scope whose stream a middleware has replaced."""
        works: list[ThreadWork] = []
        cutoff, loop, client_has_left = Cutoff(), EventLoop(), asyncio.Event()

        def join(work: ThreadWork) -> None:
            works.append(work)
            work.on_interrupt = partial(loop.soon, cutoff.cut)
            work.client_has_left = client_has_left.is_set

        async def receive_until_cut() -> Message:
            """Django cancels a stream when it hears that the client has left."""
            message: Message = {"type": "http.disconnect"}
            with suppress(Aborted), cutoff.block():
                message = await receive()
            if message["type"] == "http.disconnect":
                client_has_left.set()
            return message

        async def overhear_disconnect() -> Message:
            """Django itself always listens, so the channel must take no message from it."""
            await client_has_left.wait()
            return {"type": "http.disconnect"}

        channel = Channel(scope, overhear_disconnect, send, states_length=True)

        async def send_after_commit(message: Message) -> None:
            channel.holding = channel.holding or any(work.opened for work in works)
            await channel.send(message)
            if channel.finished and channel.held:
                await _close(works, failed=channel.status == 500)
                await channel.release()

        async with request_thread():
            try:
                await self._app({**scope, JOIN: join}, receive_until_cut, send_after_commit)
            finally:
                # Django does not always close a stream whose client has gone.
                await _close(works, failed=True)


async def _close(works: list[ThreadWork], *, failed: bool) -> None:
    for work in works:
        if work.opened:
            await in_request_thread(work.close, abandoned() if failed else None)
