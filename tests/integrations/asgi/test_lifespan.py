"""The container starts and stops with the server."""

import traceback

import anyio
import httpx
import pytest
from fastapi import FastAPI, WebSocket
from websockets.exceptions import ConnectionClosed

from stanchion import Container, Retry, background, lifecycle
from stanchion.integrations._work import runner
from stanchion.integrations.asgi import setup
from stanchion.integrations.fastapi import Inject
from tests.integrations.asgi import fastapi_app
from tests.integrations.asgi.plain_app import respond
from tests.integrations.asgi.servers import PATIENCE
from tests.integrations.asgi.shop import (
    Heartbeat,
    Journal,
    Pool,
    Transaction,
    Unreachable,
    make_container,
    on,
)
from tests.servers import eventually


@pytest.fixture
def impatient(monkeypatch):
    monkeypatch.setattr(runner, "QUICK_RESTART", 0)


@pytest.fixture
def journal():
    journal = Journal()
    yield journal
    journal.gate.set()


def said(server, caplog):
    """All that the server told its operator: uvicorn logs, and hypercorn raises."""
    error, texts = server.error, [caplog.text]
    while error is not None:
        texts += traceback.format_exception(error)
        error = next(iter(getattr(error, "exceptions", ())), None)
    return "".join(texts)


def test_the_container_runs_around_the_apps_own_lifespan(serve, framework, journal):
    container = make_container(journal, framework.visit)
    with serve(framework.make_app(container)) as server:
        assert container.running
        assert journal.entries == ["pool up", "app up"]
    assert journal.entries == ["pool up", "app up", "app down", "pool down"]
    assert server.error is None


def test_a_failed_start_stops_the_server_and_names_the_component(serve, framework, journal, caplog):
    container = make_container(journal, framework.visit, Unreachable)
    with serve(framework.make_app(container)) as server:
        server.wait_until_ended()
    assert "Unreachable failed to initialize" in said(server, caplog)
    assert "no route to the broker" in said(server, caplog)
    assert journal.entries == ["pool up", "pool down"]


def test_an_unbound_parameter_stops_the_server_before_anything_starts(
    serve, framework, journal, caplog
):
    container = make_container(journal, framework.visit)
    with serve(framework.make_app(container, unbound=True)) as server:
        server.wait_until_ended()
    assert "Nothing is bound to Unbound" in said(server, caplog)
    assert "the parameter 'missing' of" in said(server, caplog)
    assert journal.entries == []


@on("plain", "starlette", "fastapi", "litestar", base_http=False)
def test_after_a_crash_it_starts_again_and_refuses_only_meanwhile(
    serve, framework, journal, caplog, impatient
):
    container = make_container(journal, framework.visit, Heartbeat)
    with serve(framework.make_app(container)) as server:
        assert server.client.get("/nothing").status_code == 200
        journal.broker_is_down = True
        journal.until("no broker", times=2)
        refusal = server.client.get("/nothing")
        assert (refusal.status_code, refusal.headers["retry-after"]) == (503, "1")
        journal.broker_is_down = False
        eventually(lambda: server.client.get("/order").text == "placed")
    assert server.error is None
    assert [entry for entry in journal.entries if entry.startswith("app")] == ["app up", "app down"]
    assert journal.entries.count("pool up") == journal.entries.count("pool down")
    assert "Heartbeat failed to run" in caplog.text
    assert "the broker is down" in caplog.text


@on("starlette", base_http=False)
def test_a_request_waits_for_a_quick_restart(serve, framework, journal, monkeypatch):
    monkeypatch.setattr(runner, "QUICK_RESTART", PATIENCE)
    container = make_container(journal, framework.visit, Heartbeat)
    with serve(framework.make_app(container)) as server:
        journal.broker_is_down = True
        journal.until("pool down")
        journal.broker_is_down = False
        assert server.client.get("/order").text == "placed"


@on("starlette", base_http=False)
def test_a_shutdown_ends_the_wait_for_the_next_attempt(serve, framework, journal, monkeypatch):
    monkeypatch.setattr(runner, "RESTARTS", Retry(None, delay=3600, max_delay=3600))
    with serve(framework.make_app(make_container(journal, framework.visit, Heartbeat))) as server:
        journal.broker_is_down = True
        journal.until("pool down")
    assert server.error is None
    assert journal.entries == ["pool up", "app up", "pool down", "app down"]


@on("plain", "starlette", "fastapi", "litestar", base_http=False)
def test_neither_a_stream_nor_a_websocket_holds_up_a_restart(serve, framework, journal, caplog):
    container = make_container(journal, framework.visit, Heartbeat)
    with (
        serve(framework.make_app(container)) as server,
        server.websocket("/chat") as socket,
        server.client.stream("GET", "/export") as response,
    ):
        lines = response.iter_lines()
        assert next(lines) == "first"
        journal.broker_is_down = True
        with pytest.raises(ConnectionClosed) as closed:
            socket.recv(PATIENCE)
        assert closed.value.rcvd.code == 1012
        journal.gate.set()  # Some servers give a stream no way to listen, so it learns as it sends.
        with pytest.raises(httpx.RemoteProtocolError):
            next(lines)
        journal.until("no broker")
    assert any(entry.startswith("rollback") for entry in journal.entries)


@pytest.mark.parametrize("kind", ["websocket", "stream"])
def test_a_handler_that_never_listens_is_cancelled(serve, journal, kind):
    container = make_container(journal, fastapi_app.visit, Heartbeat)
    app = fastapi_app.make_app(container)

    @app.websocket("/deaf")
    async def deaf(socket: WebSocket, tx: Inject[Transaction]):
        await socket.accept()
        await anyio.sleep_forever()

    async def newer_server(scope, receive, send):
        scope["asgi"] = {"spec_version": "2.4"}  # From which Starlette's streams do not listen.
        await app(scope, receive, send)

    with serve(newer_server) as server:
        if kind == "websocket":
            with server.websocket("/deaf") as socket, pytest.raises(ConnectionClosed) as closed:
                journal.broker_is_down = True
                socket.recv(PATIENCE / 2)
            assert closed.value.rcvd.code == 1012
        else:
            with server.client.stream("GET", "/export", timeout=PATIENCE / 2) as response:
                journal.broker_is_down = True
                with pytest.raises(httpx.RemoteProtocolError):
                    response.read()
        journal.until("no broker")
        journal.gate.set()
    assert "rollback Aborted" in journal.entries


def test_a_crash_closes_the_websocket_of_a_mounted_app_once(serve, journal):
    container = make_container(journal, fastapi_app.visit, Heartbeat)
    app, mounted = fastapi_app.make_app(container), FastAPI()
    mounted.websocket("/chat")(fastapi_app.chat)
    app.mount("/v1", mounted)
    with serve(app) as server, server.websocket("/v1/chat") as socket:
        journal.broker_is_down = True
        with pytest.raises(ConnectionClosed) as closed:
            socket.recv(PATIENCE)
        journal.until("rollback WebSocketDisconnect")
    assert closed.value.rcvd.code == 1012


def test_system_exit_from_a_component_ends_the_server(serve, journal):
    @lifecycle
    class Quitter:
        def __init__(self, pool: Pool): ...
        async def initialize(self): ...
        async def dispose(self): ...

        @background
        async def quit(self):
            await journal.pass_gate()
            raise SystemExit(3)

    async def app(scope, receive, send): ...

    container = Container(components=[Pool, Quitter], instances={Journal: journal})
    with serve(setup(app, container)) as server:
        journal.gate.set()
        server.wait_until_ended()
    error = server.error
    while hasattr(error, "exceptions"):
        [error] = error.exceptions
    assert (repr(error), journal.entries) == ("SystemExit(3)", ["pool up", "pool down"])


async def test_hosts_on_one_loop_share_the_container_until_the_last_stops(journal):
    container = Container(components=[Pool], instances={Journal: journal})
    first, second = runner.ContainerRunner(container), runner.ContainerRunner(container)
    async with anyio.create_task_group() as group:
        group.start_soon(first.start)
        group.start_soon(second.start)
    await first.stop()
    assert journal.entries == ["pool up"]
    await second.stop()
    assert journal.entries == ["pool up", "pool down"]


async def test_a_cancelled_start_is_rolled_back(journal):
    @lifecycle
    class Slow:
        def __init__(self, pool: Pool): ...

        async def initialize(self):
            scope.cancel()
            await anyio.sleep_forever()

        async def dispose(self): ...

    with anyio.CancelScope() as scope:
        container = Container(components=[Pool, Slow], instances={Journal: journal})
        await runner.ContainerRunner(container).start()
    assert scope.cancelled_caught
    assert journal.entries == ["pool up", "pool down"]


def test_a_container_that_was_running_is_left_running(serve, framework, journal):
    container = make_container(journal, framework.visit)
    app = framework.make_app(container)

    async def starting_first(scope, receive, send):
        if scope["type"] != "lifespan":
            return await app(scope, receive, send)

        async def send_and_look(message):
            journal.add(f"{message['type']}, running: {container.running}")
            if message["type"] == "lifespan.shutdown.complete":
                await container.stop()
            await send(message)

        await container.start()
        return await app(scope, receive, send_and_look)

    with serve(starting_first) as server:
        assert server.client.get("/order").text == "placed"
    assert journal.entries.count("pool up") == 1
    assert journal.entries[-2:] == ["lifespan.shutdown.complete, running: True", "pool down"]


@pytest.mark.parametrize("manner", ["raises", "returns", "loops"])
def test_a_plain_app_needs_no_lifespan_of_its_own(serve, journal, manner):
    async def app(scope, receive, send):
        if scope["type"] == "http":
            await respond(send, "served")
        elif manner == "raises":
            raise ValueError("only HTTP")
        while scope["type"] == "lifespan" and manner == "loops":
            await send({"type": (await receive())["type"] + ".complete"})

    with serve(setup(app, Container(components=[Pool], instances={Journal: journal}))) as server:
        assert server.client.get("/").text == "served"
        assert journal.entries == ["pool up"]
    assert journal.entries == ["pool up", "pool down"]
    assert server.error is None


@pytest.mark.parametrize("manner", ["raises", "reports"])
def test_a_failure_of_the_apps_own_start_stops_the_container(serve, journal, caplog, manner):
    async def app(scope, receive, send):
        await receive()
        if manner == "raises":
            raise ValueError("the cache is cold")
        await send({"type": "lifespan.startup.failed", "message": "the cache is cold"})

    with serve(setup(app, Container(components=[Pool], instances={Journal: journal}))) as server:
        server.wait_until_ended()
    assert "the cache is cold" in said(server, caplog)
    assert journal.entries == ["pool up", "pool down"]
