"""Successes that a client can see without the end of a body: a HEAD, a 204, and a cached copy."""

from collections.abc import Iterator
from contextvars import ContextVar

import httpx
import litestar
import litestar.testing
import pytest
from fastapi import FastAPI
from fastapi.responses import StreamingResponse
from litestar.di import Provide
from starlette.middleware.trustedhost import TrustedHostMiddleware
from starlette.testclient import TestClient

from stanchion import Container, Scope, factory
from stanchion.integrations import Inject
from stanchion.integrations import fastapi as on_fastapi
from stanchion.integrations import litestar as on_litestar
from tests.integrations.asgi.versions import NamedDependency
from tests.integrations.ledger import Transaction, make_container
from tests.servers import eventually


@pytest.mark.parametrize("headers", [{}, {"content-length": "4"}], ids=["chunked", "sized"])
@pytest.mark.parametrize(("method", "status"), [("HEAD", 200), ("GET", 304)])
def test_the_headers_wait_for_the_generator_and_the_commit(serve, log, method, status, headers):
    on_fastapi.setup(app := FastAPI(), make_container(log))

    @app.api_route("/", methods=[method])
    async def export(tx: on_fastapi.Inject[Transaction], fail: bool = False):
        async def chunks():
            for chunk in "do", "ne":
                yield chunk
                tx.append(chunk)

        if fail:
            tx.fail_to_commit(OSError())
        return StreamingResponse(chunks(), status, headers if method == "HEAD" else None)

    with serve(app) as server:
        assert server.client.request(method, "/").status_code == status
        assert log == ["start", "commit ['do', 'ne']"]
        assert server.client.request(method, "/?fail=1").status_code == 500


@pytest.mark.parametrize("version", ["2.3", "2.4"])
def test_a_head_of_an_endless_stream_ends_when_its_client_leaves(serve, log, version):
    on_fastapi.setup(app := FastAPI(), make_container(log))

    @app.head("/")
    async def export(tx: on_fastapi.Inject[Transaction]):
        class Endless:  # Starlette would leave a generator to the garbage collector.
            def __aiter__(self):
                return self

            async def __anext__(self):
                return "more"

        return StreamingResponse(Endless())

    async def server_of_that_version(scope, receive, send):
        await app({**scope, "asgi": {"spec_version": version}}, receive, send)

    with serve(server_of_that_version) as server:
        with pytest.raises(httpx.ReadTimeout):
            server.client.head("/", timeout=httpx.Timeout(30, read=0.2))
        eventually(lambda: "rollback []" in log)


def test_litestar_caches_a_response_only_once_it_has_committed(log):
    failures = [OSError()]

    @litestar.get("/", cache=True)
    @on_litestar.inject
    async def token(tx: Inject[Transaction]) -> str:
        tx.append("token")
        if failures:
            tx.fail_to_commit(failures.pop())
        return "token"

    app = litestar.Litestar([token], logging_config=None)
    on_litestar.setup(app, make_container(log))
    with litestar.testing.TestClient(app) as client:
        assert [client.get("/").status_code for _ in range(3)] == [500, 200, 200]
    assert log == ["start", "commit ['token']", "stop"]


def test_a_generator_of_a_litestar_dependency_resets_its_context_variable():
    tenant = ContextVar("tenant")

    @factory(scope=Scope.REQUEST)
    def session() -> Iterator[int]:
        token = tenant.set("acme")
        yield 1
        tenant.reset(token)

    @on_litestar.inject
    async def first(number: Inject[int]) -> int:
        return number

    async def second() -> int:  # With two, Litestar runs each in a task of its own.
        return 2

    @litestar.get("/", dependencies={"one": Provide(first), "two": Provide(second)})
    async def total(one: NamedDependency[int], two: NamedDependency[int]) -> int:
        return one + two

    app = litestar.Litestar([total], logging_config=None)
    on_litestar.setup(app, Container(components=[session]))
    with litestar.testing.TestClient(app) as client:
        assert client.get("/").json() == 3


def test_a_probe_passes_the_apps_middleware():
    on_fastapi.setup(app := FastAPI(), Container(), probes="/health")
    app.add_middleware(TrustedHostMiddleware, allowed_hosts=["shop.test"])
    with TestClient(app) as client:
        assert [client.get(path).status_code for path in ("/health/ready", "/")] == [200, 400]


@pytest.mark.parametrize(
    ("root_path", "prefix"), [("/api", "/api"), ("/api", ""), ("/", ""), ("/heal", "")]
)
def test_a_probe_is_found_where_a_route_would_be(root_path, prefix):
    on_fastapi.setup(app := FastAPI(), Container(), probes="/health")
    with TestClient(app, root_path=root_path) as client:
        assert client.get(f"{prefix}/openapi.json").status_code == 200
        assert client.get(f"{prefix}/health/live").status_code == 200
