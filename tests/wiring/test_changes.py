"""Changing a container, and looking at it."""

from abc import ABC, abstractmethod
from collections.abc import Mapping
from typing import Annotated, NewType, TypedDict

import pytest

import stanchion
from stanchion import (
    BindingConflictError,
    CaptiveDependencyError,
    CircularDependencyError,
    Container,
    Named,
    PortMismatchError,
    Profile,
    Scope,
    ServiceNotFoundError,
    adapter,
    lifecycle,
    reset_global_container,
    service,
)
from tests.wiring.parts import HOT, Cache, Db, FakeMail, Mail, Resource, Smtp, component


def test_instances_win_over_declarations():
    @adapter.for_(Mail)
    class Real(Smtp):
        def __init__(self, unbound: Db): ...

    fake = FakeMail()
    later = Container()
    later.register_instance(Mail, fake)
    later.scan(profile=Profile.TEST)
    assert Container(Profile.TEST, instances={Mail: fake})[Mail] is later[Mail] is fake


async def test_instances_are_never_started_or_disposed():
    @lifecycle
    class Pool(Resource): ...

    async with Container(components=[Pool], instances={Pool: Pool()}) as c:
        pool = c[Pool]
    assert pool.calls == ()


def test_batch_is_all_or_nothing():
    c = Container(components=[Db])
    db = c[Db]
    with pytest.raises(ServiceNotFoundError):
        c.register(Cache, component("User", Smtp))
    assert (c.list_registered(), c[Db]) == ([Db], db)
    c.register(user := component("User", Smtp), Smtp)
    assert c[user].needs == (c[Smtp],)


def test_later_binding_is_checked_against_what_optionally_wants_it():
    class Wants:
        def __init__(self, db: Db | None = None):
            self.db = db

    def circular(wants: Wants) -> Db: ...

    c = Container(components=[Wants])
    with pytest.raises(CircularDependencyError):
        c.register(circular)

    @adapter.for_(Db, scope=Scope.REQUEST)
    class Scoped: ...

    with pytest.raises(CaptiveDependencyError):
        c.register(Scoped)
    c.register(Db)
    assert c[Wants].db is c[Db]


def test_replace_evicts_only_what_was_built_on_the_key():
    def another() -> Db:
        return Db()

    user = component("User", Db)
    c = Container(components=[user, Db, Cache])
    old, cache = c[user], c[Cache]
    c.register(another, replace=True)
    assert c[user].needs == (c[Db],) != old.needs
    assert c[Cache] is cache


def test_replacement_must_be_active():
    @adapter.for_(Mail, profile=Profile.PRODUCTION)
    class Real(Smtp): ...

    with pytest.raises(ValueError, match="not active in profile TEST"):
        Container(Profile.TEST).register(Real, replace=True)


@pytest.mark.parametrize(
    "change",
    [
        lambda c: c.register(Db),
        lambda c: c.bind(Db, Cache),
        lambda c: c.register_instance(Db, Db()),
        lambda c: c.register_singleton(Db, lambda: 1),
        lambda c: c.register_factory(Db, lambda: 1),
        lambda c: c.register_class(Db, Db),
    ],
)
def test_binding_a_key_twice_is_a_conflict(change):
    c = Container(components=[Db])
    with pytest.raises(BindingConflictError, match="Db is bound twice"):
        change(c)
    assert c.list_registered() == [Db]


def test_bind_shares_the_instance():
    c = Container(components=[Smtp])
    c.bind(Mail, Smtp)
    c.bind(Mail, FakeMail, name="fake")
    assert (c[Mail], c.resolve(Mail, "fake")) == (c[Smtp], c[FakeMail])
    with pytest.raises(PortMismatchError):
        c.bind(Mail, Db, name="wrong")
    assert not c.is_registered(Db)


def test_bind_to_another_port():
    class Sender(ABC):
        @abstractmethod
        def send(self): ...

    c = Container(instances={Sender: Smtp()})
    c.bind(Mail, Sender)
    assert c[Mail] is c[Sender]


def test_bind_follows_a_multi_adapter_that_is_rebuilt():
    @adapter.for_(Mail, multi=True)
    class One(Smtp):
        def __init__(self, db: Db):
            self.db = db

    c = Container(components=[One, Db])
    c.bind(Smtp, One)
    with c.override(Db, "other"):
        assert c[Smtp].db == "other"
        assert c[list[Mail]] == [c[Smtp]]


def test_functions_and_classes_under_a_given_key():
    def cache(db: Db):
        return [db]

    c = Container()
    c.register_singleton(Db, lambda: Db())
    c.register_factory(Cache, cache)
    c.register_class(Mail, Smtp)
    assert c[Cache] == [c[Db]]
    assert [c[key] is c[key] for key in (Db, Cache, Mail)] == [True, False, False]


class Options(TypedDict):
    size: int


@pytest.mark.parametrize(
    ("key", "right", "wrong"),
    [
        (Db, Db(), Cache()),
        (Db, Db(), Db),
        (Mail, Smtp(), Db()),
        (NewType("Dsn", str), "dsn", 1),
        (list[str], [], ()),
        (Mapping[str, int], {}, []),
        (float, 1, "1"),
        (Db | None, None, 1),
        (Options, {"size": 1}, 1),
    ],
)
def test_register_instance_checks_the_type(key, right, wrong):
    c = Container()
    with pytest.raises(TypeError, match="is no"):
        c.register_instance(key, wrong)
    c.register_instance(key, right)
    assert c[key] is right


def test_reset_drops_instances_and_keeps_bindings():
    user = component("User", Db, scope=Scope.FACTORY)
    c = Container(components=[Db, user], instances={Cache: (cache := Cache())})
    [old] = {c[user].needs[0] for _ in range(HOT)}
    c.reset()
    assert c[user].needs == (c[Db],) != (old,)
    assert c[Cache] is cache


async def test_resource_registered_while_running():
    @lifecycle
    class Late(Resource): ...

    async with Container() as c:
        c.register(Late)
        late = await c.aresolve(Late)
        c.reset()
        assert c[Late] is late
    assert late.calls == ("initialize", "dispose")


def test_validate_checks_the_given_keys():
    c = Container(components=[Db])
    c.validate()
    with pytest.raises(ServiceNotFoundError) as caught:
        c.validate(Db, Cache, Smtp)
    assert len(caught.value.problems) == 2


def test_looking():
    @service(name="main")
    class Main: ...

    @adapter.for_(Mail, profile=Profile.PRODUCTION)
    class Real(Smtp): ...

    @adapter.for_(Mail, profile=Profile.TEST, multi=True)
    class Fake(Smtp): ...

    assert (Container().is_empty(), Container().active_profile) == (True, None)
    c = Container("test")
    assert c.list_registered() == [Annotated[Main, Named("main")], list[Mail]]
    assert (len(c), c.is_empty(), c.active_profile) == (2, False, Profile.TEST)
    assert all(map(c.is_registered, [*c.list_registered(), Mail]))
    assert (c.is_registered(Main), c.is_registered(Main, "main")) == (False, True)
    assert c.get_adapters_for(Mail) == {Profile.PRODUCTION: Real, Profile.TEST: Fake}


def test_global_container_is_reset_in_place():
    c = stanchion.container
    assert c.is_empty()
    try:
        c.scan(profile=Profile.TEST)
        c.register(Db)
        assert isinstance(c[Db], Db)
    finally:
        reset_global_container()
    assert (stanchion.container, c.is_empty(), c.active_profile) == (c, True, None)
    with pytest.raises(ServiceNotFoundError):
        c[Db]


def test_bind_finds_an_implementation_under_its_port():
    @adapter.for_(Mail)
    class Real(Smtp): ...

    c = Container()
    c.bind(Db, Cache)
    c.register(Real)
    c.bind(Smtp, Real)
    assert c[Smtp] is c[Mail]


@pytest.mark.parametrize(
    ("register", "is_shared"),
    [
        (lambda c: c.register_singleton(Mail, FakeMail), True),
        (lambda c: c.register_singleton_factory(Mail, FakeMail), True),
        (lambda c: c.register_transient_factory(Mail, FakeMail), False),
        (lambda c: c.register_factory(Mail, FakeMail), False),
        (lambda c: c.register_class(Mail, FakeMail), False),
        (lambda c: c.bind(Mail, FakeMail), True),
        (lambda c: c.register(stanchion.component(FakeMail, provides=Mail)), True),
    ],
)
def test_any_registration_wins_over_a_later_scan(register, is_shared):
    adapter.for_(Mail)(type("Declared", (Smtp,), {}))
    user, c = component("User", Mail), Container()
    register(c)
    c.scan()
    assert (c[user].needs[0].send(), c[Mail] is c[Mail]) == ("fake", is_shared)
