"""A decorator above a handler's @inject is a middleware, and the handler's own calls are not."""

import asyncio
import importlib
import inspect
from contextlib import suppress
from functools import partial, wraps

import pytest

from stanchion.integrations import Inject
from tests.integrations.django_project import django_settings, serve_django
from tests.integrations.ledger import Transaction, make_container
from tests.integrations.life_cycle.hosts import serve_asgi


class Scenario:
    """A handler whose first call fails, and whoever catches that.

    Args:
        catcher: "retry" or "answer" for a decorator, or "itself" for a handler that recurses.
    """

    def __init__(self, catcher):
        self.catcher, self.calls = catcher, 0

    def must_recurse(self):
        return self.catcher == "itself" and self.calls == 0

    def write(self, tx):
        self.calls += 1
        tx.append(self.calls)
        if self.calls == 1:
            raise LookupError

    def decorate(self, handler, answer):
        def recover(*args, **kwargs):
            return handler(*args, **kwargs) if self.catcher == "retry" else answer()

        def plain(*args, **kwargs):
            with suppress(LookupError):
                return handler(*args, **kwargs)
            return recover(*args, **kwargs)

        async def awaited(*args, **kwargs):
            with suppress(LookupError):
                return await handler(*args, **kwargs)
            result = recover(*args, **kwargs)
            return await result if inspect.iscoroutine(result) else result

        return wraps(handler)(awaited if inspect.iscoroutinefunction(handler) else plain)

    def async_handler(self, host, answer, request_type=object):
        inject = importlib.import_module(f"stanchion.integrations.{host}").inject
        depth = []

        @inject
        async def handler(request: request_type, tx: Inject[Transaction]) -> None:
            if self.must_recurse() and not depth:
                depth.append(1)
                with suppress(LookupError):
                    await handler(request)
            self.write(tx)
            return answer()

        return self.decorate(handler, answer)


def starlette(scenario, container):
    from starlette.applications import Starlette
    from starlette.responses import Response
    from starlette.routing import Route

    from stanchion.integrations.starlette import setup

    setup(
        app := Starlette(routes=[Route("/", scenario.async_handler("starlette", Response))]),
        container,
    )
    with serve_asgi(app) as served:
        served.client.get("/").raise_for_status()


def litestar(scenario, container):
    from litestar import Litestar, Request, get

    from stanchion.integrations.litestar import setup

    handler = scenario.async_handler("litestar", lambda: None, Request)
    setup(app := Litestar([get("/")(handler)], logging_config=None), container)
    with serve_asgi(app) as served:
        served.client.get("/").raise_for_status()


def aiohttp(scenario, container):
    from aiohttp import web
    from aiohttp.test_utils import TestClient, TestServer

    from stanchion.integrations.aiohttp import setup

    async def main():
        setup(app := web.Application(), container)
        app.router.add_get("/", scenario.async_handler("aiohttp", web.Response))
        async with TestClient(TestServer(app, host="127.0.0.1")) as client:
            (await client.get("/")).raise_for_status()

    asyncio.run(main())


def faststream(scenario, container, redis_url):
    from faststream import FastStream
    from faststream.redis import RedisBroker

    from stanchion.integrations.faststream import setup

    async def main():
        setup(
            app := FastStream(broker := RedisBroker(redis_url, logger=None), logger=None), container
        )
        broker.subscriber(list="orders")(scenario.async_handler("faststream", lambda: None))
        await app.start()
        try:
            await broker.request("tea", list="orders")
        finally:
            await app.stop()

    asyncio.run(main())


def django(scenario, container, kind):
    from django.http import HttpResponse
    from django.urls import path

    from stanchion.integrations.django import inject

    depth = []

    @inject
    def handler(request, tx: Inject[Transaction]):
        if scenario.must_recurse() and not depth:
            depth.append(1)
            with suppress(LookupError):
                handler(request)
        scenario.write(tx)
        return HttpResponse()

    view = scenario.decorate(handler, HttpResponse)
    with django_settings() as urls:
        if kind == "drf":
            view = importlib.import_module("rest_framework.decorators").api_view(["GET"])(view)
        elif kind == "ninja":
            api = importlib.import_module("ninja").NinjaAPI(urls_namespace=scenario.catcher)
            api.get("/")(view)
            view = api.urls
        urls.append(path("", view))
        with serve_django(container, asgi=False) as served:
            served.client.get("/").raise_for_status()


HOSTS = {host.__name__: host for host in (starlette, litestar, aiohttp, faststream)}
HOSTS |= {kind: partial(django, kind=kind) for kind in ("django", "drf", "ninja")}


@pytest.mark.parametrize("name", HOSTS)
@pytest.mark.parametrize(
    ("catcher", "outcomes"),
    [
        ("retry", ["rollback [1]", "commit [2]"]),
        ("answer", ["rollback [1]"]),
        ("itself", ["commit [1, 2]"]),
    ],
)
def test_who_catches_a_handlers_error_decides_the_outcome(request, log, name, catcher, outcomes):
    on_redis = name == "faststream"
    arguments = [request.getfixturevalue("shared_redis").new_database()] if on_redis else []
    HOSTS[name](Scenario(catcher), make_container(log), *arguments)
    assert log == ["start", *outcomes, "stop"]
