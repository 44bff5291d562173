"""Flask and Django under gunicorn's threads, and Django under uvicorn."""

import socket
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, contextmanager

import httpx
import pytest

from tests.integrations.blocking.processes import (
    PATIENCE,
    assert_each_process_stopped_its_own_pool,
    eventually,
    posix_only,
    python,
)

pytestmark = [posix_only, pytest.mark.slow]

HOSTS = ["flask", "wsgi", "asgi"]
DJANGO = ["wsgi", "asgi"]
VIEWS = [(host, path) for host in HOSTS for path in ("/plain", "/async", "/class")]
VIEWS += [(host, path) for host in DJANGO for path in ("/drf", "/ninja/plain", "/ninja/async")]
STREAMS = [("flask", "/stream"), ("wsgi", "/stream")]
STREAMS += [("asgi", "/async-stream"), ("asgi", "/late-stream")]
SIZED = [("flask", "/sized"), ("wsgi", "/sized"), ("asgi", "/async-sized")]

views = pytest.mark.parametrize(("host", "path"), VIEWS)
streams = pytest.mark.parametrize(("host", "path"), STREAMS)
hosts = pytest.mark.parametrize("host", HOSTS)

COMMITTED = ["begin", "commit", "disconnect"]


@contextmanager
def serve(host, folder, *options, **env):
    app = f"tests.integrations.blocking.{'flask' if host == 'flask' else 'django'}_site:app"
    with socket.create_server(("127.0.0.1", 0)) as listener:
        fd, port = listener.fileno(), listener.getsockname()[1]
        command = ["gunicorn", "--bind", f"fd://{fd}", "--threads", "4"]
        if host == "asgi":
            command, env = ["uvicorn", "--fd", fd], {**env, "ASGI": "1"}
        server = python("-m", *command, *options, app, folder=folder, env=env, pass_fds=[fd])
    url, headers = f"http://127.0.0.1:{port}", {"Connection": "close"}
    with (
        server,
        httpx.Client(
            base_url=url, headers=headers, timeout=PATIENCE, trust_env=False, verify=False
        ) as server.client,
    ):
        server.get = lambda path, id, mode="ok", **options: server.client.get(
            path, params={"id": id, "mode": mode}, **options
        )
        yield server


@pytest.fixture(scope="module")
def servers(tmp_path_factory):
    with ExitStack() as stack:
        yield {h: stack.enter_context(serve(h, tmp_path_factory.mktemp(h))) for h in HOSTS}


@pytest.fixture
def server(servers, host):
    return servers[host]


def refusal(host, path):
    """The status and the name of the exception with which that framework says no."""
    if host == "flask" or path == "/drf":
        return 409, "Conflict"
    return (409, "HttpError") if path.startswith("/ninja") else (403, "PermissionDenied")


@views
def test_a_request_commits_before_it_is_answered(server, path, order):
    assert server.get(path, order).status_code == 200, server.output()
    assert server.notes(order) == COMMITTED


@views
def test_an_exception_that_becomes_a_response_rolls_back(server, host, path, order):
    status, name = refusal(host, path)
    assert server.get(path, order, "refuses").status_code == status
    assert server.notes(order) == ["begin", f"rollback:{name}", "disconnect"]


@views
def test_an_unhandled_exception_rolls_back(server, path, order):
    assert server.get(path, order, "raises").status_code == 500
    assert server.notes(order) == ["begin", "rollback:ZeroDivisionError", "disconnect"]


@views
@pytest.mark.parametrize("mode", ["refused-at-begin", "refused-at-commit"])
def test_a_resources_http_exception_reaches_the_framework(server, host, path, order, mode):
    assert server.get(path, order, mode).status_code == refusal(host, path)[0]
    assert server.notes(order)[-1] == "disconnect"


@views
def test_a_failed_commit_is_no_success(server, path, order):
    assert server.get(path, order, "fails-to-commit").status_code == 500
    assert "the disk is full" in server.output()


@hosts
def test_a_route_that_injects_nothing_opens_nothing(server, order):
    assert server.get("/nothing", order).text == "nothing"
    assert server.notes(order) == []


@hosts
def test_sync_and_async_functions_share_the_scope(server, order):
    assert server.get("/shared", order).status_code == 200, server.output()
    assert server.notes(order) == COMMITTED


@hosts
def test_concurrent_requests_have_a_scope_each(server, order):
    orders = {f"{order}{n}": ["/plain", "/async"][n % 2] for n in range(24)}
    with ThreadPoolExecutor(8) as threads:
        responses = list(threads.map(server.get, orders.values(), orders))
    assert {response.status_code for response in responses} == {200}
    assert [server.notes(order) for order in orders] == [COMMITTED] * len(orders)


@pytest.mark.parametrize(
    ("host", "path"), [*STREAMS, *SIZED, ("wsgi", "/async-stream"), ("asgi", "/stream")]
)
def test_a_stream_keeps_its_scope(server, path, order):
    assert len(server.get(path, order).text) == 2000
    assert server.notes(order) == ["begin", "streamed", "commit", "disconnect"]


@pytest.mark.parametrize(("host", "path"), [*STREAMS, *SIZED])
@pytest.mark.parametrize("mode", ["raises", "fails-to-commit"])
def test_a_stream_that_fails_is_broken_off(server, path, order, mode):
    with pytest.raises(httpx.TransportError):
        server.get(path, order, mode)
    rolled_back = ["rollback:ZeroDivisionError"] * (mode == "raises")
    assert server.notes(order) == ["begin", "streamed", *rolled_back, "disconnect"]


@streams
def test_a_client_that_leaves_a_stream_gets_it_rolled_back(server, path, order):
    with server.client.stream("GET", path, params={"id": order, "mode": "endless"}) as response:
        next(response.iter_bytes())
    assert server.until(order, "disconnect") == ["begin", "rollback:Aborted", "disconnect"]


@pytest.mark.parametrize(("host", "path"), SIZED[1:])
def test_a_stream_that_middleware_replaces_commits_before_the_answer(server, path, order):
    unchanged = {"If-None-Match": '"v1"'}
    assert server.get(path, order, headers=unchanged).status_code == 304
    assert server.notes(order) == COMMITTED
    assert server.get(path, f"{order}-", "fails-to-commit", headers=unchanged).status_code == 500


@pytest.mark.parametrize("host", ["flask", "wsgi"])
def test_a_stream_that_head_never_reads_is_closed(server, order):
    assert server.client.head("/stream", params={"id": order, "mode": "ok"}).status_code == 200
    assert server.notes(order) == COMMITTED


@pytest.mark.parametrize("host", ["asgi"])
def test_a_client_that_leaves_an_async_view_gets_it_rolled_back(server, order):
    with socket.create_connection(("127.0.0.1", server.client.base_url.port)) as connection:
        request = f"GET /async?id={order}&mode=hangs HTTP/1.1\r\nHost: 127.0.0.1\r\n\r\n"
        connection.sendall(request.encode())
        server.until(order, "hanging")
    assert server.until(order, "disconnect")[2:] == ["rollback:Aborted", "disconnect"]


@pytest.mark.parametrize("host", DJANGO)
@pytest.mark.parametrize("path", ["/save", "/async-save"])
@pytest.mark.parametrize(("mode", "status", "rows"), [("ok", 200, "4"), ("refuses", 403, "0")])
def test_djangos_atomic_covers_the_view_and_async_resources(
    server, path, order, mode, status, rows
):
    assert server.get(path, order, mode).status_code == status, server.output()
    assert server.get("/saved", order).text == rows


@pytest.mark.parametrize("host", DJANGO)
def test_injected_parameters_stay_out_of_openapi(server):
    operation = server.client.get("/ninja/openapi.json").json()["paths"]["/ninja/plain"]["get"]
    assert [parameter["name"] for parameter in operation["parameters"]] == ["mode"]
    assert "requestBody" not in operation


@hosts
def test_the_container_runs_with_the_server_and_recovers_from_a_crash(host, tmp_path, order):
    with serve(host, tmp_path) as server:
        server.get("/nothing", order)
        assert len(server.notes("pool")) == 1
        server.get("/async", "first", "breaks-pool")
        # Under ASGI it starts again by itself. Under WSGI it stays down until the next request.
        settled = 3 if host == "asgi" else 2
        eventually(lambda: len(server.notes("pool")) == settled, server.output)
        assert server.get("/async", order).status_code == 200
        server.stop()
    assert "the pool broke" in server.output()
    assert len(server.notes("pool")) == 4
    assert_each_process_stopped_its_own_pool(server)


@hosts
@pytest.mark.parametrize(
    ("fault", "words"),
    [("FAIL_START", "Pool failed to initialize"), ("UNBOUND", "parameter 'thing' of unbound")],
)
def test_a_fault_at_start_up_stops_the_server(host, tmp_path, fault, words):
    with serve(host, tmp_path, **{fault: "1"}) as server:
        assert server.wait() != 0
    assert words in server.output()


def test_a_django_view_without_the_decorator_stops_the_server(tmp_path):
    with serve("wsgi", tmp_path, UNMARKED="1") as server:
        assert server.wait() != 0
    assert "'checkout' of Unmarked.get" in server.output()


def test_django_under_asgi_with_no_lifespan_and_a_synchronous_middleware(tmp_path):
    with serve("asgi", tmp_path, "--lifespan", "off", SYNC_MIDDLEWARE="1") as server:
        for path in "/save", "/async-save":
            assert server.get(path, path, "refuses").status_code == 403
            assert server.get(path, path).status_code == 200
            assert server.get("/saved", path).text == "4"
        assert len(server.get("/async-stream", "stream").text) == 2000


@pytest.mark.parametrize(("host", "env"), [("flask", {}), ("flask", {"MAKER": "1"}), ("wsgi", {})])
def test_a_preloaded_worker_has_its_own_container(host, env, tmp_path, order):
    with serve(host, tmp_path, "--preload", **env) as server:
        worker = int(server.get("/async", order).text)
        assert server.stop() == 0
    assert server.notes("pool")[:2] == [f"start:{server.popen.pid}", f"start:{worker}"]
    assert_each_process_stopped_its_own_pool(server)


@pytest.mark.parametrize(
    ("host", "env"), [("flask", {}), ("wsgi", {"DJANGO_ALLOW_ASYNC_UNSAFE": "1"})]
)
def test_gevent_workers_serve_concurrent_requests(host, env, tmp_path, order):
    with serve(host, tmp_path, "-k", "gevent", **env) as server, ThreadPoolExecutor(4) as threads:
        orders = [f"{order}{n}" for n in range(8)]
        responses = list(threads.map(server.get, ["/plain"] * 8, orders))
        assert {response.status_code for response in responses} == {200}, server.output()
        assert [server.notes(order) for order in orders] == [COMMITTED] * 8
        if host == "wsgi":
            assert server.get("/saved", order).text == "0"


def test_gevent_serves_a_preloaded_app_if_it_has_patched_first(tmp_path, order):
    config = tmp_path / "patch_first.py"
    config.write_text("import gevent.monkey\n\ngevent.monkey.patch_all()\n")
    with serve("flask", tmp_path, "-k", "gevent", "--preload", "-c", config) as server:
        assert server.get("/async", order).status_code == 200, server.output()
        assert server.notes(order) == COMMITTED
        assert server.stop() == 0
    assert_each_process_stopped_its_own_pool(server)


@pytest.mark.parametrize(
    ("host", "options", "words"),
    [
        ("flask", ["--preload"], "Leave out gunicorn's --preload"),
        ("wsgi", [], "refuse its queries"),
    ],
)
def test_gevent_is_refused_at_start_up_where_it_would_fail(host, options, words, tmp_path):
    with serve(host, tmp_path, "-k", "gevent", *options) as server:
        assert server.wait() != 0
    assert words in server.output()


def test_django_injects_outside_a_server(tmp_path):
    with python("-m", "tests.integrations.blocking.django_outside", folder=tmp_path) as script:
        assert script.wait() == 0, script.output()
