"""An app that injects nothing gives the same answers with and without ``setup``."""

import gc
import types
from contextlib import asynccontextmanager, contextmanager, nullcontext
from typing import Annotated

import httpx
import pytest

from stanchion import Container
from tests.integrations.life_cycle.hosts import (
    bridge_to,
    http_client,
    on_a_loop,
    serve_asgi,
    serve_wsgi,
)

KINDS = "text", "stream", "empty", "conflict", "crash", "missing"


def chunks():
    yield from (b"a" * 1000, b"b")


async def async_chunks():
    for chunk in chunks():
        yield chunk


def answer(kind, response_class, stream, conflict):
    if kind == "conflict":
        raise conflict
    if kind == "crash":
        raise ZeroDivisionError
    return stream() if kind == "stream" else response_class(204 if kind == "empty" else 200)


def dress(response):
    """What a middleware does after the handler."""
    response.headers["X-Frame-Options"] = "DENY"
    response.set_cookie("visited", "yes")
    return response


@contextmanager
def starlette(container, *, as_fastapi=False):
    from fastapi import FastAPI, Request
    from starlette.applications import Starlette
    from starlette.exceptions import HTTPException
    from starlette.middleware.base import BaseHTTPMiddleware
    from starlette.responses import Response, StreamingResponse

    from stanchion.integrations import fastapi, starlette

    def view(request: Request):
        kind, conflict = request.url.path[1:], HTTPException(409)
        return answer(
            kind, lambda s: Response(None, s), lambda: StreamingResponse(chunks()), conflict
        )

    async def middleware(request, call_next):
        return dress(await call_next(request))

    app = FastAPI() if as_fastapi else Starlette()
    app.add_middleware(BaseHTTPMiddleware, dispatch=middleware)
    for kind in KINDS[:-1]:
        (app.add_api_route if as_fastapi else app.add_route)(
            f"/{kind}", view, methods=["GET", "HEAD"]
        )
    if container is not None:
        (fastapi if as_fastapi else starlette).setup(app, container)
    with serve_asgi(app) as served:
        yield served.client


def fastapi(container):
    return starlette(container, as_fastapi=True)


@contextmanager
def litestar(container):
    from litestar import Litestar, Request, Response, route
    from litestar.exceptions import HTTPException
    from litestar.response import Stream

    from stanchion.integrations.litestar import setup

    @route([f"/{kind}" for kind in KINDS[:-1]], http_method=["GET"])
    async def view(request: Request) -> Response:
        kind, conflict = request.url.path[1:], HTTPException(status_code=409)
        return answer(
            kind, lambda s: Response(b"", status_code=s), lambda: Stream(chunks()), conflict
        )

    async def after(response: Response) -> Response:
        return dress(response)

    app = Litestar([view], after_request=after, logging_config=None)
    if container is not None:
        setup(app, container)
    with serve_asgi(app) as served:
        yield served.client


@contextmanager
def flask(container):
    from flask import Flask, Response
    from werkzeug.exceptions import Conflict

    from stanchion.integrations.flask import setup

    app = Flask(__name__)
    app.after_request(dress)

    @app.get(f"/<any({','.join(KINDS[:-1])}):kind>")
    def view(kind):
        return answer(kind, lambda s: Response(status=s), lambda: Response(chunks()), Conflict())

    with nullcontext() if container is None else bridge_to(container) as bridge:
        if bridge is not None:
            setup(app, bridge)
        with serve_wsgi(app) as served:
            yield served.client


def dressing(get_response):
    return lambda request: dress(get_response(request))


@contextmanager
def django(container):
    from django import setup as set_up_django
    from django.conf import settings
    from django.core.exceptions import PermissionDenied
    from django.core.handlers.wsgi import WSGIHandler
    from django.http import HttpResponse, StreamingHttpResponse
    from django.test import override_settings
    from django.urls import path

    from stanchion.integrations.django import setup

    def view(request):
        def stream():
            return StreamingHttpResponse(chunks())

        return answer(
            request.path[1:], lambda s: HttpResponse(status=s), stream, PermissionDenied()
        )

    gc.collect()  # setup checks every marked view that still exists, also another test's.
    urls = types.ModuleType("urls")
    urls.urlpatterns = [path(kind, view) for kind in KINDS[:-1]]
    if not settings.configured:
        settings.configure(SECRET_KEY="secret", LOGGING_CONFIG=None)
        set_up_django()
    middleware = [f"{__name__}.dressing"]
    middleware += [] if container is None else ["stanchion.integrations.django.ScopeMiddleware"]
    with (
        override_settings(ROOT_URLCONF=urls, MIDDLEWARE=middleware, ALLOWED_HOSTS=["127.0.0.1"]),
        nullcontext() if container is None else bridge_to(container) as bridge,
        serve_wsgi(WSGIHandler() if bridge is None else setup(WSGIHandler(), bridge)) as served,
    ):
        yield served.client


@contextmanager
def aiohttp(container, *, in_sub_application=False):
    from aiohttp import web

    from stanchion.integrations.aiohttp import setup

    async def view(request):
        def stream():
            return web.Response(body=async_chunks())

        kind = request.path.rpartition("/")[2]
        return answer(kind, lambda s: web.Response(status=s), stream, web.HTTPConflict())

    @web.middleware
    async def middleware(request, handler):
        return dress(await handler(request))

    @asynccontextmanager
    async def serving():
        root = web.Application(middlewares=[middleware])
        app = web.Application() if in_sub_application else root
        app.add_routes([web.get(f"/{kind}", view) for kind in KINDS[:-1]])
        if container is not None:
            setup(app, container)
        if in_sub_application:
            root.add_subapp("/inner", app)
        runner = web.AppRunner(root)
        try:
            await runner.setup()
            await web.TCPSite(runner, "127.0.0.1", 0).start()
            yield runner.addresses[0][1]
        finally:
            await runner.cleanup()

    with on_a_loop(serving()) as (_, port), http_client(port) as served:
        served.client.base_url = served.client.base_url.join("/inner" if in_sub_application else "")
        yield served.client


def aiohttp_sub_application(container):
    return aiohttp(container, in_sub_application=True)


def ask(client, method, kind):
    try:
        response = client.request(method, f"/{kind}")
    except httpx.TransportError as error:
        return type(error)
    headers = sorted(pair for pair in response.headers.multi_items() if pair[0] != "date")
    return response.status_code, headers, response.content


@pytest.mark.parametrize(
    "serve", [fastapi, starlette, litestar, flask, django, aiohttp, aiohttp_sub_application]
)
def test_a_server_gives_the_same_responses(serve):
    answers = []
    for container in None, Container():
        with serve(container) as client:
            answers.append({(m, k): ask(client, m, k) for m in ("GET", "HEAD") for k in KINDS})
    assert answers[0] == answers[1]
    _, headers, body = answers[0]["GET", "stream"]
    assert (len(body), dict(headers)["x-frame-options"]) == (1001, "DENY")


def with_typer():
    import typer
    from typer.testing import CliRunner

    from stanchion.integrations.typer import setup

    def make(container, closed):
        app = typer.Typer()
        if container is not None:
            setup(app, container)

        # A string hint that can be read only later, as when it names something further down.
        @app.command()
        def wipe(ctx: typer.Context, target: "Target" = "production"):  # noqa: F821
            ctx.call_on_close(lambda: closed.append(target))
            print(target)

        return app

    return CliRunner(), make, Annotated[str, typer.Option(envvar="TARGET", help="What to wipe.")]


def with_click():
    import click
    from click.testing import CliRunner

    from stanchion.integrations.click import setup

    def make(container, closed):
        @click.command()
        @click.option("--target", envvar="TARGET", default="production")
        @click.pass_context
        def wipe(ctx, target):
            ctx.call_on_close(lambda: closed.append(target))
            print(target)

        if container is not None:
            setup(wipe, container)
        return wipe

    return CliRunner(), make, None


@pytest.mark.parametrize("framework", [with_click, with_typer])
def test_a_command_gives_the_same_output(framework, monkeypatch):
    runner, make, hint = framework()
    closed = [], []
    apps = make(None, closed[0]), make(Container(), closed[1])
    monkeypatch.setitem(globals(), "Target", hint)
    outputs = [
        [
            (result.exit_code, result.output)
            for arguments in ([], ["--target", "test"], ["--help"], ["--unknown"])
            for result in [runner.invoke(app, arguments, env={"TARGET": "staging"})]
        ]
        for app in apps
    ]
    assert outputs[0] == outputs[1]
    assert closed == (["staging", "test"], ["staging", "test"])
