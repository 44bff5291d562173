"""One cell of the matrix: where an error is raised, who catches it, and what was committed."""

from collections.abc import Iterator
from contextlib import contextmanager

from stanchion import Container, Scope, factory
from stanchion.integrations import Inject

PLACES = "handler", "dependency", "helper", "framework", "commit"
CATCHERS = "nobody", "caller", "middleware", "retry"


class Boom(Exception):
    pass


class Ledger(list):
    pass


class Cell:
    """Shared by a test and the host's threads. Only the first attempt goes wrong.

    Attributes:
        committed: For each write that was committed, the number of its attempt.
        open_scopes: How many ledgers are open. A retry must not begin beside the failed one.
    """

    def __init__(self):
        self.begin(None, None)

    def begin(self, place, catcher):
        self.place, self.catcher = place, catcher
        self.attempt, self.committed = 1, []
        self.open_scopes = self.most_open_scopes = 0

    def container(self):
        return Container(components=[ledger], instances={Cell: self})

    def fails_in(self, place):
        return self.place == place and self.attempt == 1

    def raise_in(self, place):
        if self.fails_in(place):
            raise Boom(place)

    def write(self, ledger, place=None):
        """Write, and then raise if this is the place."""
        ledger.append(self.attempt)
        if place is not None:
            self.raise_in(place)

    @contextmanager
    def caller(self):
        """The block in which a handler or a dependency calls a helper."""
        try:
            yield
        except Boom:
            if self.catcher != "caller":
                raise

    def retries(self):
        """Asked by a middleware that has seen a failure."""
        if self.catcher == "retry" and self.attempt == 1:
            self.attempt = 2
            return True
        return False

    async def through_middleware(self, call, answer):
        """What an async middleware that sees exceptions does."""
        try:
            return await call()
        except Exception:
            if self.retries():
                return await call()
            if self.catcher == "middleware":
                return await answer()
            raise


@factory(scope=Scope.REQUEST)
def ledger(cell: Cell) -> Iterator[Ledger]:
    entries = Ledger()
    cell.open_scopes += 1
    cell.most_open_scopes = max(cell.most_open_scopes, cell.open_scopes)
    try:
        yield entries
        cell.raise_in("commit")
        cell.committed += entries
    finally:
        cell.open_scopes -= 1


def async_code(cell, inject):
    """A dependency and the body of a handler, neither of which injects anything itself."""

    @inject
    async def write(place=None, *, ledger: Inject[Ledger]):
        cell.write(ledger, place)

    async def dependency():
        await write()
        with cell.caller():
            await write("dependency")

    async def body():
        await write()
        cell.raise_in("handler")
        with cell.caller():
            await write("helper")

    return dependency, body
