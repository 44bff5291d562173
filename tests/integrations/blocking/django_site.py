from __future__ import annotations

import os
from collections.abc import AsyncIterator, Iterator

import django
from django.conf import settings

settings.configure(
    ALLOWED_HOSTS=["127.0.0.1"],
    DATABASES={
        "default": {"ENGINE": "django.db.backends.sqlite3", "NAME": os.environ["FOLDER"] + "/db"}
    },
    LOGGING_CONFIG=None,
    MIDDLEWARE=[
        "django.middleware.common.CommonMiddleware",
        "django.middleware.http.ConditionalGetMiddleware",
        *[f"{__name__}.sync_only"] * ("SYNC_MIDDLEWARE" in os.environ),
        "stanchion.integrations.django.ScopeMiddleware",
    ],
    REST_FRAMEWORK={"UNAUTHENTICATED_USER": None, "DEFAULT_AUTHENTICATION_CLASSES": []},
    ROOT_URLCONF=__name__,
    SECRET_KEY="only for tests",
)
django.setup()

# ruff: noqa: E402
import ninja
from asgiref.sync import async_to_sync, sync_to_async
from django.core.asgi import get_asgi_application
from django.core.exceptions import PermissionDenied
from django.core.wsgi import get_wsgi_application
from django.db import connection, transaction
from django.http import HttpRequest, HttpResponse, StreamingHttpResponse
from django.urls import path
from django.views import View
from ninja.errors import HttpError
from rest_framework.exceptions import APIException
from rest_framework.response import Response
from rest_framework.views import APIView

from stanchion import Scope, Supplied, factory
from stanchion.integrations.blocking import BlockingScope
from stanchion.integrations.django import Inject, inject, setup
from tests.integrations.blocking.shop import Checkout, make_container
from tests.integrations.orders import Client, Order, Unbound


class Conflict(APIException):
    status_code = 409


@factory(scope=Scope.REQUEST)
def order(request: Supplied[HttpRequest]) -> Order:
    refusals = {"drf": Conflict, "ninja": lambda: HttpError(409, "taken")}
    refusal = refusals.get(request.path.split("/")[1], PermissionDenied)
    return Order(request.GET["id"], request.GET["mode"], refusal)


class Atomic:
    pass


@factory(scope=Scope.REQUEST)
def atomic(client: Client) -> Iterator[Atomic]:
    with transaction.atomic():
        yield Atomic()


def query(sql, *parameters):
    with connection.cursor() as cursor:
        cursor.execute("create table if not exists orders (id)")
        return cursor.execute(sql, parameters).fetchall()


class Audit:
    pass


@factory(scope=Scope.REQUEST)
async def audit(order: Order, atomic: Atomic) -> AsyncIterator[Audit]:
    insert = sync_to_async(query)
    for _ in range(2):
        await insert("insert into orders values (%s)", order.id)
    yield Audit()
    await insert("insert into orders values (%s)", order.id)


def sync_only(get_response):
    return lambda request: get_response(request)


@inject
def plain(request, checkout: Inject[Checkout]):
    return HttpResponse(checkout.run())


@inject
async def asynchronous(request, checkout: Inject[Checkout]):
    return HttpResponse(await checkout.arun())


class Class(View):
    @inject
    def get(self, request, checkout: Inject[Checkout]):
        return HttpResponse(checkout.run())


@inject
def stream(request, checkout: Inject[Checkout]):
    return StreamingHttpResponse(checkout.chunks())


@inject
async def async_stream(request, checkout: Inject[Checkout]):
    return StreamingHttpResponse(checkout.achunks())


SIZED = {"Content-Length": "2000", "ETag": '"v1"'}


@inject
def sized(request, checkout: Inject[Checkout]):
    return StreamingHttpResponse(checkout.chunks(), headers=SIZED)


@inject
async def async_sized(request, checkout: Inject[Checkout]):
    return StreamingHttpResponse(checkout.achunks(), headers=SIZED)


@inject
async def helper(checkout: Inject[Checkout]):
    return checkout


@inject
def shared(request, checkout: Inject[Checkout], scope: Inject[Supplied[BlockingScope]]):
    assert async_to_sync(helper)() is checkout
    return HttpResponse(scope.run(checkout.arun))


@inject
def save(request, audit: Inject[Audit], checkout: Inject[Checkout]):
    query("insert into orders values (%s)", checkout.order.id)
    return HttpResponse(checkout.run())


@inject
async def async_save(request, audit: Inject[Audit], checkout: Inject[Checkout]):
    await sync_to_async(query)("insert into orders values (%s)", checkout.order.id)
    return HttpResponse(await checkout.arun())


def saved(request):
    return HttpResponse(len(query("select * from orders where id = %s", request.GET["id"])))


class Drf(APIView):
    @inject
    def get(self, request, checkout: Inject[Checkout]):
        return Response(checkout.run())


api = ninja.NinjaAPI()


@api.get("/plain")
@inject
def ninja_plain(request, checkout: Inject[Checkout], mode: str):
    return checkout.run()


@api.get("/async")
@inject
async def ninja_async(request, checkout: Inject[Checkout]):
    return await checkout.arun()


@inject
async def injected_chunks(checkout: Inject[Checkout]):
    async for chunk in checkout.achunks():
        yield chunk


if "UNBOUND" in os.environ:

    @api.get("/unbound")
    @inject
    def unbound(request, thing: Inject[Unbound]): ...


urlpatterns = [
    path("plain", plain),
    path("async", asynchronous),
    path("class", Class.as_view()),
    path("nothing", lambda request: HttpResponse("nothing")),
    path("stream", stream),
    path("async-stream", async_stream),
    path("sized", sized),
    path("async-sized", async_sized),
    path("late-stream", lambda request: StreamingHttpResponse(injected_chunks())),
    path("shared", shared),
    path("save", save),
    path("async-save", async_save),
    path("saved", saved),
    path("drf", Drf.as_view()),
    path("ninja/", api.urls),
]

if "UNMARKED" in os.environ:

    class Unmarked(APIView):
        def get(self, request, checkout: Inject[Checkout]): ...

    urlpatterns.append(path("unmarked", Unmarked.as_view()))

app = get_asgi_application() if "ASGI" in os.environ else get_wsgi_application()
app = setup(app, make_container(order, atomic, audit))
