"""Middleware and exception handlers that come between a handler and its client."""

import asyncio
from collections.abc import Iterator
from contextlib import suppress
from contextvars import ContextVar
from dataclasses import dataclass

import anyio
import litestar
from fastapi import Depends, FastAPI
from fastapi.routing import APIRoute
from starlette.applications import Starlette
from starlette.background import BackgroundTask
from starlette.middleware import Middleware
from starlette.responses import FileResponse, RedirectResponse, Response
from starlette.routing import Route

from stanchion import Container, Scope, factory
from stanchion.integrations import Inject, fastapi, starlette
from stanchion.integrations import litestar as on_litestar
from tests.integrations.asgi.plain_app import respond
from tests.integrations.ledger import Transaction, make_container
from tests.integrations.life_cycle.hosts import serve_asgi


def status_of(app):
    with serve_asgi(app) as served:
        return served.client.get("/").status_code


@dataclass(frozen=True)
class Buffering:
    app: object

    async def __call__(self, scope, receive, send):
        kept = []

        async def keep(message):
            kept.append(message)

        await self.app(scope, receive, keep)
        for message in kept:
            await send(message)


def test_litestar_rolls_back_a_route_that_its_middleware_cancels(log):
    limits = []

    def impatient(app):
        async def call(scope, receive, send):
            with anyio.CancelScope() as limit:
                limits.append(limit)
                await app(scope, receive, send)
            await respond(send, "", 504)

        return call

    @on_litestar.inject
    async def write(tx: Inject[Transaction]):
        tx.append("half")

    @litestar.get("/")
    async def transfer() -> None:
        await write()
        limits[0].cancel()
        await anyio.sleep_forever()

    app = litestar.Litestar([transfer], middleware=[impatient], logging_config=None)
    on_litestar.setup(app, make_container(log))
    assert (status_of(app), log) == (504, ["start", "rollback ['half']", "stop"])


def test_an_exception_after_the_route_rolls_back_though_it_is_answered_by_a_redirect(log):
    async def quota(tx: fastapi.Inject[Transaction]):
        yield
        raise PermissionError

    checked = Depends(quota, scope="function")
    app = FastAPI(exception_handlers={PermissionError: lambda *_: RedirectResponse("/", 303)})
    app.get("/", dependencies=[checked])(lambda: None)
    fastapi.setup(app, make_container(log))
    assert status_of(app) in (303, 500)  # FastAPI 0.121 leaves the dependency too late to redirect.
    assert log == ["start", "rollback []", "stop"]


def test_a_retry_in_a_task_of_its_own_lets_a_generator_reset_its_variable():
    variable, outcomes, tries = ContextVar("variable"), [], iter([LookupError, None])

    @factory(scope=Scope.REQUEST)
    def number() -> Iterator[int]:
        token = variable.set(1)
        try:
            yield 1
        finally:
            variable.reset(token)
            outcomes.append("reset")

    class Retrying(APIRoute):
        def get_route_handler(self):
            inner = super().get_route_handler()

            async def handler(request):
                with suppress(LookupError):
                    return await asyncio.ensure_future(inner(request))
                return await asyncio.ensure_future(inner(request))

            return handler

    async def count(number: fastapi.Inject[int]):
        if error := next(tries):
            raise error

    app = FastAPI()
    app.router.add_api_route("/", count, route_class_override=Retrying)
    fastapi.setup(app, Container(components=[number]))
    assert (status_of(app), outcomes) == (200, ["reset", "reset"])


def test_a_background_task_waits_for_the_commit_behind_a_frozen_middleware_that_buffers(log):
    @starlette.inject
    async def order(request, tx: Inject[Transaction]):
        return Response(background=BackgroundTask(log.append, "mail"))

    app = Starlette(routes=[Route("/", order, middleware=[Middleware(Buffering)])])
    starlette.setup(app, make_container(log))
    assert (status_of(app), log) == (200, ["start", "commit []", "mail", "stop"])


async def test_a_file_is_not_left_to_the_server_to_send_before_the_commit(log):
    @starlette.inject
    async def download(request, tx: Inject[Transaction]):
        return FileResponse(__file__)

    async def send(message):
        log.append(message["type"])

    starlette.setup(
        app := Starlette(routes=[Route("/", download)]), container := make_container(log)
    )
    offers = {"asgi": {"spec_version": "2.4"}, "extensions": {"http.response.pathsend": {}}}
    request = {"type": "http", "method": "GET", "path": "/", "headers": [], **offers}
    async with container:
        await app(request, anyio.sleep_forever, send)
    assert log[-4:] == ["commit []", "http.response.start", "http.response.body", "stop"]
