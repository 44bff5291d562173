"""What every server does for its operator during an outage: a limit to waiting, and probes."""

import importlib
import socket
from contextlib import contextmanager
from functools import partial

import flask
import pytest

from stanchion import Container
from stanchion.integrations import Inject
from stanchion.integrations import flask as on_flask
from stanchion.integrations._work.patience import PatientWork
from tests.integrations.life_cycle import hosts
from tests.integrations.life_cycle.shop import Cache, Checkout, Shop
from tests.servers import eventually

HTTP = [name for name in hosts.SERVERS if name != "grpc"]


@pytest.fixture
def shop():
    return Shop()


@pytest.fixture
def serve(request, monkeypatch, shop):
    def serve(name, **options):
        module = importlib.import_module(f"stanchion.integrations.{name.partition('-')[0]}")
        monkeypatch.setattr(module, "setup", partial(module.setup, **options))
        return hosts.serve(request, name, shop, Checkout)

    return serve


@pytest.fixture
def waiting(monkeypatch):
    """The work that is waiting for a restart."""
    works, original = set(), PatientWork.limit_wait

    async def limit_wait(work, wait):
        works.add(work)
        try:
            await original(work, wait)
        finally:
            works.discard(work)

    monkeypatch.setattr(PatientWork, "limit_wait", limit_wait)
    return works


@contextmanager
def down(shop, what):
    outage = shop.cache_outage if what == "cache" else shop.outage
    outage.set()
    try:
        eventually(lambda: "failed" in shop.notes[what] or "stop" in shop.notes[what])
        yield
    finally:
        outage.clear()


@pytest.mark.parametrize("name", hosts.SERVERS)
def test_work_is_refused_when_its_patience_ends(serve, shop, name):
    kinds = ["async"] if name in hosts.ONLY_ASYNC else ["plain", "async"]
    with serve(name, patience=0.05) as host:
        with down(shop, "cache"):
            assert [host.ask(kind, "order.ok") for kind in kinds] == ["unavailable"] * len(kinds)
            assert host.ask("nothing", "order.ok") == "done"
            if name in HTTP:
                assert host.client.get("/async/order.ok").headers["retry-after"] == "1"
        assert shop.notes["order"] == []
        eventually(lambda: host.ask("async", "order.ok") == "done")


@pytest.mark.parametrize("name", HTTP)
def test_a_wait_ends_when_its_client_leaves(serve, shop, waiting, name):
    with serve(name, patience=None) as host, down(shop, "cache"):
        with socket.create_connection(("127.0.0.1", host.client.base_url.port)) as client:
            client.sendall(b"GET /async/order.ok HTTP/1.1\r\nHost: 127.0.0.1\r\n\r\n")
            eventually(lambda: waiting)
        eventually(lambda: not waiting)
    assert shop.notes["order"] == []


@pytest.mark.parametrize("name", HTTP)
def test_a_server_is_live_but_not_ready_during_an_outage(serve, shop, name):
    with serve(name, probes="/health") as host:

        def statuses():
            return [host.client.get(f"/health/{probe}").status_code for probe in ("live", "ready")]

        assert statuses() == [200, 200]
        assert host.client.head("/health/ready").status_code == 200
        with down(shop, "cache"):
            assert statuses() == [200, 503]
            answer = host.client.get("/health/ready")
            assert answer.json() == {"status": "restarting", "components": {"Cache": "restarting"}}
        eventually(lambda: statuses() == [200, 200])
        with down(shop, "pool"):  # This one crashes the whole container.
            assert statuses() == [200, 503]
        eventually(lambda: statuses() == [200, 200])  # No request but the probes has come.


@pytest.mark.parametrize(
    ("options", "error", "message"),
    [
        ({"probes": "health"}, ValueError, 'begins with "/"'),
        ({"probes": True}, TypeError, "probes= takes a path"),
        ({"patience": -1}, ValueError, "patience= must be zero or more"),
        ({"patience": "5"}, TypeError, "patience= takes a number"),
    ],
)
@pytest.mark.parametrize("name", ["fastapi", "flask", "aiohttp"])
def test_bad_options_are_refused_by_name(serve, name, options, error, message):
    with pytest.raises(error, match=message), serve(name, **options):
        pass


@pytest.mark.parametrize("hook", ["after_request", "errorhandler"])
def test_a_flask_hook_whose_patience_ends_gives_a_503(shop, hook):
    app = flask.Flask(__name__)

    def answer(given, cache: Inject[Cache]):
        return flask.Response()

    (app.after_request if hook == "after_request" else app.errorhandler(404))(answer)
    with hosts.bridge_to(Container(components=[Cache], instances={Shop: shop})) as bridge:
        on_flask.setup(app, bridge, patience=0.01)
        with down(shop, "cache"):
            response = app.test_client().get("/")
    assert (response.status_code, response.headers["Retry-After"]) == (503, "1")
