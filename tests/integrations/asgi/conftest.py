from functools import partial
from types import SimpleNamespace

import pytest

from tests.integrations.asgi import fastapi_app, litestar_app, plain_app, starlette_app
from tests.integrations.asgi.servers import Hypercorn, Uvicorn
from tests.integrations.asgi.shop import Journal, make_container

FRAMEWORKS = {
    "plain": plain_app,
    "starlette": starlette_app,
    "fastapi": fastapi_app,
    "litestar": litestar_app,
    "starlette+BaseHTTPMiddleware": SimpleNamespace(
        visit=starlette_app.visit,
        make_app=partial(starlette_app.make_app, middleware=starlette_app.BASE_HTTP),
    ),
    "fastapi+BaseHTTPMiddleware": SimpleNamespace(
        visit=starlette_app.visit,
        make_app=partial(fastapi_app.make_app, middleware=starlette_app.BASE_HTTP),
    ),
}


def pytest_generate_tests(metafunc):
    """A test runs on every framework, or on those in the ``frameworks`` of its function."""
    if "framework" in metafunc.fixturenames:
        wanted = getattr(metafunc.function, "frameworks", FRAMEWORKS)
        names = [name for name in FRAMEWORKS if name in wanted]
        metafunc.parametrize("framework", [FRAMEWORKS[name] for name in names], ids=names)


@pytest.fixture(params=[Uvicorn, Hypercorn], ids=["uvicorn-asyncio", "hypercorn-trio"])
def serve(request):
    return request.param


@pytest.fixture(scope="module")
def running():
    """Servers by kind and framework, shared by a module's tests."""
    servers = {}
    yield servers
    for server in servers.values():
        server.stopping.set()
    for server in servers.values():
        server.__exit__()
    assert [server.error for server in servers.values() if server.error] == []


@pytest.fixture
def server(serve, framework, running):
    key = serve, id(framework)
    if key not in running:
        journal = Journal()
        running[key] = serve(framework.make_app(make_container(journal, framework.visit)))
        running[key].__enter__().journal = journal
    running[key].journal.clear()
    yield running[key]
    running[key].journal.gate.set()


@pytest.fixture
def journal(server):
    return server.journal


@pytest.fixture
def get(server):
    return server.client.get
