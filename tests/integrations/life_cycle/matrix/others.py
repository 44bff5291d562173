"""The matrix's app on each queue and command line, made as those in servers.py are."""

import asyncio
import queue
import time
from contextlib import asynccontextmanager, contextmanager
from functools import partial

from stanchion.integrations import Inject
from tests.integrations.life_cycle.hosts import bridge_to, on_a_loop
from tests.integrations.life_cycle.hosts.serving import started
from tests.integrations.life_cycle.matrix.cell import Boom, Ledger, async_code
from tests.servers import PATIENCE


@contextmanager
def faststream(cell, redis_url):
    from faststream import BaseMiddleware, Depends, FastStream
    from faststream.exceptions import NackMessage
    from faststream.redis import RedisBroker, RedisRouter, StreamSub

    from stanchion.integrations.faststream import inject, setup

    dependency, body = async_code(cell, inject)
    answers = queue.SimpleQueue()

    class Reporting(BaseMiddleware):
        async def consume_scope(self, call_next, msg):
            try:
                answers.put(await call_next(msg) == 1)
            except Exception:
                answers.put(False)
                raise NackMessage from None

    class Catching(BaseMiddleware):
        async def consume_scope(self, call_next, msg):
            async def answer():
                return "failed"

            return await cell.through_middleware(partial(call_next, msg), answer)

    broker = RedisBroker(redis_url, middlewares=[Reporting], logger=None)
    router = RedisRouter(middlewares=[Catching], dependencies=[Depends(dependency)])

    @router.subscriber(stream=StreamSub("calling", group="shop", consumer="only"))
    async def calling(message: str) -> int:
        await body()
        return "no number" if cell.fails_in("framework") else 1

    @router.subscriber(stream=StreamSub("injecting", group="shop", consumer="only"))
    async def injecting(message: str, ledger: Inject[Ledger]) -> int:
        cell.write(ledger)
        return await calling(message)

    broker.include_router(router)
    app = FastStream(broker, logger=None)
    setup(app, cell.container())

    def ask(style):
        portal.call(partial(broker.publish, "order", stream=style))
        return answers.get(timeout=PATIENCE)

    with on_a_loop(started(app)) as (portal, _):
        yield ask


@contextmanager
def taskiq(cell, *, plain=False):
    from taskiq import InMemoryBroker, SimpleRetryMiddleware

    from stanchion.integrations.taskiq import setup

    class Retrying(SimpleRetryMiddleware):
        async def on_error(self, message, result, exception):
            while cell.open_scopes:  # A thread that has timed out is still in its attempt.
                await asyncio.sleep(0.01)
            if cell.retries():
                await super().on_error(message, result, exception)

    broker = InMemoryBroker()
    setup(broker, cell.container())
    broker.add_middlewares(Retrying(default_retry_label=True))

    def work(ledger):
        cell.write(ledger, "handler")
        with cell.caller():
            cell.write(ledger, "helper")

    async def injecting(ledger: Inject[Ledger]):
        work(ledger)
        if cell.fails_in("framework"):
            await asyncio.Event().wait()

    def injecting_in_thread(ledger: Inject[Ledger]):
        work(ledger)
        if cell.fails_in("framework"):
            time.sleep(1)

    task = broker.register_task(injecting_in_thread if plain else injecting, "injecting")

    @asynccontextmanager
    async def serving():
        await broker.startup()
        yield
        await broker.shutdown()

    async def ask(style):
        labels = {"timeout": 0.5} if cell.place == "framework" else {}
        sent = await task.kicker().with_labels(**labels).kiq()
        return not (await sent.wait_result(check_interval=0.01, timeout=PATIENCE)).is_err

    with on_a_loop(serving()) as (portal, _):
        yield partial(portal.call, ask)


@contextmanager
def celery(cell):
    from stanchion.integrations.celery import inject, setup
    from tests.integrations.celery_worker import in_memory_app, working

    app = in_memory_app()

    class Catching(app.Task):
        def __call__(self):
            try:
                return self.run()
            except Boom:
                if cell.retries():
                    raise self.retry(countdown=0) from None
                if cell.catcher == "middleware":
                    return "failed"
                raise

    @inject
    def write(place, ledger: Inject[Ledger]):
        cell.write(ledger, place)

    @app.task(name="injecting", shared=False, base=Catching)
    @inject
    def injecting(ledger: Inject[Ledger]):
        cell.write(ledger, "handler")
        with cell.caller():
            write("helper")
        return "done"

    def ask(style):
        return injecting.delay().get(PATIENCE, interval=0.01, propagate=False) == "done"

    with bridge_to(cell.container()) as bridge:
        setup(app, bridge)
        with working(app):
            yield ask


def command_line(cell, group_class, command_class, bad_parameter):
    """The classes and functions that Click and Typer have in common."""

    class Catching(group_class):
        def invoke(self, ctx):
            try:
                return super().invoke(ctx)
            except (Boom, bad_parameter):
                if cell.catcher != "middleware":
                    raise
                print("failed")

    class Retrying(command_class):
        def invoke(self, ctx):
            try:
                return super().invoke(ctx)
            except Boom:
                if cell.retries():
                    return super().invoke(ctx)
                raise

    def write(place=None, *, ledger: Inject[Ledger]):
        cell.write(ledger, place)

    def dependency(ctx):
        ctx.invoke(write)
        with cell.caller():
            ctx.invoke(write, "dependency")

    def body(ctx):
        ctx.invoke(write)
        cell.raise_in("handler")
        with cell.caller():
            ctx.invoke(write, "helper")
        print("done")

    def asking(runner, app):
        def ask(style):
            result = runner.invoke(app, [style, "many" if cell.fails_in("framework") else "1"])
            return (result.exit_code, result.stdout) == (0, "done\n")

        return ask

    return Catching, Retrying, dependency, body, asking


@contextmanager
def click(cell):
    import click
    from click.testing import CliRunner

    from stanchion.integrations.click import setup

    parts = command_line(cell, click.Group, click.Command, click.BadParameter)
    group_class, command_class, dependency, body, asking = parts
    app = group_class(callback=click.pass_context(dependency))
    setup(app, cell.container())

    @app.command(cls=command_class)
    @click.argument("count", type=int)
    @click.pass_context
    def calling(ctx, count):
        body(ctx)

    @app.command(cls=command_class)
    @click.argument("count", type=int)
    @click.pass_context
    def injecting(ctx, count, ledger: Inject[Ledger]):
        cell.write(ledger)
        body(ctx)

    yield asking(CliRunner(), app)


@contextmanager
def typer(cell):
    import typer
    from typer.core import TyperCommand, TyperGroup
    from typer.testing import CliRunner

    from stanchion.integrations.typer import setup

    parts = command_line(cell, TyperGroup, TyperCommand, typer.BadParameter)
    group_class, command_class, dependency, body, asking = parts
    app = typer.Typer(cls=group_class)
    setup(app, cell.container())

    @app.callback()
    def options(ctx: typer.Context):
        dependency(ctx)

    @app.command(cls=command_class)
    def calling(ctx: typer.Context, count: int):
        body(ctx)

    @app.command(cls=command_class)
    def injecting(ctx: typer.Context, count: int, ledger: Inject[Ledger]):
        cell.write(ledger)
        body(ctx)

    yield asking(CliRunner(), app)
