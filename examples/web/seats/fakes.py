"""Seats in memory, for tests."""

from stanchion import Profile, Scope, adapter, factory, health_check, lifecycle

from seats.booking import Seats


class Hall:
    """What has been committed. Tests seed it, read it, and take it offline."""

    def __init__(self) -> None:
        self.holders: dict[str, str] = {}
        self.online = True

    @health_check
    def is_online(self) -> bool:
        return self.online


@factory(profile=Profile.TEST)
def empty_hall() -> Hall:
    return Hall()


@adapter.for_(Seats, profile=Profile.TEST, scope=Scope.REQUEST)
@lifecycle
class FakeSeats:
    def __init__(self, hall: Hall) -> None:
        self._hall = hall
        self._taken: dict[str, str] = {}

    async def initialize(self) -> None:
        pass

    async def dispose(self, error: BaseException | None) -> None:
        if error is not None:
            return
        if not self._hall.online:
            raise ConnectionError("the hall is offline")
        self._hall.holders.update(self._taken)

    async def holders(self) -> dict[str, str]:
        return self._hall.holders | self._taken

    async def take(self, seat: str, guest: str) -> bool:
        if seat in await self.holders():
            return False
        self._taken[seat] = guest
        return True
