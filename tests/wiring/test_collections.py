"""Hints that get several bindings, and supplied values for plain hints."""

import typing
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Protocol

import pytest

from stanchion import (
    CaptiveDependencyError,
    Container,
    Scope,
    ScopeError,
    ServiceNotFoundError,
    Supplied,
    adapter,
    component,
    factory,
)
from tests.wiring import parts
from tests.wiring.parts import HOT, Db, FakeMail, Job, Mail, Smtp, refusal

SEQUENCES = [Sequence[Mail], tuple[Mail, ...], typing.Sequence[Mail]]
MAPPINGS = [Mapping[str, Mail], dict[str, Mail], typing.Mapping[str, Mail]]


@pytest.mark.parametrize("hint", SEQUENCES, ids=str)
def test_sequence_is_the_members_in_order(hint):
    @factory(multi=True, priority=-1)
    def first() -> Mail:
        return FakeMail()

    user = parts.component("User", hint, scope=Scope.FACTORY)
    c = Container(components=[user])
    assert c[user].needs == ((),)
    c.register(component(Smtp, provides=Mail, multi=True), first)
    for _ in range(HOT):
        assert [each.send() for each in c[user].needs[0]] == ["fake", "smtp"]
    assert c[hint] == tuple(c[list[Mail]])
    with c.override(list[Mail], ["only"]):
        assert c[user].needs == (("only",),)
    assert "n0 -.-o" in c.graph()


@pytest.mark.parametrize("hint", MAPPINGS, ids=str)
def test_mapping_is_the_named_bindings(hint):
    user = parts.component("User", hint)
    c = Container(components=[user, component(Smtp, provides=Mail)])
    assert c[hint] == {}
    c.register(
        component(Smtp, provides=Mail, name="a"), component(FakeMail, provides=Mail, name="b")
    )
    expected = {name: c.resolve(Mail, name) for name in "ab"}
    assert c[user].needs == (expected,)
    with c.override(Mail, "fake", name="b"):
        assert c[user].needs == ({**expected, "b": "fake"},)
    assert "Mail named 'b' -> FakeMail" in c.explain(user)


@pytest.mark.parametrize("hint", [*SEQUENCES, *MAPPINGS], ids=str)
def test_binding_of_that_very_key_wins(hint):
    member = component(Smtp, provides=Mail, multi=True, name="a")
    assert Container(components=[member], instances={hint: "whole"})[hint] == "whole"


@pytest.mark.parametrize("hint", [Sequence[Mail], Mapping[str, Mail]], ids=str)
def test_member_with_a_shorter_life_is_a_captive(hint):
    member = component(Smtp, provides=Mail, multi=True, name="a", scope=Scope.REQUEST)
    refusal(CaptiveDependencyError, member, parts.component("User", hint))


def test_data_is_not_collected_and_defaults_are_kept():
    @factory(name="port")
    def port() -> int:
        return 80

    @dataclass
    class Options:
        limits: dict[str, int] = field(default_factory=dict)
        tags: Sequence[str] = "default"
        mails: Mapping[str, Mail] = "default"

    c = Container(components=[port, Options], instances={list[str]: ["bound"]})
    assert c[Options] == Options()
    assert "name=..." in str(refusal(ServiceNotFoundError, parts.component("User", dict[str, Db])))


def test_listed_supplied_type_fills_plain_parameters():
    @dataclass
    class Optional:
        job: Job | None = None

    handler = parts.component("Handler", Job, Supplied[Job], scope=Scope.REQUEST)
    c = Container(components=[Supplied[Job], handler, component(Optional, scope=Scope.REQUEST)])
    for _ in range(HOT):
        with c.create_scope(values={Job: (job := Job())}) as scope:
            assert (*scope[handler].needs, scope[Optional].job, scope[Job]) == (job,) * 4
    with c.create_scope() as scope:
        assert scope[Optional].job is None
        with pytest.raises(ScopeError, match="Job was not supplied"):
            scope[handler]
        with c.override(Job, "fake"):
            assert scope[Optional].job == "fake"
    assert c.list_registered() == [Job, handler, Optional]
    assert "Job (supplied)" in c.explain(handler)
    assert (c.graph().count("Job<br>supplied"), c.debug().count("supplied")) == (1, 1)
    refusal(CaptiveDependencyError, Supplied[Job], parts.component("Holder", Job))


def test_one_class_is_in_a_list_once_for_each_instance():
    class Lane(Protocol): ...

    class Fifo: ...

    two = [component(Fifo, provides=Lane, multi=True, name=name) for name in "ab"]
    c = Container(components=two)
    assert c[list[Lane]] == [c.resolve(Lane, "a"), c.resolve(Lane, "b")]
    assert c.resolve(Lane, "a") is not c.resolve(Lane, "b")
    for name in "ab":
        adapter.for_(Lane, multi=True, name=name)(Fifo)
    assert len(Container(components=[Fifo])[list[Lane]]) == 1
