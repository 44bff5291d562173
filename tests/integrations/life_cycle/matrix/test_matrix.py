"""The answer and the commit agree, wherever an error is raised and whoever catches it.

Each host has a class of tests, made at the end of this file, and serves all its cells from one
start. A cell is left out where the host has no such place, or no such catcher.
"""

from functools import partial
from itertools import product
from typing import NamedTuple

import pytest

from tests.integrations.life_cycle.matrix import others, servers
from tests.integrations.life_cycle.matrix.cell import CATCHERS, PLACES, Cell
from tests.servers import eventually


class Host(NamedTuple):
    """One host's part of the matrix.

    Attributes:
        lacks: The places and catchers, or pairs of them, that this host does not have.
        too_late: The places whose error comes after the middleware, which cannot try again.
    """

    serve: object
    styles: tuple = ("injecting", "calling")
    lacks: tuple = ()
    too_late: tuple = ("commit",)


ONLY_INJECTING = ("injecting",)
# A group's callback and the parsing come before the command that could try again.
COMMAND = {"lacks": (("dependency", "retry"), ("framework", "retry"))}

HOSTS = {
    "fastapi": Host(servers.fastapi),
    "fastapi-plain": Host(partial(servers.fastapi, plain=True), ONLY_INJECTING),
    "starlette": Host(servers.starlette),
    "litestar": Host(servers.litestar),
    "asgi": Host(servers.asgi, ONLY_INJECTING, ("framework",), too_late=()),
    "flask": Host(servers.flask, too_late=()),
    "django-wsgi": Host(partial(servers.django, asgi=False)),
    "django-asgi": Host(partial(servers.django, asgi=True)),
    "aiohttp": Host(servers.aiohttp),
    "grpc": Host(servers.grpc, ONLY_INJECTING, ("dependency",), too_late=()),
    "faststream": Host(others.faststream),
    "taskiq": Host(others.taskiq, ONLY_INJECTING, ("dependency", "middleware"), too_late=()),
    "taskiq-plain": Host(
        partial(others.taskiq, plain=True), ONLY_INJECTING, ("dependency", "middleware"), ()
    ),
    "celery": Host(others.celery, ONLY_INJECTING, ("dependency", "framework"), too_late=()),
    "click": Host(others.click, **COMMAND),
    "typer": Host(others.typer, **COMMAND),
}


def pytest_generate_tests(metafunc):
    if "place" in metafunc.fixturenames:
        host = HOSTS[metafunc.cls.name]
        cells = [
            (style, place, catcher)
            for style, place, catcher in product(host.styles, PLACES, CATCHERS)
            if not {place, catcher, (place, catcher)} & {*host.lacks}
            # Only a helper has a caller of the user's. The dependency calls one too.
            and (catcher != "caller" or place in ("helper", "dependency"))
        ]
        metafunc.parametrize(("style", "place", "catcher"), cells)


@pytest.fixture(scope="class")
def cell():
    return Cell()


@pytest.fixture(scope="class")
def ask(request, cell):
    name = request.cls.name
    on_redis = name == "faststream"
    arguments = [request.getfixturevalue("shared_redis").new_database()] if on_redis else []
    with HOSTS[name].serve(cell, *arguments) as ask:
        yield ask


class Matrix:
    def test_the_answer_and_the_commit_agree(self, ask, cell, style, place, catcher):
        cell.begin(None, None)
        assert ask(style)
        writes = len(cell.committed)
        assert writes > 1

        cell.begin(place, catcher)
        succeeded = ask(style)
        eventually(lambda: cell.open_scopes == 0)
        if catcher == "caller":
            assert (succeeded, cell.committed) == (True, [1] * writes)
        elif catcher == "retry" and place not in HOSTS[self.name].too_late:
            # A command's group has written before the attempt that is made again.
            writes -= 2 * (self.name in ("click", "typer"))
            assert (succeeded, cell.committed) == (True, [2] * writes)
        else:
            assert (succeeded, cell.committed) == (False, [])
        assert cell.most_open_scopes == 1


for name in HOSTS:
    title = f"Test{name.title().replace('-', '')}"
    globals()[title] = type(title, (Matrix,), {"name": name})
