"""Generic components, which serve each specialisation that is asked for."""

import sys
from collections.abc import AsyncIterator, Mapping
from concurrent.futures import ThreadPoolExecutor, wait
from functools import partial
from typing import Generic, Protocol, TypeVar

import pytest
import typing_extensions

from stanchion import (
    AdapterNotFoundError,
    BindingConflictError,
    CaptiveDependencyError,
    CircularDependencyError,
    Container,
    Profile,
    Provider,
    Scope,
    ServiceNotFoundError,
    adapter,
    component,
    decorates,
    factory,
    lifecycle,
    service,
)
from stanchion.testing import adapters_of
from tests.wiring import parts
from tests.wiring.parts import HOT, Cache, Db, Mail, Resource, Smtp, refusal

T = TypeVar("T")
U = TypeVar("U")


class User: ...


class Admin(User): ...


class Order: ...


class Repo(Protocol[T]):
    def kind(self) -> type[T]: ...


class Sql(Generic[U]):
    def __init__(self, model: type[U], db: Db):
        self.model, self.db = model, db

    def kind(self):
        return self.model


class Inherits(Sql[U], Repo[U]): ...


class Users:
    def kind(self):
        return "closed"


def make(model: type[T], db: Db) -> Repo[T]:
    return Sql(model, db)


SQL = component(Sql, provides=Repo)
SPELLINGS = {
    "bare port": partial(component, Sql, provides=Repo),
    "port with the class's variable": partial(component, Sql, provides=Repo[U]),
    "port with another variable": partial(component, Sql, provides=Repo[T]),
    "subclass of the port": partial(component, Inherits, provides=Repo),
    "partial": partial(component, partial(Sql), provides=Repo),
    "factory": partial(component, make),
}


@pytest.mark.parametrize("spelling", SPELLINGS)
@pytest.mark.parametrize("scope", list(Scope))
def test_each_specialisation_has_its_own_instances_in_the_declared_scope(spelling, scope):
    user = parts.component("Needs", Repo[User], scope=Scope.FACTORY)
    c = Container(components=[SPELLINGS[spelling](scope=scope), Db, user])
    users, orders = set(), set()
    for _ in range(HOT):
        with c.create_scope() as inner:
            users.update([inner[Repo[User]], *inner[user].needs])
            orders.update([inner[Repo[Order]], inner[Repo[Order]]])
    expected = {Scope.SINGLETON: 1, Scope.REQUEST: HOT, Scope.FACTORY: 2 * HOT}[scope]
    assert (len(users), len(orders)) == (expected, expected)
    assert [{each.kind() for each in group} for group in (users, orders)] == [{User}, {Order}]


def test_generic_service_on_a_generic_port():
    @service
    class Crud(Generic[T]):
        def __init__(self, repo: Repo[T], many: "Repo[list[T]]"):
            self.kinds = repo.kind(), many.kind()

    c = Container(Profile.TEST, components=[Crud, SQL, Db])
    assert c.is_registered(Crud[User])
    assert c[Crud[User]].kinds == (User, list[User])
    assert c.explain(Repo[User]).splitlines() == [
        "Repo[User] -> Sql[User] (singleton, generic)",
        "├── model: type[User] (type argument)",
        "└── Db (singleton)",
    ]
    assert "Sql#91;User#93;" in c.graph()


def test_variables_follow_the_bases_and_not_their_order():
    class Pair(Protocol[T, U]): ...

    @adapter.for_(Pair)
    class Flipped(Pair[U, T], Generic[T, U]):
        def __init__(self, first: type[T], second: type[U]):
            self.got = first, second

    assert Container(Profile.TEST)[Pair[User, Order]].got == (Order, User)


def test_type_argument_reaches_a_listed_specialisation_and_a_subclass():
    class Orders(Sql[Order]): ...

    c = Container(components=[Sql[User], Orders, Db])
    assert (c[Sql[User]].model, c[Orders].model) == (User, Order)


def test_stacked_ports_share_an_instance():
    class Reader(Protocol[T]): ...

    c = Container(components=[component(Sql, provides=[Repo, Reader]), Db])
    assert c[Reader[User]] is c[Repo[User]] is not c[Repo[Order]]


def test_closed_binding_wins_even_when_it_comes_later():
    closed, user = component(Users, provides=Repo[User]), parts.component("Needs", Repo[User])
    at_once = Container(components=[SQL, Db, user, closed])
    later = Container(components=[SQL, Db, user])
    assert later[user].needs[0].kind() is User
    later.register(closed)
    for c in at_once, later:
        assert (c[user].needs[0].kind(), c[Repo[Order]].kind()) == ("closed", Order)


def test_added_later_it_fills_optional_parameters_and_replaces_its_specialisations():
    class Optional:
        def __init__(self, repo: Repo[User] = None):
            self.repo = repo

    def other(model: type[T]) -> Repo[T]:
        return "other", model

    c = Container(components=[Optional, Db])
    c.register(SQL)
    assert c[Optional].repo.kind() is User
    with pytest.raises(BindingConflictError, match="bound twice"):
        c.register(other)
    c.register(other, replace=True)
    assert (c[Optional].repo, c[Repo[Order]]) == (("other", User), ("other", Order))


class HasId(Protocol):
    id: int


class Row:
    id: int


@pytest.mark.parametrize(
    ("variable", "fits", "does_not"),
    [
        (TypeVar("V", bound=User), Admin, Order),
        (TypeVar("V", bound="User"), Admin, Order),
        (TypeVar("V", bound=User | Row), Row, Order),
        (TypeVar("V", User, Row), Row, Order),
        (TypeVar("V", bound=Mail), Smtp, Order),
        (TypeVar("V", bound=HasId), Row, Order),
    ],
)
def test_bounds_and_constraints_are_kept(variable, fits, does_not):
    def limited(model: type[variable]) -> Repo[variable]:
        return model

    c = Container(components=[limited])
    assert c[Repo[fits]] is fits
    with pytest.raises(AdapterNotFoundError, match=r"V is limited to .*, which Order is not"):
        c[Repo[does_not]]
    c.register(SQL, Db)
    assert (c[Repo[fits]], c[Repo[does_not]].kind()) == (fits, does_not)


def test_narrowest_pattern_wins_and_a_tie_is_refused():
    def lists(model: type[T]) -> Repo[list[T]]:
        return "list of", model

    def left() -> Repo[tuple[User, T]]: ...
    def right() -> Repo[tuple[T, Order]]: ...

    c = Container(components=[SQL, Db, lists, left, right])
    assert c[Repo[list[User]]] == ("list of", User)
    with pytest.raises(BindingConflictError, match="equally well by left"):
        c[Repo[tuple[User, Order]]]


def test_fallback_serves_what_no_other_does():
    Person = TypeVar("Person", bound=User)

    def people() -> Repo[Person]:
        return "person"

    c = Container(components=[component(make, fallback=True), people, Db])
    assert (c[Repo[Admin]], c[Repo[Order]].kind()) == ("person", Order)


def test_is_checked_up_front_though_nothing_asks_for_it():
    assert "parameter 'db'" in str(refusal(ServiceNotFoundError, SQL))
    refusal(CaptiveDependencyError, SQL, component(Db, scope=Scope.REQUEST))


def test_refused_specialisation_leaves_the_container_as_it_was():
    @service
    class Box(Generic[T]):
        def __init__(self, item: T):
            self.item = item

    c = Container(components=[Box, Db])
    with pytest.raises(ServiceNotFoundError, match="Nothing is bound to Cache"):
        c[Box[Cache]]
    with pytest.raises(ServiceNotFoundError, match="Say what T stands for"):
        c[Box]
    assert c.list_registered() == [Db]
    assert c[Box[Db]].item is c[Db]


def test_without_arguments_it_is_bound_as_it_is_written():
    Item = typing_extensions.TypeVar("Item", default=Db)

    @service
    class Plain(Generic[T]): ...

    @factory
    def defaulted(model: type[Item]) -> Repo[Item]:
        return model

    c = Container(Profile.TEST)
    assert c.list_registered() == [Plain, Repo[Db]]
    assert c[Plain] is c[Plain] is not c[Plain[User]]
    assert (c[Repo[Db]], c[Repo[User]]) == (Db, User)


def test_undecorated_class_serves_what_its_neighbours_ask_for():
    user = parts.component("Needs", Sql[User])
    assert Container(components=[Sql, Db, user])[Sql[Order]].model is Order


@pytest.mark.parametrize("grow", [lambda t: list[t], lambda t: tuple[t, t, t, t]])
@pytest.mark.parametrize("lazy", [False, True])
def test_endless_expansion_is_refused(grow, lazy):
    one, other = Repo[grow(T)], Repo[set[T]]

    def endless(one: Provider[one] if lazy else one, other: other) -> Repo[T]: ...

    error = refusal(CircularDependencyError, endless, parts.component("Needs", Repo[User]))
    assert "ever larger" in str(error)
    assert len(error.problems) == 1
    with pytest.raises(CircularDependencyError, match=r"Repo\[Order\] -> Repo\["):
        Container(components=[endless])[Repo[Order]]


def test_expansion_that_a_closed_binding_ends():
    def nested(inner: Repo[list[T]]) -> Repo[T]:
        return [inner]

    c = Container(components=[nested], instances={Repo[list[list[list[User]]]]: "end"})
    assert c[Repo[User]] == [[["end"]]]


def test_first_asked_for_during_an_override():
    c = Container(components=[SQL, Db, Cache])
    with c.override(Cache, 1):
        untouched = c[Repo[User]]
    with c.override(Db, "fake"):
        assert c[Repo[Order]].db == "fake"
    with c.override(Repo[Admin], "fake"):
        assert c[Repo[Admin]] == "fake"
    assert (c[Repo[User]], c[Repo[Order]].db, c[Repo[Admin]].kind()) == (untouched, c[Db], Admin)


def test_threads_that_ask_at_once_get_one_instance():
    c = Container(components=[SQL, Db])
    keys = [Repo[type(f"Entity{index}", (), {})] for index in range(20)]
    with ThreadPoolExecutor(4) as pool:
        results = list(pool.map(lambda _: [c[key] for key in keys], range(4)))
    assert results == [results[0]] * 4


def test_collections_and_decorators():
    @decorates(Repo)
    class Cached(Generic[T]):
        def __init__(self, inner: Repo[T], model: type[T]):
            self.kind = lambda: ("cached", model, inner.kind())

    members = [
        component(make, multi=True, name="made"),
        component(Users, provides=Repo[User], multi=True, priority=1),
    ]
    c = Container(components=[*members, Db, Cached])
    assert [each.kind() for each in c[list[Repo[User]]]] == [
        ("cached", User, User),
        ("cached", User, "closed"),
    ]
    assert [each.kind() for each in c[list[Repo[Order]]]] == [("cached", Order, Order)]
    assert c[Mapping[str, Repo[Admin]]]["made"].kind() is Admin

    c = Container(components=[SQL, Db, Cached])
    assert c[Repo[Order]].kind() == ("cached", Order, Order)


def test_decorator_of_one_specialisation():
    @decorates(Repo[User])
    def only_users(inner: Repo[T], model: type[T]):
        return model, inner.kind()

    c = Container(components=[SQL, Db, only_users])
    assert (c[Repo[User]], c[Repo[Order]].kind()) == ((User, User), Order)


async def test_each_specialisation_is_a_resource_of_its_own():
    started = []

    @service
    @lifecycle
    class Topic(Resource, Generic[T]):
        def __init__(self):
            started.append(self)

    @factory(scope=Scope.REQUEST)
    async def unit(model: type[T]) -> AsyncIterator[Repo[T]]:
        yield model
        started.append(model)

    parts.component("Needs", Topic[User])
    async with Container(Profile.TEST) as c:
        assert started == [c[Topic[User]]]
        late = await c.aresolve(Topic[Order])
        async with c.create_scope() as scope:
            assert await scope.aresolve(Repo[Admin]) is Admin
    assert started[1:] == [late, Admin]
    assert [topic.calls for topic in started[:2]] == [("initialize", "dispose")] * 2


def test_second_scan_and_other_profiles():
    @adapter.for_(Repo, profile=Profile.CI)
    class Real(Users, Generic[T]): ...

    c = Container(Profile.CI)
    before = c[Repo[User]]
    c.scan()
    assert c[Repo[User]] is before
    with pytest.raises(AdapterNotFoundError, match=r"Profiles that have one: CI \(Real\)"):
        Container(Profile.STAGING)[Repo[User]]


async def test_contract_finds_a_generic_adapter():
    [found] = adapters_of(Repo[User], components=[SQL, Db])
    async with found.open() as repo:
        assert repo.kind() is User


@pytest.mark.skipif(sys.version_info < (3, 12), reason="needs type parameter syntax")
@pytest.mark.parametrize("header", ["", "from __future__ import annotations"])
def test_type_parameter_syntax(project, header):
    m = project.load(f"""
        {header}
        from typing import Protocol
        from stanchion import adapter, factory

        class Repo[T](Protocol): ...
        class Box[T]: ...

        @adapter.for_(Repo)
        class Sql[M: Entity]:
            def __init__(self, model: type[M], box: Box[M]):
                self.got = model, box

        @factory
        def box[M](model: type[M]) -> Box[M]:
            return [model]

        class Entity: ...
    """)
    c = Container(Profile.TEST)
    assert c[m.Repo[m.Entity]].got == (m.Entity, [m.Entity])
    with pytest.raises(AdapterNotFoundError, match="limited to Entity"):
        c[m.Repo[int]]


@pytest.mark.parametrize("key", [Repo[User], list[Repo[User]], Mapping[str, Repo[User]]], ids=str)
def test_other_threads_never_see_half_of_a_specialisation(key):
    @decorates(Repo[T])
    def wrapped(inner: Repo[T]):
        return "wrapped"

    several = key != Repo[User]
    c = Container(
        components=[component(make, multi=several, name="a" if several else None), Db, wrapped]
    )
    asked = []

    def at_each_line_of_the_commit(frame, event, argument):
        if frame.f_code.co_name != "write_to":
            return None
        asked.append(pool.submit(c.resolve, key))
        wait(asked[-1:], timeout=0.005)  # It has answered by now, or it waits for this thread.
        return at_each_line_of_the_commit

    previous = sys.gettrace()
    with ThreadPoolExecutor(100) as pool:
        sys.settrace(at_each_line_of_the_commit)
        try:
            expected = c[key]
        finally:
            sys.settrace(previous)
    assert asked
    assert [each.result() for each in asked] == [expected] * len(asked)
