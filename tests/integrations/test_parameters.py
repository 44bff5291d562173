"""Every host reads a handler's parameters in the same way."""

from __future__ import annotations

import click
import click.testing
import fastapi
import flask
import pytest
from starlette.applications import Starlette
from starlette.responses import Response
from starlette.routing import Route
from starlette.testclient import TestClient

from stanchion import Container, ResolutionError, Supplied
from stanchion.integrations import Inject
from stanchion.integrations import click as on_click
from stanchion.integrations import fastapi as on_fastapi
from stanchion.integrations import flask as on_flask
from stanchion.integrations import starlette as on_starlette
from stanchion.integrations.blocking import Bridge
from stanchion.integrations.host import BlockingHost


class Unbound: ...


def optional(
    unbound: Inject[Unbound] = "a",
    unsupplied: Inject[Supplied[int]] = "b",
    no_members: Inject[list[Unbound]] = "c",
    bound: Inject[str] = "unused",
):
    return unbound + unsupplied + no_members + bound


def optional_on_fastapi(
    unbound: on_fastapi.Inject[Unbound] = "a",
    unsupplied: on_fastapi.Inject[Supplied[int]] = "b",
    no_members: on_fastapi.Inject[list[Unbound]] = "c",
    bound: on_fastapi.Inject[str] = "unused",
):
    return unbound + unsupplied + no_members + bound


def through_flask(container):
    app = flask.Flask("shop")
    app.get("/")(optional)
    with Bridge(container) as bridge:
        on_flask.setup(app, bridge)
        return app.test_client().get("/").text


def through_click(container):
    on_click.setup(command := click.Command("shop", callback=optional), container)
    return command.main([], standalone_mode=False)


def through_blocking_host(container):
    with BlockingHost(container) as host:
        return host.inject(optional)()


def through_starlette(container):
    async def endpoint(request):
        return Response(await on_starlette.inject(optional)())

    on_starlette.setup(app := Starlette(routes=[Route("/", endpoint)]), container)
    with TestClient(app) as client:
        return client.get("/").text


def through_fastapi(container, endpoint=optional_on_fastapi):
    on_fastapi.setup(app := fastapi.FastAPI(), container)
    app.get("/")(endpoint)
    with TestClient(app) as client:
        return client.get("/").json()


def through_fastapi_dependency(container):
    async def endpoint(text=fastapi.Depends(optional_on_fastapi)):  # noqa: B008
        return text

    return through_fastapi(container, endpoint)


@pytest.mark.parametrize(
    "through",
    [
        through_flask,
        through_click,
        through_blocking_host,
        through_starlette,
        through_fastapi,
        through_fastapi_dependency,
    ],
)
def test_an_optional_parameter_keeps_its_default_if_the_scope_has_nothing(through):
    assert through(Container(instances={str: "d"})) == "abcd"


@on_starlette.inject
async def early(request, late: Inject[DefinedBelow]):
    return Response(type(late).__name__)


class DefinedBelow: ...


def test_a_string_hint_may_name_what_is_defined_below_the_function():
    on_starlette.setup(
        app := Starlette(routes=[Route("/", early)]), Container(components=[DefinedBelow])
    )
    with TestClient(app) as client:
        assert client.get("/").text == "DefinedBelow"


def test_a_string_hint_may_name_a_local_class():
    class Local: ...

    host = BlockingHost(Container(components=[Local]))

    @host.inject
    def handler(local: Inject[Local]):
        return type(local).__name__

    with host:
        assert handler() == "Local"


@pytest.mark.parametrize("caught_as", [TypeError, ResolutionError])
def test_there_is_one_refusal_of_a_parameter_that_nothing_fills(caught_as):
    async def endpoint(request, text: Inject[str]): ...

    on_starlette.setup(app := Starlette(routes=[Route("/", endpoint)]), Container())
    with pytest.raises(caught_as, match="Nothing would fill the parameter 'text'"), TestClient(app):
        pass
