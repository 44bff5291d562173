"""The matrix's app on each server, with its middleware as far inside the scope as it can be.

Each is a context manager that takes a `Cell`, and gives a function that makes one request and
returns whether the answer was a success. That function's argument says whether to use the handler
that injects, or the one that only calls functions which do.
"""

import asyncio
from contextlib import asynccontextmanager, contextmanager
from functools import partial

import httpx

from stanchion import Container
from stanchion.integrations import Inject
from tests.integrations.asgi.plain_app import respond
from tests.integrations.django_project import django_settings, serve_django
from tests.integrations.life_cycle.hosts import (
    bridge_to,
    http_client,
    on_a_loop,
    serve_asgi,
    serve_wsgi,
)
from tests.integrations.life_cycle.matrix.cell import Boom, Ledger, async_code
from tests.servers import PATIENCE


def asking(served):
    def ask(style):
        try:
            return served.client.get(f"/{style}").status_code == 200
        except httpx.TransportError:
            return False

    return ask


@contextmanager
def fastapi(cell, *, plain=False):
    import anyio.from_thread
    from fastapi import Depends, FastAPI, Response
    from fastapi.routing import APIRoute

    from stanchion.integrations.fastapi import Inject, inject, setup

    dependency, body = async_code(cell, inject)

    class Middleware(APIRoute):
        def get_route_handler(self):
            inner = super().get_route_handler()

            async def answer():
                return Response(status_code=409)

            async def handler(request):
                return await cell.through_middleware(partial(inner, request), answer)

            return handler

    app = FastAPI(dependencies=[Depends(dependency)])
    app.router.route_class = Middleware
    setup(app, cell.container())

    @app.get("/calling")
    async def calling() -> int:
        await body()
        return "no number" if cell.fails_in("framework") else 1

    async def injecting(ledger: Inject[Ledger]) -> int:
        cell.write(ledger)
        return await calling()

    def injecting_in_thread(ledger: Inject[Ledger]) -> int:
        cell.write(ledger)
        return anyio.from_thread.run(calling)

    app.get("/injecting")(injecting_in_thread if plain else injecting)
    with serve_asgi(app) as served:
        yield asking(served)


@contextmanager
def starlette(cell):
    from starlette.applications import Starlette
    from starlette.middleware import Middleware
    from starlette.responses import Response
    from starlette.routing import Route

    from stanchion.integrations.starlette import inject, setup

    dependency, body = async_code(cell, inject)

    class Catching:
        def __init__(self, app):
            self.app = app

        async def __call__(self, scope, receive, send):
            call = partial(self.app, scope, receive, send)
            await cell.through_middleware(call, partial(respond, send, "", 409))

    async def calling(request):
        await dependency()
        await body()
        return None if cell.fails_in("framework") else Response()

    @inject
    async def injecting(request, ledger: Inject[Ledger]):
        cell.write(ledger)
        return await calling(request)

    middleware = [Middleware(Catching)]
    routes = [Route(f"/{f.__name__}", f, middleware=middleware) for f in (calling, injecting)]
    app = Starlette(routes=routes)
    setup(app, cell.container())
    with serve_asgi(app) as served:
        yield asking(served)


@contextmanager
def litestar(cell):
    from litestar import Litestar, get
    from litestar.di import Provide

    from stanchion.integrations.litestar import inject, setup
    from tests.integrations.asgi.versions import NamedDependency

    dependency, body = async_code(cell, inject)

    def catching(app):
        """Litestar has made a response of the exception before any middleware sees it."""

        async def call(scope, receive, send):
            messages = []

            async def keep(message):
                messages.append(message)

            await app(scope, receive, keep)
            if messages[0]["status"] != 200 and cell.retries():
                await app(scope, receive, send)
            elif messages[0]["status"] != 200 and cell.catcher == "middleware":
                await respond(send, "", 409)
            else:
                for message in messages:
                    await send(message)

        return call

    def auditing(app):
        @inject
        async def call(scope, receive, send, ledger: Inject[Ledger]):
            cell.write(ledger)
            await app(scope, receive, send)

        return call

    async def provide() -> int:
        await dependency()
        return 1

    async def calling(one: NamedDependency[int]) -> dict:
        await body()
        return {"result": object() if cell.fails_in("framework") else one}

    @inject
    async def injecting(one: NamedDependency[int], ledger: Inject[Ledger]) -> dict:
        cell.write(ledger)
        return await calling(one)

    app = Litestar(
        [get("/calling")(calling), get("/injecting", middleware=[auditing])(injecting)],
        dependencies={"one": Provide(provide)},
        middleware=[catching],
        logging_config=None,
    )
    setup(app, cell.container())
    with serve_asgi(app) as served:
        yield asking(served)


@contextmanager
def asgi(cell):
    """A bare app has no framework. Its outermost injected function counts as the handler."""
    from stanchion.integrations.asgi import inject, setup

    dependency, body = async_code(cell, inject)

    @inject
    async def handler(ledger: Inject[Ledger]):
        cell.write(ledger)
        await dependency()
        await body()

    async def app(scope, receive, send):
        if scope["type"] == "http":
            try:
                await handler()
            except Boom:
                if cell.catcher != "middleware":
                    raise
                answer = 409
            else:
                answer = 200
            await respond(send, "", answer)

    async def catching(scope, receive, send):
        call = partial(wrapped, scope, receive, send)
        await cell.through_middleware(call, partial(respond, send, "", 409))

    wrapped = setup(app, cell.container())
    with serve_asgi(catching) as served:
        yield asking(served)


@contextmanager
def flask(cell):
    from flask import Flask

    from stanchion.integrations.flask import setup

    app = Flask(__name__)

    def write(place=None, *, ledger: Inject[Ledger]):
        cell.write(ledger, place)

    @app.before_request
    def dependency():
        with cell.caller():
            app.ensure_sync(write)("dependency")

    @app.get("/calling")
    def calling():
        app.ensure_sync(write)()
        cell.raise_in("handler")
        with cell.caller():
            app.ensure_sync(write)("helper")
        return None if cell.fails_in("framework") else "done"

    @app.get("/injecting")
    def injecting(ledger: Inject[Ledger]):
        cell.write(ledger)
        return calling()

    @app.errorhandler(Exception)
    def catching(error):
        if cell.retries():
            return app.preprocess_request() or app.dispatch_request()
        return "", 409 if cell.catcher == "middleware" else 500

    with bridge_to(cell.container()) as bridge:
        setup(app, bridge)
        with serve_wsgi(app) as served:
            yield asking(served)


@contextmanager
def django(cell, *, asgi):
    from django.core.exceptions import PermissionDenied
    from django.http import HttpResponse
    from django.urls import path

    from stanchion.integrations.django import inject

    @inject
    def write(place=None, *, ledger: Inject[Ledger]):
        cell.write(ledger, place)

    def catching(get_response):
        """Django has made a response of the exception before any middleware sees it."""

        def call(request):
            response = get_response(request)
            if response.status_code != 200 and cell.retries():
                return get_response(request)
            if response.status_code != 200 and cell.catcher == "middleware":
                return HttpResponse(status=409)
            return response

        return call

    class Dependency:
        def __init__(self, get_response):
            self.get_response = get_response

        @inject
        def __call__(self, request, ledger: Inject[Ledger]):
            cell.write(ledger)
            try:
                with cell.caller():
                    write("dependency")
            except Boom:
                raise PermissionDenied from None  # Django tells no hook of this one.
            return self.get_response(request)

    def calling(request):
        write()
        cell.raise_in("handler")
        with cell.caller():
            write("helper")
        return None if cell.fails_in("framework") else HttpResponse()

    @inject
    def injecting(request, ledger: Inject[Ledger]):
        cell.write(ledger)
        return calling(request)

    with django_settings(catching, Dependency) as urls:
        urls += [path(view.__name__, view) for view in (calling, injecting)]
        with serve_django(cell.container(), asgi=asgi) as served:
            yield asking(served)


@contextmanager
def aiohttp(cell):
    from aiohttp import web

    from stanchion.integrations.aiohttp import inject, setup

    dependency, body = async_code(cell, inject)

    @web.middleware
    @inject
    async def opening(request, handler, container: Inject[Container]):
        """A middleware that injects brings all that follow it into the scope."""
        return await handler(request)

    @web.middleware
    async def catching(request, handler):
        async def answer():
            return web.Response(status=409)

        async def call():
            timeout = 0.05 if cell.fails_in("framework") else None
            return await asyncio.wait_for(handler(request), timeout)

        return await cell.through_middleware(call, answer)

    @web.middleware
    async def depending(request, handler):
        await dependency()
        return await handler(request)

    async def calling(request):
        await body()
        if cell.fails_in("framework"):
            await asyncio.Event().wait()  # Until the timeout cancels it.
        return web.Response()

    async def injecting(request, ledger: Inject[Ledger]):
        cell.write(ledger)
        return await calling(request)

    @asynccontextmanager
    async def serving():
        app = web.Application(middlewares=[opening, catching, depending])
        setup(app, cell.container())
        app.add_routes([web.get(f"/{f.__name__}", f) for f in (calling, injecting)])
        runner = web.AppRunner(app)
        try:
            await runner.setup()
            await web.TCPSite(runner, "127.0.0.1", 0).start()
            yield runner.addresses[0][1]
        finally:
            await runner.cleanup()

    with on_a_loop(serving()) as (_, port), http_client(port) as served:
        yield asking(served)


@contextmanager
def grpc(cell):
    import grpc

    from stanchion.integrations.grpc import setup

    async def injecting(request, context, ledger: Inject[Ledger]):
        cell.write(ledger, "handler")
        with cell.caller():
            cell.write(ledger, "helper")
        return None if cell.fails_in("framework") else b"done"

    class Catching(grpc.aio.ServerInterceptor):
        async def intercept_service(self, continuation, details):
            inner = await continuation(details)

            async def method(request, context):
                call = partial(inner.unary_unary, request, context)
                answer = partial(context.abort, grpc.StatusCode.ABORTED)
                return await cell.through_middleware(call, answer)

            return grpc.unary_unary_rpc_method_handler(method, None, inner.response_serializer)

    @asynccontextmanager
    async def serving():
        server = setup(grpc.aio.server(interceptors=[Catching()]), cell.container())
        methods = {"injecting": grpc.unary_unary_rpc_method_handler(injecting, None, bytes)}
        server.add_generic_rpc_handlers([grpc.method_handlers_generic_handler("Shop", methods)])
        port = server.add_insecure_port("127.0.0.1:0")
        try:
            await server.start()
            yield port
        finally:
            await server.stop(None)

    def ask(style):
        try:
            return channel.unary_unary(f"/Shop/{style}")(b"", timeout=PATIENCE) == b"done"
        except grpc.RpcError:
            return False

    with (
        on_a_loop(serving()) as (_, port),
        grpc.insecure_channel(f"127.0.0.1:{port}", [("grpc.enable_http_proxy", 0)]) as channel,
    ):
        yield ask
