from contextlib import ExitStack
from typing import Annotated

import pytest

from stanchion import (
    BindingConflictError,
    CaptiveDependencyError,
    Container,
    Named,
    Provider,
    Scope,
    ServiceNotFoundError,
    adapter,
    lifecycle,
)
from tests.wiring.parts import HOT, Cache, Db, FakeMail, Mail, Resource, Smtp, component


def enter(override):
    """Enter an override, and return the function that leaves it."""
    stack = ExitStack()
    stack.enter_context(override)
    return stack.close


def test_evicts_what_was_built_on_the_key_and_restores_it():
    repo = component("Repo", Db)
    top = component("Top", repo)
    c = Container(components=[Db, Cache, repo, top])
    before = c[top], c[Db], c[Cache]
    with pytest.raises(KeyError), c.override(Db, "fake"):
        assert c[top].needs[0].needs == ("fake",)
        assert c[Cache] is before[2]
        raise KeyError
    assert (c[top], c[Db], c[Cache]) == before


def test_overrides_nest():
    user = component("User", Db, Cache)
    c = Container(components=[Db, Cache, user])
    with c.override(Db, 1):
        outer = c[user]
        with c.override(Cache, 2), c.override(Db, None):
            assert c[user].needs == (None, 2)
        assert c[user] is outer


def test_reaches_open_scopes_hot_keys_and_providers():
    handler = component("Handler", Db, scope=Scope.REQUEST)
    lazy = component("Lazy", Provider[Db])
    c = Container(components=[Db, handler, lazy])
    with c.create_scope() as scope:
        [before] = {scope[handler] for _ in range(HOT)}
        [provider] = c[lazy].needs
        with c.override(Db, "fake"):
            assert {scope[handler].needs for _ in range(HOT)} == {("fake",)}
            assert provider.get() == "fake"
        assert (scope[handler], provider.get()) == (before, c[Db])


def test_use_builds_a_class_or_factory_in_the_scope_of_the_original():
    def wrapped(cache: Cache):
        return [cache]

    scoped = component("Scoped", scope=Scope.REQUEST)
    c = Container(components=[Cache, scoped], instances={Annotated[Mail, Named("x")]: Smtp()})
    with c.override(scoped, use=wrapped), c.override(Mail, use=FakeMail, name="x"):
        with c.create_scope() as one, c.create_scope() as two:
            assert one[scoped] == [c[Cache]]
            assert one[scoped] is one[scoped] is not two[scoped]
        assert c.resolve(Mail, "x").send() == "fake"


def test_refused_override_changes_nothing():
    user = component("User", Db)
    c = Container(components=[Db, user])
    before = c[user]
    for error, override in [
        (ServiceNotFoundError, c.override(Cache, 1)),
        (ServiceNotFoundError, c.override(Db, use=component("Needy", Cache))),
        (CaptiveDependencyError, c.override(Db, use=component("Brief", scope=Scope.REQUEST))),
        (TypeError, c.override(Db)),
        (TypeError, c.override(Db, 1, use=Db)),
    ]:
        with pytest.raises(error):
            enter(override)
        assert c[user] is before


def test_leaving_out_of_order():
    user = component("User", Db, Cache)
    c = Container(components=[Db, Cache, user])
    before = c[user]
    first, second = enter(c.override(Db, 1)), enter(c.override(Cache, 2))
    first()
    assert c[user].needs == (before.needs[0], 2)
    second()
    assert c[user] is before


def test_override_that_a_later_one_rests_on_ends_with_that_one():
    scoped = component("Scoped", scope=Scope.REQUEST)
    c = Container(components=[Db, scoped])
    db = c[Db]
    first = enter(c.override(scoped, "ready"))
    second = enter(c.override(Db, use=component("Holder", scoped)))
    first()
    assert c[Db].needs == ("ready",)
    second()
    with c.create_scope() as scope:
        assert (c[Db], type(scope[scoped])) == (db, scoped)


def test_change_during_an_override_outlasts_it():
    early, late = component("Early", Db), component("Late", Db)
    c = Container(components=[Db, early])
    with c.override(Db, "fake"):
        kept = c[early]
        c.register(late)
        assert (c[early], c[late].needs) == (kept, ("fake",))
    assert c[late].needs == (c[Db],)


async def test_overridden_resources_never_run():
    async def pool() -> Db:
        raise AssertionError

    @adapter.for_(Mail, multi=True)
    @lifecycle
    class Real(Smtp, Resource):
        async def initialize(self):
            raise AssertionError

    c = Container(components=[pool, Real])
    with c.override(Db, "plain"), c.override(list[Mail], ["fake"]):
        assert c[Db] == "plain"
        async with c:
            assert (await c.aresolve(Db), c[list[Mail]]) == ("plain", ["fake"])
    assert isinstance(c[list[Mail]][0], Real)


@pytest.mark.parametrize("scope", [Scope.SINGLETON, Scope.REQUEST])
async def test_running_resource_is_not_evicted(scope):
    @adapter.for_(Cache, scope=scope)
    @lifecycle
    class Pool(Resource):
        def __init__(self, db: Db): ...

    async with Container(components=[Pool, Db]) as c, c.create_scope() as inner:
        pool = inner[Cache]
        for key in Cache, Db:
            with pytest.raises(BindingConflictError, match="running: Pool"):
                enter(c.override(key, "fake"))
        with pytest.raises(BindingConflictError, match="running: Pool"):
            c.register(Db, replace=True)
        assert inner[Cache] is pool
    assert pool.calls == ("initialize", "dispose")


async def test_resource_that_outlives_its_override_is_still_disposed():
    @lifecycle
    class Fake(Resource): ...

    async with Container(components=[Db]) as c:
        with c.override(Db, use=Fake):
            fake = await c.aresolve(Db)
        assert isinstance(c[Db], Db)
    assert fake.calls == ("initialize", "dispose")
