"""The HTTP interface, with the probes and the metrics."""

from fastapi import APIRouter, FastAPI, Response
from prometheus_client import CONTENT_TYPE_LATEST, generate_latest
from stanchion import Container
from stanchion.integrations.fastapi import Inject, setup

from orders.book import Order, OrderBook
from orders.queues import Queue

router = APIRouter()


@router.post("/orders", status_code=202)
async def place(order: Order, queue: Inject[Queue]) -> Order:
    await queue.put(order.model_dump_json())
    return order


@router.get("/totals")
async def totals(book: Inject[OrderBook]) -> dict[str, int]:
    return await book.totals()


@router.get("/metrics")
def metrics() -> Response:
    """This route injects nothing, so it also answers during an outage."""
    return Response(generate_latest(), media_type=CONTENT_TYPE_LATEST)


def create_app(container: Container) -> FastAPI:
    app = FastAPI(title="Orders")
    app.include_router(router)
    setup(app, container, probes="/health", patience=2)
    return app
