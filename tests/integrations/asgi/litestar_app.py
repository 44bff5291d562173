"""The shop on Litestar."""

from __future__ import annotations

import threading
from collections.abc import AsyncGenerator
from typing import Annotated

import anyio
from litestar import (
    Controller,
    Litestar,
    Request,
    Response,
    Router,
    WebSocket,
    get,
    post,
    websocket,
    websocket_listener,
)
from litestar.background_tasks import BackgroundTask
from litestar.config.cors import CORSConfig
from litestar.connection import ASGIConnection
from litestar.di import Provide
from litestar.exceptions import HTTPException
from litestar.response import Stream

from stanchion import Named, Scope, Supplied, factory
from stanchion.integrations.litestar import Inject, inject, setup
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
from tests.integrations.asgi.versions import NamedDependency


@factory(scope=Scope.REQUEST)
def visit(connection: Supplied[ASGIConnection]) -> Visit:
    url = connection.url
    return Visit(url.path, url.query, lambda status: HTTPException(status_code=status))


@get("/nothing")
async def nothing() -> str:
    return "nothing"


@get("/order")
@inject
async def order(orders: Inject[Orders]) -> str:
    return orders.place()


@get("/empty", status_code=204)
@inject
async def empty(orders: Inject[Orders]) -> None:
    orders.place()


@get("/sync")
@inject
def sync(orders: Inject[Orders], tx: Inject[Transaction]) -> str:
    orders.place()
    return threading.current_thread().name


@get("/path")
@inject
async def path(visit: Inject[Visit]) -> str:
    return visit.path


@post("/echo")
@inject
async def echo(request: Request, supplied: Inject[Supplied[Request]]) -> bytes:
    return await request.body() + await supplied.body()


@get("/tenant")
@inject
async def tenant(tenant: Inject[Tenant]) -> str:
    return shop.tenant.get()


@get("/both")
@inject
async def both(
    left: Inject[Annotated[str, Named("left")]],
    right: Inject[Annotated[str, Named("right")]],
    absent: Inject[Unbound | None] = None,
) -> str:
    return f"{left} {right} {absent}"


@get("/export")
@inject
async def export(orders: Inject[Orders]) -> Stream:
    return Stream(orders.export())


@get("/later")
@inject
async def later(orders: Inject[Orders], journal: Inject[Journal]) -> Response[str]:
    return Response(orders.place(), background=BackgroundTask(shop.send_receipt, journal))


@inject
def archive(tx: Inject[Transaction]):
    tx.write("archive")


@get("/archived", background=BackgroundTask(archive))
@inject
async def archived(orders: Inject[Orders]) -> str:
    return orders.place()


@websocket("/chat")
@inject
async def chat(
    socket: WebSocket, orders: Inject[Orders], supplied: Inject[Supplied[WebSocket]]
) -> None:
    await socket.accept()
    while await socket.receive_text() == "order":
        await supplied.send_text(orders.place())
    await socket.close()


@websocket_listener("/listener")
@inject
async def listener(data: str, orders: Inject[Orders]) -> str:
    return orders.place()


class Endpoint(Controller):
    path = "/class"

    @get("/order")
    @inject
    async def order(self, orders: Inject[Orders]) -> str:
        return orders.place()


@inject
async def audited(orders: Inject[Orders]) -> AsyncGenerator[Orders, None]:
    try:
        yield orders
    finally:
        orders.tx.write("audit")


@get("/depends", dependencies={"clerk": Provide(audited)})
async def depends(clerk: NamedDependency[Orders]) -> str:
    return clerk.place()


@get("/broken")
@inject
async def broken(missing: Inject[Unbound]) -> None:
    pass


def with_deadline(app):
    async def middleware(scope, receive, send):
        with anyio.fail_after(600):
            await app(scope, receive, send)

    return middleware


def make_app(container, unbound=False):
    app = Litestar(
        [order],
        lifespan=[shop.lifespan_using(container)],
        exception_handlers={
            Duplicate: lambda request, error: Response("duplicate", status_code=418)
        },
        cors_config=CORSConfig(),
        logging_config=None,
    )
    setup(app, container)
    for handler in nothing, empty, sync, path, echo, tenant, both, export, later, archived:
        app.register(handler)
    for handler in chat, listener, Endpoint, depends:
        app.register(handler)
    mounted = [order, broken] if unbound else [order]
    app.register(Router("/mounted", route_handlers=mounted, middleware=[with_deadline]))
    return app
