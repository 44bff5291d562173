"""The container starts and stops with the server."""

import traceback

import pytest

from stanchion import Container
from stanchion.integrations.asgi import setup
from tests.integrations.asgi.plain_app import respond
from tests.integrations.asgi.servers import Uvicorn
from tests.integrations.asgi.shop import Heartbeat, Journal, Pool, Unreachable, make_container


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


def test_after_a_background_crash_nothing_is_served(serve, framework, journal, caplog):
    container = make_container(journal, framework.visit, Heartbeat)
    with serve(framework.make_app(container)) as server:
        assert server.client.get("/nothing").status_code == 200
        journal.gate.set()
        assert journal.until("pool down") == ["pool up", "app up", "app down", "pool down"]
        if serve is Uvicorn:  # It has no way to be told to exit.
            assert server.client.get("/nothing").status_code == 503
        else:
            server.wait_until_ended()
    assert "Heartbeat failed to run" in said(server, caplog)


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
