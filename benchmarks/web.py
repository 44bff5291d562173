"""FastAPI requests per second with five scoped dependencies: ``python -m benchmarks.web``.

The apps are called in this process, since a server and a client would add the same cost to each
and drown the difference. They take turns in many short shuffled rounds, and an app's figure is
the median of its ratios to the first one, so that a slow spell cancels out.

Hints here are not strings: two of the three read them from functions that are defined locally.
"""

import argparse
import asyncio
import gc
import json
import random
from collections.abc import AsyncIterator, Awaitable, Callable, Iterator, MutableMapping
from contextlib import AsyncExitStack, asynccontextmanager
from itertools import count
from statistics import median
from time import monotonic, process_time
from typing import Annotated, Any, NamedTuple

from fastapi import Depends, FastAPI

from benchmarks.checks import WrongResult
from stanchion import Container, Scope, factory, service
from stanchion.integrations.fastapi import Inject, setup

Message = MutableMapping[str, Any]

REQUESTS_PER_ROUND = 25
WARM_UP = 100


class Row(NamedTuple):
    title: str
    takes_all: bool = False
    tear_down: bool = False


ROWS = [
    Row("the handler takes all five", takes_all=True),
    Row("the handler takes one, built on the other four"),
    Row("as the last, and one has an async tear-down", tear_down=True),
]


class Session:
    numbers: Iterator[int] = count()
    closed = 0

    def __init__(self) -> None:
        self.number = next(self.numbers)


class Users:
    def __init__(self, session: Session) -> None:
        self.session = session


class Orders:
    def __init__(self, session: Session) -> None:
        self.session = session


class Prices:
    def __init__(self, session: Session) -> None:
        self.session = session


class Checkout:
    def __init__(self, users: Users, orders: Orders, prices: Prices) -> None:
        self.parts = users, orders, prices

    def sessions(self, *injected: object) -> list[int]:
        if injected and injected != (self.parts[0].session, *self.parts):
            raise WrongResult("the handler got other objects than the checkout did")
        return [part.session.number for part in self.parts]


async def open_session() -> AsyncIterator[Session]:
    try:
        yield Session()
    finally:
        Session.closed += 1


def with_depends(row: Row) -> FastAPI:
    async def new_session() -> Session:
        return Session()

    session = Annotated[Session, Depends(open_session if row.tear_down else new_session)]

    async def users(session: session) -> Users:
        return Users(session)

    async def orders(session: session) -> Orders:
        return Orders(session)

    async def prices(session: session) -> Prices:
        return Prices(session)

    async def checkout(
        users: Annotated[Users, Depends(users)],
        orders: Annotated[Orders, Depends(orders)],
        prices: Annotated[Prices, Depends(prices)],
    ) -> Checkout:
        return Checkout(users, orders, prices)

    async def one(checkout: Annotated[Checkout, Depends(checkout)]) -> list[int]:
        return checkout.sessions()

    async def five(
        session: session,
        users: Annotated[Users, Depends(users)],
        orders: Annotated[Orders, Depends(orders)],
        prices: Annotated[Prices, Depends(prices)],
        checkout: Annotated[Checkout, Depends(checkout)],
    ) -> list[int]:
        return checkout.sessions(session, users, orders, prices)

    app = FastAPI()
    app.get("/")(five if row.takes_all else one)
    return app


def with_dishka(row: Row) -> FastAPI:
    import dishka
    from dishka.integrations.fastapi import FromDishka, inject, setup_dishka

    provider = dishka.Provider(scope=dishka.Scope.REQUEST)
    provider.provide_all(
        open_session if row.tear_down else Session, Users, Orders, Prices, Checkout
    )
    app = FastAPI()
    setup_dishka(dishka.make_async_container(provider), app)

    async def one(checkout: FromDishka[Checkout]) -> list[int]:
        return checkout.sessions()

    async def five(
        session: FromDishka[Session],
        users: FromDishka[Users],
        orders: FromDishka[Orders],
        prices: FromDishka[Prices],
        checkout: FromDishka[Checkout],
    ) -> list[int]:
        return checkout.sessions(session, users, orders, prices)

    app.get("/")(inject(five if row.takes_all else one))
    return app


# Inline, as the other two run it: in the request's own task.
factory(scope=Scope.REQUEST, inline=True)(open_session)
for _cls in Session, Users, Orders, Prices, Checkout:
    service(scope=Scope.REQUEST)(_cls)


def with_stanchion(row: Row) -> FastAPI:
    components = [open_session if row.tear_down else Session, Users, Orders, Prices, Checkout]
    app = FastAPI()
    setup(app, Container(components=components))

    async def one(checkout: Inject[Checkout]) -> list[int]:
        return checkout.sessions()

    async def five(
        session: Inject[Session],
        users: Inject[Users],
        orders: Inject[Orders],
        prices: Inject[Prices],
        checkout: Inject[Checkout],
    ) -> list[int]:
        return checkout.sessions(session, users, orders, prices)

    app.get("/")(five if row.takes_all else one)
    return app


CONTENDERS = {"stanchion": with_stanchion, "Depends": with_depends, "dishka": with_dishka}


@asynccontextmanager
async def serving(app: FastAPI) -> AsyncIterator[Callable[[], Awaitable[list[Message]]]]:
    """Run the app's lifespan. Gives a function that makes one request."""
    inbox: asyncio.Queue[Message] = asyncio.Queue()
    outbox: asyncio.Queue[Message] = asyncio.Queue()

    async def step(name: str) -> None:
        inbox.put_nowait({"type": f"lifespan.{name}"})
        answer = await outbox.get()
        if answer["type"] != f"lifespan.{name}.complete":
            raise WrongResult(answer["message"])

    async def receive() -> Message:
        return {"type": "http.request", "body": b""}

    async def request() -> list[Message]:
        sent: list[Message] = []

        async def send(message: Message) -> None:
            sent.append(message)

        scope = {"type": "http", "method": "GET", "path": "/", "query_string": b"", "headers": []}
        await app(scope, receive, send)
        return sent

    lifespan = asyncio.ensure_future(app({"type": "lifespan", "state": {}}, inbox.get, outbox.put))
    await step("startup")
    try:
        yield request
    finally:
        await step("shutdown")
        await lifespan


def check(name: str, responses: list[list[Message]], closed: int, tear_down: bool) -> None:
    """Each request had one session of its own, which was closed if it had to be."""
    sessions = set()
    for start, body in responses:
        numbers = json.loads(body["body"])
        if start["status"] != 200 or numbers != [numbers[0]] * 3:
            raise WrongResult(f"{name} answered {start['status']} {numbers}")
        sessions.add(numbers[0])
    if len(sessions) != len(responses) or closed != len(responses) * tear_down:
        raise WrongResult(
            f"{name} made {len(sessions)} sessions and closed {closed} in {len(responses)} requests"
        )


async def measure(row: Row, rounds: int, seconds: float) -> dict[str, float]:
    """Requests per second of processor time, by contender."""
    async with AsyncExitStack() as stack:
        requests = {
            name: await stack.enter_async_context(serving(build(row)))
            for name, build in CONTENDERS.items()
        }

        async def sample(name: str, size: int) -> float:
            request, Session.closed = requests[name], 0
            began = process_time()
            responses = [await request() for _ in range(size)]
            took = process_time() - began
            check(name, responses, Session.closed, row.tear_down)
            await asyncio.sleep(0)
            return took / size

        for name in requests:
            await sample(name, WARM_UP)
        gc.collect()
        gc.freeze()
        samples: dict[str, list[float]] = {name: [] for name in requests}
        shuffler, deadline = random.Random(0), monotonic() + seconds
        for _ in range(rounds):
            for name in shuffler.sample(list(requests), len(requests)):
                samples[name].append(await sample(name, REQUESTS_PER_ROUND))
            if monotonic() > deadline:
                break

    first = next(iter(samples.values()))
    return {
        name: median(a / b for a, b in zip(first, own, strict=True)) / median(first)
        for name, own in samples.items()
    }


def main() -> None:
    parser = argparse.ArgumentParser(
        prog="python -m benchmarks.web", description=__doc__.split(":")[0]
    )
    parser.add_argument("--rounds", type=int, default=400, help="the most rounds for each row")
    parser.add_argument("--seconds", type=float, default=30, help="the most time for each row")
    options = parser.parse_args()
    if options.rounds < 1:
        parser.error("--rounds is at least 1")
    print(f"| Requests per second | {' | '.join(CONTENDERS)} |")
    print("|---|" + "--:|" * len(CONTENDERS))
    for row in ROWS:
        rates = asyncio.run(measure(row, options.rounds, options.seconds))
        print(f"| {row.title} | {' | '.join(f'{rate:,.0f}' for rate in rates.values())} |")


if __name__ == "__main__":
    main()
