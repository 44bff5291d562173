"""group(), and lists inside the list of components."""

import functools

import pytest

from stanchion import (
    CaptiveDependencyError,
    Container,
    Profile,
    Scope,
    ServiceNotFoundError,
    Supplied,
    adapter,
    alias,
    attribute,
    component,
    group,
    service,
)
from stanchion.testing import adapters_of
from tests.wiring import parts
from tests.wiring.parts import Cache, Db, FakeMail, Job, Mail, Smtp, is_scoped, refusal


def test_gives_its_scope_to_members_that_state_none():
    @service
    class Silent: ...

    @service(scope=Scope.SINGLETON)
    class Stated: ...

    members = [Db, Silent, component(Cache), Stated, component(Job, scope=Scope.SINGLETON)]
    c = Container(components=group(members, scope=Scope.REQUEST))
    assert [is_scoped(c, key) for key in (Db, Silent, Cache, Stated, Job)] == [
        *[True] * 3,
        False,
        False,
    ]
    assert not is_scoped(Container(components=[Silent]), Silent)


def test_the_innermost_scope_and_profile_win():
    @adapter.for_(Mail, profile=Profile.ALL)
    class Everywhere(Smtp): ...

    inner = group(Db, scope=Scope.SINGLETON, profile=Profile.TEST)
    outer = group(inner, Cache, Everywhere, scope=Scope.REQUEST, profile=Profile.CI)
    in_test = Container(Profile.TEST, components=[outer])
    assert in_test.list_registered() == [Db, Mail]
    assert not is_scoped(in_test, Db)
    assert Container(Profile.CI, components=[outer]).list_registered() == [Cache, Mail]


@pytest.mark.parametrize("outer", [False, True])
@pytest.mark.parametrize("inner", [False, True])
def test_conditions_add_up_and_the_outer_one_is_asked_first(outer, inner):
    asked = []

    def outer_holds():
        asked.append("outer")
        return outer

    def inner_holds():
        asked.append("inner")
        return inner

    c = Container(components=[group(component(Db, when=inner_holds), Cache, when=outer_holds)])
    assert (c.is_registered(Db), c.is_registered(Cache)) == (outer and inner, outer)
    assert asked == ["outer", "inner"][: 1 + outer]
    if outer and inner:
        assert c.explain(Db) == "Db (singleton, when outer_holds, when inner_holds)"


def test_switches_off_aliases_attributes_and_supplied_values_too():
    members = [alias(Mail, Smtp), attribute(Smtp, "send", provides=Db), Supplied[Job]]
    assert Container(components=[group(members, when=lambda: False)]).is_empty()
    c = Container(components=[Smtp, group(members, scope=Scope.REQUEST, when=lambda: True)])
    assert c[Mail] is c[Smtp] and c[Db]() == "smtp" and c.is_registered(Job)


def test_lists_nest_and_a_shared_member_counts_once():
    storage = group(Db, scope=Scope.REQUEST)
    web, jobs = (group(storage, each, scope=Scope.REQUEST) for each in (Cache, Job))
    c = Container(components=[[web], ([jobs], storage)])
    c.register([Smtp], group(FakeMail))
    assert c.list_registered() == [Db, Cache, Job, Smtp, FakeMail]


def test_a_scan_does_not_bring_back_a_member_that_is_switched_off():
    @service
    class Search: ...

    assert Container(packages=__name__, components=[group(Search, when=lambda: False)]).is_empty()


def test_a_partial_has_the_same_keys_inside_a_group():
    @adapter.for_(Mail)
    class Real(Smtp): ...

    c = Container(components=[group(functools.partial(Real), scope=Scope.REQUEST)])
    assert is_scoped(c, Mail) and is_scoped(c, Real)


def test_is_checked_up_front():
    refusal(CaptiveDependencyError, group(Db, scope=Scope.REQUEST), parts.component("User", Db))
    error = refusal(ServiceNotFoundError, group(parts.component("User", Db), when=lambda: True))
    assert "'a'" in str(error)


@pytest.mark.parametrize(
    ("mistake", "message"),
    [
        (lambda: group(Db()), r"group\(\) takes classes"),
        (lambda: group(Db, Scope.REQUEST), "options by keyword"),
        (lambda: component(group(Db)), r"use group\(\)"),
        (lambda: Container(components=component(Db)), r"Write components=\[...\]"),
        (lambda: group(Db, scope=1), "scope= takes"),
        (lambda: group(Db, when=True), "when= takes"),
        (lambda: group(Db, profile=1), "a profile is a string"),
    ],
)
def test_misuse(mistake, message):
    with pytest.raises(TypeError, match=message):
        mistake()


def test_is_no_decorator():
    with pytest.raises(TypeError, match="in components="):

        @group
        class Lost: ...


async def test_contract_finds_adapters_in_groups_with_the_aliases_that_they_need():
    class Relay(Smtp):
        def __init__(self, db: Db): ...

    members = [component(Relay, provides=Mail), Cache, alias(Db, Cache), alias(Job, FakeMail)]
    [found] = adapters_of(Mail, components=[group(members, scope=Scope.REQUEST)])
    async with found.open() as mail:
        assert type(mail) is Relay
