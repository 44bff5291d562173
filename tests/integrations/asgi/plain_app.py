"""The shop with no framework."""

from __future__ import annotations

import threading
from typing import Annotated

import anyio

from stanchion import Named, Scope, Supplied, factory
from stanchion.integrations.asgi import Connection, Inject, inject, setup
from tests.integrations.asgi import shop
from tests.integrations.asgi.shop import (
    Duplicate,
    Orders,
    Tenant,
    Transaction,
    Unbound,
    Visit,
)


class HTTPException(Exception):
    pass


@factory(scope=Scope.REQUEST)
def visit(connection: Supplied[Connection]) -> Visit:
    return Visit(connection["path"], connection["query_string"].decode(), HTTPException)


async def respond(send, text, status=200):
    await send({"type": "http.response.start", "status": status, "headers": []})
    await send({"type": "http.response.body", "body": text.encode()})


async def nothing(receive, send):
    await respond(send, "nothing")


@inject
async def order(receive, send, orders: Inject[Orders]):
    await respond(send, orders.place())


@inject
async def empty(receive, send, orders: Inject[Orders]):
    orders.place()
    await respond(send, "", 204)


@inject
def place_in_thread(orders: Inject[Orders]):
    orders.place()
    return threading.current_thread().name


@inject
async def sync(receive, send, tx: Inject[Transaction]):
    await respond(send, await place_in_thread())


@inject
async def path(receive, send, visit: Inject[Visit]):
    await respond(send, visit.path)


@inject
async def tenant(receive, send, tenant: Inject[Tenant]):
    await respond(send, shop.tenant.get())


@inject
async def both(
    receive,
    send,
    left: Inject[Annotated[str, Named("left")]],
    right: Inject[Annotated[str, Named("right")]],
    absent: Inject[Unbound | None] = None,
):
    await respond(send, f"{left} {right} {absent}")


@inject
async def export(receive, send, orders: Inject[Orders]):
    async def watch():
        while (await receive())["type"] != "http.disconnect":
            pass
        group.cancel_scope.cancel()

    async with anyio.create_task_group() as group:
        group.start_soon(watch)
        await send({"type": "http.response.start", "status": 200, "headers": []})
        async for chunk in orders.export():
            await send({"type": "http.response.body", "body": chunk, "more_body": True})
        await send({"type": "http.response.body"})
        group.cancel_scope.cancel()


@inject
async def chat(receive, send, orders: Inject[Orders]):
    await receive()
    await send({"type": "websocket.accept"})
    while (await receive()).get("text") == "order":
        await send({"type": "websocket.send", "text": orders.place()})
    await send({"type": "websocket.close"})


ROUTES = {
    f"/{f.__name__}": f for f in (nothing, order, empty, sync, path, tenant, both, export, chat)
}


def make_app(container, unbound=False):
    async def app(scope, receive, send):
        if scope["type"] == "lifespan":
            await receive()
            async with shop.lifespan_using(container)(app):
                await send({"type": "lifespan.startup.complete"})
                await receive()
            await send({"type": "lifespan.shutdown.complete"})
            return
        try:
            await ROUTES[scope["path"]](receive, send)
        except HTTPException as error:
            await respond(send, "refused", error.args[0])
        except Duplicate:
            await respond(send, "duplicate", 418)

    @inject
    async def broken(scope, receive, send, missing: Inject[Unbound]):
        pass

    return setup(broken if unbound else app, container)
