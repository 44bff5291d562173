"""The HTTP interface, on whichever container it is given."""

from typing import Annotated

from fastapi import APIRouter, FastAPI, HTTPException, Response
from pydantic import BaseModel, Field
from stanchion import Container
from stanchion.integrations.fastapi import Inject, setup

from seats.booking import BoxOffice, Seats, SeatTaken

router = APIRouter()


class Booking(BaseModel):
    guest: str = Field(min_length=1, max_length=100)
    seats: list[Annotated[str, Field(pattern=r"^[A-Z][1-9][0-9]?$")]] = Field(min_length=1)


@router.post("/bookings", status_code=201)
async def book(booking: Booking, office: Inject[BoxOffice]) -> Booking:
    try:
        await office.book(booking.guest, booking.seats)
    except SeatTaken as taken:
        raise HTTPException(409, str(taken)) from taken
    return booking


@router.get("/seats")
async def holders(seats: Inject[Seats]) -> dict[str, str]:
    return await seats.holders()


def create_app(container: Container) -> FastAPI:
    app = FastAPI(title="Seats")
    app.include_router(router)
    setup(app, container)

    @app.get("/ready")
    async def ready(response: Response) -> dict[str, bool]:
        results = (await container.health()).values()
        response.status_code = 200 if all(results) else 503
        return {result.name: result.healthy for result in results}

    return app
