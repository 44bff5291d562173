"""The shop on Starlette."""

from __future__ import annotations

import threading
from typing import Annotated

from starlette.applications import Starlette
from starlette.background import BackgroundTask
from starlette.endpoints import HTTPEndpoint
from starlette.exceptions import HTTPException
from starlette.middleware import Middleware
from starlette.middleware.base import BaseHTTPMiddleware
from starlette.requests import HTTPConnection, Request
from starlette.responses import PlainTextResponse, Response, StreamingResponse
from starlette.routing import Route, WebSocketRoute
from starlette.websockets import WebSocket

from stanchion import Named, Scope, Supplied, factory
from stanchion.integrations.starlette import Inject, inject, setup
from tests.integrations.asgi import shop
from tests.integrations.asgi.shop import (
    Duplicate,
    Journal,
    Orders,
    Tenant,
    Transaction,
    Unbound,
    Visit,
)


@factory(scope=Scope.REQUEST)
def visit(connection: Supplied[HTTPConnection]) -> Visit:
    return Visit(connection.url.path, connection.url.query, HTTPException)


async def pass_on(request, call_next):
    return await call_next(request)


BASE_HTTP = [Middleware(BaseHTTPMiddleware, dispatch=pass_on)]
HANDLERS = {Duplicate: lambda request, error: Response("duplicate", 418)}


async def nothing(request):
    return PlainTextResponse("nothing")


@inject
async def order(request, orders: Inject[Orders]):
    return PlainTextResponse(orders.place())


@inject
async def empty(request, orders: Inject[Orders]):
    orders.place()
    return Response(status_code=204)


@inject
def sync(request, orders: Inject[Orders], tx: Inject[Transaction]):
    orders.place()
    return PlainTextResponse(threading.current_thread().name)


@inject
async def path(request, visit: Inject[Visit]):
    return PlainTextResponse(visit.path)


@inject
async def echo(request, supplied: Inject[Supplied[Request]]):
    return Response(await request.body() + await supplied.body())


@inject
async def tenant(request, tenant: Inject[Tenant]):
    return PlainTextResponse(shop.tenant.get())


@inject
async def both(
    request,
    left: Inject[Annotated[str, Named("left")]],
    right: Inject[Annotated[str, Named("right")]],
    absent: Inject[Unbound | None] = None,
):
    return PlainTextResponse(f"{left} {right} {absent}")


@inject
async def export(request, orders: Inject[Orders]):
    return StreamingResponse(orders.export())


@inject
async def later(request, orders: Inject[Orders], journal: Inject[Journal]):
    return Response(orders.place(), background=BackgroundTask(shop.send_receipt, journal))


@inject
def archive(tx: Inject[Transaction]):
    tx.write("archive")


@inject
async def archived(request, orders: Inject[Orders]):
    return Response(orders.place(), background=BackgroundTask(archive))


@inject
async def chat(socket, orders: Inject[Orders], supplied: Inject[Supplied[WebSocket]]):
    await socket.accept()
    while await socket.receive_text() == "order":
        await supplied.send_text(orders.place())
    await socket.close()


class Endpoint(HTTPEndpoint):
    @inject
    def get(self, request, orders: Inject[Orders]):
        return PlainTextResponse(orders.place())


@inject
async def broken(request, missing: Inject[Unbound]):
    pass


def make_app(container, unbound=False, middleware=()):
    lifespan = shop.lifespan_using(container)
    app = Starlette(
        routes=[Route("/order", order)],
        lifespan=lifespan,
        middleware=middleware,
        exception_handlers=HANDLERS,
    )
    setup(app, container)
    for endpoint in nothing, empty, sync, path, echo, tenant, both, export, later, archived:
        app.add_route(f"/{endpoint.__name__}", endpoint, ["GET", "POST"])
    app.routes.append(WebSocketRoute("/chat", chat))
    app.routes.append(Route("/class/order", Endpoint))
    app.routes.append(Route("/wrapped/order", order, middleware=BASE_HTTP))
    routes = [Route("/order", order), *([Route("/broken", broken)] if unbound else [])]
    app.mount(
        "/mounted", Starlette(routes=routes, middleware=BASE_HTTP, exception_handlers=HANDLERS)
    )
    return app
