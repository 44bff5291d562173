"""How a generic port's type variables are paired with those of its component."""

from dataclasses import dataclass
from typing import Generic, Protocol, TypeVar

import pytest

from stanchion import Container, ResolutionError, Scope, ServiceNotFoundError, component
from tests.wiring import parts
from tests.wiring.parts import Db, is_scoped, refusal

K, V, Id, Model = TypeVar("K"), TypeVar("V"), TypeVar("Id"), TypeVar("Model")


class Store(Protocol[K, V]): ...


@dataclass
class Swapped(Store[Id, Model], Generic[Model, Id]):
    model: type[Model]
    id: type[Id]


@dataclass
class SameNames(Store[V, K], Generic[K, V]):
    model: type[K]
    id: type[V]


@dataclass
class Unrelated(Generic[V, K]):
    model: type[V]
    id: type[K]


def swapped(model: type[Model], id: type[Id]) -> Swapped[Model, Id]:
    return Swapped(model, id)


def as_port(model: type[Model], id: type[Id]) -> Store[Id, Model]:
    return Swapped(model, id)


@pytest.mark.parametrize("port", [Store, Store[K, V]])
@pytest.mark.parametrize("target", [Swapped, SameNames, Unrelated, swapped, as_port])
def test_arguments_follow_the_base_class(target, port):
    store = Container(components=[component(target, provides=port)])[Store[int, str]]
    assert (store.id, store.model) == (int, str)


def test_a_base_class_that_fixes_one_argument():
    @dataclass
    class ById(Store[int, Model]):
        model: type[Model]

    c = Container(components=[component(ById, provides=Store[K, V])])
    assert c[Store[int, str]].model is str
    assert not c.is_registered(Store[str, str])


class Section: ...


class MailSection(Section): ...


class DbSection(Section): ...


S = TypeVar("S", bound=Section)


def load(kind: type[S]) -> S:
    return kind()


def test_a_bare_type_variable_serves_each_class_within_its_bound():
    user = parts.component("User", MailSection, Container)
    c = Container(components=[load, user], instances={DbSection: "given"})
    assert c[user].needs == (c[MailSection], c)
    assert (type(c[Section]), c[DbSection]) == (Section, "given")
    with pytest.raises(ServiceNotFoundError):
        c.resolve(Db)
    assert is_scoped(Container(components=[component(load, scope=Scope.REQUEST)]), DbSection)


def test_the_narrower_bound_wins_also_when_it_is_registered_later():
    M = TypeVar("M", bound=MailSection)

    def load_mail(kind: type[M]) -> M:
        return "mail"

    user = parts.component("User", MailSection)
    c = Container(components=[load, user])
    c.register(load_mail)
    assert (c[user].needs, type(c[DbSection])) == (("mail",), DbSection)


def test_a_bare_type_variable_without_a_bound_is_refused():
    def anything(kind: type[K]) -> K: ...

    assert "has no bound" in str(refusal(ResolutionError, anything))


def test_members_of_equal_priority_keep_their_order():
    class Rule(Protocol[K]): ...

    class ForAll(Generic[K]): ...

    members = [component(ForAll, provides=Rule, multi=True)]
    members += [component(cls, provides=Rule[int], multi=True) for cls in (Db, Section)]
    for listed in members, members[::-1]:
        c = Container(components=listed)
        c.register(members[1], replace=True)
        assert [type(each) for each in c[list[Rule[int]]]] == [each.target for each in listed]
