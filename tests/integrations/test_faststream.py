"""What is particular to FastStream, on a real Redis. The rest is in life_cycle/."""

import asyncio
from contextlib import asynccontextmanager
from typing import Annotated

import fastapi
import pytest
from faststream import BaseMiddleware, Depends, FastStream
from faststream import TestApp as Running
from faststream.asgi import AsgiFastStream
from faststream.exceptions import AckMessage, NackMessage
from faststream.redis import RedisBroker, RedisRouter, StreamSub
from redis.asyncio import Redis
from starlette.testclient import TestClient

from stanchion import Container, ServiceNotFoundError
from stanchion.integrations import fastapi as on_fastapi
from stanchion.integrations.faststream import Inject, inject, setup
from tests.integrations.ledger import Log, Transaction, Unbound, make_container
from tests.integrations.life_cycle.hosts.serving import started
from tests.servers import PATIENCE

ORDERS = {"stream": "orders", "group": "shop", "consumer": "only"}


@pytest.fixture
def anyio_backend():
    return "asyncio"


@pytest.fixture
def broker(redis_url):
    return RedisBroker(redis_url, logger=None)


@pytest.fixture
def app(broker, log):
    app = FastStream(broker, logger=None)
    setup(app, make_container(log))
    return app


@pytest.fixture
async def redis(redis_url):
    async with Redis.from_url(redis_url) as client:
        yield client


async def deliver(app, body):
    """Run the app until one message has been through it, its acknowledgement included."""
    processed = asyncio.Event()

    class Watching(BaseMiddleware):
        async def on_receive(self):
            processed.set()  # The broker's stop waits for the rest.

    app.broker.insert_middleware(Watching)
    async with Running(app):
        await app.broker.publish(body, stream="orders")
        await asyncio.wait_for(processed.wait(), PATIENCE)


async def unacknowledged(redis):
    return (await redis.xpending("orders", "shop"))["pending"]


@pytest.mark.parametrize("ending", ["returns", "raises AckMessage"])
async def test_the_acknowledgement_and_the_reply_follow_the_commit(app, broker, redis, log, ending):
    async def look():
        log.append((await unacknowledged(redis), await redis.llen("receipts")))

    @broker.subscriber(stream=StreamSub(**ORDERS))
    @broker.publisher(list="receipts")
    async def handle(item: str, amount: int, tx: Inject[Transaction]):
        tx.append(f"{amount} {item}")
        tx.on_commit = look
        if ending != "returns":
            raise AckMessage
        return "receipt"

    await deliver(app, {"item": "tea", "amount": 2})
    await look()
    assert log == ["start", (1, 0), "commit ['2 tea']", "stop", (0, int(ending == "returns"))]


@pytest.mark.parametrize("fault", ["commit", "commit after AckMessage", "NackMessage", "result"])
async def test_what_is_not_committed_is_not_acknowledged(app, broker, redis, log, fault):
    @broker.subscriber(stream=StreamSub(**ORDERS))
    @broker.publisher(list="receipts")
    async def handle(body: str, tx: Inject[Transaction]) -> int:
        if fault.startswith("commit"):
            tx.fail_to_commit(OSError("the disk is full"))
        if fault.endswith("Message"):
            raise NackMessage if fault == "NackMessage" else AckMessage
        return "no number" if fault == "result" else 1

    await deliver(app, "tea")
    assert "commit []" not in log
    assert (await unacknowledged(redis), await redis.llen("receipts")) == (1, 0)


async def test_a_dependency_and_a_routers_subscriber_share_a_scope(app, broker, log):
    router = RedisRouter()

    @inject
    async def audit(tx: Inject[Transaction]):
        tx.append("audit")

    @router.subscriber(stream=StreamSub(**ORDERS))
    async def handle(body: str, tx: Inject[Transaction], _: Annotated[None, Depends(audit)]):
        tx.append(body)

    broker.include_router(router)
    await deliver(app, "tea")
    assert log == ["start", "commit ['audit', 'tea']", "stop"]


async def test_a_dependency_without_the_decorator_is_refused_at_start_up(app, broker):
    async def audit(tx: Inject[Transaction]): ...

    @broker.subscriber("orders")
    async def handle(body: str, _=Depends(audit)): ...  # noqa: B008

    with pytest.raises(TypeError, match=r"(?s)'tx'.*@inject"):
        async with app.lifespan_context():
            await app.start()
    await broker.stop()


def test_injected_parameters_stay_out_of_the_schema(app, broker):
    @broker.subscriber("orders")
    async def handle(item: str, amount: int, tx: Inject[Transaction]): ...

    [payload] = app.schema.to_specification().to_jsonable()["components"]["schemas"].values()
    assert list(payload["properties"]) == ["item", "amount"]


async def test_the_container_runs_around_the_lifespan_or_without_one(broker, log):
    @asynccontextmanager
    async def lifespan():
        log.append("enter")
        yield
        log.append("leave")

    app = FastStream(broker, lifespan=lifespan, logger=None)
    setup(app, make_container(log))
    async with Running(app):
        pass
    await app.start()
    await app.stop()
    assert log == ["start", "enter", "leave", "stop", "start", "stop"]


async def test_a_hook_has_a_scope_of_its_own(app, log):
    @app.after_startup
    @app.on_shutdown
    @inject
    async def hook(tx: Inject[Transaction]):
        tx.append("hook")

    async with Running(app):
        pass
    assert log == ["start", "commit ['hook']", "commit ['hook']", "stop"]


HOOKS = ["on_startup", "after_startup", "on_shutdown", "after_shutdown"]
REFUSAL = r"(?s)'tx' of unmarked.*Put @inject"


def unmarked(tx: Inject[Transaction]): ...


@asynccontextmanager
async def unmarked_lifespan(tx: Inject[Transaction]):
    yield


async def depending(_=Depends(unmarked)): ...  # noqa: B008


@pytest.mark.parametrize(
    "options",
    [*({name: [unmarked]} for name in HOOKS), {"lifespan": unmarked_lifespan}],
    ids=lambda options: next(iter(options)),
)
def test_a_hook_without_the_decorator_is_refused_at_setup(broker, log, options):
    with pytest.raises(TypeError, match=REFUSAL):
        setup(FastStream(broker, logger=None, **options), make_container(log))


@pytest.mark.parametrize("hook", [unmarked, depending])
@pytest.mark.parametrize("name", HOOKS)
async def test_one_that_is_added_later_is_refused_before_anything_starts(app, log, name, hook):
    getattr(app, name)(hook)
    with pytest.raises(TypeError, match=REFUSAL):
        async with app.lifespan_context():
            pass
    with pytest.raises(TypeError, match=REFUSAL):
        await app.start()
    assert log == []


def test_misuse_is_explained(app, broker):
    with pytest.raises(TypeError, match=r"FastStream\(broker\)"):
        setup(broker, Container())
    with pytest.raises(TypeError, match="expected a Container"):
        setup(app, make_container)


async def bill(item: str, tx: Inject[Transaction]):
    tx.append(item)


async def test_each_app_on_one_broker_uses_its_own_container(broker):
    broker.subscriber(stream=StreamSub(**ORDERS))(bill)
    logs = Log(), Log()
    apps = [FastStream(broker, logger=None) for _ in logs]
    for app, log in zip(apps, logs, strict=True):
        setup(app, make_container(log))
    for app in apps:
        await deliver(app, "tea")
    assert logs == (["start", "commit ['tea']", "stop"],) * 2


async def test_a_broker_that_a_hook_adds_is_injected(broker, log):
    broker.subscriber(stream=StreamSub(**ORDERS))(bill)
    app = FastStream(on_startup=[lambda: app.add_broker(broker)], logger=None)
    setup(app, make_container(log))
    async with Running(app):
        await broker.request("tea", stream="orders")
    assert log == ["start", "commit ['tea']", "stop"]


@pytest.mark.parametrize("place", ["subscriber", "router", "broker"])
async def test_a_listed_dependency_is_checked_at_the_start(redis_url, log, place):
    @inject
    async def guard(thing: Inject[Unbound]): ...

    def listed(here):
        return {"dependencies": [Depends(guard)] if here == place else []}

    broker, router = RedisBroker(redis_url, **listed("broker")), RedisRouter(**listed("router"))
    router.subscriber("orders", **listed("subscriber"))(bill)
    broker.include_router(router)
    setup(app := FastStream(broker), make_container(log))
    with pytest.raises(ServiceNotFoundError, match="'thing'"):
        await app.start()
    assert log == []


async def test_a_hook_that_came_before_setup_injects_without_a_lifespan(broker, log):
    @inject
    async def hook(tx: Inject[Transaction]):
        tx.append("hook")

    setup(app := FastStream(broker, on_startup=[hook], logger=None), make_container(log))
    async with started(app):
        assert log == ["start", "commit ['hook']"]


def test_a_plain_generator_dependency_is_refused():
    def entries(tx: Inject[Transaction]):
        yield tx

    with pytest.raises(TypeError, match="Make it an async generator"):
        inject(entries)


@pytest.mark.filterwarnings("ignore::DeprecationWarning")
def test_a_subscriber_of_the_fastapi_plugin_is_refused(redis_url, log):
    if not hasattr(fastapi.routing, "iter_route_contexts"):
        pytest.skip("an older FastAPI keeps no trace of an included router")
    plugin = pytest.importorskip("faststream.redis.fastapi")
    router, app = plugin.RedisRouter(redis_url), fastapi.FastAPI()

    @router.subscriber("orders")
    async def record(item: str, tx: on_fastapi.Inject[Transaction]): ...

    app.include_router(router)
    on_fastapi.setup(app, make_container(log))
    with pytest.raises(TypeError, match="from a FastStream app"), TestClient(app):
        pass


def test_an_asgi_app_answers_probes(broker, log):
    setup(app := AsgiFastStream(broker, logger=None), make_container(log), probes="/health")
    with TestClient(app) as client:
        assert [client.get(f"/health/{probe}").status_code for probe in ("live", "ready")] == [
            200
        ] * 2
    with pytest.raises(TypeError, match="AsgiFastStream"):
        setup(FastStream(broker), Container(), probes="/health")
