"""FastAPI requests per second of processor time: ``python -m benchmarks.web``.

The apps are called in this process, since a server and a client would add the same cost to each
and drown the difference. The apps take turns in many short shuffled rounds. An app's figure is the
median of its ratios to the first app, so that a slow spell cancels out.

Hints here are not strings, because FastAPI and dishka could not resolve the local names in them.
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
from typing import Annotated, Any, ClassVar, NamedTuple

from fastapi import Depends, FastAPI

from benchmarks.checks import WrongResult
from stanchion import Container, Scope, factory, service
from stanchion.integrations.fastapi import Inject, setup

Message = MutableMapping[str, Any]

REQUESTS_PER_ROUND = 25
WARM_UP = 100


class Row(NamedTuple):
    """One kind of route.

    Attributes:
        takes_all: The handler has all five objects as parameters, and not only the top one.
        tear_down: The session comes from a generator.
        in_thread: The handler is a plain ``def``, and its one object is built on a plain generator.
        has_model: A ``def`` route has a response model, which FastAPI validates in a thread.
        clients: How many requests are under way at a time.
    """

    title: str
    takes_all: bool = False
    tear_down: bool = False
    in_thread: bool = False
    has_model: bool = False
    clients: int = 1


ROWS = [
    Row("def: a plain generator, 20 at a time", tear_down=True, in_thread=True, clients=20),
    Row("def: the same, with a model", tear_down=True, in_thread=True, has_model=True, clients=20),
    Row("async def: the handler takes five objects", takes_all=True),
    Row("async def: it takes one, built on the other four"),
    Row("async def: the same, and one has an async tear-down", tear_down=True),
]


class Session:
    numbers: Iterator[int] = count()
    closed: ClassVar[list[None]] = []  # Not a number, since several threads add to it.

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
        Session.closed.append(None)


def open_blocking_session() -> Iterator[Session]:
    try:
        yield Session()
    finally:
        Session.closed.append(None)


def def_route_with_depends(row: Row) -> FastAPI:
    """A second dependency for `Users` would cost another trip to a thread, so there is none."""
    app = FastAPI()

    @app.get("/", response_model=list[int] if row.has_model else None)
    def route(session: Annotated[Session, Depends(open_blocking_session)]) -> list[int]:
        return [Users(session).session.number]

    return app


def def_route_with_dishka(row: Row) -> FastAPI:
    """dishka closes the generator on the event loop, so one that blocks would stall the server."""
    import dishka
    from dishka.integrations.fastapi import FromDishka, inject_sync, setup_dishka

    provider = dishka.Provider(scope=dishka.Scope.REQUEST)
    provider.provide_all(open_blocking_session, Users)
    app = FastAPI()
    setup_dishka(dishka.make_container(provider), app)

    @app.get("/", response_model=list[int] if row.has_model else None)
    @inject_sync
    def route(users: FromDishka[Users]) -> list[int]:
        return [users.session.number]

    return app


def def_route_with_stanchion(row: Row) -> FastAPI:
    app = FastAPI()
    setup(app, Container(components=[open_blocking_session, Users]))

    @app.get("/", response_model=list[int] if row.has_model else None)
    def route(users: Inject[Users]) -> list[int]:
        return [users.session.number]

    return app


def with_depends(row: Row) -> FastAPI:
    if row.in_thread:
        return def_route_with_depends(row)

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
    if row.in_thread:
        return def_route_with_dishka(row)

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


factory(scope=Scope.REQUEST)(open_blocking_session)
# Inline, since dishka and Depends also run an async generator in the request's own task.
factory(scope=Scope.REQUEST, inline=True)(open_session)
for _cls in Session, Users, Orders, Prices, Checkout:
    service(scope=Scope.REQUEST)(_cls)


def with_stanchion(row: Row) -> FastAPI:
    if row.in_thread:
        return def_route_with_stanchion(row)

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

    async def request() -> list[Message]:
        sent: list[Message] = []
        unread = [{"type": "http.request", "body": b""}]

        async def receive() -> Message:
            # After the body, a server says nothing more until the client leaves.
            return unread.pop() if unread else await asyncio.Future()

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
    """Check that each request had one session of its own, which was closed if it had to be."""
    sessions = set()
    for start, body in responses:
        numbers = json.loads(body["body"])
        if start["status"] != 200 or len(set(numbers)) != 1:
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
            async def client() -> list[list[Message]]:
                return [await requests[name]() for _ in range(size)]

            Session.closed.clear()
            began = process_time()
            by_client = await asyncio.gather(*[client() for _ in range(row.clients)])
            took = process_time() - began
            responses = [response for responses in by_client for response in responses]
            check(name, responses, len(Session.closed), row.tear_down)
            await asyncio.sleep(0)
            return took / len(responses)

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
    print(f"| Requests per second, and as a multiple of Depends | {' | '.join(CONTENDERS)} |")
    print("|---|" + "--:|" * len(CONTENDERS))
    for row in ROWS:
        rates = asyncio.run(measure(row, options.rounds, options.seconds))
        cells = [f"{rate:,.0f} ({rate / rates['Depends']:.2f})" for rate in rates.values()]
        print(f"| {row.title} | {' | '.join(cells)} |")


if __name__ == "__main__":
    main()
