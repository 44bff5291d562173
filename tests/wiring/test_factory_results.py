"""What a factory returns: an object with a lifecycle, or possibly None."""

from collections.abc import AsyncIterator, Iterator
from dataclasses import dataclass
from typing import Annotated, Optional

import anyio
import pytest

from stanchion import (
    Container,
    LifecycleError,
    Named,
    Provider,
    ResolutionError,
    Scope,
    StanchionWarning,
    alias,
    attribute,
    background,
    component,
    factory,
    lifecycle,
)
from tests.wiring import parts
from tests.wiring.parts import Db, Job, Mail, Resource, Smtp, refusal


@lifecycle
class Client(Smtp, Resource):
    async def dispose(self, error=None):
        self.calls += (error,)


def plain() -> Client:
    return Client()


async def awaited() -> Client:
    return Client()


def as_port() -> Mail:
    return Client()


def yielded() -> Iterator[Client]:
    yield Client()


@pytest.mark.parametrize("function", [plain, awaited])
async def test_lifecycle_true_runs_the_methods(function):
    c = Container(components=[component(function, lifecycle=True, scope=Scope.REQUEST)])
    error = KeyError()
    with pytest.raises(KeyError):
        async with c, c.create_scope() as scope:
            client = scope[Client]
            raise error
    assert client.calls == ("initialize", error)
    assert "level 1" in c.explain(Client)


@pytest.mark.parametrize("is_async", [False, True])
async def test_lifecycle_true_brings_the_classs_settings_and_background_methods(is_async):
    polled = anyio.Event()

    @lifecycle(stop_timeout=0)
    class Poller:
        @background
        async def poll(self):
            polled.set()

        async def dispose(self):
            await anyio.sleep_forever()

    def make() -> Poller:
        return Poller()

    async def make_async() -> Poller:
        return Poller()

    with pytest.raises(LifecycleError) as caught:
        async with Container(
            components=[factory(lifecycle=True)(make_async if is_async else make)]
        ):
            await polled.wait()
    assert caught.group_contains(TimeoutError)


@pytest.mark.parametrize("target", [plain, awaited, Client])
async def test_lifecycle_false_leaves_them_to_the_user(target):
    async with Container(components=[component(target, lifecycle=False)]) as c:
        client = c[Client]
    assert client.calls == ()


@pytest.mark.parametrize(
    "item", [plain, awaited, as_port, yielded, component(lambda: Client(), provides=Client)]
)
def test_with_neither_it_is_warned_of(item):
    with pytest.warns(StanchionWarning, match="gives a Client.*lifecycle=False") as caught:
        Container(components=[item])
    assert [each.filename for each in caught] == [__file__]


def test_no_warning_for_a_factory_that_starts_it_or_passes_one_on():
    async def started() -> AsyncIterator[Client]:
        client = Client()
        await client.initialize()
        yield client

    def chosen(primary: Annotated[Client, Named("primary")]) -> Client:
        return primary

    assert len(Container(components=[started])) == 1
    assert len(Container(components=[component(Client, name="primary"), chosen])) == 2


def test_lifecycle_true_is_refused_where_it_cannot_work():
    def reason(target):
        return str(refusal(ResolutionError, component(target, lifecycle=True)))

    assert "Mail is not a @lifecycle class" in reason(as_port)
    assert "Db is not a @lifecycle class" in reason(Db)
    assert "its own set-up" in reason(yielded)
    with pytest.raises(TypeError, match="lifecycle= takes True or False"):
        factory(lifecycle="yes")


def maybe() -> Db | None: ...
async def maybe_later() -> Optional[Db]: ...  # noqa: UP045
def maybe_yielded() -> Iterator[Db | None]:
    yield None


@dataclass
class Settings:
    db: Db | None = None


class ByKeyword:
    def __init__(self, other: int = 0, *, db: Db): ...


@pytest.mark.parametrize(
    "source",
    [
        maybe,
        maybe_later,
        maybe_yielded,
        [component(lambda: Settings(), provides=Settings), attribute(Settings, "db")],
    ],
)
def test_none_for_a_required_parameter_is_warned_of(source):
    for user in parts.component("User", Db), ByKeyword, [parts.component("U", Job), alias(Job, Db)]:
        with pytest.warns(StanchionWarning, match="may give None"):
            Container(components=[source, user])
    c = Container(components=[source])
    with pytest.warns(StanchionWarning, match=r"`Db \| None`"):
        c.register(ByKeyword)


def test_none_through_a_provider_or_a_list_is_warned_of():
    for source, hint in (maybe, Provider[Db]), (component(maybe, multi=True), list[Db]):
        with pytest.warns(StanchionWarning, match="may give None"):
            Container(components=[source, parts.component("User", hint)])


def test_no_warning_for_a_parameter_that_expects_none():
    class Defaulted:
        def __init__(self, db: Db = None): ...

    user = parts.component("User", Db | None, "Db | None", Provider[Db | None])
    assert Container(components=[maybe, user, Defaulted])[user].needs[:2] == (None, None)
