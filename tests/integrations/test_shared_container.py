"""One container behind several hosts of one process."""

import threading
from collections.abc import AsyncIterator
from concurrent.futures import ThreadPoolExecutor

import anyio
import celery
import click
import fastapi
import flask
import pytest
from click.testing import CliRunner
from fastapi.testclient import TestClient

from stanchion import Container, Scope, ScopeError, factory, lifecycle
from stanchion.integrations import Inject
from stanchion.integrations import celery as on_celery
from stanchion.integrations import click as on_click
from stanchion.integrations import fastapi as on_fastapi
from stanchion.integrations import flask as on_flask
from stanchion.integrations._bridge.sharing import SharedBridge
from stanchion.integrations.blocking import Bridge


@lifecycle
class Pool:
    def __init__(self):
        self.log = []

    async def initialize(self):
        self.thread = threading.get_ident()
        self.log.append("start")

    async def dispose(self):
        self.log.append("stop")


class Connection:
    pass


@factory(scope=Scope.REQUEST)
async def connection(pool: Pool) -> AsyncIterator[Connection]:
    assert pool.thread == threading.get_ident()
    yield Connection()
    pool.log.append("commit")


@pytest.fixture
def container():
    container = Container(components=[Pool, connection])
    yield container
    SharedBridge(container).stop()


def eager_task(container):
    app = celery.Celery(broker="memory://", set_as_current=False)
    app.conf.update(task_always_eager=True, task_eager_propagates=True)
    on_celery.setup(app, container)

    @app.task(shared=False)
    @on_celery.inject
    def send(connection: Inject[Connection]):
        return "sent"

    return send


def flask_client(source, answer=lambda: "ok"):
    app = flask.Flask(__name__)
    on_flask.setup(app, source)

    @app.get("/")
    def index(connection: Inject[Connection]):
        return answer()

    return app.test_client()


def test_an_app_factory_may_be_called_twice(container):
    for client in [flask_client(container), flask_client(container)]:
        assert client.get("/").text == "ok"
    assert container.resolve(Pool).log == ["start", "commit", "commit"]


def test_hosts_that_start_it_at_once_start_it_once(container):
    tasks = [eager_task(container) for _ in range(4)]
    with ThreadPoolExecutor(4) as threads:
        assert list(threads.map(lambda task: task.apply().get(), tasks)) == ["sent"] * 4
    assert container.resolve(Pool).log == ["start", *["commit"] * 4]


@pytest.mark.parametrize("backend", ["asyncio", "trio"])
def test_an_eager_task_borrows_the_bridge_of_a_web_app(container, backend):
    task = eager_task(container)
    with Bridge(container, backend) as bridge:
        assert flask_client(bridge, lambda: task.delay().get()).get("/").text == "sent"
    assert container.resolve(Pool).log == ["start", "commit", "commit", "stop"]


@pytest.mark.parametrize("backend", ["asyncio", "trio"])
def test_an_eager_task_borrows_the_loop_of_an_asgi_server(container, backend):
    app, task = fastapi.FastAPI(), eager_task(container)
    on_fastapi.setup(app, container)
    app.get("/")(lambda: task.delay().get())
    with TestClient(app, backend=backend) as client:
        assert client.get("/").json() == "sent"
    assert container.resolve(Pool).log == ["start", "commit", "stop"]


def test_a_command_leaves_a_web_apps_container_running(container):
    @click.command()
    def migrate(connection: Inject[Connection]): ...

    on_click.setup(migrate, container)
    client = flask_client(container)
    assert CliRunner().invoke(migrate).exit_code == 0
    assert client.get("/").text == "ok"
    assert container.resolve(Pool).log == ["start", "commit", "commit"]


async def test_a_container_on_an_unknown_loop_is_refused_with_the_reason(container):
    task = eager_task(container)
    async with container:
        with pytest.raises(ScopeError, match="no integration knows"):
            await anyio.to_thread.run_sync(task.delay)
