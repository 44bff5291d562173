"""The same small shop on every framework, each served in this process, from other threads.

A host is a context manager that takes a `Shop` and the key that its handlers inject. It gives an
object whose ``ask(kind, order)`` is "done", "refused", "failed" or "unavailable". One that can
stream also has ``stream(order)``, a context manager that gives the chunks.
"""

import asyncio
import gc
import queue
import threading
import types
from collections import defaultdict
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, aclosing, asynccontextmanager, contextmanager
from functools import partial

import anyio
import httpx
from anyio.from_thread import start_blocking_portal
from werkzeug.serving import make_server

from stanchion import Provider, Supplied
from stanchion.integrations import Inject
from stanchion.integrations.blocking import Bridge
from tests.integrations.asgi.plain_app import respond
from tests.integrations.asgi.servers import Uvicorn
from tests.integrations.orders import Order
from tests.servers import PATIENCE


class HttpClient:
    def __init__(self, client):
        self.client = client

    def ask(self, kind, order):
        try:
            response = self.client.get(f"/{kind}/{order}")
        except httpx.TransportError:
            return "failed"
        answers = {200: response.text, 409: "refused", 500: "failed", 503: "unavailable"}
        return answers[response.status_code]

    @contextmanager
    def stream(self, order):
        with self.client.stream("GET", f"/stream/{order}") as response:
            yield response.iter_raw()


@contextmanager
def http_client(port):
    limits = httpx.Limits(max_keepalive_connections=0)
    options = {"timeout": PATIENCE, "trust_env": False, "verify": False, "limits": limits}
    with httpx.Client(base_url=f"http://127.0.0.1:{port}", **options) as client:
        yield HttpClient(client)


@contextmanager
def serve_asgi(app):
    with Uvicorn(app) as server:
        if server.error is not None or not server.thread.is_alive():
            raise RuntimeError("the server did not start")
        yield HttpClient(server.client)


@contextmanager
def serve_wsgi(app):
    server = make_server("127.0.0.1", 0, app, threaded=True)
    thread = threading.Thread(target=server.serve_forever, args=[0.05], daemon=True)
    thread.start()
    try:
        with http_client(server.port) as client:
            yield client
    finally:
        server.shutdown()
        thread.join()


@contextmanager
def on_a_loop(serving):
    """Enter an async context manager in another thread. Gives its portal, and its value."""
    with start_blocking_portal() as portal, portal.wrap_async_context_manager(serving) as value:
        yield portal, value


@contextmanager
def bridge_to(container):
    bridge = Bridge(container)
    try:
        yield bridge
    finally:
        bridge.stop()


def answer_for(error):
    return "refused" if isinstance(error, LookupError) else "failed"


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


@contextmanager
def faststream(shop, key, redis_url):
    from faststream import BaseMiddleware, FastStream, StreamMessage
    from faststream.redis import RedisBroker, StreamSub

    from stanchion.integrations.faststream import setup

    def order(message: Supplied[StreamMessage]) -> Order:
        return shop.order(message.body.decode())

    answers = queue.SimpleQueue()

    class Reporting(BaseMiddleware):
        async def after_processed(self, exc_type=None, exc_val=None, exc_tb=None):
            answers.put("done" if exc_val is None else answer_for(exc_val))

    broker = RedisBroker(redis_url, middlewares=[Reporting], logger=None)
    app = FastStream(broker, logger=None)
    setup(app, shop.container(order))

    def subscriber(kind):
        return broker.subscriber(stream=StreamSub(kind, group="shop", consumer="only"))

    @subscriber("plain")
    def plain(checkout: Inject[key], order: str):
        assert order.startswith(checkout.order.id)
        checkout.run()

    @subscriber("async")
    async def asynchronous(order: str, checkout: Inject[key]):
        await checkout.arun()

    @subscriber("nothing")
    async def nothing(order: str): ...

    @asynccontextmanager
    async def serving():
        async with app.lifespan_context():
            try:
                await app.start()
                yield
            finally:
                await app.stop()

    def ask(kind, order):
        portal.call(partial(broker.publish, order, stream=kind))
        return answers.get(timeout=PATIENCE)

    shop.refusal = LookupError
    with on_a_loop(serving()) as (portal, _):
        yield types.SimpleNamespace(ask=ask)


@contextmanager
def taskiq(shop, key, redis_url):
    from taskiq import TaskiqMessage
    from taskiq.brokers.inmemory_broker import InmemoryResultBackend
    from taskiq.receiver import Receiver
    from taskiq_redis import ListQueueBroker

    from stanchion.integrations.taskiq import setup

    def order(message: Supplied[TaskiqMessage]) -> Order:
        return shop.order(*message.args)

    broker = ListQueueBroker(redis_url, socket_timeout=None)
    broker.with_result_backend(InmemoryResultBackend()).is_worker_process = True
    setup(broker, shop.container(order))

    @broker.task("plain")
    def plain(order: str, checkout: Inject[key]):
        return checkout.run()

    @broker.task("async")
    async def asynchronous(order: str, checkout: Inject[key]):
        return await checkout.arun()

    @broker.task("nothing")
    async def nothing(order: str):
        return "done"

    @asynccontextmanager
    async def serving():
        with ThreadPoolExecutor(2) as threads:
            receiver = Receiver(broker, threads, max_async_tasks=4, run_startup=False)
            try:
                await broker.startup()
                listening = asyncio.create_task(receiver.listen(finish := asyncio.Event()))
                yield
                finish.set()
                await listening
            finally:
                await broker.shutdown()

    async def ask(kind, order):
        sent = await broker.find_task(kind).kiq(order)
        result = await sent.wait_result(check_interval=0.01, timeout=PATIENCE)
        return answer_for(result.error) if result.is_err else result.return_value

    shop.refusal = LookupError
    with on_a_loop(serving()) as (portal, _):
        yield types.SimpleNamespace(ask=partial(portal.call, ask))


@contextmanager
def celery(shop, key):
    from celery.app.task import Context

    from stanchion.integrations.celery import inject, setup
    from tests.integrations.celery_worker import in_memory_app, working

    def order(request: Supplied[Context]) -> Order:
        return shop.order(*request.args)

    app = in_memory_app()

    @app.task(name="plain", shared=False)
    @inject
    def plain(order, checkout: Inject[key]):
        return checkout.run()

    @app.task(name="async", shared=False)
    @inject
    async def asynchronous(order, checkout: Inject[key]):
        return await checkout.arun()

    @app.task(name="nothing", shared=False)
    def nothing(order):
        return "done"

    def ask(kind, order):
        result = app.tasks[kind].delay(order).get(PATIENCE, interval=0.01, propagate=False)
        return answer_for(result) if isinstance(result, Exception) else result

    shop.refusal = LookupError
    with bridge_to(shop.container(order)) as bridge:
        setup(app, bridge)
        with working(app):
            yield types.SimpleNamespace(ask=ask)


@contextmanager
def dramatiq(shop, key, redis_url):
    from dramatiq import Message, Middleware, actor

    from stanchion.integrations.dramatiq import setup
    from tests.integrations.dramatiq_worker import redis_broker, working

    def order(message: Supplied[Message]) -> Order:
        return shop.order(*message.args)

    def plain(order, checkout: Inject[key]):
        return checkout.run()

    async def asynchronous(checkout: Inject[key], order):
        assert order.startswith(checkout.order.id)
        return await checkout.arun()

    def nothing(order):
        return "done"

    answers = defaultdict(queue.SimpleQueue)

    class Reporting(Middleware):
        def after_process_message(self, broker, message, *, result=None, exception=None):
            answers[message.message_id].put(result if exception is None else answer_for(exception))

    def ask(kind, order):
        message = broker.get_actor(kind).message(order)
        answer = answers[message.message_id]
        broker.enqueue(message)
        return answer.get(timeout=PATIENCE)

    shop.refusal = LookupError
    with redis_broker(redis_url) as broker:
        broker.add_middleware(Reporting())
        setup(broker, shop.container(order))
        for name, function in {"plain": plain, "async": asynchronous, "nothing": nothing}.items():
            actor(function, actor_name=name, broker=broker, max_retries=0)
        with working(broker):
            yield types.SimpleNamespace(ask=ask)


@contextmanager
def aiogram(shop, key):
    from aiogram import Dispatcher
    from aiogram.filters import Command
    from aiogram.types import Update

    from stanchion.integrations.aiogram import setup
    from tests.integrations.telegram import fake_telegram

    def order(update: Supplied[Update]) -> Order:
        return shop.order(update.message.text.split()[1])

    dispatcher = Dispatcher()
    setup(dispatcher, shop.container(order))

    @dispatcher.message(Command("plain"))
    def plain(message, checkout: Inject[key]):
        return message.answer(checkout.run())

    @dispatcher.message(Command("async"))
    async def asynchronous(message, checkout: Inject[key]):
        return message.answer(await checkout.arun())

    @dispatcher.message(Command("nothing"))
    async def nothing(message):
        return message.answer("done")

    @dispatcher.error()
    async def apologize(event):
        return event.update.message.answer(answer_for(event.exception))

    @asynccontextmanager
    async def serving():
        async with fake_telegram() as telegram, telegram.polled_by(dispatcher):
            yield telegram

    def ask(kind, order):
        return portal.call(telegram.ask, f"/{kind} {order}")

    shop.refusal = LookupError
    with on_a_loop(serving()) as (portal, telegram):
        yield types.SimpleNamespace(ask=ask)


def command_line(runner, app):
    def ask(kind, order):
        result = runner.invoke(app, [kind, order])
        return {0: result.stdout.strip(), 1: "failed", 2: "refused"}[result.exit_code]

    return types.SimpleNamespace(ask=ask)


@contextmanager
def click(shop, key):
    import click
    from click.testing import CliRunner

    from stanchion.integrations.click import setup

    def order(ctx: Supplied[click.Context]) -> Order:
        return shop.order(ctx.params["order"])

    app = click.Group()
    setup(app, shop.container(order))

    @app.command()
    @click.argument("order")
    def plain(order, checkout: Inject[key]):
        click.echo(checkout.run())

    @app.command("async")
    @click.argument("order")
    async def asynchronous(order, checkout: Inject[key]):
        click.echo(await checkout.arun())

    @app.command()
    @click.argument("order")
    def nothing(order):
        click.echo("done")

    shop.refusal = partial(click.BadParameter, "taken")
    yield command_line(CliRunner(), app)


@contextmanager
def typer(shop, key):
    import typer
    from typer.testing import CliRunner

    from stanchion.integrations.typer import setup

    def order(ctx: Supplied[typer.Context]) -> Order:
        return shop.order(ctx.params["order"])

    app = typer.Typer()
    setup(app, shop.container(order))

    @app.command()
    def plain(order: str, checkout: Inject[key]):
        typer.echo(checkout.run())

    @app.command("async")
    async def asynchronous(checkout: Inject[key], order: str):
        typer.echo(await checkout.arun())

    @app.command()
    def nothing(order: str):
        typer.echo("done")

    shop.refusal = partial(typer.BadParameter, "taken")
    yield command_line(CliRunner(), app)


SERVERS = {
    "fastapi": fastapi,
    "starlette": starlette,
    "litestar": litestar,
    "asgi": asgi,
    "flask": flask,
    "django-wsgi": partial(django, asgi=False),
    "django-asgi": partial(django, asgi=True),
    "aiohttp": aiohttp,
    "grpc": grpc,
}
QUEUES = {
    "faststream": faststream,
    "taskiq": taskiq,
    "celery": celery,
    "dramatiq": dramatiq,
    "aiogram": aiogram,
}
COMMANDS = {"click": click, "typer": typer}
HOSTS = SERVERS | QUEUES | COMMANDS

ONLY_ASYNC = {"aiohttp", "grpc"}
ON_REDIS = {"faststream", "taskiq", "dramatiq"}


def serve(request, name, shop, key):
    if name not in ON_REDIS:
        return HOSTS[name](shop, key)
    return HOSTS[name](shop, key, request.getfixturevalue("shared_redis").new_database())
