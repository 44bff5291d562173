"""With Container(needs=()), a host starts only the singletons that its handlers inject."""

from collections.abc import AsyncIterator
from dataclasses import dataclass

import click
import fastapi
import flask
import pytest
from click.testing import CliRunner
from fastapi.testclient import TestClient

from stanchion import Container, Scope, component
from stanchion.integrations import Inject
from stanchion.integrations import click as on_click
from stanchion.integrations import fastapi as on_fastapi
from stanchion.integrations import flask as on_flask
from stanchion.integrations.blocking import Bridge


class Pool: ...


class Scheduler: ...


@dataclass
class Orders:
    pool: Pool


@pytest.fixture
def steps():
    return []


@pytest.fixture(params=[Scope.SINGLETON, Scope.REQUEST])
def container(steps, request):
    async def pool() -> AsyncIterator[Pool]:
        steps.append("pool up")
        yield Pool()
        steps.append("pool down")

    async def scheduler() -> AsyncIterator[Scheduler]:
        steps.append("scheduler up")
        yield Scheduler()
        steps.append("scheduler down")

    return Container(components=[pool, scheduler, component(Orders, scope=request.param)], needs=())


def test_a_command_starts_only_what_it_injects(container, steps):
    app = click.Group()
    on_click.setup(app, container)

    @app.command()
    def export(orders: Inject[Orders]):
        steps.append(type(orders.pool).__name__)

    @app.command()
    async def serve(scheduler: Inject[Scheduler]):
        steps.append(type(scheduler).__name__)

    expected = {
        "export": ["pool up", "Pool", "pool down"],
        "serve": ["scheduler up", "Scheduler", "scheduler down"],
    }
    for command in ["export", "serve"] * 2:
        steps.clear()
        CliRunner().invoke(app, [command], catch_exceptions=False)
        assert steps == expected[command]


@pytest.mark.parametrize("path", ["/async", "/plain"])
def test_a_route_starts_it_at_the_first_request(container, steps, path):
    app = fastapi.FastAPI()
    on_fastapi.setup(app, container)

    @app.get("/async")
    async def awaited(orders: on_fastapi.Inject[Orders]):
        return type(orders.pool).__name__

    @app.get("/plain")
    def plain(orders: on_fastapi.Inject[Orders]):
        return type(orders.pool).__name__

    for _ in range(2):
        steps.clear()
        with TestClient(app) as client:
            assert steps == []
            assert [client.get(path).json() for _ in range(2)] == ["Pool"] * 2
        assert steps == ["pool up", "pool down"]


def test_a_view_in_a_thread_starts_it_too(container, steps):
    app = flask.Flask(__name__)

    @app.get("/")
    def index(orders: Inject[Orders]):
        return type(orders.pool).__name__

    with Bridge(container) as bridge:
        on_flask.setup(app, bridge)
        assert app.test_client().get("/").text == "Pool"
    assert steps == ["pool up", "pool down"]
