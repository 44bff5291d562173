"""Setting an app up, the mistakes in doing so, and the frameworks' own test clients."""

import inspect
from dataclasses import dataclass
from typing import Annotated, Protocol

import httpx
import litestar
import litestar.testing
import pytest
from fastapi import Depends, FastAPI, Request
from fastapi.exceptions import ResponseValidationError
from starlette.applications import Starlette
from starlette.endpoints import WebSocketEndpoint
from starlette.middleware.base import BaseHTTPMiddleware
from starlette.responses import Response
from starlette.routing import Route, WebSocketRoute
from starlette.testclient import TestClient

from stanchion import (
    Container,
    LifecycleError,
    Provider,
    ResolutionError,
    ScopeError,
    Supplied,
    adapter,
)
from stanchion.integrations import Inject, asgi
from stanchion.integrations import fastapi as on_fastapi
from stanchion.integrations import litestar as on_litestar
from stanchion.integrations import starlette as on_starlette
from tests.integrations.asgi import litestar_app, starlette_app
from tests.integrations.asgi.shop import Journal, Orders, Unbound, Unreachable, make_container, on
from tests.integrations.asgi.versions import older

COMMITTED = ["begin", "order", "commit"]


@dataclass
class Greeting:
    text: str


def greeter(text):
    return Container(instances={Greeting: Greeting(text)})


@pytest.fixture
def journal():
    return Journal()


@pytest.fixture
def container(journal):
    return make_container(journal, starlette_app.visit)


def client_for(app):
    own = litestar.testing.TestClient if isinstance(app, litestar.Litestar) else TestClient
    return own(app)


def test_the_frameworks_test_client_runs_the_container(framework, journal):
    app = framework.make_app(make_container(journal, framework.visit))
    for _ in range(2):
        journal.clear()
        with client_for(app) as client:
            assert client.get("/order").text == "placed"
        assert journal.entries == ["pool up", "app up", *COMMITTED, "app down", "pool down"]


@on("plain", "starlette", "fastapi")
def test_the_test_client_raises_a_failed_start_and_a_failed_commit(framework, journal):
    app = framework.make_app(make_container(journal, framework.visit, Unreachable))
    with pytest.raises(LifecycleError, match="Unreachable"), TestClient(app):
        pass
    app = framework.make_app(make_container(journal, framework.visit))
    raised = pytest.raises(LifecycleError, match="transaction")
    if older("starlette", "1") and any(
        m.cls is BaseHTTPMiddleware for m in vars(app).get("user_middleware", ())
    ):
        raised = pytest.raises(OSError, match="disk is full")  # That middleware unwraps any group.
    with TestClient(app) as client, raised:
        client.get("/order?commit=fail")


async def test_a_caller_can_run_the_container_in_place_of_a_lifespan(framework, journal):
    container = make_container(journal, framework.visit)
    transport = httpx.ASGITransport(framework.make_app(container))
    async with container, httpx.AsyncClient(transport=transport, base_url="http://shop") as client:
        assert (await client.get("/order")).text == "placed"
    assert journal.entries == ["pool up", *COMMITTED, "pool down"]


def test_serving_without_a_lifespan_warns_once(container, caplog):
    client = TestClient(starlette_app.make_app(container))
    assert [client.get("/path").text for _ in range(2)] == ["/path", "/path"]
    assert caplog.text.count("is not running") == 1


@on("starlette", "fastapi", "litestar", base_http=False)
def test_a_second_setup_replaces_the_container(framework, journal):
    replaced = Journal()
    app = framework.make_app(make_container(replaced, framework.visit))
    framework.setup(app, make_container(journal, framework.visit))
    with client_for(app) as client:
        client.get("/order")
    assert journal.entries == ["pool up", *COMMITTED, "pool down"]
    assert replaced.entries == ["app up", "app down"]


@pytest.mark.parametrize("module", [asgi, on_starlette, on_fastapi, on_litestar])
def test_swapped_arguments_are_refused(module):
    with pytest.raises(TypeError, match="and then a Container"):
        module.setup(Container(), Starlette())


@pytest.mark.parametrize("shared", [True, False])
def test_a_mounted_app_may_be_set_up_too(shared):
    outer, inner, container = FastAPI(), FastAPI(), greeter("outer")

    @inner.get("/")
    async def greet(greeting: on_fastapi.Inject[Greeting]):
        return greeting.text

    on_fastapi.setup(outer, container if shared else Container())
    on_fastapi.setup(inner, container if shared else greeter("inner"))
    outer.mount("/inner", inner)
    with TestClient(outer) as client:
        assert client.get("/inner/").json() == ("outer" if shared else "inner")


def test_a_fastapi_route_added_while_serving_is_injected(container, journal):
    app = FastAPI()
    on_fastapi.setup(app, container)
    with TestClient(app) as client:

        @app.get("/")
        async def order(
            orders: on_fastapi.Inject[Orders], absent: on_fastapi.Inject[Unbound | None]
        ):
            return [orders.place(), absent]

        assert client.get("/").json() == ["placed", None]
        assert client.get("/?handler=conflict").status_code == 409
    assert journal.entries[1:-1] == [*COMMITTED, "begin", "order", "rollback HTTPException"]


def test_a_needless_decorator_on_a_path_operation_does_no_harm():
    app = FastAPI()
    on_fastapi.setup(app, Container())

    @app.post("/")
    @on_fastapi.inject
    async def echo(greeting: Greeting, request: on_fastapi.Inject[Supplied[Request]]):
        return [greeting.text, await request.json()]

    with TestClient(app) as client:
        assert client.post("/", json={"text": "hi"}).json() == ["hi", {"text": "hi"}]


def test_a_handled_failure_to_serialize_rolls_back(container, journal):
    app = FastAPI(
        exception_handlers={ResponseValidationError: lambda *_: Response(status_code=502)}
    )
    on_fastapi.setup(app, container)

    @app.get("/")
    async def order(orders: on_fastapi.Inject[Orders]) -> int:
        return orders.place()

    with TestClient(app) as client:
        assert client.get("/").status_code == 502
    assert "rollback ResponseValidationError" in journal.entries


def test_an_overridden_dependency_is_not_checked_and_its_stand_in_is_injected():
    app = FastAPI()
    on_fastapi.setup(app, greeter("hello"))

    def real(missing: on_fastapi.Inject[Unbound]): ...

    def fake(greeting: on_fastapi.Inject[Greeting]):
        return greeting.text

    @app.get("/")
    async def greet(text: Annotated[str, Depends(real)], greeting: on_fastapi.Inject[Greeting]):
        return [text, greeting.text]

    app.dependency_overrides[real] = fake
    with TestClient(app) as client:
        assert client.get("/").json() == ["hello", "hello"]


def test_lists_and_providers_are_injected(journal):
    class Check(Protocol): ...

    @adapter.for_(Check, multi=True, profile="web-checks")
    class Fraud: ...

    app = FastAPI()
    container = make_container(journal, starlette_app.visit, Fraud)
    on_fastapi.setup(app, container)

    @app.get("/")
    async def order(
        checks: on_fastapi.Inject[list[Check]],
        orders: on_fastapi.Inject[Provider[Orders]],
        buy: bool,
    ):
        return (await orders.aget()).place() if buy else len(checks)

    with TestClient(app) as client:
        assert client.get("/?buy=no").json() == 1
        assert journal.entries == ["pool up"]
        assert client.get("/?buy=yes").json() == "placed"
        assert journal.entries == ["pool up", *COMMITTED]


def test_the_methods_of_a_websocket_endpoint_share_a_scope(container, journal):
    class Chat(WebSocketEndpoint):
        @on_starlette.inject
        async def on_receive(self, socket, data, orders: Inject[Orders]):
            await socket.send_text(orders.place())

    app = Starlette(routes=[WebSocketRoute("/", Chat)])
    on_starlette.setup(app, container)
    with TestClient(app) as client, client.websocket_connect("/") as socket:
        for _ in range(2):
            socket.send_text("order")
            assert socket.receive_text() == "placed"
        assert journal.entries == ["pool up", "begin", "order", "order"]


def test_a_forgotten_decorator_fails_at_start_up():
    async def greet(request: litestar.Request, greeting: Inject[Greeting]) -> None: ...

    app = Starlette(routes=[Route("/", greet)])
    on_starlette.setup(app, greeter("hello"))
    with (
        pytest.raises(ResolutionError, match=r"(?s)'greeting' of .*greet .*@inject"),
        TestClient(app),
    ):
        pass


def test_fastapi_refuses_a_marker_that_it_would_fill_from_the_client():
    app = FastAPI()
    on_fastapi.setup(app, greeter("hello"))

    @app.post("/")
    async def greet(greeting: Inject[Greeting]): ...

    with pytest.raises(ResolutionError, match="from the client"), TestClient(app):
        pass


def test_a_forgotten_setup_is_named():
    with pytest.raises(ScopeError, match=r"setup\(app, container\)"):
        TestClient(Starlette(routes=[Route("/", starlette_app.order)])).get("/")


async def test_a_handler_can_be_called_with_its_arguments_outside_a_request():
    @asgi.inject
    def greet(name: str, greeting: Inject[Greeting]) -> str:
        return f"{greeting.text}, {name}"

    assert await greet("Ada", greeting=Greeting("hello")) == "hello, Ada"
    assert list(inspect.signature(greet).parameters) == ["name"]


def test_the_decorator_refuses_a_route_object():
    with pytest.raises(TypeError, match="directly above the `def`"):
        on_litestar.inject(litestar_app.order)
