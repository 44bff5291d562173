"""A project as ``manage.py`` and the test client use it: nobody imports its wsgi.py."""

import asyncio
import sys
from collections.abc import Iterator
from types import ModuleType

import django
import pytest
from django.conf import settings
from django.core.management import BaseCommand, call_command
from django.core.wsgi import get_wsgi_application
from django.db import transaction
from django.http import HttpResponse, StreamingHttpResponse
from django.test import Client, override_settings
from django.urls import path

from stanchion import Container, Scope, factory
from stanchion.integrations.django import Inject, inject, setup

SCOPE_MIDDLEWARE = "stanchion.integrations.django.ScopeMiddleware"

settings.configure(
    ALLOWED_HOSTS=["testserver"],
    DATABASES={"default": {"ENGINE": "django.db.backends.sqlite3", "NAME": ":memory:"}},
    MIDDLEWARE=["django.middleware.http.ConditionalGetMiddleware", SCOPE_MIDDLEWARE],
    ROOT_URLCONF=__name__,
    SECRET_KEY="only for tests",
    WSGI_APPLICATION="wsgi.application",
)
django.setup()

log = []


class Tx(list):
    pass


@factory(scope=Scope.REQUEST)
def atomic() -> Iterator[Tx]:
    tx = Tx()
    try:
        with transaction.atomic():
            yield tx
    except Exception as error:
        log.append(f"rollback {type(error).__name__}")
        raise
    log.append(tx)


class LazyModule(ModuleType):
    @property
    def application(self):
        return setup(get_wsgi_application(), Container(components=[atomic]))


sys.modules["wsgi"] = LazyModule("wsgi")


@inject
def write(row, tx: Inject[Tx]):
    tx.append(row)


class Seed(BaseCommand):
    @inject
    def handle(self, *args, tx: Inject[Tx], **options):
        write("helper")
        tx.append("command")
        if options["verbosity"] == 0:
            raise KeyError


@inject
async def awrite(row, tx: Inject[Tx]):
    tx.append(row)


@inject
def rows(tx: Inject[Tx]):
    tx.append("row")
    yield len(log)


@inject
def order(request, tx: Inject[Tx]):
    tx.append("order")
    transaction.on_commit(lambda: write("receipt"))
    return HttpResponse()


@inject
def download(request, tx: Inject[Tx]):
    return StreamingHttpResponse(iter("ab"), headers={"ETag": '"v1"'})


class Early:
    def __init__(self, get_response): ...

    @inject
    def __call__(self, request, tx: Inject[Tx]): ...


urlpatterns = [path("order", order), path("download", download)]


def logged():
    entries = log.copy()
    log.clear()
    return entries


call_command(Seed())
assert logged() == [["helper", "command"]]
with pytest.raises(KeyError):
    call_command(Seed(), verbosity=0)
assert logged() == ["rollback KeyError"]

asyncio.run(awrite("async"))
assert logged() == [["async"]]
assert (list(rows()), logged()) == ([0], [["row"]])

Client().get("/order")
assert logged() == [["receipt"], ["order"]]

assert Client().get("/download", headers={"If-None-Match": '"v1"'}).status_code == 304
assert logged() == ["rollback Aborted"]
first, second = Client().get("/download"), Client().get("/download")
assert (first.getvalue(), second.getvalue()) == (b"ab", b"ab")

with (
    override_settings(MIDDLEWARE=[f"{__name__}.Early", SCOPE_MIDDLEWARE]),
    pytest.raises(TypeError, match="Early after ScopeMiddleware"),
):
    setup(get_wsgi_application(), Container(components=[atomic]))
