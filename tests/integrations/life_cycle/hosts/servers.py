"""The shop on each framework that answers requests."""

import gc
import types
from contextlib import ExitStack, aclosing, asynccontextmanager, contextmanager
from functools import partial

import anyio

from stanchion import Provider, Supplied
from stanchion.integrations import Inject
from tests.integrations.asgi.plain_app import respond
from tests.integrations.life_cycle.hosts.serving import (
    answer_for,
    bridge_to,
    http_client,
    on_a_loop,
    serve_asgi,
    serve_wsgi,
)
from tests.integrations.orders import Order
from tests.servers import PATIENCE


@contextmanager
def fastapi(shop, key):
    from fastapi import FastAPI, HTTPException, Request
    from fastapi.responses import PlainTextResponse, StreamingResponse

    from stanchion.integrations.fastapi import Inject, setup

    def order(request: Supplied[Request]) -> Order:
        return shop.order(request.url.path)

    shop.refusal = partial(HTTPException, 409)
    app = FastAPI(default_response_class=PlainTextResponse)
    setup(app, shop.container(order))

    @app.get("/plain/{order}")
    def plain(checkout: Inject[key]):
        return checkout.run()

    @app.get("/async/{order}")
    async def asynchronous(checkout: Inject[key]):
        return await checkout.arun()

    @app.get("/stream/{order}")
    async def stream(checkout: Inject[key]):
        return StreamingResponse(checkout.achunks())

    @app.get("/nothing/{order}")
    async def nothing():
        return "done"

    with serve_asgi(app) as client:
        yield client


@contextmanager
def starlette(shop, key):
    from starlette.applications import Starlette
    from starlette.exceptions import HTTPException
    from starlette.requests import Request
    from starlette.responses import Response, StreamingResponse
    from starlette.routing import Route

    from stanchion.integrations.starlette import inject, setup

    def order(request: Supplied[Request]) -> Order:
        return shop.order(request.url.path)

    @inject
    def plain(request, checkout: Inject[key]):
        return Response(checkout.run())

    @inject
    async def asynchronous(request, checkout: Inject[key]):
        return Response(await checkout.arun())

    @inject
    async def stream(request, checkout: Inject[key]):
        return StreamingResponse(checkout.achunks())

    async def nothing(request):
        return Response("done")

    shop.refusal = partial(HTTPException, 409)
    handlers = {"plain": plain, "async": asynchronous, "stream": stream, "nothing": nothing}
    app = Starlette(routes=[Route(f"/{kind}/{{order}}", h) for kind, h in handlers.items()])
    setup(app, shop.container(order))
    with serve_asgi(app) as client:
        yield client


@contextmanager
def litestar(shop, key):
    from litestar import Litestar, Request, get
    from litestar.exceptions import HTTPException
    from litestar.response import Stream

    from stanchion.integrations.litestar import inject, setup

    def order(request: Supplied[Request]) -> Order:
        return shop.order(request.url.path)

    @get("/plain/{order:str}")
    @inject
    def plain(checkout: Inject[key]) -> str:
        return checkout.run()

    @get("/async/{order:str}")
    @inject
    async def asynchronous(checkout: Inject[key]) -> str:
        return await checkout.arun()

    @get("/stream/{order:str}")
    @inject
    async def stream(checkout: Inject[key]) -> Stream:
        return Stream(checkout.achunks())

    @get("/nothing/{order:str}")
    async def nothing() -> str:
        return "done"

    shop.refusal = partial(HTTPException, status_code=409)
    app = Litestar([plain, asynchronous, stream, nothing], logging_config=None)
    setup(app, shop.container(order))
    with serve_asgi(app) as client:
        yield client


@contextmanager
def asgi(shop, key):
    from stanchion.integrations.asgi import Connection, inject, setup

    def order(connection: Supplied[Connection]) -> Order:
        return shop.order(connection["path"])

    @inject
    def plain(checkout: Inject[key]):
        return checkout.run()

    @inject
    async def app(scope, receive, send, checkout: Inject[Provider[key]]):
        match scope.get("path", "/").split("/")[1]:
            case "plain":
                await respond(send, await plain())
            case "async":
                await respond(send, await (await checkout.aget()).arun())
            case "stream":
                await stream((await checkout.aget()).achunks(), receive, send)
            case "nothing":
                await respond(send, "done")

    async def stream(chunks, receive, send):
        async def has_left():
            with anyio.move_on_after(0.001):
                while (await receive())["type"] != "http.disconnect":
                    pass
                return True

        # It listens only between chunks, so nothing tells it of a restart while it is silent.
        await send({"type": "http.response.start", "status": 200})
        async with aclosing(chunks):
            async for chunk in chunks:
                await send({"type": "http.response.body", "body": chunk, "more_body": True})
                if await has_left():
                    return
        await send({"type": "http.response.body"})

    async def answering(scope, receive, send):
        """A bare app has no error handlers. Only a layer around it sees a failed commit."""
        try:
            await served(scope, receive, send)
        except Exception as error:
            cause = error
            while hasattr(cause, "exceptions"):
                cause = cause.exceptions[0]
            if answer_for(cause) != "refused" or scope["path"].startswith("/stream"):
                raise
            await respond(send, "", 409)

    shop.refusal = LookupError
    served = setup(app, shop.container(order))
    with serve_asgi(answering) as client:
        yield client


@contextmanager
def flask(shop, key):
    from flask import Flask, Request
    from werkzeug.exceptions import Conflict

    from stanchion.integrations.flask import setup

    def order(request: Supplied[Request]) -> Order:
        return shop.order(request.path)

    shop.refusal = Conflict
    app = Flask(__name__)

    @app.get("/plain/<order>")
    def plain(order, checkout: Inject[key]):
        return checkout.run()

    @app.get("/async/<order>")
    async def asynchronous(order, checkout: Inject[key]):
        return await checkout.arun()

    @app.get("/stream/<order>")
    def stream(order, checkout: Inject[key]):
        return checkout.chunks()

    @app.get("/nothing/<order>")
    def nothing(order):
        return "done"

    with bridge_to(shop.container(order)) as bridge:
        setup(app, bridge)
        with serve_wsgi(app) as client:
            yield client


@contextmanager
def django(shop, key, *, asgi):
    from django import setup as set_up_django
    from django.conf import settings
    from django.core.handlers.asgi import ASGIHandler
    from django.core.handlers.wsgi import WSGIHandler
    from django.http import Http404, HttpRequest, HttpResponse, StreamingHttpResponse
    from django.test import override_settings
    from django.urls import path

    from stanchion.integrations.django import inject, setup

    def order(request: Supplied[HttpRequest]) -> Order:
        return shop.order(request.path)

    @inject
    def plain(request, order, checkout: Inject[key]):
        return HttpResponse(checkout.run())

    @inject
    async def asynchronous(request, order, checkout: Inject[key]):
        return HttpResponse(await checkout.arun())

    @inject
    def stream(request, order, checkout: Inject[key]):
        return StreamingHttpResponse(checkout.achunks() if asgi else checkout.chunks())

    def nothing(request, order):
        return HttpResponse("done")

    class Tidy(ASGIHandler):
        async def read_body(self, receive):
            # Django leaves it to the garbage collector when a stream raises, which warns.
            return bodies.enter_context(await super().read_body(receive))

    gc.collect()  # setup checks every marked view that still exists, also an earlier shop's.
    shop.refusal, bodies = Http404, ExitStack()
    views = {"plain": plain, "async": asynchronous, "stream": stream, "nothing": nothing}
    urls = types.ModuleType("urls")
    urls.urlpatterns = [path(f"{kind}/<order>", view) for kind, view in views.items()]
    urls.handler404 = lambda request, exception: HttpResponse(status=409)
    if not settings.configured:
        settings.configure(SECRET_KEY="secret", LOGGING_CONFIG=None)
        set_up_django()
    middleware = ["stanchion.integrations.django.ScopeMiddleware"]
    with override_settings(ROOT_URLCONF=urls, MIDDLEWARE=middleware, ALLOWED_HOSTS=["127.0.0.1"]):
        if asgi:
            with bodies, serve_asgi(setup(Tidy(), shop.container(order))) as client:
                yield client
        else:
            with (
                bridge_to(shop.container(order)) as b,
                serve_wsgi(setup(WSGIHandler(), b)) as client,
            ):
                yield client


@contextmanager
def aiohttp(shop, key):
    from aiohttp import web

    from stanchion.integrations.aiohttp import setup

    def order(request: Supplied[web.Request]) -> Order:
        return shop.order(request.path)

    routes = web.RouteTableDef()

    @routes.get("/async/{order}")
    async def asynchronous(request, checkout: Inject[key]):
        return web.Response(text=await checkout.arun())

    @routes.get("/stream/{order}")
    async def stream(request, checkout: Inject[key]):
        response = web.StreamResponse()
        await response.prepare(request)
        async for chunk in checkout.achunks():
            await response.write(chunk)
        await response.write_eof()
        return response

    @routes.get("/nothing/{order}")
    async def nothing(request):
        return web.Response(text="done")

    @asynccontextmanager
    async def serving():
        app = web.Application()
        setup(app, shop.container(order))
        app.add_routes(routes)
        runner = web.AppRunner(app)
        try:
            await runner.setup()
            await web.TCPSite(runner, "127.0.0.1", 0).start()
            yield runner.addresses[0][1]
        finally:
            await runner.cleanup()

    shop.refusal = web.HTTPConflict
    with on_a_loop(serving()) as (_, port), http_client(port) as client:
        yield client


@contextmanager
def grpc(shop, key):
    import grpc

    from stanchion.integrations.grpc import setup

    def order(context: Supplied[grpc.aio.ServicerContext]) -> Order:
        return shop.order(dict(context.invocation_metadata())["order"])

    async def asynchronous(request, context, checkout: Inject[key]):
        return (await checkout.arun()).encode()

    async def stream(request, context, checkout: Inject[key]):
        async for chunk in checkout.achunks():
            yield chunk

    async def nothing(request, context):
        return b"done"

    @asynccontextmanager
    async def serving():
        server = setup(grpc.aio.server(), shop.container(order))
        methods = {
            "async": grpc.unary_unary_rpc_method_handler(asynchronous),
            "stream": grpc.unary_stream_rpc_method_handler(stream),
            "nothing": grpc.unary_unary_rpc_method_handler(nothing),
        }
        # Both, as generated code does.
        server.add_generic_rpc_handlers([grpc.method_handlers_generic_handler("Shop", methods)])
        server.add_registered_method_handlers("Shop", methods)
        port = server.add_insecure_port("127.0.0.1:0")
        try:
            await server.start()
            yield port
        finally:
            await server.stop(None)

    def call(make, kind, order):
        return make(f"/Shop/{kind}")(b"", metadata=[("order", order)], timeout=PATIENCE)

    def ask(kind, order):
        try:
            if kind == "stream":
                return b"".join(call(channel.unary_stream, kind, order)).decode()
            return call(channel.unary_unary, kind, order).decode()
        except grpc.RpcError as error:
            if error.code() is grpc.StatusCode.UNAVAILABLE:
                return "unavailable"
            return "refused" if "LookupError" in error.details() else "failed"

    @contextmanager
    def open_stream(order):
        responses = call(channel.unary_stream, "stream", order)
        try:
            yield responses
        finally:
            responses.cancel()

    shop.refusal = LookupError
    with (
        on_a_loop(serving()) as (_, port),
        grpc.insecure_channel(f"127.0.0.1:{port}", [("grpc.enable_http_proxy", 0)]) as channel,
    ):
        yield types.SimpleNamespace(ask=ask, stream=open_stream)
