"""The other places from which Flask calls functions."""

import io
from collections.abc import Iterator
from functools import wraps

import flask
import pytest

from stanchion import Container, Scope, factory
from stanchion.integrations.blocking import Bridge
from stanchion.integrations.flask import Inject, setup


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
