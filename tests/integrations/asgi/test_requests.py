"""One scope for each request, on every framework and server."""

from contextlib import suppress

import httpx
import pytest
from websockets.exceptions import ConnectionClosed

from tests.integrations.asgi.shop import on
from tests.integrations.asgi.versions import needs_generator_endpoints

# Starlette 1.7's BaseHTTPMiddleware leaves this generator open, and trio notices.
pytestmark = pytest.mark.filterwarnings(
    "ignore:Async generator 'starlette.requests.Request.stream'"
)

FRAMEWORKS = "starlette", "fastapi", "litestar"
COMMITTED = ["begin", "order", "commit"]


def test_a_route_that_injects_nothing_opens_no_transaction(get, journal):
    assert get("/nothing").text == "nothing"
    assert journal.entries == []


def test_the_request_is_supplied_and_only_what_is_needed_starts(get, journal):
    assert get("/path").text == "/path"
    assert journal.entries == []


def test_each_request_has_committed_before_the_client_has_its_response(get, journal):
    assert get("/order").text == "placed"
    assert journal.entries == COMMITTED
    assert get("/empty").status_code == 204
    assert journal.entries == COMMITTED * 2


def test_a_sync_handler_runs_in_a_thread_with_the_same_scope(server, get, journal):
    response = get("/sync")
    assert response.status_code == 200
    assert response.text != server.thread.name
    assert journal.entries == COMMITTED


def test_the_resources_of_a_handler_start_together_and_an_unbound_optional_is_none(get):
    assert get("/both").text == "left right None"


def test_a_handler_sees_the_context_variables_of_an_inline_resource(get):
    assert get("/tenant").text == "acme"


@on(*FRAMEWORKS)
def test_the_supplied_request_shares_its_body_with_the_handler(server):
    assert server.client.post("/echo", content=b"ab").content == b"abab"


@pytest.mark.parametrize(
    ("fault", "status", "outcome"),
    [
        ("conflict", 409, "HTTPException"),
        ("duplicate", 418, "Duplicate"),
        ("bug", 500, "ZeroDivisionError"),
    ],
)
@pytest.mark.parametrize("path", ["/order", "/sync"])
def test_an_exception_rolls_back_though_it_becomes_a_response(
    get, journal, path, fault, status, outcome
):
    assert get(f"{path}?handler={fault}").status_code == status
    assert journal.entries == ["begin", "order", f"rollback {outcome}"]


def test_an_http_exception_from_a_starting_resource_reaches_the_framework(get, journal):
    assert get("/order?begin=refuse").status_code == 403
    assert journal.entries == []


@on(*FRAMEWORKS)
@pytest.mark.parametrize(
    ("query", "status"),
    [("commit=conflict", 409), ("commit=duplicate", 418), ("handler=bug&rollback=translate", 410)],
)
def test_an_exception_from_a_closing_resource_reaches_its_handler(get, query, status):
    assert get(f"/order?{query}").status_code == status


@pytest.mark.parametrize("path", ["/order", "/empty", "/sync"])
def test_a_failed_commit_is_not_reported_as_success(get, journal, path):
    assert get(f"{path}?commit=fail").status_code == 500
    assert journal.entries == ["begin", "order", "failed commit"]


@on(*FRAMEWORKS)
@pytest.mark.parametrize("path", ["/mounted/order", "/class/order"])
def test_mounted_apps_and_classes_behave_alike(get, journal, path):
    assert get(path).text == "placed"
    assert journal.entries == COMMITTED
    assert get(f"{path}?handler=conflict").status_code == 409
    assert journal.entries[-1] == "rollback HTTPException"
    assert get(f"{path}?handler=bug").status_code == 500
    assert journal.entries[-1] == "rollback ZeroDivisionError"
    assert get(f"{path}?commit=fail").status_code == 500
    assert get(f"{path}?commit=conflict").status_code == 409


@on("starlette")
def test_middleware_on_a_route_does_not_hide_a_failed_commit(get):
    assert get("/wrapped/order").status_code == 200
    assert get("/wrapped/order?commit=fail").status_code == 500


def test_a_stream_keeps_its_scope_until_it_ends(server, journal):
    with server.client.stream("GET", "/export") as response:
        lines = response.iter_lines()
        assert next(lines) == "first"
        assert journal.entries == ["begin"]
        journal.gate.set()
        assert list(lines) == ["last"]
    assert journal.entries == COMMITTED


@on("fastapi")
@needs_generator_endpoints
def test_a_generator_endpoint_keeps_its_scope(get, journal):
    journal.gate.set()
    assert get("/generator").text == "first\nlast\n"
    assert journal.entries == COMMITTED


def test_a_client_that_leaves_a_stream_aborts_its_scope(server, journal):
    with server.client.stream("GET", "/export") as response:
        lines = response.iter_lines()
        assert next(lines) == "first"
    assert journal.until("rollback Aborted") == ["begin", "rollback Aborted"]


# BaseHTTPMiddleware ends any stream in good order, whatever the app behind it raised.
@on("plain", *FRAMEWORKS, base_http=False)
@pytest.mark.parametrize("query", ["commit=fail", "handler=bug"])
def test_a_stream_that_fails_is_cut_short(get, journal, query):
    journal.gate.set()
    with pytest.raises(httpx.RemoteProtocolError):
        get(f"/export?{query}")
    assert "commit" not in journal.entries
    assert len(journal.entries) == 3


@on(*FRAMEWORKS)
def test_the_exception_of_a_stream_is_the_outcome_as_itself(server, journal):
    journal.gate.set()
    with suppress(httpx.RemoteProtocolError):
        server.client.get("/export?handler=bug")
    assert journal.until("rollback")[-1] == "rollback ZeroDivisionError"


def test_a_websocket_has_one_scope(server, journal):
    with server.websocket("/chat") as socket:
        for _ in range(2):
            socket.send("order")
            assert socket.recv() == "placed"
        assert journal.entries == ["begin", "order", "order"]
        socket.send("bye")
        assert journal.until("commit") == ["begin", "order", "order", "commit"]


def test_an_exception_in_a_websocket_rolls_back(server, journal):
    with server.websocket("/chat?handler=bug") as socket:
        socket.send("order")
        with pytest.raises(ConnectionClosed):
            socket.recv()
    journal.until("rollback ZeroDivisionError")


@on(*FRAMEWORKS)
def test_a_client_that_leaves_a_websocket_is_its_outcome(server, journal):
    with server.websocket("/chat"):
        pass
    assert "Disconnect" in journal.until("rollback")[1]


@on("litestar")
def test_a_websocket_listener_has_one_scope_for_all_messages(server, journal):
    with server.websocket("/listener") as socket:
        for _ in range(2):
            socket.send("order")
            assert socket.recv() == "placed"
    assert journal.until("commit") == ["begin", "order", "order", "commit"]


@on(*FRAMEWORKS)
def test_a_background_task_runs_after_the_commit_and_the_response(get, journal):
    assert get("/later").text == "placed"
    assert journal.entries == COMMITTED
    journal.gate.set()
    journal.until("receipt")


@on("fastapi")
def test_so_does_one_on_the_response_of_a_sync_endpoint(get, journal):
    assert get("/later/response").text == "placed"
    assert journal.entries == COMMITTED
    journal.gate.set()
    journal.until("receipt")


@on(*FRAMEWORKS)
def test_a_background_task_injects_from_a_new_scope_and_only_after_a_commit(get, journal):
    assert get("/archived?commit=fail").status_code == 500
    assert get("/archived").text == "placed"
    assert journal.until("commit", times=2) == [
        *["begin", "order", "failed commit"],
        *COMMITTED,
        *["begin", "archive", "commit"],
    ]


@on("fastapi")
def test_depends_functions_share_the_scope_and_exit_before_it(get, journal):
    assert get("/depends").text == "placed"
    assert journal.entries == ["begin", "order", "sync audit", "audit", "commit"]
    assert get("/depends?commit=conflict").status_code == 409


@on("fastapi")
@pytest.mark.parametrize(
    ("path", "status", "outcome"),
    [("/forbidden", 403, "HTTPException"), ("/depends?count=x", 422, "RequestValidationError")],
)
def test_a_refusal_after_a_dependency_has_written_rolls_back(get, journal, path, status, outcome):
    assert get(path).status_code == status
    assert journal.entries == ["begin", "audit", f"rollback {outcome}"]


@on("litestar")
def test_a_litestar_dependency_shares_the_scope_and_exits_before_it(get, journal):
    assert get("/depends").text == "placed"
    assert journal.entries == ["begin", "order", "audit", "commit"]
    assert get("/depends?handler=conflict").status_code == 409
    assert journal.entries[4:] == ["begin", "order", "audit", "rollback HTTPException"]


@on("litestar")
def test_the_answer_to_a_failed_commit_keeps_its_cors_headers(get):
    response = get("/order?commit=conflict", headers={"origin": "http://shop.test"})
    assert (response.status_code, response.headers["access-control-allow-origin"]) == (409, "*")


@on("fastapi")
def test_injected_parameters_stay_out_of_fastapis_openapi(get):
    schema = get("/openapi.json").json()
    operations = [operation for path in schema["paths"].values() for operation in path.values()]
    assert {p["name"] for o in operations for p in o.get("parameters", ())} == {"page", "count"}
    assert not any("requestBody" in operation for operation in operations)


@on("litestar")
def test_injected_parameters_stay_out_of_litestars_openapi(get):
    schema = get("/schema/openapi.json").json()
    operations = [operation for path in schema["paths"].values() for operation in path.values()]
    assert len(operations) > 10
    assert not any(o.get("parameters") or o.get("requestBody") for o in operations)
