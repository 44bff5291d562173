"""What the hosts share: servers and event loops in other threads, and their clients."""

import threading
from contextlib import asynccontextmanager, contextmanager

import httpx
from anyio.from_thread import start_blocking_portal
from werkzeug.serving import make_server

from stanchion.integrations.blocking import Bridge
from tests.integrations.asgi.servers import Uvicorn
from tests.servers import PATIENCE


class HttpClient:
    def __init__(self, client):
        self.client = client

    def ask(self, kind, order):
        try:
            response = self.client.get(f"/{kind}/{order}")
        except httpx.TransportError:
            return "failed"
        answers = {200: response.text, 409: "refused", 500: "failed", 503: "unavailable"}
        return answers[response.status_code]

    @contextmanager
    def stream(self, order):
        with self.client.stream("GET", f"/stream/{order}") as response:
            yield response.iter_raw()


@contextmanager
def http_client(port):
    limits = httpx.Limits(max_keepalive_connections=0)
    options = {"timeout": PATIENCE, "trust_env": False, "verify": False, "limits": limits}
    with httpx.Client(base_url=f"http://127.0.0.1:{port}", **options) as client:
        yield HttpClient(client)


@contextmanager
def serve_asgi(app):
    with Uvicorn(app) as server:
        if server.error is not None or not server.thread.is_alive():
            raise RuntimeError("the server did not start")
        yield HttpClient(server.client)


@contextmanager
def serve_wsgi(app):
    server = make_server("127.0.0.1", 0, app, threaded=True)
    thread = threading.Thread(target=server.serve_forever, args=[0.05], daemon=True)
    thread.start()
    try:
        with http_client(server.port) as client:
            yield client
    finally:
        server.shutdown()
        thread.join()


@contextmanager
def on_a_loop(serving):
    """Enter an async context manager in another thread. Gives its portal, and its value."""
    with start_blocking_portal() as portal, portal.wrap_async_context_manager(serving) as value:
        yield portal, value


@contextmanager
def bridge_to(container):
    bridge = Bridge(container)
    try:
        yield bridge
    finally:
        bridge.stop()


def answer_for(error):
    return "refused" if isinstance(error, LookupError) else "failed"


@asynccontextmanager
async def started(app):
    """Run a FastStream app without its lifespan. Older versions are no context managers."""
    await app.start()
    try:
        yield
    finally:
        await app.stop()
