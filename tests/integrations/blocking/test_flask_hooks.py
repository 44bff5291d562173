"""The other places from which Flask calls functions."""

import io
import warnings
from collections.abc import Iterator
from functools import wraps
from types import SimpleNamespace

import anyio
import click
import flask
import pytest
from werkzeug.test import EnvironBuilder

from stanchion import Container, ResolutionError, Retry, Scope, background, factory, lifecycle
from stanchion.integrations._work import runner
from stanchion.integrations.blocking import Bridge
from stanchion.integrations.flask import Inject, setup
from tests.servers import eventually


@pytest.fixture
def files():
    return []


@pytest.fixture
def app(files):
    @factory(scope=Scope.REQUEST)
    def file() -> Iterator[io.BytesIO]:
        with io.BytesIO(b"content") as opened:
            files.append(opened)
            yield opened

    app = flask.Flask(__name__)
    with Bridge(Container(components=[file])) as bridge:
        setup(app, bridge)
        yield app
        assert all(file.closed for file in files)


def test_a_decorated_view_and_an_after_request_hook_share_the_scope(app, files):
    def guarded(view):
        @wraps(view)
        def guard(**kwargs):
            return flask.current_app.ensure_sync(view)(**kwargs)

        return guard

    @app.get("/<name>")
    @guarded
    async def view(file: Inject[io.BytesIO], name):
        return name + file.read(3).decode()

    @app.after_request
    def finish(file: Inject[io.BytesIO], response):
        response.data += file.read()
        return response

    assert app.test_client().get("/the-").text == "the-content"
    assert len(files) == 1


def test_the_handler_for_500_gets_a_scope_of_its_own(app, files):
    @app.get("/")
    def view(file: Inject[io.BytesIO]):
        raise KeyError

    @app.errorhandler(500)
    def apologise(error, file: Inject[io.BytesIO]):
        return file.read(), 500

    assert app.test_client().get("/").text == "content"
    assert len(files) == 2


def test_send_file_and_stream_with_context_keep_the_scope(app):
    @app.get("/file")
    def send(file: Inject[io.BytesIO]):
        return flask.send_file(file, "text/plain")

    @app.get("/stream")
    def stream(file: Inject[io.BytesIO]):
        def chunks():
            yield flask.request.path
            yield file.read()

        return flask.stream_with_context(chunks())

    assert app.test_client().get("/file").text == "content"
    assert app.test_client().get("/stream").text == "/streamcontent"


class Tx(list):
    refusal = None


@pytest.fixture
def log():
    return []


@pytest.fixture
def container(log):
    @factory(scope=Scope.REQUEST)
    def transaction() -> Iterator[Tx]:
        tx = Tx()
        try:
            yield tx
        except BaseException as error:
            log.append(f"rollback {type(error).__name__}")
            raise
        if tx.refusal:
            flask.abort(tx.refusal)
        log.append(["commit", *tx])

    return Container(components=[transaction])


@pytest.fixture
def shop(container):
    app = flask.Flask(__name__)
    with Bridge(container) as bridge:
        setup(app, bridge)
        yield app


def test_tear_down_hooks_get_the_requests_instances_once_and_before_the_commit(shop, log):
    @shop.get("/<int:divisor>")
    def view(divisor, tx: Inject[Tx]):
        tx.append(1 // divisor)
        return "ok"

    @shop.teardown_request
    def request_ends(error, tx: Inject[Tx]):
        tx.append("request")
        log.append(type(error))

    @shop.teardown_appcontext
    def context_ends(error, tx: Inject[Tx]):
        tx.append("context")

    assert shop.test_client().get("/1").status_code == 200
    assert shop.test_client().get("/0").status_code == 500
    committed = ["commit", 1, "request", "context"]
    assert log == [type(None), committed, ZeroDivisionError, "rollback ZeroDivisionError"]
    with shop.app_context():
        log.clear()
    assert log == [["commit", "context"]]


def test_the_tear_down_hooks_of_a_stream_share_its_scope(shop, log):
    @shop.get("/")
    def view(tx: Inject[Tx]):
        return (str(tx.append("chunk")) for _ in range(1))

    @shop.teardown_appcontext
    def context_ends(error, tx: Inject[Tx]):
        tx.append("context")

    assert shop.test_client().get("/").text == "None"
    assert log == [["commit", "context", "chunk"]]


def test_a_copied_context_does_not_close_the_requests_scope(shop, log):
    @shop.get("/")
    def view(tx: Inject[Tx]):
        @flask.copy_current_request_context
        def callback(same: Inject[Tx]):
            same.append("callback")

        callback()
        tx.append("view")
        return "ok"

    shop.test_client().get("/")
    assert log == [["commit", "callback", "view"]]


def test_url_hooks_and_template_functions_inject(shop, log):
    @shop.url_value_preprocessor
    def preprocess(endpoint, values, tx: Inject[Tx]):
        tx.append("url")

    @shop.template_filter()
    def noted(text, tx: Inject[Tx]):
        tx.append(text)
        return text

    shop.get("/")(lambda: flask.render_template_string("{{ text | noted }}", text="filter"))
    assert shop.test_client().get("/").text == "filter"
    assert log == [["commit", "url", "filter"]]


def test_a_callback_injects_through_ensure_sync(shop, log):
    def sent(tx: Inject[Tx]):
        tx.append("sent")

    @shop.get("/")
    def view(tx: Inject[Tx]):
        response = flask.Response()
        response.call_on_close(shop.ensure_sync(sent))
        return response

    shop.test_client().get("/").close()
    assert log == [["commit"], ["commit", "sent"]]


def test_setup_refuses_a_hook_or_receiver_that_it_could_not_fill(container):
    def hook(sender, tx: Inject[Tx]): ...

    app = flask.Flask(__name__)
    with (
        flask.request_started.connected_to(hook, app),
        pytest.raises(TypeError, match="ensure_sync"),
    ):
        setup(app, container)
    app.teardown_appcontext(hook)
    with pytest.raises(ResolutionError, match="'tx' of"):
        setup(app, Container())


def test_a_context_that_a_test_pushes_has_one_scope(shop, log):
    for name in "first", "second":

        @shop.before_request
        def hook(tx: Inject[Tx], name=name):
            tx.append(name)

    with shop.test_request_context():
        shop.preprocess_request()
        assert log == []
    assert log == [["commit", "first", "second"]]


def test_a_scope_closes_if_the_apps_tear_down_still_sees_the_request(shop, log):
    """From Flask 3.2 one context has both, and runs both kinds of hook before it is left."""

    @shop.teardown_appcontext
    def context_ends(error, tx: Inject[Tx]):
        tx.append("context")

    with shop.test_request_context(), pytest.MonkeyPatch.context() as patch:
        patch.setattr(flask.globals.app_ctx, "has_request", True, raising=False)
        shop.do_teardown_request(None)
        shop.do_teardown_appcontext(None)
        assert log == [["commit", "context"]]


def test_commands_inject(shop, log):
    blueprint = flask.Blueprint("orders", __name__)

    @blueprint.cli.command("seed")
    @click.argument("code", type=int)
    def seed(code, tx: Inject[Tx]):
        tx.append(flask.current_app.name)
        raise SystemExit(code)

    shop.register_blueprint(blueprint)
    for code in 0, 3:
        assert shop.test_cli_runner().invoke(args=["orders", "seed", str(code)]).exit_code == code
    assert log == [["commit", __name__], "rollback SystemExit"]


def test_flask_restx_injects_and_rolls_back_what_it_answers(shop, log):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", DeprecationWarning)
        import flask_restx

    @flask_restx.Api(shop).route("/<mode>")
    class Order(flask_restx.Resource):
        def post(self, tx: Inject[Tx], mode):
            if mode == "abort":
                flask.abort(409)
            tx.refusal = 410 if mode == "refused" else None
            return {}

    statuses = [shop.test_client().post(path).status_code for path in ("/ok", "/abort", "/refused")]
    assert statuses == [200, 409, 410]
    assert log == [["commit"], "rollback Conflict"]


def test_methods_that_take_the_context_are_handed_it(container):
    """Flask 3.2 passes it to each of these."""

    class Next(flask.Flask):
        def wsgi_app(self, environ, start_response):
            with self.request_context(environ) as context:
                return self.full_dispatch_request(context)(environ, start_response)

        def full_dispatch_request(self, context):
            return self.make_response(self.dispatch_request(context))

        def dispatch_request(self, context):
            return self.ensure_sync(self.view_functions[context.request.endpoint])()

        def handle_user_exception(self, context, error):
            return context.request.path, error.code

        def finalize_request(self, context, answer):
            return self.make_response(answer)

    app = Next(__name__)

    @app.get("/order")
    def view(tx: Inject[Tx]):
        tx.refusal = 409
        return "ordered"

    with Bridge(container) as bridge:
        setup(app, bridge)
        response = app.test_client().get("/order")
    assert (response.status_code, response.text) == (409, "/order")


def test_a_server_that_stops_at_the_stated_length_has_committed(shop, log):
    @shop.get("/")
    def view(tx: Inject[Tx]):
        return flask.send_file(io.BytesIO(b"invoice"), "text/plain")

    body = shop(EnvironBuilder().get_environ(), lambda status, headers: None)
    assert (next(body), log) == (b"invoice", [["commit"]])
    body.close()
    assert log == [["commit"]]


def test_middleware_inside_ours_may_copy_the_environ(container, log):
    app = flask.Flask(__name__)
    inner = app.wsgi_app
    app.wsgi_app = lambda environ, start_response: inner(environ.copy(), start_response)

    @app.get("/")
    def view(tx: Inject[Tx]):
        return iter(["é", "!"]), {"Content-Length": "3"}

    with Bridge(container) as bridge:
        setup(app, bridge)
        assert app.test_client().get("/").text == "é!"
    assert log == [["commit"]]


def test_a_stream_that_never_reaches_the_server_is_rolled_back(shop, log):
    @shop.get("/")
    def view(tx: Inject[Tx]):
        return iter(["never read"])

    shop.teardown_request(lambda error: 1 / 0)
    with pytest.raises(ZeroDivisionError):
        shop.test_client().get("/")
    assert log == ["rollback ZeroDivisionError"]


def test_a_second_setup_stops_the_container_unless_another_app_has_it(container):
    apps = [flask.Flask(__name__), flask.Flask(__name__)]
    for app in apps:
        setup(app, container)
    with Bridge(Container()) as other:
        setup(apps[0], other)
        assert container.running
        setup(apps[1], other)
        assert not container.running


def test_while_a_restart_fails_the_answer_is_503_and_attempts_back_off(monkeypatch, caplog):
    attempts, outage = [], []

    @lifecycle
    class Broker:
        async def initialize(self):
            attempts.append(1)
            if outage:
                raise ConnectionError("the broker is down")

        @background
        async def watch(self):
            while not outage:
                await anyio.sleep(0.01)
            raise ConnectionError("the broker went down")

        async def dispose(self): ...

    now = [0.0]
    monkeypatch.setattr(runner, "time", SimpleNamespace(monotonic=lambda: now[0]))
    monkeypatch.setattr(runner, "RESTARTS", Retry(None, delay=10))
    app = flask.Flask(__name__)
    app.get("/")(lambda: "ok")
    with Bridge(Container(components=[Broker])) as bridge:
        setup(app, bridge)
        outage.append(1)
        eventually(lambda: not bridge.running)
        assert [app.test_client().get("/").status_code for _ in range(3)] == [503] * 3
        assert len(attempts) == 2
        outage.clear()
        now[0] += 10
        assert app.test_client().get("/").text == "ok"
    assert "the broker is down" in caplog.text
