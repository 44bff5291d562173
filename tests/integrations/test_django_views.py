"""Which function Django has routed a request to, as only that one's exception is sure to count."""

import asyncio
from contextlib import suppress
from dataclasses import dataclass

from django.http import HttpResponse
from django.urls import path
from django.views import View

from stanchion.integrations.django import Inject, inject
from tests.integrations.django_project import django_settings, serve_django
from tests.integrations.ledger import Transaction, make_container


def test_a_method_may_catch_the_error_of_another_verbs_method(log):
    class Seat(View):
        @inject
        def delete(self, request, tx: Inject[Transaction]):
            tx.append("looked")
            raise LookupError

        def put(self, request):
            with suppress(LookupError):
                self.delete(request)
            return HttpResponse()

    with django_settings() as urls:
        urls.append(path("", Seat.as_view()))
        with serve_django(make_container(log), asgi=False) as served:
            assert served.client.put("/").status_code == 200
    assert log == ["start", "commit ['looked']", "stop"]


def test_a_view_need_not_be_hashable(log):
    @dataclass
    class Greeting:
        def __call__(self, request):
            return HttpResponse("hello")

    with django_settings() as urls:
        urls.append(path("", Greeting()))
        with serve_django(make_container(log), asgi=False) as served:
            assert served.client.get("/").text == "hello"


def test_a_ninja_operation_that_a_middleware_cancels_rolls_back(log):
    written = []

    def impatient(get_response):
        async def call(request):
            written.append(asyncio.Event())
            task = asyncio.ensure_future(get_response(request))
            await written[0].wait()
            task.cancel()
            await asyncio.wait([task])
            return HttpResponse(status=504)

        return call

    impatient.async_capable, impatient.sync_capable = True, False
    with django_settings(impatient) as urls:
        from ninja import NinjaAPI

        api = NinjaAPI(urls_namespace="cancelled")

        @api.get("/")
        @inject
        async def transfer(request, tx: Inject[Transaction]):
            tx.append("half")
            written[0].set()
            await asyncio.Event().wait()

        urls.append(path("", api.urls))
        with serve_django(make_container(log), asgi=True) as served:
            assert served.client.get("/").status_code == 504
    assert log == ["start", "rollback ['half']", "stop"]


def test_a_method_of_an_object_with_operations_is_not_taken_for_ninjas(log):
    @inject
    def record(tx: Inject[Transaction]):
        tx.append("sum")

    class Calculator:
        operations = ("add", "subtract")

        def view(self, request):
            record()
            return HttpResponse()

    with django_settings() as urls:
        urls.append(path("", Calculator().view))
        with serve_django(make_container(log), asgi=False) as served:
            assert served.client.get("/").status_code == 200
    assert log == ["start", "commit ['sum']", "stop"]
