"""alias() and attribute()."""

import sys
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import Annotated, ClassVar, Generic, Protocol, TypeVar

import pytest
from pydantic import BaseModel

from stanchion import (
    BindingConflictError,
    CaptiveDependencyError,
    CircularDependencyError,
    Container,
    Named,
    PortMismatchError,
    ResolutionError,
    Scope,
    ServiceNotFoundError,
    Supplied,
    alias,
    attribute,
    component,
    decorates,
    lifecycle,
)
from tests.wiring import parts
from tests.wiring.parts import HOT, Cache, Db, FakeMail, Job, Mail, Resource, Smtp, refusal

T = TypeVar("T")


class HasDb(Protocol):
    db: Db


class Settings:
    db: Db

    def __init__(self):
        self.db = Db()


@pytest.mark.parametrize("scope", list(Scope))
def test_both_have_the_scope_of_the_original(scope):
    derived = [alias(Job, Db), attribute(HasDb, "db"), alias(HasDb, Settings)]
    c = Container(components=[derived, component(Settings, scope=scope)])
    got = []
    for _ in range(HOT):
        with c.create_scope() as inner:
            got += inner[Job], inner[Job]
            assert (inner[Job] is inner[Settings].db) is (scope != Scope.FACTORY)
    expected = {Scope.SINGLETON: 1, Scope.REQUEST: HOT, Scope.FACTORY: 2 * HOT}[scope]
    assert len(set(got)) == expected


@pytest.mark.parametrize("scope", [Scope.SINGLETON, Scope.REQUEST])
def test_resolving_an_alias_makes_no_more_calls_than_the_original(scope):
    def calls_for(key, *components):
        user = parts.component("User", key, scope=Scope.FACTORY)
        c, calls = Container(components=[component(Smtp, scope=scope), user, *components]), []
        with c.create_scope() as inner:
            for _ in range(HOT):
                inner.resolve(key), inner.resolve(user)
            before = sys.getprofile()
            sys.setprofile(lambda frame, event, _: event == "call" and calls.append(frame))
            try:
                inner.resolve(key), inner.resolve(user)
            finally:
                sys.setprofile(before)
        return len(calls)

    assert calls_for(Mail, alias(Mail, Smtp)) == calls_for(Smtp) > 0


def test_both_follow_an_override_and_a_decorator():
    @decorates(Smtp)
    def faked(inner: Smtp):
        return FakeMail()

    c = Container(components=[Smtp, faked, alias(Mail, Smtp), Settings, attribute(Settings, "db")])
    assert c[Mail] is c[Smtp] and c[Mail].send() == "fake"
    before, other = c[Db], Settings()
    with c.override(Settings, other):
        assert c[Db] is other.db
    assert c[Db] is before


def test_names():
    original = Annotated[Smtp, Named("bulk")]
    c = Container(
        components=[
            component(Smtp, name="bulk"),
            alias(Mail, original, name="news"),
            alias(Smtp, original),
            attribute(Settings, "db", name="main"),
        ],
        instances={Settings: Settings()},
    )
    assert c.resolve(Mail, "news") is c[Smtp] is c[original]
    assert c.resolve(Db, "main") is c[Settings].db and not c.is_registered(Db)


def test_attribute_is_keyed_by_any_kind_of_hint():
    @dataclass
    class Base(Generic[T]):
        item: T

    class Owner(Base[Job]):
        shared: ClassVar[Cache] = Cache()

        @property
        def mail(self) -> "Mail":
            return Smtp()

        @cached_property
        def db(self) -> Annotated[Db, Named("replica")]:
            return Db()

    class Model(BaseModel):
        port: int = 80

    owner = Owner(Job())
    members = [attribute(Owner, name) for name in ("item", "shared", "mail", "db")]
    c = Container(
        components=[members, attribute(Model, "port")], instances={Owner: owner, Model: Model()}
    )
    assert (c[Job], c[Cache], c.resolve(Db, "replica")) == (owner.item, owner.shared, owner.db)
    assert (c[Mail].send(), c[int]) == ("smtp", 80)


def test_attribute_of_a_supplied_value():
    c = Container(components=[Supplied[Settings], attribute(Settings, "db")])
    for settings in [Settings() for _ in range(HOT)]:
        with c.create_scope(values={Settings: settings}) as scope:
            assert scope[Db] is settings.db


async def test_attribute_of_a_resource_is_read_again_after_each_start():
    @lifecycle
    class Engine(Resource):
        db: Db

        async def initialize(self):
            self.db = Db()

    seen = []

    def user(db: Db) -> Iterator[Job]:
        seen.append(db)
        yield Job()

    c = Container(components=[Engine, attribute(Engine, "db"), user])
    for _ in range(2):
        async with c:
            assert seen[-1] is c[Db] is c[Engine].db
    assert seen[0] is not seen[1]


def test_are_checked_up_front():
    class Bare:
        def __init__(self):
            self.db = Db()

    def message(error_type, *components):
        error = refusal(error_type, *components)
        assert error.filename == __file__ or error_type is PortMismatchError
        return str(error)

    assert "Mail is an alias of it" in message(ServiceNotFoundError, alias(Mail, Smtp))
    assert "as Settings.db" in message(ServiceNotFoundError, attribute(Settings, "db"))
    assert "lacks send()" in message(PortMismatchError, alias(Mail, Db), Db)
    assert "bound twice" in message(BindingConflictError, Db, Settings, attribute(Settings, "db"))
    assert "itself" in message(CircularDependencyError, alias(Db, Job), alias(Job, Db))
    assert "provides=" in message(ResolutionError, Bare, attribute(Bare, "db"))
    assert "no attribute 'bd'" in message(ResolutionError, Bare, attribute(Bare, "bd", provides=Db))
    assert "what T stands for" in message(ResolutionError, alias(list[T], set[T]))
    scoped = [component(Settings, scope=Scope.REQUEST), attribute(Settings, "db")]
    assert "Db (request)" in message(
        CaptiveDependencyError, scoped, component(parts.component("U", Db))
    )
    assert type(Container(components=[Bare, attribute(Bare, "db", provides=Db)])[Db]) is Db


@pytest.mark.parametrize(
    ("mistake", "message"),
    [
        (lambda: alias("Mail", Smtp), "the new key first"),
        (lambda: alias(Mail, Smtp()), "that it stands for second"),
        (lambda: alias(Mail, lambda: Smtp()), "that it stands for second"),
        (lambda: alias(Mail, Mail), "two different keys"),
        (lambda: attribute(Settings(), "db"), "the owner's key first"),
        (lambda: attribute(Settings, "db.url"), "one attribute"),
        (lambda: attribute(Settings, "db", provides=[Db]), "provides="),
    ],
)
def test_misuse(mistake, message):
    with pytest.raises((TypeError, ValueError), match=message):
        mistake()


def test_are_drawn():
    c = Container(components=[Settings, attribute(Settings, "db"), alias(Job, Db)])
    assert c.explain(Job).splitlines() == [
        "Job (alias)",
        "└── Db -> Settings.db (attribute, singleton)",
        "    └── Settings (singleton)",
    ]
    assert "Db<br>from Settings.db<br>singleton" in c.graph()
    assert c.graph("dot").count(" -> ") == 2
    assert "Settings.db  attribute  singleton" in c.debug()
