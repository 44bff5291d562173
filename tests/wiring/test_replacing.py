"""Container(replace=...)."""

from typing import Generic, Protocol, TypeVar

import pytest

from stanchion import (
    BindingConflictError,
    Container,
    PortMismatchError,
    Profile,
    Scope,
    Supplied,
    adapter,
    alias,
    component,
    decorates,
    group,
)
from tests.wiring.parts import Cache, Db, FakeMail, Job, Mail, Smtp, is_scoped, refusal

T = TypeVar("T")
FAKE = component(FakeMail, provides=Mail)


class Needy(Smtp):
    def __init__(self, db: Db): ...


def test_what_the_original_needs_may_be_missing():
    c = Container(components=[component(Needy, provides=Mail)], replace=[FAKE])
    assert (c[Mail].send(), c.list_registered()) == ("fake", [Mail])


def test_the_original_is_not_checked_against_its_port():
    assert (
        Container(components=[component(Db, provides=Mail)], replace=[FAKE])[Mail].send() == "fake"
    )


def test_aliases_and_decorators_follow_but_other_keys_of_the_original_do_not():
    @decorates(Mail)
    def boxed(inner: Mail):
        return [inner]

    both = component(Smtp, provides=[Mail, Smtp])
    c = Container(components=[both, boxed, alias(Job, Mail)], replace=[FAKE])
    assert (type(c[Job][0]), type(c[Smtp])) == (FakeMail, Smtp)


def test_the_replacement_must_fit_the_aliases():
    error = refusal(
        PortMismatchError, Smtp, alias(Mail, Smtp), replace=[component(Db, provides=Smtp)]
    )
    assert "Db is bound to Mail" in str(error)


def test_takes_over_from_every_kind_of_binding():
    @adapter.for_(Mail)
    class Scanned(Smtp): ...

    for options in (
        {"profile": Profile.TEST},
        {"instances": {Mail: Smtp()}},
        {"components": [Supplied[Mail]]},
        {"components": [alias(Mail, Smtp)]},
        {"components": [component(Smtp, provides=Mail, fallback=True)]},
    ):
        assert Container(**options, replace=[FAKE])[Mail].send() == "fake"


def test_has_its_own_scope_and_conditions_read_the_instances():
    def always(job: Job) -> bool:
        return True

    scoped = group(FAKE, scope=Scope.REQUEST, when=always)
    c = Container(
        components=[component(Smtp, provides=Mail)], instances={Job: Job()}, replace=scoped
    )
    assert is_scoped(c, Mail)


def test_members():
    members = [component(Smtp, provides=Mail, multi=True, name=name) for name in "ab"]

    def sent(replacement):
        return [
            each.send() for each in Container(components=members, replace=[replacement])[list[Mail]]
        ]

    def whole() -> list[Mail]:
        return []

    assert sent(component(FakeMail, provides=Mail, multi=True)) == ["fake"]
    assert sent(component(FakeMail, provides=Mail, multi=True, name="a")) == ["fake", "smtp"]
    assert sent(whole) == []


def test_generic_components():
    class Repo(Protocol[T]): ...

    class Sql(Generic[T]):
        def __init__(self, db: Db): ...

    class Memory(Generic[T]): ...

    sql = component(Sql, provides=Repo)
    c = Container(components=[sql], replace=[component(Memory, provides=Repo)])
    assert type(c[Repo[Job]]) is Memory
    c = Container(components=[sql, Db], replace=[component(Cache, provides=Repo[Job])])
    assert (type(c[Repo[Job]]), type(c[Repo[int]])) == (Cache, Sql)


def test_is_refused_if_it_replaces_nothing():
    @decorates(Mail)
    def wrapper(inner: Mail): ...

    def reason(*replacements):
        smtp = component(Smtp, provides=Mail)
        return str(refusal(BindingConflictError, smtp, profile="ci", replace=replacements))

    assert "nothing else is bound to FakeMail" in reason(FakeMail)
    assert "nothing else is bound to Db" in reason(FAKE, Db)
    assert "not active in profile CI" in reason(group(FAKE, profile=Profile.TEST))
    assert "it is a decorator" in reason(wrapper)
    assert "bound twice" in reason(FAKE, component(Smtp, provides=Mail))


@pytest.mark.parametrize("given", [FAKE, FakeMail, {Mail: FakeMail()}, True])
def test_misuse(given):
    with pytest.raises(TypeError, match="replace= takes a list"):
        Container(replace=given)
