"""Real servers on loopback, each in a thread of its own."""

import asyncio
import logging
import socket
import threading
from contextlib import contextmanager

import anyio
import httpx
import hypercorn.config
import hypercorn.trio
import trio
import uvicorn
from websockets.sync.client import connect

PATIENCE = 30


class Server:
    """Serves while it is entered. ``error`` is what the server raised, if it did."""

    def __init__(self, app):
        self.error = None
        self.stopping = threading.Event()
        self.settled = threading.Event()
        self.socket = socket.create_server(("127.0.0.1", 0))
        self.address = f"127.0.0.1:{self.socket.getsockname()[1]}"
        # A new connection each time: a server drops the one on which an app raised.
        self.client = httpx.Client(
            base_url=f"http://{self.address}",
            timeout=PATIENCE,
            trust_env=False,
            verify=False,
            limits=httpx.Limits(max_keepalive_connections=0),
        )
        self.thread = threading.Thread(target=self._run, args=[app], daemon=True)

    def __enter__(self):
        self.thread.start()
        assert self.settled.wait(PATIENCE)
        return self

    def __exit__(self, *exc_info):
        self.client.close()
        self.stopping.set()
        self.wait_until_ended()

    def wait_until_ended(self):
        self.thread.join(PATIENCE)
        assert not self.thread.is_alive()

    @contextmanager
    def websocket(self, path):
        with connect(f"ws://{self.address}{path}", proxy=None, open_timeout=PATIENCE) as websocket:
            yield websocket

    def _run(self, app):
        try:
            self.serve(app)
        except BaseException as error:
            self.error = error
        finally:
            self.socket.close()
            self.settled.set()


class Uvicorn(Server):
    def serve(self, app):
        outer = self

        class Stoppable(uvicorn.Server):
            async def main_loop(self):
                outer.settled.set()
                await anyio.to_thread.run_sync(outer.stopping.wait, abandon_on_cancel=True)

        config = uvicorn.Config(app, log_config=None, ws="wsproto")
        asyncio.run(Stoppable(config).serve([self.socket]))


class Hypercorn(Server):
    def serve(self, app):
        config = hypercorn.config.Config()
        config.errorlog = logging.getLogger("hypercorn.error")
        config.create_sockets = lambda: hypercorn.config.Sockets([], [self.socket], [])

        async def until_stopped():
            self.settled.set()
            await trio.to_thread.run_sync(self.stopping.wait, abandon_on_cancel=True)

        trio.run(lambda: hypercorn.trio.serve(app, config, shutdown_trigger=until_stopped))
