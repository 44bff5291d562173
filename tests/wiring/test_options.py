"""An option that is stated has its effect or is objected to, whichever way it was declared."""

import functools
from typing import Protocol

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from stanchion import (
    CaptiveDependencyError,
    Container,
    Profile,
    Scope,
    StanchionWarning,
    adapter,
    attribute,
    component,
    decorates,
    factory,
    group,
    service,
)
from stanchion.testing import isolated_registry
from tests.wiring import parts
from tests.wiring.parts import HOT, Db, Mail, Smtp, is_scoped, refusal


class Port(Protocol): ...


class Rival: ...


OPTIONS = st.fixed_dictionaries(
    {},
    optional={
        "scope": st.sampled_from(list(Scope)),
        "profile": st.sampled_from([Profile.TEST, Profile.CI, Profile.ALL]),
        "when": st.sampled_from([lambda: True, lambda: False]),
        "name": st.sampled_from(["a", "b"]),
        "multi": st.booleans(),
        "priority": st.sampled_from([-1, 1]),
        "fallback": st.booleans(),
    },
)
GROUP_OPTIONS = ("scope", "profile", "when")


def declare(way, options):
    """A new class, and a target that gives it for Port with the options on its own decorator."""

    class Made: ...

    def make() -> Port:
        return Made()

    if way == "class":
        return Made, adapter.for_(Port, **options)(Made)
    declared = factory(**options)(make)
    return Made, functools.partial(declared) if way == "partial" else declared


def scope_of(c, resolve):
    with c.create_scope() as one, c.create_scope() as two:
        if resolve(one) is not resolve(one):
            return Scope.FACTORY
        return Scope.SINGLETON if resolve(one) is resolve(two) else Scope.REQUEST


def in_groups(item, stated, groups):
    """The item inside the groups, innermost first, and the options that should then hold."""
    active = stated.get("when", lambda: True)()
    for options in groups:
        defaults = {name: options[name] for name in GROUP_OPTIONS if name in options}
        item, stated = group(item, **defaults), defaults | stated
        active = active and defaults.get("when", lambda: True)()
    return item, stated, active and stated.get("profile") != Profile.CI


@settings(max_examples=250, deadline=None, derandomize=True)
@given(
    way=st.sampled_from(["class", "function", "partial"]),
    own=OPTIONS,
    restated=st.none() | OPTIONS,
    provides=st.sampled_from([None, Port, [Port]]),
    groups=st.lists(OPTIONS, max_size=2),
)
def test_each_option_of_a_binding(way, own, restated, provides, groups):
    with isolated_registry():
        made, item = declare(way, own)
    if restated is not None or way == "partial":  # A bare partial has keys of its own besides.
        item = component(item, provides=provides, **restated or {})
    item, stated, active = in_groups(item, own | (restated or {}), groups)
    name, multi = stated.get("name"), stated.get("multi", False)

    def create(*others):
        return Container(Profile.TEST, components=[item, *others])

    if not active:
        assert create().is_empty()
        return
    if "priority" in stated and not multi:
        with pytest.warns(StanchionWarning, match="priority="):
            create()
        return
    c = create()
    assert c.is_registered(list[Port]) is multi
    assert c.is_registered(Port) is (multi or name is None)
    assert [each for each in "ab" if c.is_registered(Port, each)] == [name] * bool(name)
    resolve = (lambda s: s[list[Port]][0]) if multi else (lambda s: s.resolve(Port, name))
    assert scope_of(c, resolve) == stated.get("scope", Scope.SINGLETON)

    rival = component(Rival, provides=Port, multi=multi, name=None if multi else name)
    if multi:
        expected = [Rival, made] if stated.get("priority", 0) > 0 else [made, Rival]
        with create(rival).create_scope() as scope:
            members = [type(each) for each in scope[list[Port]]]
        assert members == ([Rival] if stated.get("fallback") else expected)
    elif stated.get("fallback"):
        assert type(create(rival).resolve(Port, name)) is Rival
    else:
        with pytest.raises(ValueError, match="bound twice"):
            create(rival)


@settings(max_examples=150, deadline=None, derandomize=True)
@given(
    way=st.sampled_from(["own", "stacked", "component"]),
    stated=OPTIONS,
    groups=st.lists(OPTIONS, max_size=1),
)
def test_each_option_of_a_decorator(way, stated, groups):
    class Wrapper:
        def __init__(self, inner: Port):
            self.inner = inner

    @decorates(Port, name=stated.get("name"))
    class Other(Wrapper): ...

    name = stated.get("name")
    if way == "own":
        stated = {key: stated[key] for key in stated if key not in ("multi", "fallback")}
        item = decorates(Port, **stated)(Wrapper)
    elif way == "stacked":
        item = decorates(Port, name=name)(adapter.for_(Port, **stated)(Wrapper))
    else:
        item = component(decorates(Port)(Wrapper), **stated)
    item, stated, active = in_groups(item, stated, groups)

    def create():
        return Container(
            Profile.TEST, components=[component(Rival, provides=Port, name=name), Other, item]
        )

    if active and (stated.get("multi") or stated.get("fallback")):
        with pytest.warns(StanchionWarning, match="has no effect"):
            create()
        return
    c = create()
    with c.create_scope() as scope:
        outer = scope.resolve(Port, name)
    if not active:
        assert [type(outer), type(outer.inner)] == [Other, Rival]
        return
    order = [Other, Wrapper] if stated.get("priority", 0) < 0 else [Wrapper, Other]
    assert [type(outer), type(outer.inner)] == order
    assert scope_of(c, lambda s: s.resolve(Port, name)) == stated.get("scope", Scope.SINGLETON)


def test_provides_keeps_the_options_of_each_port_apart():
    @adapter.for_(Port, multi=True)
    @adapter.for_(Mail, name="bulk")
    class Both(Smtp): ...

    c = Container(components=[component(Both, provides=[Port, Mail, Both])])
    assert c[list[Port]] == [c.resolve(Mail, "bulk")] == [c[Both]]
    assert not c.is_registered(Mail) and not c.is_registered(Port, "bulk")


def checked(**options):
    @decorates(Mail, **options)
    class Checked:
        db: Db

        def __init__(self, inner: Mail):
            self.inner, self.db = inner, Db()

        def send(self): ...

    return Checked


SMTP = component(Smtp, provides=Mail)


def test_a_decorator_may_live_shorter_than_what_it_wraps():
    field = attribute(Mail, "send", provides=Port)
    c = Container(components=[SMTP, checked(priority=1), checked(scope=Scope.REQUEST), field])
    wrappers = []
    for _ in range(HOT):
        with c.create_scope() as scope:
            wrappers.append(scope[Mail])
    assert len({each.inner for each in wrappers}) == HOT
    assert len({each.inner.inner for each in wrappers}) == 1
    assert is_scoped(c, Port)
    assert c.explain(Mail).count("(decorator, request)") == 2
    with c.override(Mail, Smtp()):
        assert is_scoped(c, Mail)


def test_a_scope_on_a_stacked_service_is_the_decorators_too():
    assert is_scoped(Container(components=[SMTP, service(scope="request")(checked())]), Mail)


def test_the_scope_of_a_decorator_is_checked_both_ways():
    user = parts.component("User", Mail)
    assert "User (singleton)" in str(
        refusal(CaptiveDependencyError, SMTP, checked(scope="request"), user)
    )
    scoped = component(Smtp, provides=Mail, scope=Scope.REQUEST)
    error = refusal(CaptiveDependencyError, scoped, checked(scope=Scope.SINGLETON))
    assert "Give Checked scope=Scope.REQUEST" in str(error)
