"""The rules of booking, and the port that they need. Nothing here knows of HTTP or SQL."""

from collections.abc import Sequence
from typing import Protocol

from stanchion import Scope, service


class SeatTaken(Exception):
    def __init__(self, seat: str) -> None:
        super().__init__(f"Seat {seat} is taken.")


class Seats(Protocol):
    """Who holds each seat. The changes of one scope are kept only if it ends well."""

    async def holders(self) -> dict[str, str]: ...

    async def take(self, seat: str, guest: str) -> bool:
        """Give the seat to the guest, unless it is taken."""
        ...


@service(scope=Scope.REQUEST)
class BoxOffice:
    def __init__(self, seats: Seats) -> None:
        self._seats = seats

    async def book(self, guest: str, wanted: Sequence[str]) -> None:
        """Book all of the seats or none: raising undoes those that were already taken."""
        for seat in dict.fromkeys(wanted):
            if not await self._seats.take(seat, guest):
                raise SeatTaken(seat)
