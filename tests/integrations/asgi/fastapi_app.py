"""The shop on FastAPI."""

from __future__ import annotations

import threading
from typing import Annotated

from fastapi import APIRouter, BackgroundTasks, Depends, FastAPI, HTTPException, Request, WebSocket
from fastapi.responses import PlainTextResponse, Response, StreamingResponse
from starlette.background import BackgroundTask

from stanchion import Named, Supplied
from stanchion.integrations.fastapi import Inject, inject, setup
from tests.integrations.asgi import shop
from tests.integrations.asgi.shop import (
    Journal,
    Orders,
    Tenant,
    Transaction,
    Unbound,
    Visit,
)
from tests.integrations.asgi.starlette_app import BASE_HTTP, HANDLERS, visit
from tests.integrations.asgi.versions import older

__all__ = ["make_app", "visit"]

router = APIRouter(default_response_class=PlainTextResponse)


@router.get("/nothing")
async def nothing():
    return "nothing"


async def order(orders: Inject[Orders]):
    return orders.place()


@router.get("/empty", status_code=204)
async def empty(orders: Inject[Orders]):
    orders.place()


@router.get("/sync")
def sync(orders: Inject[Orders], tx: Inject[Transaction]):
    orders.place()
    return threading.current_thread().name


@router.get("/path")
async def path(visit: Inject[Visit], page: int = 1):
    return visit.path


@router.post("/echo")
async def echo(request: Request, supplied: Inject[Supplied[Request]]):
    return await request.body() + await supplied.body()


@router.get("/tenant")
async def tenant(tenant: Inject[Tenant]):
    return shop.tenant.get()


@router.get("/both")
async def both(
    left: Inject[Annotated[str, Named("left")]],
    right: Inject[Annotated[str, Named("right")]],
    absent: Inject[Unbound | None] = None,
):
    return f"{left} {right} {absent}"


@router.get("/export")
async def export(orders: Inject[Orders]):
    return StreamingResponse(orders.export())


@router.get("/later")
async def later(orders: Inject[Orders], journal: Inject[Journal], tasks: BackgroundTasks):
    tasks.add_task(shop.send_receipt, journal)
    return orders.place()


@router.get("/later/response")
def later_by_response(orders: Inject[Orders], journal: Inject[Journal]):
    return Response(orders.place(), background=BackgroundTask(shop.send_receipt, journal))


@inject
def archive(tx: Inject[Transaction]):
    tx.write("archive")


@router.get("/archived")
async def archived(orders: Inject[Orders]):
    return Response(orders.place(), background=BackgroundTask(archive))


@router.websocket("/chat")
async def chat(socket: WebSocket, orders: Inject[Orders], supplied: Inject[Supplied[WebSocket]]):
    await socket.accept()
    while await socket.receive_text() == "order":
        await supplied.send_text(orders.place())
    await socket.close()


class Clerk:
    def __init__(self, orders: Inject[Orders]):
        self.orders = orders

    if older("fastapi", "0.124"):  # It cannot read the string hints of a class.
        __init__.__annotations__["orders"] = Inject[Orders]


@router.get("/class/order")
async def order_by_class(clerk: Annotated[Clerk, Depends()]):
    return clerk.orders.place()


async def timed():
    yield


async def audited(tx: Inject[Transaction]):
    try:
        yield tx
    finally:
        tx.write("audit")


def sync_audited(tx: Inject[Transaction]):
    yield tx
    tx.write("sync audit")


@router.get("/depends", dependencies=[Depends(timed)])
async def depends(
    orders: Inject[Orders],
    one: Annotated[Transaction, Depends(audited)],
    other: Annotated[Transaction, Depends(sync_audited)],
    count: int = 1,
):
    assert one is other is orders.tx
    return orders.place()


def forbid():
    raise HTTPException(403)


@router.get("/forbidden", dependencies=[Depends(audited), Depends(forbid)])
async def forbidden():
    pass


@router.get("/generator", response_class=StreamingResponse)
async def generator(orders: Inject[Orders]):
    async for chunk in orders.export():
        yield chunk


def needs_unbound(missing: Inject[Unbound]):
    pass


def make_app(container, unbound=False, middleware=()):
    lifespan = shop.lifespan_using(container)
    app = FastAPI(lifespan=lifespan, middleware=middleware, exception_handlers=HANDLERS)
    app.get("/order", response_class=PlainTextResponse)(order)
    setup(app, container)
    app.include_router(router)
    mounted = FastAPI(middleware=BASE_HTTP, exception_handlers=HANDLERS)
    mounted.get("/order", response_class=PlainTextResponse)(order)
    if unbound:
        mounted.include_router(router, dependencies=[Depends(needs_unbound)])
    app.mount("/mounted", mounted)
    return app
