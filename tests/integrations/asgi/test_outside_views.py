"""Background tasks, mounted apps, and the other places from which a framework calls functions."""

from contextlib import asynccontextmanager
from typing import Annotated

import litestar
import litestar.testing
import pytest
from fastapi import Depends, FastAPI, params
from fastapi.middleware.cors import CORSMiddleware
from fastapi.routing import APIRoute
from litestar.background_tasks import BackgroundTask as LitestarTask
from starlette.applications import Starlette
from starlette.background import BackgroundTask
from starlette.responses import Response
from starlette.routing import Route
from starlette.testclient import TestClient

from stanchion import Container, ResolutionError
from stanchion.integrations import Inject
from stanchion.integrations import fastapi as on_fastapi
from stanchion.integrations import litestar as on_litestar
from stanchion.integrations import starlette as on_starlette
from tests.integrations.asgi import litestar_app, starlette_app
from tests.integrations.asgi.shop import (
    Duplicate,
    Journal,
    Orders,
    Pool,
    Transaction,
    make_container,
)

COMMITTED = ["begin", "order", "commit"]


@pytest.fixture
def journal():
    return Journal()


@pytest.fixture
def container(journal):
    return make_container(journal, starlette_app.visit)


async def order(orders: on_fastapi.Inject[Orders]):
    return orders.place()


def litestar_order():
    """A new handler, since one remembers the hooks of the first app that it was in."""
    return litestar.get("/order")(litestar_app.order.fn)


def shop(container, **options):
    app = FastAPI(**options)
    on_fastapi.setup(app, container)
    return app


@pytest.mark.parametrize("wrap", [BackgroundTask, lambda task: task], ids=["task", "function"])
def test_a_task_that_a_route_class_attaches_fails_after_the_commit(container, journal, wrap):
    async def audit():
        journal.add("audit")
        raise OSError("the log server is down")

    class Logged(APIRoute):
        def get_route_handler(self):
            inner = super().get_route_handler()

            async def handler(request):
                response = await inner(request)
                response.background = wrap(audit)
                return response

            return handler

    app = shop(container)
    app.router.route_class = Logged
    app.get("/")(order)
    with TestClient(app, raise_server_exceptions=False) as client:
        assert client.get("/").json() == "placed"
        assert journal.entries[1:] == [*COMMITTED, "audit"]


def test_the_task_of_an_error_response_runs_after_the_rollback(container, journal):
    def answer(request, error):
        return Response(status_code=418, background=BackgroundTask(journal.add, "alert"))

    app = shop(container, exception_handlers={Duplicate: answer})
    app.get("/")(order)
    with TestClient(app) as client:
        assert client.get("/?handler=duplicate").status_code == 418
        assert journal.entries[-2:] == ["rollback Duplicate", "alert"]


def test_a_task_that_a_litestar_hook_attaches_runs_after_the_commit(journal):
    async def audit(response):
        response.background = LitestarTask(journal.add, "audit")
        return response

    app = litestar.Litestar([litestar_order()], after_request=audit, logging_config=None)
    on_litestar.setup(app, make_container(journal, litestar_app.visit))
    with litestar.testing.TestClient(app) as client:
        assert client.get("/order").text == "placed"
        assert journal.until("audit")[1:] == [*COMMITTED, "audit"]


@pytest.mark.parametrize("kind", ["plain", "async"])
def test_litestars_after_response_hook_fails_after_the_commit(serve, journal, kind):
    def audit(request):
        journal.add("audit")
        raise OSError("the log server is down")

    async def async_audit(request):
        audit(request)

    app = litestar.Litestar(
        [litestar_order(), litestar.get("/nothing")(litestar_app.nothing.fn)],
        after_response=audit if kind == "plain" else async_audit,
        logging_config=None,
    )
    on_litestar.setup(app, make_container(journal, litestar_app.visit))
    with serve(app) as server:
        assert server.client.get("/order?commit=conflict").status_code == 409
        assert server.client.get("/order").text == "placed"
        assert journal.until("audit")[1:] == [
            "begin",
            "order",
            "failed commit",
            *COMMITTED,
            "audit",
        ]
        assert server.client.get("/nothing").text == "nothing"
        journal.until("audit", times=2)


def test_an_endpoint_that_catches_a_helpers_exception_commits(container, journal):
    @on_fastapi.inject
    async def helper(tx: Inject[Transaction]):
        raise KeyError

    app = shop(container)

    @app.get("/")
    async def careful(orders: on_fastapi.Inject[Orders]):
        with pytest.raises(KeyError):
            await helper()
        return orders.place()

    with TestClient(app) as client:
        client.get("/")
        assert journal.entries[1:] == COMMITTED


@pytest.mark.parametrize("own_setup", [False, True])
def test_a_mounted_app_answers_its_own_failed_commit(container, journal, own_setup):
    app = shop(container)
    mounted = shop(container) if own_setup else FastAPI()
    mounted.add_middleware(CORSMiddleware, allow_origins=["*"])
    mounted.add_exception_handler(Duplicate, lambda request, error: Response(status_code=418))
    mounted.get("/")(order)
    app.mount("/v1", mounted)
    with TestClient(app) as client:
        response = client.get("/v1/?commit=duplicate", headers={"origin": "http://shop.test"})
        assert (response.status_code, response.headers["access-control-allow-origin"]) == (418, "*")
        assert journal.entries[1:] == ["begin", "order", "failed commit"]


def test_an_app_that_is_mounted_twice_uses_the_container_of_each_parent():
    mounted, journals = FastAPI(), [Journal(), Journal()]
    mounted.get("/")(order)
    for journal in journals:
        app = shop(make_container(journal, starlette_app.visit))
        app.mount("/v1", mounted)
        with TestClient(app) as client:
            client.get("/v1/")
    assert [journal.entries[1:-1] for journal in journals] == [COMMITTED] * 2


def test_the_middleware_of_a_mounted_app_shares_the_requests_scope(container, journal):
    app, mounted = shop(container), FastAPI()

    @mounted.middleware("http")
    @on_fastapi.inject
    async def audit(request, call_next, tx: Inject[Transaction]):
        tx.write("audit")
        return await call_next(request)

    mounted.get("/")(order)
    app.mount("/v1", mounted)
    with TestClient(app) as client:
        client.get("/v1/")
        assert journal.entries[1:] == ["begin", "audit", "order", "commit"]


def test_a_lifespan_injects_singletons(container, journal):
    @asynccontextmanager
    @on_fastapi.inject
    async def lifespan(app, pool: Inject[Pool]):
        pool.journal.add("app up")
        yield
        pool.journal.add("app down")

    with TestClient(shop(container, lifespan=lifespan)):
        pass
    assert journal.entries == ["pool up", "app up", "app down", "pool down"]


needs_lifespan_dependencies = pytest.mark.skipif(
    "lifespan" not in str(params.Depends.__annotations__), reason="older FastAPI"
)


@needs_lifespan_dependencies
def test_a_lifespan_dependency_injects(container, journal):
    @on_fastapi.inject
    def client(pool: on_fastapi.Inject[Pool]):
        return list(pool.journal.entries)

    app = shop(container)

    @app.get("/")
    async def seen(entries: Annotated[list, Depends(client, scope="lifespan")]):
        return entries

    with TestClient(app) as http:
        assert http.get("/").json() == ["pool up"]


@needs_lifespan_dependencies
def test_without_the_decorator_fastapi_refuses_it_as_the_route_is_added(container):
    def client(pool: on_fastapi.Inject[Pool]): ...

    with pytest.raises(Exception, match='Lifespan dependency "client" requires "pool"'):
        shop(container).get("/", dependencies=[Depends(client, scope="lifespan")])(order)


def test_an_exception_handler_injects_the_requests_instances_or_new_ones(container, journal):
    @on_fastapi.inject
    async def answer(request, error, tx: Inject[Transaction]):
        tx.write("apology")
        return Response(status_code=418)

    app = shop(container, exception_handlers={Duplicate: answer, 404: answer})
    app.get("/")(order)
    with TestClient(app) as client:
        assert client.get("/?handler=duplicate").status_code == 418
        assert journal.entries[1:] == ["begin", "order", "apology", "rollback Duplicate"]
        journal.clear()
        assert client.get("/nowhere").status_code == 418  # Answered once the scope has closed.
        assert journal.entries == ["begin", "apology", "commit"]


def test_litestars_hooks_inject(journal):
    @on_litestar.inject
    async def warm(pool: Inject[Pool]) -> None:
        pool.journal.add("warm")

    @on_litestar.inject
    def guard(connection, handler, tx: Inject[Transaction]) -> None:
        tx.write("guard")

    @on_litestar.inject
    async def after(request, tx: Inject[Transaction]) -> None:
        tx.write("after")

    def middleware(app):
        @on_litestar.inject
        async def call(scope, receive, send, tx: Inject[Transaction]) -> None:
            tx.write("middleware")
            await app(scope, receive, send)

        return call

    app = litestar.Litestar(
        [litestar_order()],
        middleware=[middleware],
        on_startup=[warm],
        guards=[guard],
        after_response=after,
        logging_config=None,
    )
    on_litestar.setup(app, make_container(journal, litestar_app.visit))
    with litestar.testing.TestClient(app) as client:
        client.get("/order")
    request = ["begin", "middleware", "guard", "order", "commit"]
    assert journal.entries[1:-1] == ["warm", *request, "begin", "after", "commit"]


def unmarked(request, error, pool: Inject[Pool]): ...


@pytest.mark.parametrize(
    ("options", "advice"),
    [
        ({"guards": [unmarked]}, "Put @inject"),
        ({"exception_handlers": {KeyError: on_litestar.inject(unmarked)}}, "cannot await"),
    ],
)
async def test_litestar_refuses_what_it_could_not_inject(container, options, advice):
    app = litestar.Litestar([litestar_order()], logging_config=None, **options)
    on_litestar.setup(app, container)

    async def receive():
        return {"type": "lifespan.startup"}

    async def send(message):
        assert message["type"] == "lifespan.startup.failed"

    with pytest.raises(ResolutionError, match=advice):
        await app({"type": "lifespan"}, receive, send)


def test_middleware_that_injects_is_refused_at_start_up(container):
    app = shop(container)
    app.middleware("http")(on_fastapi.inject(unmarked))
    with pytest.raises(ResolutionError, match="inside the middleware"), TestClient(app):
        pass


def test_a_framework_that_has_changed_is_refused_at_setup():
    app = Starlette(routes=[Route("/", starlette_app.order)])
    del app.router.middleware_stack
    with pytest.raises(RuntimeError, match="this version of Starlette: Router has no"):
        on_starlette.setup(app, Container())
